//! Tests that are taken together.

use crate::rig::{imitation::*, *};

fn counting(p: &Project, position: usize, count: &str, up: &str) {
    p.write(
        &format!("g/{position:02}.js"),
        format!("export const test = () => {count};\nexport const up = () => {{ {up} }}, down = () => {{}};"),
    );
}

fn watched(p: &Project) -> Imitation {
    Imitation::before(p, |_| Answer::Pass, |_| {})
}

fn remaining(status: &Value) -> Vec<Option<u64>> {
    status["patches"].as_array().unwrap().iter().map(|row| row["remaining"].as_u64()).collect()
}

#[test]
fn plain_counts_share_one_scan_and_each_gets_its_own_answer() {
    let p = Project::new();
    p.db.insert(
        "users",
        (0..20)
            .map(|n| doc! { "_id": n, "n": n, "indexed": n % 2, "name": if n < 3 { "Ann" } else { "ann" } }),
    );
    p.db.command(
        doc! { "createIndexes": "users", "indexes": [{ "key": { "indexed": 1 }, "name": "indexed" }] },
    );
    let mut tests: Vec<(String, u64)> =
        (0..12).map(|n| (format!("db.users.countDocuments({{ n: {{ $lt: {n} }} }})"), n)).collect();
    let alone = [
        ("db.users.countDocuments({ indexed: 1 })", 10),
        ("db.users.countDocuments({ name: 'ANN' }, { collation: { locale: 'en', strength: 2 } })", 20),
        ("db.users.countDocuments({ name: 'ann' }, { limit: 5 })", 5),
        ("db.users.count({ $where: 'this.n < 2' })", 2),
    ];
    tests.extend(alone.map(|(count, answer)| (count.into(), answer)));
    tests.push(("db.users.countDocuments({ name: /^A/ }) + db.absent.countDocuments({ n: 1 })".into(), 3));
    tests.iter().enumerate().for_each(|(position, (count, _))| counting(&p, position, count, ""));
    p.ok("baseline");
    let server = watched(&p);
    let answers: Vec<Option<u64>> = tests.iter().map(|(_, answer)| Some(*answer)).collect();
    assert_eq!(remaining(&p.json("status")), answers);
    let scans = server.sent("$match").into_iter().filter(|scan| scan.get_str("aggregate") == Ok("users"));
    assert_eq!((scans.count(), server.sent("count").len()), (4, 1));

    counting(&p, 17, "db.users.countDocuments({ n: { $nonsense: 1 } })", "");
    assert_eq!(
        remaining(&p.run("status --json").exits(1).has("$nonsense").json()),
        [answers, vec![None]].concat()
    );
}

#[test]
fn no_count_is_from_before_a_repair() {
    let p = Project::new();
    p.db.insert("users", [doc! { "f0": 1 }]);
    for n in 0..6 {
        let pending = format!("{{ f{n}: 1, f{}: null }}", n + 1);
        counting(
            &p,
            n,
            &format!("db.users.countDocuments({pending})"),
            &format!("db.users.updateMany({pending}, {{ $set: {{ f{}: 1 }} }})", n + 1),
        );
    }
    p.ok("baseline");
    assert_eq!(p.json("sync --degraded")["steps"].as_array().unwrap().len(), 6);
    assert_eq!(p.db.count("users", doc! { "f6": 1 }), 1);
}

#[test]
fn new_patches_with_nothing_to_do_are_recorded_together() {
    let p = Project::new();
    for n in 0..30 {
        let (count, up) = match n {
            20 => (
                "1 - db.users.countDocuments({ seed: 1 })".into(),
                "db.users.insertOne({ seed: 1, f25: 1 })".into(),
            ),
            _ => (
                format!("db.users.countDocuments({{ f{n}: 1 }})"),
                format!("db.users.updateMany({{}}, {{ $set: {{ f{n}: 2 }} }})"),
            ),
        };
        counting(&p, n, &count, &up);
    }
    let server = watched(&p);
    let steps = p.json("sync")["steps"].as_array().unwrap().clone();
    let applied: Vec<usize> = (0..30).filter(|position| steps[*position]["action"] == "apply").collect();
    assert_eq!((applied, p.db.count("users", doc! { "f25": 2 })), (vec![20, 25], 1));
    let orders = p.db.list(doc! { "find": "migrations", "sort": { "name": 1 } });
    assert!(orders.iter().map(|record| record.get_i64("order").unwrap()).eq(1..=30));
    assert!(
        server.sent("update").iter().filter(|update| update.get_str("update") == Ok("migrations")).count()
            <= 8
    );
}

#[test]
fn a_baseline_is_one_write_and_a_missing_collection_one_question() {
    let p = Project::new();
    (0..20).for_each(|n| counting(&p, n, &format!("db.users.countDocuments({{ _id: {n} }})"), ""));
    let server = watched(&p);
    let sent_to = |name, collection: &str| {
        server.sent(name).iter().filter(|sent| sent.values().next() == Some(&collection.into())).count()
    };
    assert_eq!(
        (p.json("baseline")["steps"].as_array().unwrap().len(), sent_to("update", "migrations")),
        (20, 1)
    );
    assert_eq!(p.db.count("migrations", doc! { "past.origin": "baseline" }), 20);
    assert_eq!((remaining(&p.json("status")), sent_to("$match", "users")), (vec![Some(0); 20], 1));

    p.db.insert("users", [doc! { "_id": 19 }]);
    assert_eq!((remaining(&p.json("status"))[19], sent_to("$match", "users")), (Some(1), 21));
}

#[test]
fn the_rewriters_cache_survives_a_new_patch() {
    let p = Project::new();
    let looping = |position| {
        counting(
            &p,
            position,
            &format!("['a'].reduce((sum, name) => sum + db[name].countDocuments({{ n: {position} }}), 0)"),
            "",
        )
    };
    let batches = || {
        let cached = project::files_under(&p.beside("home/.cache/miri/rewritten")).into_iter();
        cached.map(|file| std::fs::read_to_string(file).unwrap()).filter(|text| text.contains("n: 2")).count()
    };
    p.db.insert("a", [doc! { "n": 2 }]);
    (1..4).for_each(looping);
    p.ok("status");
    looping(0);
    assert_eq!(
        (remaining(&p.json("status")), batches()),
        (vec![Some(0), Some(0), Some(1), Some(0)], usize::from(!has_mongosh_2_0()))
    );
}
