//! A branch that was written before a rename, and whose patch sorts after it.

use super::*;

const LACKS_SMS: &str = "{ sms: { $exists: false } }";

fn renamed() -> Project {
    let p = Project::new();
    p.db.insert("users", [doc! { "_id": 1, "phone": "555" }, doc! { "_id": 2 }]);
    p.write("g/1.js", renaming("phone", "mobile"));
    p
}

#[test]
fn it_is_stopped_in_any_spelling_until_it_reads_the_new_name() {
    let p = renamed();
    let spellings = [
        "db.users.updateMany(pending, [{ $set: { sms: { $gt: ['$phone', null] } } }])",
        "db.users.find(pending).forEach((user) => db.users.updateOne({ _id: user._id }, { $set: { sms: Boolean(user.phone) } }))",
        "db.users.updateMany({ phone: { $exists: true } }, { $set: { sms: true } }); db.users.updateMany(pending, { $set: { sms: false } })",
    ];
    for up in spellings {
        p.write("g/2.js", patch(LACKS_SMS, up, "db.users.updateMany({}, { $unset: { sms: 1 } })"));
        p.ok("check").has("note [taken-input]");
        p.run("sync")
            .exits(2)
            .has("written for data that is gone")
            .has("g/1.js has moved to users.mobile")
            .has("miri patch apply g 2.js");
        assert_eq!(
            (p.db.count("users", doc! { "sms": { "$exists": true } }), p.statuses()),
            (0, "1 Ok, 2 New".into())
        );
    }
    p.db.update("users", doc! { "_id": 1 }, doc! { "$set": { "phone": "555" } });
    p.run("sync --dry-run").exits(2);
    p.run("rehearse").exits(2).has("g/2.js is refused");
    p.edit("g/2.js", "{ phone:", "{ mobile:");
    p.ok("sync");
    assert_eq!(p.db.count("users", doc! { "sms": true }), 1);
}

#[test]
fn it_runs_if_a_document_has_the_field_if_it_has_nothing_to_do_or_on_request() {
    let p = renamed();
    p.ok("sync");
    let setting = |field: &str, filter: &str| {
        patch(
            filter,
            &format!(
                "db.users.updateMany(pending, [{{ $set: {{ {field}: {{ $gt: ['$phone', null] }} }} }}])"
            ),
            "",
        )
    };
    p.write("g/2.js", setting("idle", "{ _id: 'nobody' }"));
    p.ok("sync --dry-run");
    p.ok("sync").has("not needed");
    p.write("g/3.js", setting("sms", LACKS_SMS));
    p.ok("patch apply g 3");
    p.db.insert("users", [doc! { "_id": 3, "phone": "556" }]);
    p.write("g/4.js", setting("calls", "{ calls: { $exists: false } }"));
    p.ok("sync");
    assert_eq!(
        (p.db.count("users", doc! { "sms": false }), p.db.count("users", doc! { "calls": true })),
        (2, 1)
    );
}
