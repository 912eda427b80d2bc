//! Starting a project, starting a patch, and checking files.

use crate::rig::{project::repository, *};

fn create(p: &Project, words: &str) -> String {
    p.json(&format!("create {words}"))["path"].as_str().unwrap().trim_start_matches("migrations/").into()
}

#[test]
fn setup_scaffolds_typings_that_work_and_overwrites_nothing() {
    let p = Project::new();
    ["", "../.mirirc"].iter().for_each(|path| p.remove(path));
    p.ok("setup --dry-run");
    assert!(project::files_under(&p.root).is_empty());
    p.ok("setup -d mongodb://u:SECRET@h/shop");
    let written: Value = serde_json::from_str(&p.read("../.mirirc")).unwrap();
    let expected = json!({
        "project": "my café",
        "db": "mongodb://u:${MONGODB_PASSWORD}@h/shop",
        "migrations": "migrations",
        "undo": true,
        "batchWrites": true,
        "environments": { "production": { "db": "${PRODUCTION_URI}", "protected": true, "onChange": "refuse" } },
    });
    assert_eq!(written, expected);
    assert_eq!(p.ok("check").stderr, "");

    p.copy_in(&repository("fixtures/demo/migrations"));
    p.write("version-1/typed.ts", "export const wrong: string = db.users.countDocuments({ a: __env.A });");
    let typed = Ran::of(p.program(repository("node_modules/.bin/tsc")).args([
        "-p",
        "migrations/jsconfig.json",
        "--checkJs",
    ]));
    assert_eq!(typed.has("typed.ts(1,14): error TS2322").stdout.lines().count(), 1);

    p.write("miri.d.ts", "mine");
    p.ok("setup").has("kept      .mirirc").lacks("created");
    assert_eq!(p.read("miri.d.ts"), "mine");
}

#[test]
fn a_created_file_sorts_last_and_cannot_be_recorded_until_edited() {
    let p = Project::with(&["zebra"]);
    p.ok("baseline");
    p.write("../template.js", marker("t"));
    for (words, start, ending) in [
        ("Add the 'price'", "g/zebra_2", "-add-the-price.js"),
        ("typed --ts --group h", "h/2", "-typed.ts"),
        ("seed --init", "init/2", "-seed.js"),
        ("driver --group .", "2", "-driver.js"),
        ("own --template template.js", "g/zebra_2", "-own.js"),
    ] {
        let path = create(&p, words);
        assert!(path.starts_with(start) && path.ends_with(ending), "{path}");
        for recording in ["sync", "baseline"] {
            p.run(recording).exits(2).has("is not written yet");
        }
        p.run("check").exits(3).has("[unwritten]");
        if words.starts_with("own") {
            p.edit(&path, "'up t'", "'edited'");
            p.ok("sync");
        }
        p.remove(&path);
    }
    assert_eq!(p.log(), "edited");
    for group in ["../out", "_lib", "indexes"] {
        p.run(&format!("create x --group {group}")).exits(2).has("cannot be a group");
    }
}

#[test]
fn check_needs_no_database_and_passes_sound_files() {
    let p = Project::with(&["01-02-2023-a", "04-05-2023-b"]);
    p.copy_in(&repository("fixtures/demo/migrations"));
    p.write(
        "h/hash.js",
        "const digest = require('crypto').createHash('sha256').update('x');\n".to_owned() + &marker("h"),
    );
    p.configure(json!({ "db": "mongodb://127.0.0.1:1/x", "environments": { "prod": { "db": "${UNSET}" } } }));
    p.ok("check").has("0 findings");
    p.configure(json!({ "environments": { "prod": { "sshPort": "many" } } }));
    p.run("check").exits(2).has(".mirirc (prod): `sshPort`");
}

#[test]
fn completions_and_help_name_the_commands() {
    let p = Project::new();
    for shell in ["bash", "zsh", "fish"] {
        p.ok(&format!("completions {shell}")).has("rehearse").has("degraded");
    }
    assert!(p.json("completions bash")["script"].is_string());
    p.ok("patch sync --help").has("Example:").has("--remote");
}
