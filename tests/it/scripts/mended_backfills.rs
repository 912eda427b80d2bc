//! An edit to a half-done backfill is a person's to settle.

use super::both_servers;
use crate::rig::*;

fn half_done(p: &Project) {
    p.db.insert("c", (0..6).map(|id| doc! { "_id": id, "p": (id != 4).then_some(2) }));
    p.write(
        "g/a.js",
        "export const test = () => 1, down = () => {};
         export const up = () => miri.backfill({ collection: 'c', batchSize: 2, update: (d) => ({ $set: { p: d.p.valueOf() * 100 } }) });",
    );
    p.run("sync").exits(1).has("with _id: 4").has("g/a.js:2:");
    p.edit("g/a.js", "d.p.valueOf()", "(d.p ?? 0)");
}

fn prices(p: &Project) -> Vec<i32> {
    p.db.all("c").iter().map(|doc| doc.get_i32("p").unwrap()).collect()
}

#[test]
fn sync_stops_and_repair_goes_on_or_starts_afresh() {
    let choices =
        [("--resume", [200, 200, 200, 200, 0, 200]), ("--restart", [20000, 20000, 20000, 20000, 0, 200])];
    for (p, (choice, expected)) in both_servers().iter().zip(choices) {
        half_done(p);
        for refused in ["sync", "sync --retry", "repair --retry"] {
            p.run(refused)
                .exits(5)
                .has("4 of 6 documents done")
                .has("repair --resume")
                .has("repair --restart");
        }
        p.ok("status --no-test").has("backfill of c: 4 of 6 documents done");
        p.ok(&format!("repair {choice}"));
        assert_eq!((prices(p), p.db.count("migrations_checkpoints", doc! {})), (expected.into(), 0));
    }
}

#[test]
fn an_edited_down_is_settled_the_same_way() {
    let p = Project::new();
    p.db.insert("c", (0..6).map(|id| doc! { "_id": id, "p": (id != 4).then_some(2) }));
    p.write(
        "g/a.js",
        "export const test = () => 1, up = () => {};
         export const down = () => miri.backfill({ collection: 'c', batchSize: 2, update: (d) => ({ $set: { p: d.p.valueOf() * 100 } }) });",
    );
    p.ok("sync");
    p.run("rollback").exits(1);
    p.edit("g/a.js", "d.p.valueOf()", "(d.p ?? 0)");
    p.run("repair --retry").exits(5);
    p.ok("repair").has("4 of 6 documents done").has("repair --restart");
    p.ok("repair --resume");
    assert_eq!((prices(&p), p.statuses()), (vec![200, 200, 200, 200, 0, 200], "a New".into()));
}

#[test]
fn a_standalone_server_names_the_documents_that_it_takes_as_done() {
    let p = Project::on(Mongod::shared_standalone());
    half_done(&p);
    // As after a kill in the next batch, with another writer at work on one of its documents.
    let pending = doc! { "state.pending": [[4, "stale"], [5, ""]], "state.after": [5] };
    p.db.update("migrations_checkpoints", doc! {}, doc! { "$set": pending });
    p.ok("repair --resume").has("took 1 changed documents").has("_id: 4");
    assert_eq!(p.db.count("c", doc! { "p": 200 }), 5);
}

#[test]
fn a_backfill_needs_no_command_that_only_helps_and_says_when_it_cannot_watch_the_lag() {
    let server = Mongod::replica_set(1, "127.0.0.1", &[], "").remove(0);
    let p = Project::on(&server);
    p.db.insert("c", [doc! { "_id": 1 }]);
    let backfill = |lag: &str| {
        format!("miri.backfill({{ collection: 'c', {lag} update: () => ({{ $inc: {{ n: 1 }} }}) }});")
    };
    p.write("init/default.js", backfill(""));
    p.write("init/refused.js", backfill("maxLagSeconds: 5,"));
    let as_mongos = "const proto = Object.getPrototypeOf(db.getMongo()._serviceProvider.mongoClient.db('admin')), { command } = proto;
        proto.command = function (sent, ...rest) {
          return sent.isMaster ? Promise.resolve({ ismaster: true, msg: 'isdbgrid' }) : command.call(this, sent, ...rest);
        };";
    p.write("init/sharded.js", format!("{as_mongos} {}", backfill("maxLagSeconds: 5,")));
    let refusal = doc! { "failCommands": ["replSetGetStatus", "count"], "errorCode": 8000 };
    server.admin.command(doc! { "configureFailPoint": "failCommand", "mode": "alwaysOn", "data": refusal });
    let synced =
        p.ok("sync").has("refused.js: miri.backfill holds only the majority").has("a mongos does not tell");
    assert_eq!((synced.stderr.lines().count(), p.db.all("c")), (2, vec![doc! { "_id": 1, "n": 3 }]));
}
