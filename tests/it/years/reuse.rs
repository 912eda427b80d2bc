//! Later patches that take nothing from an earlier one, and still must not be run over.

use super::*;

fn changing(filter: &str, change: &str, down: &str) -> String {
    patch(
        &format!("db.users.countDocuments({filter})"),
        &format!("db.users.updateMany({filter}, {change})"),
        down,
    )
}

fn clean_up() -> String {
    changing("{ name: { $exists: true } }", "{ $unset: { name: 1 } }", "{}")
}

fn title_to_name() -> String {
    changing("{ title: { $exists: true } }", "{ $rename: { title: 'name' } }", "{}")
}

#[test]
fn a_clean_up_is_not_repeated_on_a_name_that_is_in_use_again() {
    let p = Project::new();
    p.write("g/1.js", clean_up());
    p.write("g/2.js", patch("db.orders.countDocuments()", "db.orders.drop()", "{}"));
    p.write("g/3.js", title_to_name());
    p.write("g/4.js", patch("db.next.countDocuments()", "db.next.renameCollection('orders')", "{}"));
    p.write("g/0.js", changing("{ name: '' }", "{ $unset: { name: 1 } }", "{}"));
    p.ok("sync");
    p.db.insert("users", [doc! { "_id": 1, "name": "Ann" }, doc! { "_id": 2, "name": "" }]);
    p.db.insert("orders", [doc! {}]);
    p.ok("sync --degraded")
        .has("g/1.js is Superseded: g/3.js has put users.name to new use")
        .has("g/2.js is Superseded: g/4.js has put orders to new use");
    assert_eq!(p.db.all("users"), [doc! { "_id": 1, "name": "Ann" }, doc! { "_id": 2 }]);
    assert_eq!(p.db.count("orders", doc! {}), 1);

    p.write("g/1b.js", clean_up());
    p.run("sync").exits(2).has("g/1b.js is new").has("g/3.js has moved data into users.name");
}

#[test]
fn an_edit_is_refused_where_its_down_would_destroy_the_only_copy() {
    let copy = "db.old.find().forEach((d) => db.contacts.insertOne({ _id: d._id, text: 'first' }))";
    let into_addresses = "db.users.find({ title: /./ }).forEach((d) => { db.addresses.insertOne({ at: d.title }); db.users.updateOne({ _id: d._id }, { $unset: { title: 1 } }) })";
    let p = Project::new();
    p.db.insert("users", [doc! { "title": "Ann" }]);
    p.db.insert("old", [doc! { "isCopied": true }]);
    let cases = [
        (
            patch("1", "db.createCollection('addresses', { comment: 'first' })", "db.addresses.drop()"),
            patch("1", into_addresses, "{}"),
            "has moved data into addresses",
        ),
        (
            patch("1", copy, "db.contacts.deleteMany({})"),
            patch("1", "db.old.deleteMany({ isCopied: true })", "{}"),
            "has deleted from old",
        ),
        (
            changing(
                "{ name: null }",
                "{ $set: { name: 'first' } }",
                "db.users.updateMany({}, { $unset: { name: 1 } })",
            ),
            title_to_name(),
            "has moved data into users.name",
        ),
    ];
    for (group, (earlier, later, _)) in cases.iter().enumerate() {
        p.write(&format!("{group}/1.js"), earlier);
        p.write(&format!("{group}/2.js"), later);
    }
    p.ok("sync");
    for (group, (.., harm)) in cases.iter().enumerate() {
        p.edit(&format!("{group}/1.js"), "'first'", "'second'");
        p.run("sync").exits(2).has(&format!("{group}/2.js {harm}"));
        p.ok("patch accept");
    }
}

#[test]
fn two_edited_patches_on_one_field_are_not_reverted_in_the_wrong_order() {
    let p = Project::new();
    let step = |mark: &str, operator: &str, by: &str, back: &str| {
        let down =
            format!("db.users.updateMany({{}}, {{ {operator}: {{ n: {back} }}, $unset: {{ {mark}: 1 }} }})");
        changing(
            &format!("{{ {mark}: null }}"),
            &format!("{{ {operator}: {{ n: {by} }}, $set: {{ {mark}: 1 }} }}"),
            &down,
        )
    };
    p.db.insert("users", [doc! { "n": 10 }]);
    for (times, back, plus) in [("2", "0.5", "50"), ("4", "0.25", "60")] {
        p.write("g/1.js", step("a", "$mul", times, back));
        p.write("g/2.js", step("b", "$inc", plus, &format!("-{plus}")));
        if times == "4" {
            p.run("sync").exits(2).has("g/2.js wrote users.n after it, and is Changed too");
            p.ok("rollback --to g/1.js");
        }
        p.ok("sync");
    }
    assert_eq!(p.db.count("users", doc! { "n": 100 }), 1);
}

#[test]
fn a_pending_patch_protects_the_documents_that_have_its_shape_already() {
    let p = Project::new();
    p.db.insert("users", [new_user(1)]);
    p.write(FIRST, full_name(LOOSE));
    p.write(SECOND, short_name());
    p.db.insert("users", [old_user(2)]);
    p.run("sync --dry-run").exits(2).has("already have the shape of version-2/01-name.js, and on others");
    p.run("sync").exits(2);
    p.db.delete("users", doc! { "_id": 2 });
    p.ok("sync").has("recorded  version-1/01-full-name.js  (new; up() must not run)");
    assert_eq!(p.db.all("users"), [new_user(1)]);

    p.ok("patch remove --no-exec version-2 01-name").has("a repair of version-1/01-full-name.js may destroy");
    p.ok("sync --degraded").has("is held");
    assert_eq!(p.db.all("users"), [new_user(1)]);
}

#[test]
fn a_value_may_be_computed_beside_the_field_that_it_will_replace() {
    let p = Project::new();
    p.db.insert("users", [doc! { "_id": 1, "name": "ann" }]);
    p.write("g/1.js", changing("{ title: null }", "[{ $set: { title: { $toUpper: '$name' } } }]", "{}"));
    p.write("g/2.js", title_to_name());
    p.ok("sync");
    assert_eq!(p.db.all("users"), [doc! { "_id": 1, "name": "ANN" }]);
}

#[test]
fn the_retry_of_a_failed_repair_is_judged_anew() {
    let p = Project::new();
    p.write(FIRST, full_name(STRICT));
    p.write(SECOND, short_name());
    p.ok("sync");
    // The copies have no validator, so only the real run fails.
    p.db.command(doc! { "create": "users", "validator": { "fullName": { "$ne": "? Berg" } } });
    for retry in ["sync", "repair --retry"] {
        p.db.delete("users", doc! {});
        p.db.insert("users", [doc! { "_id": 1, "firstName": "?", "lastName": "Berg" }]);
        p.run("sync --degraded").exits(1);
        p.db.update("users", doc! {}, doc! { "$set": { "firstName": "Bo" } });
        let half_new = doc! { "_id": 2, "name": "Ann No2", "firstName": "Al" };
        p.db.insert("users", [half_new.clone()]);
        p.ok(retry).has("is Superseded");
        assert_eq!(
            (p.db.one("users", doc! { "_id": 2 }), p.statuses()),
            (half_new, "01-full-name Ok, 01-name Ok".into())
        );
    }
}

#[test]
fn a_field_that_is_filled_or_else_left_out_can_be_taken() {
    let p = Project::new();
    let fill = "[{ $set: { title: { $ifNull: ['$nick', '$$REMOVE'] } } }]";
    p.db.insert("users", [doc! { "nick": "old" }]);
    p.write("g/1.js", changing("{ title: null, nick: { $exists: true } }", fill, "{}"));
    p.write("g/2.js", title_to_name());
    p.ok("sync");
    p.db.update("users", doc! {}, doc! { "$set": { "name": "typed in" } });
    p.ok("sync --degraded").has("g/1.js is Superseded");
    assert_eq!(p.db.count("users", doc! { "name": "typed in" }), 1);
}

#[test]
fn a_loss_is_found_behind_two_later_repairs_that_would_each_hide_it() {
    let p = Project::new();
    let step = |pending: &str, reach: &str, change: &str| {
        patch(
            &format!("db.users.countDocuments({pending})"),
            &format!("db.users.updateMany({reach}, {change})"),
            "{}",
        )
    };
    let (lacks_b, has_b, has_c) =
        ("{ b: { $exists: false } }", "{ b: { $exists: true } }", "{ c: { $exists: true } }");
    p.db.insert("users", [doc! { "_id": 0, "a": "first" }]);
    p.write("g/0.js", step(lacks_b, lacks_b, "[{ $set: { b: '$a' } }]"));
    p.write("g/1.js", step("{ c: { $exists: false } }", "{}", "[{ $set: { c: { $concat: ['$b', '+'] } } }]"));
    p.write("g/2.js", step(has_c, has_c, "{ $unset: { c: 1 } }"));
    p.ok("sync");

    p.write("g/3.js", step(has_b, has_b, "{ $rename: { b: 'c' } }"));
    p.db.insert("users", [doc! { "_id": 1, "a": "old" }, doc! { "_id": 2, "a": "ahead", "c": "kept" }]);
    p.run("sync --degraded").has("replace users.c in _id 2");
    assert_eq!(p.db.one("users", doc! { "_id": 2 }).get_str("c"), Ok("kept"));
}
