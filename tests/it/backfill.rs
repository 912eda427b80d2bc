//! `miri.backfill`, with and without transactions.

use std::sync::atomic::{AtomicBool, Ordering};

use mongodb::bson::{Binary, DateTime, Regex, oid::ObjectId, spec::BinarySubtype};

use crate::rig::*;

fn patch(options: &str) -> String {
    format!(
        "export const idempotent = true, test = () => 1, down = () => {{}};\nexport const up = () => printjson(miri.backfill({{ collection: 'c', {options} }}));"
    )
}

fn both_servers() -> [Project; 2] {
    [Project::on(Mongod::shared()), Project::on(Mongod::shared_standalone())]
}

#[test]
fn it_walks_ids_of_every_type_and_update_may_query_or_skip() {
    for p in both_servers() {
        let binary = Binary { subtype: BinarySubtype::Generic, bytes: vec![1] };
        let ids = [
            Bson::Null,
            1.into(),
            2.5.into(),
            (1_i64 << 60).into(),
            "a".into(),
            doc! { "k": 1 }.into(),
            binary.into(),
            Bson::MinKey,
            Bson::MaxKey,
            ObjectId::new().into(),
            true.into(),
            DateTime::now().into(),
        ];
        let awkward = doc! { "b": 1.0, "2024": [{ "9": 1, "1": f64::NAN }], "1": Regex { pattern: "a".into(), options: "sx".into() }, "s": "$field", "file": { "$ref": "fs.files", "$id": 1 } };
        p.db.insert("c", ids.iter().map(|id| doc! { "_id": id, "n": 1, "awkward": &awkward }));
        p.db.insert("c", [doc! { "_id": 3, "n": 1, "skip": true }, doc! { "_id": 4, "n": 5 }]);
        p.db.insert("rates", [doc! { "by": 10 }]);
        p.write("g/a.js", patch("batchSize: 3, filter: { n: { $ne: 5 } }, update: (doc) => { if (!doc.skip) return { $set: { n: doc.n + db.rates.findOne().by } }; }"));
        p.ok("sync").has("read: 13").has("updated: 12");
        assert_eq!(
            (p.db.count("c", doc! { "n": 11 }), p.db.count("migrations_checkpoints", doc! {})),
            (12, 0)
        );
    }
}

#[test]
fn a_document_that_changes_after_the_read_is_read_again() {
    for p in both_servers() {
        p.db.insert("c", (0..5).map(|id| doc! { "_id": id, "n": 1 }));
        let meddle = "if (doc._id === 3 && doc.n === 1) db.c.updateOne({ _id: 3 }, { $set: { n: 50 } });";
        p.write(
            "g/a.js",
            patch(&format!("update: (doc) => {{ {meddle} return {{ $set: {{ n: doc.n * 2 }} }}; }}")),
        );
        p.ok("sync");
        assert_eq!(
            p.db.all("c").iter().map(|doc| doc.get_i32("n").unwrap()).collect::<Vec<_>>(),
            [2, 2, 2, 100, 2]
        );
    }
}

fn kill_at_random_points(p: &Project, documents: u64) {
    let mut random = fastrand::Rng::with_seed(13);
    p.write("g/a.js", patch("batchSize: 100, maxRate: 2000, update: (doc) => ({ $set: { n: doc.n + 1 }, $inc: { visits: 1 } })"));
    for round in 1..=4 {
        let (mut run, goal) = (p.start("sync"), documents * round / 8 + random.u64(..documents / 16));
        wait_until("the backfill gets further", || {
            run.has_ended() || p.db.count("c", doc! { "visits": 1 }) >= goal
        });
        std::thread::sleep(std::time::Duration::from_millis(random.u64(..50)));
        crash::kill(&mut run, if round % 2 == 0 { crash::Victim::Miri } else { crash::Victim::Mongosh });
        run.finish();
        p.expire_lock();
    }
    p.ok("sync");
    assert_eq!(p.db.count("c", doc! { "visits": 1 }), documents);
}

#[test]
fn kills_beside_a_concurrent_writer_lose_and_repeat_nothing() {
    let p = Project::new();
    p.db.insert("c", (0..4000).map(|id| doc! { "_id": id, "n": 0, "others": 0 }));
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut random = fastrand::Rng::with_seed(7);
            for _ in (0..20_000).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                p.db.update(
                    "c",
                    doc! { "_id": random.i32(0..4000) },
                    doc! { "$inc": { "n": 1, "others": 1 } },
                );
            }
        });
        kill_at_random_points(&p, 4000);
        is_done.store(true, Ordering::Relaxed);
    });
    assert!(p.db.count("c", doc! { "others": { "$gt": 0 } }) > 0);
    assert_eq!(p.db.count("c", doc! { "$expr": { "$eq": ["$n", { "$add": ["$others", 1] }] } }), 4000);
}

#[test]
fn kills_on_a_standalone_server_repeat_nothing() {
    let p = Project::on(Mongod::shared_standalone());
    p.db.insert("c", (0..4000).map(|id| doc! { "_id": id, "n": 0 }));
    kill_at_random_points(&p, 4000);
    assert_eq!(p.db.count("c", doc! { "n": 1 }), 4000);
}

#[test]
fn a_retry_resumes_and_an_edited_idempotent_patch_starts_afresh() {
    for p in both_servers() {
        p.db.command(doc! { "create": "c", "validator": { "$or": [{ "n": 0 }, { "_id": { "$ne": 5 } }] } });
        p.db.insert("c", (0..8).map(|id| doc! { "_id": id, "n": 0 }));
        let counts =
            || p.db.all("c").iter().map(|doc| doc.get_i32("n").unwrap().to_string()).collect::<String>();
        p.write("g/a.js", patch("batchSize: 2, update: () => ({ $inc: { n: 1 } })"));
        p.run("sync").exits(1).has("failed validation");
        p.edit("g/a.js", "batchSize", "/* tidied */ batchSize");
        p.run("sync").exits(1);
        assert!(["11110000", "11111000"].contains(&counts().as_str()), "{}", counts());
        p.db.command(
            doc! { "collMod": "c", "validator": { "$or": [{ "n": { "$lt": 2 } }, { "_id": { "$ne": 5 } }] } },
        );
        p.ok("sync");
        assert_eq!(counts(), "11111111");
        p.run("sync --all").exits(1);
        p.db.command(doc! { "collMod": "c", "validator": {} });
        p.edit("g/a.js", "$inc: { n: 1 }", "$set: { n: 7 }");
        p.ok("sync");
        assert_eq!(counts(), "77777777");
    }
}

#[test]
fn bad_options_are_named() {
    let p = Project::new();
    p.db.insert("c", [doc! { "_id": 1 }, doc! { "_id": { "u": 1, "2024": 1 } }]);
    for (options, message) in [
        ("update() {}", "JavaScript reorders"),
        ("filtr: {}, update() {}", "`filtr` is no option"),
        ("filter: { _id: 1 }, update: () => ({ n: 1 })", "must return an update such as"),
    ] {
        p.write("g/a.js", patch(options));
        p.run("sync").exits(1).has(message);
    }
}

#[test]
fn it_keeps_to_its_rate_with_plain_progress_and_pauses_for_a_lagging_secondary() {
    let members = Mongod::replica_set(3, "127.0.0.1", &[], "");
    let p = Project::on(&members[0]);
    p.db.insert("c", (0..160).map(|id| doc! { "_id": id }));
    p.write("g/a.js", patch("maxRate: 20, maxLagSeconds: 2, update: () => ({ $set: { n: 1 } })"));
    let replication =
        |mode: &str| members[2].admin.command(doc! { "configureFailPoint": "rsSyncApplyStop", "mode": mode });
    replication("alwaysOn");
    let mut run = p.start("sync");
    run.wait_for("backfill paused: replication lags");
    assert!(p.db.count("c", doc! { "n": 1 }) < 160);
    replication("off");
    run.finish().ok().has("backfill resumed").has("/160, ").has(" left");
    assert_eq!(p.db.count("c", doc! { "n": 1 }), 160);
}

#[test]
fn a_retry_finds_each_checkpoint_whatever_it_skips() {
    for p in both_servers() {
        p.db.insert("c", (0..8).map(|id| doc! { "_id": id, "tenant": id / 4, "n": 0 }));
        let update =
            "(doc) => { if (doc._id === 6 && !db.go.findOne()) throw 1; return { $inc: { n: 1 } }; }";
        let each = format!(
            "miri.backfill({{ collection: 'c', batchSize: 2, filter: {{ tenant, at: {{ $ne: new Date() }}, x: __env.X }}, update: {update} }})"
        );
        p.write("init/a.js", format!("for (const tenant of db.c.distinct('tenant', {{ n: 0 }})) {each};"));
        p.run("sync").exits(1);
        p.db.insert("go", [doc! {}]);
        Ran::of(p.command("sync").env("MIRI_X", "changed")).exits(1).has("with another filter");
        assert_eq!((p.ok("sync").stderr, p.db.count("c", doc! { "n": 1 })), ("".into(), 8));
    }
}

#[test]
fn a_retry_neither_repeats_a_finished_backfill_nor_takes_it_for_another() {
    let month = |number: i32| DateTime::from_millis(i64::from(number) * 30 * 86_400_000);
    let p = Project::new();
    p.db.insert("c", (0..8).map(|id| doc! { "_id": id, "month": month(id / 2), "n": 0 }));
    let update = "(doc) => { if (doc._id === 5 && !db.go.findOne()) throw 1; return { $inc: { n: 1 } }; }";
    let each = format!("miri.backfill({{ collection: 'c', filter: {{ month }}, update: {update} }})");
    p.write("init/a.js", format!("for (const month of db.c.distinct('month', {{ n: 0 }})) {each};"));
    p.write(
        "init/b.js",
        "miri.backfill({ collection: 'c', filter: { n: { $lt: Date.now() } }, update: () => ({ $inc: { n: 1 } }) });
         throw 'later';",
    );
    p.run("sync").exits(1).has("init/a.js failed");
    p.db.insert("go", [doc! {}]);
    p.run("sync").exits(1).has("later");
    p.run("sync").exits(1).has("with another filter");
    assert_eq!(p.db.count("c", doc! { "n": 2 }), 8);
}

#[test]
fn a_retry_goes_on_after_a_failure_between_backfills_of_different_documents() {
    let p = Project::new();
    p.db.insert(
        "c",
        (0..4).map(|id| doc! { "_id": id, "at": DateTime::from_millis(i64::from(id) * 1000), "n": 0 }),
    );
    p.write(
        "init/a.js",
        "for (const at of db.c.distinct('at', { n: 0 })) {
           if (at.getTime() === 1000 && !db.go.findOne()) throw 1;
           miri.backfill({ collection: 'c', filter: { at }, update: () => ({ $inc: { n: 1 } }) });
         }",
    );
    p.run("sync").exits(1);
    p.db.insert("go", [doc! {}]);
    p.ok("sync");
    assert_eq!(p.db.count("c", doc! { "n": 1 }), 4);
}
