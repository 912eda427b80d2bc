//! Plain scripts leave the same databases under `mongosh file.js` and under miri.

use crate::rig::{database::Db, *};

/// Each works on collections of its own, for which `C` stands.
fn scripts() -> Vec<String> {
    let each = include_str!("plain_scripts.txt").split("---\n").enumerate();
    let own = |(n, script): (usize, &str)| {
        script.replace("db.C", &format!("db.c{n}")).replace("'C", &format!("'c{n}"))
    };
    each.map(own).collect()
}

fn project() -> Project {
    let p = Project::on(Mongod::shared_standalone());
    let seed = "var fromLoaded = seed + 1; function twice(n) { return n * 2; } db[collection].insertOne({ _id: seed });";
    p.write("_lib/seed.js", seed);
    p
}

/// What the scripts made in the project's three databases, which it then drops.
fn contents(p: &Project) -> Vec<String> {
    let databases =
        ["", "_a", "_b"].map(|suffix| (suffix, p.db.sibling(&format!("{}{suffix}", p.db.name()))));
    let of = |(suffix, db): &(&str, Db)| {
        let names =
            db.collections().into_iter().filter(|name| !name.starts_with("mi") && name != "system.views");
        let each = names.map(|name| {
            let indexes = if name.ends_with("_view") { vec![] } else { db.indexes(&name) };
            format!("{suffix}.{name} {:?} {:?} {indexes:?}", db.all(&name), db.options(&name))
        });
        let all: Vec<String> = each.collect();
        db.command(doc! { "dropDatabase": 1 });
        all
    };
    databases.iter().flat_map(of).collect()
}

fn assert_same(left: &[String], right: &[String]) {
    left.iter().zip(right).for_each(|(left, right)| assert_eq!(left, right));
    assert_eq!(left.len(), right.len());
}

/// mongosh starts anew for each script, which is the slow part. `ALONE=1` has miri do so too.
#[test]
fn plain_scripts_leave_what_mongosh_leaves() {
    let (p, scripts) = (project(), scripts());
    let file = |number: usize| format!("init/{number}.js");
    for (number, script) in scripts.iter().enumerate() {
        p.write(&file(number), script);
        Ran::of(p.program("mongosh").args(["--quiet", "--norc", &p.uri()]).arg(p.path(&file(number)))).ok();
    }
    let expected = contents(&p);
    assert!(expected.len() >= scripts.len());
    p.ok("sync");
    assert_same(&contents(&p), &expected);
    if std::env::var_os("ALONE").is_some() {
        (0..scripts.len()).for_each(|number| drop(p.ok(&format!("init apply {number}.js"))));
        assert_same(&contents(&p), &expected);
    }
}

#[test]
fn a_patch_stores_its_functions_as_written_and_escapes_the_rewriters_traps() {
    let functions = [
        "function (a,b) { // sum\n  return a+b }",
        "async function f(){ return [1].map(x=>x) }",
        "(a)=>b=>({a,b})",
        "async x=>x?.a.b",
    ];
    let p = Project::new();
    let stored = format!("db.f.insertOne({{ _id: ID, all: [{}] }})", functions.join(", "));
    let rest = "export const test = () => 1, down = () => {};";
    p.write("g/a.js", format!("{rest} export const up = () => {};", stored.replace("ID", "1")));
    p.write(
        "g/b.js",
        format!("{rest} export function up() {{ for (const id of [2]) {}; }}", stored.replace("ID", "id")),
    );
    p.write("g/c.ts", format!("{rest} export const up = () => db.typed.insertOne({{ f: function (a: number): number {{ return a; }} }});"));
    p.write(
        "g/d.js",
        format!(
            "{rest} function caught() {{ try {{ return db.f.insertOne({{ _id: 1 }}); }} catch (e) {{ return e.code; }} }}
             export function up() {{
               const none = db.f.findOne({{ _id: 0 }}), o = {{ b: {{ n: 2, d: 1, c() {{ return this.n; }} }} }};
               const got = [caught(), none?.b.c, none?.b?.c(), o?.b?.c(), o.b.c?.(), o.b.x?.().y, none?.(), delete o?.b.d, o.b.d,
                 db?.f.findOne({{ _id: o?.b.n }})?.all.length];
               db.log.insertOne({{ did: got.join() }});
             }}"
        ),
    );
    p.write("g/e.js", format!("'use strict'; {rest} export function up() {{ 'use strict'; did = '!'; db.log.insertOne({{ did }}); }}"));
    p.ok("sync");
    let all: Vec<Bson> = functions.iter().map(|text| Bson::JavaScriptCode((*text).into())).collect();
    assert_eq!(p.db.all("f"), [doc! { "_id": 1, "all": &all }, doc! { "_id": 2, "all": &all }]);
    assert_eq!(
        p.db.all("typed")[0].get("f"),
        Some(&Bson::JavaScriptCode("function(a) {\n    return a;\n}".into()))
    );
    assert_eq!(p.log(), "11000,,,2,2,,,true,,4, !");
}

#[test]
fn check_names_the_traps_of_plain_scripts_and_the_commands_of_the_prompt() {
    let p = Project::new();
    p.write(
        "init/a.js",
        "function f() { try { return db.c.drop(); } catch {} }\nprint(a?.b.c, a?.b?.c(), a?.b?.c);",
    );
    p.write("init/b.js", "async function f() { try { return db.c.drop(); } catch {} }");
    let findings = p.run("check --json").exits(3).json()["findings"].as_array().unwrap().clone();
    let found = findings.iter().map(|one| format!("{} {}:{}", one["code"], one["line"], one["column"]));
    assert_eq!(
        found.collect::<Vec<_>>(),
        [r#""try-return" 1:22"#, r#""optional-chain" 2:7"#, r#""optional-chain" 2:15"#]
    );
    p.write("init/a.js", "print(1);\nuse shop\n");
    p.write("init/b.js", "show dbs; // all");
    p.run("check").exits(2).has("a.js:2:").has("use('shop')").has("show('dbs')");
}

#[test]
fn a_setting_of_one_script_does_not_reach_the_next() {
    let p = Project::new();
    p.write("init/a.js", "db.c.insertOne({ _id: 1 }); config.set('maxTimeMS', 12345); db.getMongo().setWriteConcern({ w: 0 });");
    p.write("init/b.js", "print('limit', config.get('maxTimeMS')); db.c.insertOne({ _id: 1 });");
    p.run("sync").exits(1).has("limit null").has("duplicate key");
    assert_eq!(p.statuses(), "a Ok, b Failed");
}
