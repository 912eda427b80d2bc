//! How the writes of a background patch are cut into ranges.

use mongodb::bson::{Binary, DateTime, Decimal128, Timestamp, oid::ObjectId, spec::BinarySubtype};

use super::*;

fn ids_of_every_type() -> Vec<Bson> {
    let binary = |byte: u8| Bson::from(Binary { subtype: BinarySubtype::Generic, bytes: vec![byte] });
    let mut ids = vec![
        Bson::MinKey,
        Bson::Null,
        f64::NAN.into(),
        f64::NEG_INFINITY.into(),
        true.into(),
        false.into(),
        Bson::MaxKey,
    ];
    ids.extend([
        Bson::Symbol("s5x".into()),
        Timestamp { time: 1, increment: 1 }.into(),
        "7.25".parse::<Decimal128>().unwrap().into(),
    ]);
    for n in 0..130_i32 {
        ids.extend([
            n.into(),
            (f64::from(n) + 0.5).into(),
            ((1_i64 << 60) + i64::from(n)).into(),
            format!("s{n}").into(),
        ]);
        ids.extend([
            doc! { "k": n }.into(),
            binary(n as u8),
            ObjectId::new().into(),
            DateTime::from_millis(n.into()).into(),
        ]);
    }
    ids
}

#[test]
fn each_document_is_changed_once_whatever_the_type_of_its_id_and_the_script_gets_the_sums() {
    let p = Project::new();
    let ids = ids_of_every_type();
    p.db.insert(
        "users",
        ids.iter().enumerate().map(
            |(at, id)| doc! { "_id": id, "n": 0, "odd": at % 2 == 1, "items": [{ "q": 1 }, { "q": 2 }] },
        ),
    );
    let up = "const { matchedCount, modifiedCount } = db.users.updateMany({}, { $inc: { n: 1 } });
        const items = db.users.updateMany({ 'items.q': 2 }, { $inc: { 'items.$.q': 10 } }).modifiedCount;
        db.users.updateMany({}, { $inc: { 'items.$[low].q': 100 } }, { arrayFilters: [{ 'low.q': 1 }] });
        const same = db.users.updateMany({}, [{ $set: { n: '$n' } }]);
        const { deletedCount } = db.users.deleteMany({ odd: true });
        print('sums', [matchedCount, modifiedCount, items, same.matchedCount, same.modifiedCount, deletedCount].join())"
        ;
    p.write("g/1.js", background("{ n: 0 }", up));
    let (all, odd) = (ids.len(), ids.len() / 2);
    p.ok("sync --finish").has(&format!("sums {all},{all},{all},{all},0,{odd}"));
    assert_eq!(
        p.db.count("users", doc! { "n": 1, "items": [{ "q": 101 }, { "q": 12 }] }),
        (all - odd) as u64
    );
    assert_eq!(
        (p.db.count("migrations_checkpoints", doc! {}), p.db.count("migrations_lock", doc! {})),
        (0, 0)
    );
}

#[test]
fn ranges_follow_a_collation_a_cluster_key_and_shards() {
    let texts = || {
        (0..700)
            .map(|n| doc! { "_id": format!("{}{n}", ["a", "B", "É"][n % 3]), "n": 0, "region": n as i32 % 7 })
    };
    let collated = Project::new();
    collated.db.command(
        doc! { "create": "users", "collation": { "locale": "fr", "strength": 2, "numericOrdering": true } },
    );
    let mut all = vec![collated];
    if Mongod::major_version() >= 6 {
        let (clustered, sharded) = (Project::new(), Project::on(Mongod::shared_router()));
        clustered
            .db
            .command(doc! { "create": "users", "clusteredIndex": { "key": { "_id": 1 }, "unique": true } });
        sharded.db.shard("users", doc! { "region": "hashed" });
        all.extend([clustered, sharded]);
    }
    for p in all {
        p.db.insert("users", texts());
        p.write("g/1.js", counting());
        p.ok("sync").has("queued");
        p.ok("background run").has(r#""modifiedCount":700"#);
        assert_each_counted_once(&p);
    }
}

#[test]
fn what_cannot_be_cut_is_refused_before_it_writes() {
    let p = with_users(Project::new());
    p.db.command(doc! { "create": "log", "capped": true, "size": 4096 });
    p.db.insert("names", [doc! { "_id": "a" }]);
    let inc = "{ $inc: { n: 1 } }";
    let cases = [
        (format!("db.users.updateMany({{}}, {inc}, {{ upsert: true }})"), "cannot upsert"),
        (format!("db.users.updateMany({{}}, {inc}, {{ hint: {{ _id: 1 }} }})"), "remove its `hint`"),
        ("db.users.deleteMany({ $text: { $search: 'a' } })".into(), "cannot use `$text`"),
        (format!("db.log.updateMany({{}}, {inc})"), "the capped log"),
        (
            format!("db.names.updateMany({{}}, {inc}, {{ collation: {{ locale: 'en' }} }})"),
            "cannot have a `collation`",
        ),
        (
            format!(
                "db.users.bulkWrite([{{ updateOne: {{ filter: {{}}, update: {inc} }} }}, {{ updateMany: {{ filter: {{}}, update: {inc} }} }}])"
            ),
            "cannot mix",
        ),
        (format!("try {{ db.users.updateOne({{}}, {inc}) }} catch {{}}"), "export const idempotent = true"),
    ];
    for (up, reason) in cases {
        p.write("g/1.js", background("{ n: 0 }", &up));
        p.run("sync --finish").exits(1).has(reason);
        assert_eq!(done(&p), 0, "{up}");
    }
    p.run("check").exits(3).has("[background-restarts]").has("updateOne()");
    p.write("g/1.js", counting() + "export const transaction = true;");
    p.run("sync").exits(2).has("both `background` and `transaction`");
    p.write("g/1.js", counting() + "export const maxRate = '5';");
    p.run("sync").exits(2).has("`maxRate` is not a plain number");
}

#[test]
fn an_error_names_the_document_and_the_next_runner_goes_on_from_there() {
    let p = queued();
    p.db.update("users", doc! { "_id": 777 }, doc! { "$set": { "n": "none" } });
    p.run("background run").exits(1).has("with _id: 777").has("goes on from its checkpoint");
    assert_eq!((done(&p), p.statuses()), (777, "1 Failed".into()));
    p.ok("repair").has("miri background run").has("updateMany on users: 777 of 1500");

    p.write("g/2.js", setting("plan", "'free'"));
    p.ok("sync").has("has failed in the background");
    p.db.update("users", doc! { "_id": 777 }, doc! { "$set": { "n": 0 } });
    p.ok("background run").has(r#""modifiedCount":1500"#);
    assert_each_counted_once(&p);
    assert_eq!(p.tested_statuses(), "1 Ok, 2 Ok");
}

#[test]
fn an_error_among_few_matches_names_the_document_too() {
    let p = with_users(Project::new());
    p.db.update("users", doc! { "_id": 900 }, doc! { "$set": { "n": "none" } });
    p.write(
        "g/1.js",
        background("{ n: 0 }", "db.users.updateMany({ _id: { $in: [5, 900, 1400] } }, { $inc: { n: 1 } })"),
    );
    p.run("sync --finish").exits(1).has("with _id: 900");
    p.db.update("users", doc! { "_id": 900 }, doc! { "$set": { "n": 0 } });
    p.ok("background run");
    assert_eq!((done(&p), p.db.count("users", doc! { "n": { "$gt": 1 } })), (3, 0));
}

#[test]
fn a_backfill_and_an_idempotent_loop_are_paced_and_go_on_after_a_stop() {
    let backfill = "miri.backfill({ collection: 'users', update: (user) => ({ $set: { n: user.n + 1 } }) })";
    let each =
        "db.users.find(pending).forEach((user) => db.users.updateOne({ _id: user._id }, { $inc: { n: 1 } }))";
    for patch in
        [background("{ n: 0 }", backfill), background("{ n: 0 }", each) + "export const idempotent = true;"]
    {
        let p = with_users(Project::new());
        p.write("g/1.js", patch);
        p.ok("check");
        p.ok("sync");
        begin(&p);
        assert!(done(&p) < 1000);
        p.ok("background run");
        assert_each_counted_once(&p);
    }
}

#[test]
fn on_a_standalone_server_it_is_an_ordinary_patch() {
    let p = with_users(Project::on(Mongod::shared_standalone()));
    p.write("g/1.js", counting());
    p.ok("sync").has("runs as an ordinary patch").lacks("queued");
    assert_each_counted_once(&p);
}
