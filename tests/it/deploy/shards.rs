//! A real `mongos` before two shards.

use super::*;
use crate::{
    locking::{ends_an_open_transaction, inside_a_slow_update, slow_updates},
    undo::{contents, keeping, patch},
};

/// Documents whose `k` is below 50 live on one shard, and the others on the other.
fn spread(p: &Project, collection: &str) {
    // A shard takes part in one move at a time.
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _turn = TURN.lock();
    let (admin, name) = (p.db.sibling("admin"), format!("{}.{collection}", p.db.name()));
    p.db.shard(collection, doc! { "k": 1 });
    admin.command(doc! { "split": &name, "middle": { "k": 50 } });
    for (k, shard) in [(0, "s0"), (50, "s1")] {
        admin.command(doc! { "moveChunk": &name, "find": { "k": k }, "to": shard });
    }
}

fn with_users() -> Project {
    let p = keeping(Mongod::shared_router());
    spread(&p, "users");
    p.db.insert("users", (0..10).map(|id| doc! { "_id": id, "k": id * 10, "name": format!("user {id}") }));
    p
}

#[test]
fn the_shard_keys_index_stays_and_the_others_converge() {
    let p = Project::on(Mongod::shared_router());
    p.db.create_indexes("prefixed", [("longer", doc! { "k": 1, "x": 1 })]);
    p.db.shard("prefixed", doc! { "k": 1 });
    p.db.shard("hashed", doc! { "k": "hashed" });
    spread(&p, "ranged");
    for collection in ["hashed", "ranged", "prefixed"] {
        p.db.create_indexes(collection, [("other", doc! { "x": -1 })]);
        p.write(
            &format!("indexes/{collection}.json"),
            r#"[[{ "n": 1 }, { "collation": { "locale": "da" } }]]"#,
        );
    }
    p.write("_schema/ranged.json", r#"{ "validator": { "k": { "$type": "int" } } }"#);
    p.ok("sync");
    let left = ["hashed", "ranged", "prefixed"].map(|name| p.db.index_names(name).join(" "));
    assert_eq!(left, ["k_hashed n_1", "k_1 n_1", "longer n_1"]);
    p.ok("status --check");
    p.ok("doctor");
}

#[test]
fn a_dead_runs_update_and_transaction_are_ended_on_the_shards() {
    ends_an_open_transaction(&Project::on(Mongod::shared_router()));
    let p = Project::on(Mongod::shared_router());
    p.db.shard("slow", doc! { "_id": "hashed" });
    inside_a_slow_update(&p, "sync").kill();
    p.ok("unlock --force").has("that a dead run left");
    assert_eq!((slow_updates(&p), p.statuses()), (0, "a Interrupted".into()));
}

#[test]
fn ctrl_c_ends_the_update_and_frees_the_lock() {
    let p = Project::on(Mongod::shared_router());
    let run = inside_a_slow_update(&p, "sync");
    run.ctrl_c();
    run.finish().exits(130);
    assert_eq!((slow_updates(&p), p.db.count("migrations_lock", doc! {})), (0, 0));
}

#[test]
fn a_scratch_database_on_the_same_cluster_is_refused() {
    let p = Project::on(Mongod::shared_router());
    let shard = p.db.sibling("config").one("shards", doc! { "_id": "s1" });
    for host in [&format!("localhost:{}", p.port), &shard.get_str("host").unwrap()["s1/".len()..]] {
        p.run(&format!("rehearse --scratch-db mongodb://{host}/scratch")).exits(2).has("own deployment");
    }
}

#[test]
fn an_undo_moves_documents_back_to_their_shards() {
    let p = with_users();
    let moves = "db.users.updateOne({ _id: 1, k: 10 }, { $set: { k: 99, name: 'moved' } });
        db.users.updateOne({ _id: 2, k: 20 }, { $set: { k: 21 } });
        db.users.updateOne({ _id: 7, k: 70 }, { $unset: { k: 1 } });
        db.users.deleteOne({ _id: 8 }); db.users.insertOne({ _id: 8, k: 8 });
        db.users.updateOne({ k: 90 }, { $set: { k: 9 } });
        db.users.updateMany({}, { $rename: { name: 'title' } });";
    p.write("g/a.js", patch(moves));
    let atomic = "db.users.deleteMany({ k: { $in: [0, 60] } }); db.users.updateMany({}, { $inc: { n: 1 } })";
    p.write("g/b.js", patch(atomic) + "export const transaction = true;");
    let before = contents(&p.db);
    p.ok("sync").lacks("not kept");
    p.ok("undo --yes");
    assert_eq!(contents(&p.db), before);
}

#[test]
fn an_id_that_two_shards_hold_is_a_conflict() {
    let p = with_users();
    p.db.insert(
        "users",
        [doc! { "_id": 1, "k": 77, "name": "same" }, doc! { "_id": 8, "k": 7, "name": "same" }],
    );
    p.write("g/a.js", patch("db.users.updateMany({ k: { $in: [10, 30, 80] } }, { $set: { name: 'same' } })"));
    p.ok("sync");
    p.run("undo --yes").exits(3).has("_id 1: several shards").has("_id 8: several shards");
    assert_eq!(
        [doc! { "name": "same" }, doc! { "name": "user 3" }].map(|it| p.db.count("users", it)),
        [4, 1]
    );
}

#[test]
fn a_dropped_collection_returns_and_its_lost_sharding_is_named() {
    let p = with_users();
    p.db.insert("plain", [doc! {}]);
    let before = contents(&p.db);
    p.write("g/a.js", patch("db.users.drop(); db.plain.drop()"));
    let gap = r#"the sharding of users, by { "k": 1 }"#;
    p.ok("sync").has(gap).lacks("sharding of plain");
    p.run("undo --yes").has(gap);
    assert_eq!(contents(&p.db), before);
}

#[test]
fn a_plain_user_syncs_undoes_and_ends_a_dead_run() {
    let router = Mongod::cluster(true);
    let [p, updating, idle] = [(); 3].map(|()| keeping(&router));
    [&p, &updating, &idle].into_iter().for_each(|p| p.use_role("readWrite"));
    spread(&p, "users");
    p.db.insert("users", (0..10).map(|id| doc! { "_id": id, "k": id * 10 }));
    p.db.create_indexes("users", [("old", doc! { "x": -1 })]);
    p.write("indexes/users.json", r#"[{ "n": 1 }]"#);
    let backfill = "miri.backfill({ collection: 'users', update: ({ k }) => ({ $set: { n: k } }) })";
    p.write(
        "g/a.js",
        patch(&format!("db.users.updateOne({{ k: 10 }}, {{ $set: {{ k: 99 }} }}); {backfill}")),
    );
    let before = contents(&p.db);
    p.ok("sync").has("index users.k_1 was left alone");
    assert_eq!(p.db.count("users", doc! { "$expr": { "$eq": ["$n", "$k"] } }), 10);
    assert_eq!(p.db.index_names("users"), ["k_1", "n_1"]);
    p.ok("undo --yes");
    assert_eq!(contents(&p.db), before);

    ends_an_open_transaction(&idle);
    inside_a_slow_update(&updating, "sync --no-undo").kill();
    updating.ok("unlock --force").has("one router only");
    wait_until("the shard has ended the update", || slow_updates(&updating) == 0);
}

#[test]
fn a_repair_of_a_sharded_collection_is_tried_on_copies() {
    let p = Project::on(Mongod::shared_router());
    p.db.shard("users", doc! { "_id": "hashed" });
    crate::trials::copies::holds_one_repair_and_runs_another(&p);
}
