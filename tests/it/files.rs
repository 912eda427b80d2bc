//! Which files count, in which order, however they were saved.

use crate::rig::*;

#[test]
fn groups_and_files_run_in_natural_order_after_init_and_indexes() {
    let p = Project::new();
    for (path, tag) in [
        ("version-10/1.js", "d"),
        ("version-2/10.js", "c"),
        ("version-2/9.mjs", "b"),
        ("version-2/1.JS", "a"),
    ] {
        p.write(path, marker(tag));
    }
    p.write("init/i.js", "db.log.insertOne({ did: `init ${db.getCollectionNames().includes('fs.files')}` })");
    p.write("indexes/fs.files.json", r#"[{ "a": 1 }]"#);
    p.edit("version-2/1.JS", "'up a'", "`indexes ${db.fs.files.getIndexes().length}`");
    p.ok("sync");
    assert_eq!(p.log(), "init false, indexes 2, up b, up c, up d");
}

#[test]
fn ignored_files_are_silent_and_skipped_scripts_are_named() {
    let p = Project::with(&["a"]);
    let ignored = "_lib/x.js .hidden/x.js g/_x.js g/.x.js README.md g/a.js~ g/a.js.swp g/a.js.orig g/a.js.bak node_modules/x/y.js g/x.d.ts";
    ignored.split(' ').for_each(|path| p.write(path, "not ( JavaScript"));
    assert_eq!((p.ok("status --no-test").stderr, p.statuses()), ("".into(), "a New".into()));
    let skipped =
        ["_001.js", "g/deep/b.js", "g/b.coffee", "helper.js", "indexes/users.js", "_hooks/x.js", "_schemas"];
    skipped.iter().for_each(|path| p.write(if *path == "_schemas" { "_schemas/u.json" } else { path }, "1"));
    p.write("v2.bak/a.js", marker("a"));
    skipped.iter().fold(p.ok("status --no-test").has("v2.bak is not used"), |ran, path| {
        ran.has(&format!("warning: migrations/{path} "))
    });
    assert_eq!(p.statuses(), "a New");
}

#[test]
fn names_are_compared_and_stored_in_nfc() {
    let p = Project::new();
    p.write("e\u{301}/e\u{301}.js", marker("a"));
    p.ok("patch apply \u{e9} e\u{301}");
    assert_eq!(p.db.count("migrations", doc! { "group": "\u{e9}", "name": "\u{e9}.js" }), 1);
    p.remove("e\u{301}");
    p.write("\u{e9}/\u{e9}.js", marker("a"));
    assert_eq!(p.statuses(), "\u{e9} Ok");
}

#[test]
fn a_missing_folder_is_an_error_and_not_a_removal() {
    let p = Project::with(&["a"]);
    p.ok("baseline");
    p.remove("g");
    std::os::unix::fs::symlink("gone", p.path("g")).unwrap();
    p.run("sync --prune").exits(2).has("cannot follow migrations/g");
    p.remove("");
    p.run("sync --prune").exits(2).has("the migrations folder migrations does not exist");
    assert_eq!(p.db.count("migrations", doc! {}), 1);
}

#[test]
fn every_saved_form_gives_the_same_result() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        format!("\u{FEFF}{text}").encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    type Save<'a> = &'a dyn Fn(&str) -> Vec<u8>;
    let forms: [Save; 5] = [
        &|text| utf16(&text.replace('\n', "\r\n"), u16::to_le_bytes),
        &|text| utf16(text, u16::to_be_bytes),
        &|text| format!("\u{FEFF}{text}").into(),
        &|text| text.replace('\n', "\r\n").into(),
        &|text| text.trim_end().into(),
    ];
    let p = Project::new();
    let config = format!(
        "{{\n// the database\n\"db\": \"{}\",\n\"directConnection\": \"true\", \"sshPort\": \"22\",\n}}\n",
        p.uri()
    );
    for form in forms {
        p.write("../.mirirc", form(&config));
        p.write("g/a.JS", form(&marker("a").replace("'up a'", "`é\n😀`")));
        p.write(
            "indexes/users.JSON",
            form("[\n/* names */ [{ \"é\": \"1\" }, { \"unique\": \"true\" }],\n]\n"),
        );
        p.ok("sync");
        assert_eq!(
            p.db.indexes("users"),
            [doc! { "v": 2, "key": { "é": 1 }, "name": "é_1", "unique": true }]
        );
    }
    assert_eq!(p.log(), "é\n😀");
}

#[test]
fn bad_bytes_and_files_past_the_limits_are_refused_before_anything_runs() {
    let p = Project::with(&["a"]);
    let cases: [(&str, Vec<u8>, &str); 9] = [
        ("g/b.js", b"// ok\nconst a = 'caf\xE9';".into(), "g/b.js:2: the file's encoding"),
        ("indexes/u.json", b"[{ \"caf\xE9\": 1 }]".into(), "encoding"),
        ("g/b.js", " ".repeat(3 << 20).into(), "larger than the limit of 2 MiB"),
        ("g/b.js", "(".repeat(1 << 20).into(), "nested too deeply"),
        ("g/b.js", format!("x = {}1", "!".repeat(40_000)).into(), "nested too deeply"),
        ("g/b.ts", format!("x = 1{}", "+1".repeat(20_000)).into(), "nested too deeply"),
        ("g/b.js", format!("{};", "if(a)b;else ".repeat(5_000)).into(), "nested too deeply"),
        ("g/b.js", format!("x = {}1", "a=>".repeat(10_000)).into(), "nested too deeply"),
        ("_schema/u.json", "{\"a\":".repeat(100_000).into(), "nesting"),
    ];
    for (path, bytes, message) in cases {
        p.write(path, bytes);
        p.run("sync").exits(2).has(message);
        p.remove(path);
    }
    assert_eq!(p.db.collections(), [""; 0]);
}

#[test]
fn files_near_the_limits_are_stored_and_compared() {
    let p = Project::new();
    let deep = format!("{}1{}{}", "[".repeat(190), "]".repeat(190), "+1".repeat(700));
    let big = "x".repeat((2 << 20) - 5000);
    p.write("_lib/big.js", format!("export const big = '{big}';"));
    p.write("g/a.js", format!("import '../_lib/big.js'; const f = () => ['{big}', {deep}]; export {{ f as test, f as up, f as down }};"));
    p.ok("baseline");
    p.edit("g/a.js", "const f", "const  f");
    assert_eq!(p.statuses(), "a Ok");
}
