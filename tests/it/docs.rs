//! The examples in the docs, run as they stand.

use crate::rig::{project::repository, *};

/// The code blocks of a page that name their file, as in ```js title="migrations/g/a.js".
fn project_of(page: &str, expected_files: usize) -> Project {
    let (p, text) = (Project::new(), std::fs::read_to_string(repository(page)).unwrap());
    let blocks: Vec<_> = text
        .split("```")
        .skip(1)
        .step_by(2)
        .filter_map(|block| block.split_once("title=\"")?.1.split_once("\"\n"))
        .collect();
    assert_eq!(blocks.len(), expected_files);
    blocks.into_iter().for_each(|(path, code)| p.write(&format!("../{path}"), code));
    p
}

#[test]
fn the_examples_on_writing_patches_apply_and_revert() {
    let p = project_of("docs/patches.md", 4);
    let users = [
        doc! { "_id": 1, "firstName": "Ann", "lastName": "Berg", "email": "Ann@Example.com", "address": "Elm St" },
    ];
    p.db.insert("users", users.clone());
    if has_mongosh_2_0() {
        p.run("sync").exits(1).has("cannot walk a cursor");
        p.edit("version-1/02-email-key.ts", "find(pending)", "find(pending).toArray()");
        p.edit("version-2/01-addresses.js", "} })) {", "} }).toArray()) {");
        p.edit("version-2/01-addresses.js", "find())", "find().toArray())");
        p.ok("rollback");
    }
    p.ok("check");
    p.ok("sync --verify");
    assert_eq!(
        p.db.count("users", doc! { "fullName": "Ann Berg", "emailKey": "ann@example.com", "address": null }),
        1
    );
    assert_eq!(p.db.all("addresses"), [doc! { "_id": 1, "address": "Elm St" }]);
    p.ok("rollback --last-run");
    assert_eq!((p.db.all("users"), p.db.all("addresses")), (users.to_vec(), vec![]));
}

#[test]
fn the_backfill_example_applies() {
    let p = project_of("docs/backfill.md", 1);
    p.db.insert("users", [doc! { "_id": 1, "name": "Ann Berg" }]);
    p.ok("sync --verify");
    assert_eq!(p.db.count("users", doc! { "slug": "ann-berg" }), 1);
}

#[test]
fn the_index_and_schema_examples_apply() {
    let p = project_of("docs/indexes.md", 3);
    p.ok("sync");
    p.ok("status --check");
    assert_eq!(
        (p.db.indexes("users").len(), p.db.options("activeUsers").get_str("viewOn")),
        (4, Ok("users"))
    );
}

#[test]
fn the_makefile_example_runs() {
    let p = project_of("docs/automation.md", 2);
    p.write("g/a.js", marker("a"));
    let binaries = std::path::Path::new(env!("CARGO_BIN_EXE_miri")).parent().unwrap();
    let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
    let make = |target: &str| {
        Ran::of(
            p.program("make").args([target, "ENV=staging"]).env("PATH", &path).env("STAGING_URI", p.uri()),
        )
    };
    make("review").ok().has("apply     g/a.js");
    make("verify").exits(2).has("Check failed");
    make("migrate").ok();
    make("verify").ok();
    assert_eq!(p.log(), "up a");
}

#[test]
fn the_readme_shows_the_demos_real_output() {
    let p = Project::new();
    let demo = Ran::of(p.program(repository("scripts/demo")).arg(env!("CARGO_BIN_EXE_miri")))
        .ok()
        .has("0 findings")
        .has("Check passed");
    let without_numbers =
        |text: &str| text.replace(|c: char| c.is_ascii_digit() || c == '.', "").replace(" ms", " s");
    let readme = std::fs::read_to_string(repository("README.md")).unwrap();
    let shown = readme.split("```console\n").nth(1).unwrap().split("```").next().unwrap();
    assert!(without_numbers(&demo.stdout).contains(&without_numbers(shown)), "{}", demo.stdout);
    assert_eq!(p.temporary_files(), [""; 0].map(std::path::PathBuf::from));
}

#[test]
fn the_superseded_example_keeps_every_name() {
    let p = project_of("docs/years.md", 2);
    p.db.insert("users", [doc! { "_id": 1, "firstName": "Ann", "lastName": "Berg" }]);
    p.ok("sync");
    p.ok("sync --degraded").has("is Superseded");
    assert_eq!(p.db.all("users"), [doc! { "_id": 1, "name": "Ann Berg" }]);
}

#[test]
fn the_environments_example_runs_in_its_own_alone() {
    let p = project_of("docs/environments.md", 1);
    p.configure(json!({ "environments": { "dev": {}, "staging": {}, "production": {} } }));
    p.ok("-e production sync").has("Nothing to do");
    p.ok("-e dev sync --verify");
    assert_eq!(p.db.all("users"), [doc! { "_id": "demo", "name": "Demo (dev)" }]);
}

#[test]
fn the_page_on_repairs_shows_the_real_warning_and_its_advice_works() {
    let p = project_of("docs/repairs.md", 1);
    p.ok("sync");
    p.db.insert("users", [doc! { "_id": 1, "credits": 500 }, doc! { "_id": 2 }]);
    let (ran, page) =
        (p.ok("sync --degraded"), std::fs::read_to_string(repository("docs/repairs.md")).unwrap());
    assert!(ran.stderr.starts_with("warning") && page.contains(&ran.stderr), "{}", ran.stderr);
    p.edit("version-1/01-credits.js", "({}, { $set", "({ credits: { $exists: false } }, { $set");
    p.ok("patch accept version-1 01-credits.js");
    p.ok("sync --degraded");
    assert_eq!(p.db.all("users"), [doc! { "_id": 1, "credits": 500 }, doc! { "_id": 2, "credits": 0 }]);
}
