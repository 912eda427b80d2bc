//! With `batchWrites`, a script leaves the same data, output and error as without, in fewer commands.

use super::*;
use crate::rig::imitation::{Answer, Imitation};

fn seeded(count: i32) -> Project {
    let p = Project::new();
    p.configure(json!({ "batchWrites": true }));
    p.db.command(doc! { "createIndexes": "c", "indexes": [{ "key": { "u": 1 }, "name": "u", "unique": true, "sparse": true }] });
    p.db.insert("c", (0..count).map(|id| doc! { "_id": id, "n": 1_i64, "x": 5.0, "tags": [1, 2] }));
    p
}

fn watched(p: &Project) -> Imitation {
    Imitation::before(p, |_| Answer::Pass, |_| {})
}

fn updates(server: &Imitation) -> usize {
    server.sent("update").iter().filter(|command| command.get_str("update") == Ok("c")).count()
}

const LOOP: &str = "db.c.find().forEach((d) => db.c.updateOne({ _id: d._id }, { $inc: { n: 1 } }));";

#[test]
fn a_loop_takes_few_commands_and_is_undone_exactly() {
    let p = seeded(2500);
    let (before, server) = (p.db.all("c"), watched(&p));
    p.write("g/a.js", patch(LOOP));
    p.ok("sync --undo");
    assert_eq!(p.db.count("c", doc! { "n": 2 }), 2500);
    assert!(updates(&server) < 500, "{}", updates(&server));
    p.ok("undo --yes");
    assert_eq!(p.db.all("c"), before);
}

#[test]
fn a_driver_style_loop_is_batched_and_its_error_names_the_line() {
    let p = seeded(300);
    let server = watched(&p);
    p.write(
        "1.js",
        "export async function up(db) {\n  const c = db.collection('c');\n  for await (const d of c.find().sort({ _id: 1 }))\n    \
         await c.updateOne({ _id: d._id }, { $set: { u: d._id % 250 } });\n  await c.deleteMany({});\n}\nexport const down = () => {};",
    );
    p.run("sync").exits(1).has("E11000").has("1.js:4:");
    assert_eq!((p.db.count("c", doc! { "u": { "$exists": true } }), p.db.count("c", doc! {})), (250, 300));
    assert!(updates(&server) < 100, "{}", updates(&server));
}

#[test]
fn an_error_stops_the_writes_and_the_output_at_its_own_write() {
    let p = seeded(60);
    p.write(
        "init/a.js",
        "for (let id = 0; id < 60; id++) {\n  if (id !== 40) db.c.updateOne({ _id: id }, { $set: { u: id } });\n  \
         else db.c.updateOne({ _id: id }, { $set: { u: 0 } });\n  print(`done ${id}.`);\n}\n\
         try { db.c.deleteMany({}); } catch { print('caught'); }\ndb.log.insertOne({ did: 'end' });",
    );
    p.run("sync")
        .exits(1)
        .has("E11000")
        .has("a.js:3:")
        .has("done 39.")
        .lacks("done 40.")
        .lacks("caught\n")
        .lacks("a.js:6");
    assert_eq!((p.db.count("c", doc! { "u": { "$exists": true } }), p.db.count("c", doc! {})), (40, 60));
    assert_eq!(p.log(), "");
}

#[test]
fn a_batch_is_retried_once_and_changes_each_document_once() {
    let (p, has_cut) = (seeded(50), std::sync::atomic::AtomicBool::new(false));
    let cut_once = move |command: &Document| match command.get_str("update") {
        Ok("c") if !has_cut.swap(true, std::sync::atomic::Ordering::SeqCst) => {
            Answer::Cut { is_delivered: true }
        }
        _ => Answer::Pass,
    };
    let server = Imitation::before(&p, cut_once, |_| {});
    p.write("g/a.js", patch(LOOP));
    p.ok("sync");
    assert!(updates(&server) > 1);
    assert_eq!(p.db.count("c", doc! { "n": 2 }), 50);
}

#[test]
fn a_rehearsal_says_why_a_loop_is_slow() {
    let p = seeded(150);
    p.write("g/a.js", patch(&format!("try {{ {LOOP} }} finally {{ print('over'); }}")));
    p.write("g/b.js", patch(LOOP));
    let ran = p
        .run("rehearse")
        .has("slow-loop")
        .has("updateOne at g/a.js:")
        .has("`finally` would see its error")
        .has("`miri.backfill`");
    ran.lacks("updateOne at g/b.js");
    p.configure(json!({ "batchWrites": false }));
    p.run("rehearse").has(r#"`"batchWrites": true` in .mirirc"#);
}

/// `d` is a document of the collection `C`, and `o` an object that the script goes on changing.
const STATEMENTS: [&str; 24] = [
    "C.updateOne({ _id: d._id }, { $inc: { n: 1 } })",
    "C.updateOne({ _id: d._id }, { $inc: { n: 1 } })",
    "C.updateOne({ _id: d._id + 1 }, { $set: { before: d } })",
    "C.updateOne({ _id: d._id }, { $set: { o } }); o.list.push(d._id); o.at.setTime(d._id)",
    "C.updateOne({ _id: d._id }, { $set: { v: [NumberLong('9007199254740993'), Double(2), NumberDecimal('1.10'), BinData(0, 'AQI='), null, undefined, /a/i] } })",
    "C.updateOne({ _id: d._id }, { $set: { w: [Long.fromNumber(3), Int32(4), 2.5, Timestamp({ t: 1, i: 2 }), MinKey(), UUID('00000000-0000-4000-8000-000000000000')], gone: undefined } })",
    "C.updateOne({ _id: d._id }, [{ $set: { n: { $multiply: ['$n', 2] } } }])",
    "C.updateOne({ _id: d._id }, { $inc: { 'tags.$[t]': 5 } }, { arrayFilters: [{ t: { $gt: 1 } }] })",
    "C.updateOne({ _id: 500 + (d._id % 3) }, { $push: { seen: d._id } }, { upsert: true })",
    "C.updateOne({ taken: { $exists: false } }, { $set: { taken: d._id } })",
    "C.updateOne({ _id: d._id }, { $set: { u: d._id % 9 } })",
    "C.updateOne({ _id: d._id }, d._id === 7 ? { plain: 1 } : { $set: { a: 1 } })",
    "C.updateOne({ _id: d._id }, { $set: { ['k' + (d._id === 5 ? '\\0' : '')]: 1 } })",
    "C.updateOne({ _id: d._id }, d._id === 8 ? { $oops: { a: 1 } } : { $unset: { x: 1 } })",
    "C.replaceOne({ _id: d._id }, { ...d, 2: 'b', 1: 'a' })",
    "d._id % 4 || C.deleteOne({ _id: d._id + 2 })",
    "C.insertOne({ _id: 1000 + d._id, of: d._id })",
    "C.insertOne({ _id: 2000 + (d._id % 10) })",
    "{ const made = { of: d._id }; db.made.insertOne(made); print(typeof made._id); db.made.deleteOne({ _id: made._id }); }",
    "print('SAID', d._id, o.list.length)",
    "if (d._id % 5 === 0) print('SAID', C.countDocuments({ n: { $gt: 1 } }))",
    "if (d._id === 3) C.updateMany({ n: 2 }, { $inc: { m: 1 } })",
    "if (d._id === 9) throw new Error('its own')",
    "if (d._id === 2) sleep(5)",
];

fn generated_loop(random: &mut fastrand::Rng) -> String {
    let body = Vec::from_iter((0..random.usize(1..=3)).map(|_| STATEMENTS[random.usize(..STATEMENTS.len())]))
        .join(";\n");
    let all = format!(
        "C.find({{ _id: {{ $lt: 100 }} }}).sort({{ _id: 1 }}).batchSize({})",
        [4, 100][random.usize(..2)]
    );
    let each = match random.u8(..3) {
        0 => format!("{all}.forEach((d) => {{\n{body};\n}});"),
        1 => format!("for (const d of {all}.toArray()) {{\n{body};\n}}"),
        _ => format!("function fix(d) {{\n{body};\n}}\n{all}.toArray().forEach(fix);"),
    };
    format!("const o = {{ list: [], at: new Date(0) }};\n{each}")
}

/// `SCRIPTS` and `SEED` choose others than the sixteen loops that every test run takes.
#[test]
fn generated_scripts_with_loops_end_the_same_with_and_without_batching() {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (count, random) = (setting("SCRIPTS", 16), &mut fastrand::Rng::with_seed(setting("SEED", 1) as u64));
    let loops = Vec::from_iter((0..count).map(|_| generated_loop(random)));
    // Each loop has a database of its own, so that a failure does not stop the next.
    let outcomes = [json!({}), json!({ "batchWrites": true }), json!({ "batchWrites": true, "undo": true })].map(|keys| {
        let p = Project::new();
        p.configure(keys);
        let tenants = Vec::from_iter((0..count).map(|number| p.db.sibling(&format!("{}_{number}", p.db.name()))));
        let mut outcomes = vec![];
        for (tenant, body) in tenants.iter().zip(&loops) {
            tenant.command(doc! { "createIndexes": "c", "indexes": [{ "key": { "u": 1 }, "name": "u", "unique": true, "sparse": true }] });
            tenant.insert("c", (0..12).map(|id| doc! { "_id": id, "n": 1_i64, "x": 5.0, "tags": [1, 2] }));
            p.write("g/a.js", patch(&body.replace("C.", "db.c.")));
            p.configure(json!({ "databaseName": tenant.name() }));
            let ran = p.run("sync --json");
            let error = &ran.json()["error"];
            let said = Vec::from_iter(ran.stderr.lines().filter(|line| line.starts_with("SAID") || *line == "object"));
            let outcome = format!("{} line {}\n{said:?}\n{:?}\n{}", error["message"], error["line"], tenant.all("c"), tenant.count("made", doc! {}));
            outcomes.push(outcome.replace(tenant.name(), "app"));
            tenant.command(doc! { "dropDatabase": 1 });
        }
        outcomes
    });
    for (number, body) in loops.iter().enumerate() {
        assert_eq!(outcomes[0][number], outcomes[1][number], "{body}");
        assert_eq!(outcomes[0][number], outcomes[2][number], "with undo: {body}");
    }
    let failed = outcomes[0].iter().filter(|outcome| outcome.contains("failed in up()")).count();
    println!("{count} loops, {failed} of which failed");
    assert!(failed > 0 && failed < count, "{:?}", outcomes[0]);
}

#[test]
fn a_write_that_fails_as_the_loop_ends_is_named_by_its_own_line() {
    let p = seeded(12);
    let failing = "db.c.updateOne({ _id }, _id === 8 ? { $oops: { a: 1 } } : { $inc: { n: 1 } });";
    p.write("g/a.js", patch(&format!("db.c.find().batchSize(4).forEach(({{ _id }}) => {{\n{failing}\n}});")));
    let line = p.read("g/a.js").lines().position(|line| line == failing).unwrap() + 1;
    assert_eq!(p.run("sync --json").exits(1).json()["error"]["line"], json!(line));
}

#[test]
fn the_waiting_writes_are_sent_before_the_client_closes() {
    let p = seeded(5);
    p.write("1.js", "export async function up(db, client) { for (let _id = 0; _id < 5; _id++) await db.collection('c').updateOne({ _id }, { $inc: { n: 1 } }); await client.close(); }");
    p.write(
        "g/a.js",
        patch(&format!("{LOOP} db.getMongo().setWriteConcern({{ w: 1 }}); {LOOP} db.getMongo().close();")),
    );
    p.ok("sync");
    assert_eq!(p.db.count("c", doc! { "n": 4 }), 5);
}

#[test]
fn a_batch_with_an_unknown_outcome_is_interrupted() {
    let p = seeded(5);
    p.write("g/a.js", patch(&LOOP.replace("} }))", "} }, { writeConcern: { w: 2, wtimeout: 50 } }))")));
    p.run("sync").exits(1);
    assert_eq!(p.statuses(), "a Interrupted");

    let p = seeded(5);
    let cut = |command: &Document| {
        if command.get_str("update") == Ok("c") { Answer::Cut { is_delivered: true } } else { Answer::Pass }
    };
    let _server = Imitation::before(&p, cut, |_| {});
    p.write("g/a.js", patch(LOOP));
    p.run("sync").exits(1);
    assert_eq!(p.statuses(), "a Interrupted");
}

#[test]
fn ids_that_a_collation_makes_equal_are_undone_without_a_warning() {
    let p = seeded(1);
    p.db.command(doc! { "create": "names", "collation": { "locale": "en", "strength": 2 } });
    p.db.insert("names", [doc! { "_id": "a", "n": 0 }]);
    p.write(
        "g/a.js",
        patch("for (const _id of ['a', 'A']) db.names.updateOne({ _id }, { $inc: { n: 1 } });"),
    );
    p.ok("sync --undo").lacks("not kept");
    p.ok("undo --yes");
    assert_eq!(p.db.all("names"), [doc! { "_id": "a", "n": 0 }]);
}
