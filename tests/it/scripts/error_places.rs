//! A failure names the file, the line and the column.

use super::only_test;
use crate::rig::*;

/// What stands before `test`, and its body. `§` marks the place of the error, and `¶` that of its caller.
const CASES: &[(&str, &str)] = &[
    ("", "{\n  throw §new Error('mine');\n}"),
    ("", "{\n  db.c.countDocuments({});\n  db.c.§countDocuments({\n $no: 1\n });\n  return 0;\n}"),
    ("", "db.c.§countDocuments({ $no: 1 })"),
    ("", "{\n  db.d.§insertOne({ _id: 1 });\n  db.d.insertOne({ _id: 1 });\n}"),
    (
        "",
        "{\n  db.e.drop();\n  db.e.insertOne({ _id: 1 });\n  db.e.§insertOne({ _id: 1 });\n  db.e.insertOne({ _id: 1 });\n}",
    ),
    ("", "{\n  const é = '😀', none = db.c.findOne();\n  return none.§count;\n}"),
    ("", "{\n  print(1);\n  return §missing + 1;\n}"),
    ("", "{\n  db.c.find()\n    .§cuont();\n}"),
    ("", "{\n  db.c.find({ $no: 1 })\n    .§toArray();\n}"),
    ("", "{\n  for (const doc of db.c.§find({ $no: 1 })) print(doc);\n}"),
    ("function inner(n) {\n  db.c.§distinct('a', { $no: n });\n}", "{\n  ¶inner(1);\n  return 0;\n}"),
    ("const inner = (doc) => {\n  return doc.a.§b;\n};", "{\n  print(1);\n  return ¶inner({});\n}"),
    ("", "{\n  print(1);\n  §throw 'text';\n}"),
];

fn place(marked: &str, mark: char) -> Option<String> {
    let before = marked[..marked.find(mark)?].replace(['§', '¶'], "");
    Some(format!("{}:{}", before.split('\n').count(), before.rsplit('\n').next()?.chars().count() + 1))
}

#[test]
fn errors_name_their_place_however_the_code_was_transformed() {
    let p = Project::new();
    p.db.insert("d", [doc! { "_id": 1 }]);
    let ways =
        [("js", "// plain"), ("js", "for (const _ of []);"), ("ts", "interface A {\n  a: 1 }\nenum E { A }")];
    let files: Vec<(String, String)> =
        (ways.iter().flat_map(|way| CASES.iter().map(move |case| (way, case))).enumerate())
            .map(|(n, ((ending, preamble), (top, body)))| {
                (format!("g/{n}.{ending}"), only_test(&format!("{preamble}\n{top}"), body))
            })
            .collect();
    files.iter().for_each(|(file, marked)| p.write(file, marked.replace(['§', '¶'], "")));
    let status = p.run("status --json").exits(1).json();
    let mut wrong = vec![];
    for (row, (file, marked)) in status["patches"].as_array().unwrap().iter().zip(&files) {
        let expected = [('§', "at"), ('¶', "called from")]
            .map(|(mark, word)| place(marked, mark).map(|place| format!("{word} migrations/{file}:{place}")));
        let error = row["error"].as_str().unwrap_or_default();
        let found = error.lines().map(str::trim).filter(|line| line.contains(" migrations/"));
        // There the cursor is opened by a call of its own, which is named first.
        let found = found.skip(usize::from(has_mongosh_2_0() && marked.contains("§toArray")));
        let found = found.map(|line| {
            if marked.contains("§toArray") { line.replace("called from", "at") } else { line.into() }
        });
        if !found.eq(expected.iter().flatten().cloned()) {
            wrong.push(format!("{expected:?}\n{error}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn the_place_reaches_through_imports_into_the_json_the_history_and_stored_code() {
    let p = Project::new();
    p.write(
        "_lib/h.ts",
        "type N = number;\nexport function fail(n: N) {\n  db.c.countDocuments({ $no: n });\n}",
    );
    let patch = "import { fail } from '../_lib/h';\nexport const test = () => 1, up = () => {};\nexport function down() {\n  fail(1);\n}";
    p.write("g/a.js", patch);
    p.ok("sync");
    p.remove("g/a.js");
    let error = &p.run("sync --prune --json").exits(1).json()["error"];
    let frames = json!([
        { "file": "migrations/_lib/h.ts", "line": 3, "column": 8, "stored": false },
        { "file": "migrations/g/a.js", "line": 4, "column": 3, "stored": true },
    ]);
    assert_eq!((&error["frames"], &error["line"]), (&frames, &json!(3)), "{error}");
    p.ok("history")
        .has("! 3 |   db.c.countDocuments({ $no: n });\n  !   |        ^")
        .has("called from migrations/g/a.js:4:3 (stored code)");
}

#[test]
fn plain_scripts_and_what_they_load_have_places_too() {
    let p = Project::new();
    p.write("_lib/l.js", "var n = 1;\nfunction seed() {\n  db.c.insertOne({ _id: n });\n}");
    p.write(
        "init/a.js",
        "load('migrations/_lib/l.js');\nasync function unused() {}\nseed();\nseed();\nseed();",
    );
    p.run("sync").exits(1).has("at migrations/_lib/l.js:3:8").has("called from migrations/init/a.js:4:1");
}
