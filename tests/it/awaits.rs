//! The awaits that miri inserts must be those of mongosh's rewriter.

use crate::rig::{project::files_under, *};

/// The body of `test`, and its count or a part of its error. `users` has n = 1, 2 and 3.
const CASES: &[(&str, &str)] = &[
    ("db.users.countDocuments({}) + db.users.countDocuments({ n: 1 })", "4"),
    ("{ const left = users.countDocuments(); return left * 2; }", "6"),
    ("db.users.find().sort({ n: -1 }).limit(1).toArray()[0].n", "3"),
    ("db.users.aggregate([{ $match: { n: 9 } }]).toArray()[0]?.n ?? 7", "7"),
    ("db.users.findOne({ n: 9 }) ? 1 : 0", "0"),
    ("db.users.countDocuments({ n: { $in: db.users.distinct('n', { n: { $gt: 1 } }) } })", "2"),
    ("db.users.find().map((user) => user.n).toArray().reduce((a, b) => a + b)", "6"),
    ("{ let sum = 0; db.users.find().forEach((user) => { sum += user.n; }); return sum; }", "6"),
    (
        "{ const all = db.users.find(); let sum = 0; while (all.hasNext()) sum += all.next().n; return sum; }",
        "6",
    ),
    (
        "{ let sum = 0; for (let n = db.users.countDocuments(); n; n--) sum += db.users.findOne({ n }).n; return sum; }",
        "6",
    ),
    ("{ const { n, m = db.users.countDocuments() } = db.users.findOne(); return n + m; }", "4"),
    ("new Set([...db.users.distinct('n'), db.users.countDocuments()]).size", "3"),
    ("`${db.users.countDocuments()}`.length + (typeof db.users.findOne().n).length", "7"),
    ("{ let n = 1; try { db.users.countDocuments({ $no: 1 }); } catch { n = 2; } return n; }", "2"),
    ("{ sleep(1); return total + 1; }", "4"),
    // A promise that is not the shell's stays a promise.
    ("{ const promise = Promise.resolve(4); return promise.then((n) => n + 1); }", "5"),
    (
        "db.users.countDocuments({ $expr: { $function: { body: function (n) { return n > 1; }, args: ['$n'], lang: 'js' } } }) + 0",
        "2",
    ),
    ("{ db.users.countDocuments({ $no: 1 }); return 0; }", "unknown top level operator: $no"),
    ("db.users.countDocs() + 1", "db.users.countDocs is not a function"),
    ("db.users.find().cuont() + 1", "db.users.find().cuont is not a function"),
    ("db.users.findOne({ n: 9 }).n", "Cannot read properties of null (reading 'n')"),
    ("{ db.users.findOne(); }", "it returned undefined"),
];

#[test]
fn inserted_awaits_give_what_the_rewriter_gives() {
    for (needs_rewriter, preamble) in [(false, ""), (true, "for (const _ of []);")] {
        let p = Project::new();
        p.db.insert("users", (1..=3).map(|n| doc! { "n": n }));
        for (number, (body, _)) in CASES.iter().enumerate() {
            let top = "const users = db.getCollection('users'), total = users.countDocuments();";
            p.write(
                &format!("g/{number}.js"),
                format!(
                    "{preamble} {top} export const test = () => {body}, up = () => {{}}, down = () => {{}};"
                ),
            );
        }
        let status = p.run("status --json").exits(1).json();
        for (number, (body, expected)) in CASES.iter().enumerate() {
            let row = &status["patches"][number];
            let is_right = match expected.parse::<u64>() {
                Ok(count) => row["remaining"] == count,
                Err(_) => row["error"].to_string().contains(expected),
            };
            assert!(is_right, "{preamble} {body}: {row}");
        }
        assert_eq!(files_under(&p.beside("home/.cache/miri")).is_empty(), !needs_rewriter);
    }
}

#[test]
fn plain_statements_run_in_order_and_stop_at_an_error() {
    let p = Project::new();
    p.write(
        "g/a.js",
        "export function test() { return 1 - db.log.countDocuments(); }
         export function up() {
           const { insertedId } = db.log.insertOne({ did: 'first' });
           db.log.updateOne({ _id: insertedId }, { $set: { did: 'second' } });
           db.log.insertOne({ _id: insertedId });
           db.log.insertOne({ did: 'too far' });
         }
         export function down() {}",
    );
    p.run("sync").exits(1).has("duplicate key");
    assert_eq!((p.log(), p.statuses()), ("second".into(), "a Failed".into()));
}
