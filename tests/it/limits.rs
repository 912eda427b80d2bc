//! Small files that would take the analysis very long, or much memory, and steps whose images might grow too fast.

use crate::{
    rig::*,
    undo::{contents, patch},
};

fn numbered(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(line).collect()
}

/// Runs `miri check` with limits on its processor time and on the memory that it may write to.
fn check(p: &Project) -> Ran {
    let miri = p.command("");
    Ran::of(
        p.program("sh").args(["-c", r#"ulimit -t 30 -d 1500000; exec "$0" check"#]).arg(miri.get_program()),
    )
}

#[test]
fn code_that_doubles_a_value_has_an_unknown_footprint() {
    let long = format!("['{}']", "x".repeat(100_000));
    for (first, next) in [
        ("[1]", "[...A, ...A]"),
        ("{ a: 1 }", "{ ...A, ...A }"),
        ("[1]", "A.concat(A)"),
        ("[[1]]", "[A, A].flat()"),
        (&long, "[...A, ...A]"),
    ] {
        let p = Project::new();
        let doubling =
            numbered(60, |n| format!("const a{} = {};\n", n + 1, next.replace('A', &format!("a{n}"))));
        p.write("g/a.js", format!("const a0 = {first};\n{doubling}{}", patch("db.c.insertMany(a60);")));
        check(&p).exits(3).has("constant-test");
    }
}

#[test]
fn long_scripts_are_checked() {
    let p = Project::new();
    p.write("g/a.js", numbered(10_000, |n| format!("let v{n}; v{n}++;\n")) + &patch(""));
    p.write(
        "g/b.js",
        patch(&numbered(16_000, |n| format!("db.c{n}.updateMany({{}}, {{ $set: {{ a: 1 }} }});\n"))),
    );
    check(&p).exits(3).has("g/a.js").has("g/b.js");
}

#[test]
fn what_passes_a_limit_is_refused_by_name() {
    let expanding = json!({ "envFile": ".env", "expandEnvFile": true });
    let doubling =
        |first: &str| format!("A0={first}\n") + &numbered(60, |n| format!("A{}=$A{n}$A{n}\n", n + 1));
    let nested = json!({ "project": format!("{}x{}", "${A:-".repeat(200_000), "}".repeat(200_000)) });
    for (file, text, keys, says) in [
        (
            "indexes/c.json",
            json!(Vec::from_iter((0..1000).map(|n| json!({ format!("f{n}"): 1 })))).to_string(),
            json!({}),
            "a collection can have 64",
        ),
        ("g/a.js", patch(&format!("print({}n)", "9".repeat(1_500_000))), json!({}), "more than 10000 digits"),
        ("../.env", String::new(), nested, "nested more than 100 deep"),
        ("../.env", doubling("xx"), expanding.clone(), "passes the limit of 16 MiB"),
        ("../.env", doubling(""), expanding.clone(), "passes the limit"),
        ("../.env", numbered(50_000, |n| format!("A{n}=$A{}\n", n + 1)), expanding.clone(), "expanding A0"),
        ("../.env", format!("A={}", "${".repeat(500_000)), expanding, "expanding A passes"),
    ] {
        let p = Project::new();
        p.write(file, text);
        p.configure(keys);
        check(&p).exits(2).has(says);
    }
}

#[test]
fn a_step_on_many_collections_stores_each_once_and_is_undone_after_a_kill() {
    let p = Project::new();
    (0..80).for_each(|n| p.db.insert(&format!("c{n}"), [doc! { "_id": 1, "a": n }]));
    let before = contents(&p.db);
    p.write("g/a.js", patch("for (let n = 0; n < 80; n++) db['c' + n].updateMany({}, { $set: { a: 'new' } }); print('written'); sleep(60000);"));
    let mut running = p.start("sync --undo");
    running.wait_for("written");
    running.kill();
    p.expire_lock();

    assert_eq!(p.db.one("migrations_undo", doc! {}).get_document("changedPlaces").unwrap().len(), 31);
    p.ok("undo --yes");
    assert_eq!(contents(&p.db), before);
}

#[test]
fn the_images_of_a_bulk_write_do_not_each_list_all_of_its_paths() {
    let p = Project::new();
    p.db.insert("c", (0..400).map(|n| doc! { "_id": n, "k": n }));
    let before = contents(&p.db);
    p.write("g/a.js", patch("db.c.bulkWrite(Array.from({ length: 400 }, (_, k) => ({ updateOne: { filter: { k }, update: { $set: { ['f' + k]: 1 } } } })));"));
    p.ok("sync --undo");
    assert_eq!(
        p.db.count(
            "migrations_undo_images",
            doc! { "p.0": { "$exists": true }, "p.32": { "$exists": false } }
        ),
        400
    );
    p.ok("undo --yes");
    assert_eq!(contents(&p.db), before);
}
