//! Declared indexes against the server's own evidence.

use crate::rig::*;

/// Each index's storage file, by name. A rebuilt index gets a new one.
fn files(p: &Project, collection: &str) -> Vec<String> {
    let stats = p.db.command(doc! { "collStats": collection });
    let details = stats.get_document("indexDetails").unwrap().iter().filter(|(name, _)| *name != "_id_");
    let mut files: Vec<String> =
        details.map(|(_, details)| details.as_document().unwrap().get_str("uri").unwrap().into()).collect();
    files.sort();
    files
}

fn declare(p: &Project, collection: &str, entries: &str) {
    p.write(&format!("indexes/{collection}.json"), format!("[{entries}]"));
}

fn create(p: &Project, collection: &str, spec: Document) {
    p.db.command(doc! { "createIndexes": collection, "indexes": [spec] });
}

#[track_caller]
fn actions(p: &Project, words: &str) -> String {
    let steps = p.json(words)["steps"].as_array().unwrap().clone();
    steps
        .iter()
        .map(|step| format!("{} {}", step["group"].as_str().unwrap(), step["action"].as_str().unwrap()))
        .collect::<Vec<_>>()
        .join(", ")
}

/// 4.4 holds only one index for each set of keys and collation.
fn holds_twins() -> bool {
    Mongod::major_version() >= 5
}

/// Whether `collMod` can make an index unique, or give it a TTL.
fn converts_in_place() -> bool {
    Mongod::major_version() >= 6
}

const KINDS: &[&str] = &[
    r#"{ "a": 1, "b": -1 }, { "2": 1, "1": 1 }, { "1": 1, "2": 1 }"#,
    r#"[{ "a": 1 }, { "unique": true }], [{ "a": 1 }, { "sparse": true, "name": "named" }], { "a": 1 }"#,
    r#"[{ "a": 1 }, { "partialFilterExpression": { "at": { "$gt": { "$date": "2024-01-31T00:00:00Z" } }, "n": { "$numberLong": "5" } } }]"#,
    r#"[{ "a": 1 }, { "expireAfterSeconds": 0 }], [{ "b": 1 }, { "hidden": true }], { "c": "hashed" }"#,
    r#"{ "a": "2d" }, [{ "b": "2d" }, { "bits": 20, "min": -90 }], { "c": "2dsphere", "d": 1 }, [{ "e": "2dsphere" }, { "2dsphereIndexVersion": 2 }]"#,
    r#"[{ "$**": 1 }, { "wildcardProjection": { "a.b": 1, "c": true } }], { "d.$**": 1 }"#,
    r#"[{ "p": 1, "z": "text", "a": "text", "s": -1 }, { "weights": { "z": 5 }, "default_language": "french" }]"#,
    r#"[{ "$**": "text" }, { "weights": { "a": 2 } }]"#,
    r#"[{ "a": 1 }, { "expireAfterSeconds": 10.5 }]"#,
    r#"[{ "a": 1 }, { "collation": { "locale": "fr_CA" } }], [{ "a": 1 }, { "collation": { "locale": "fr_CA", "backwards": false, "strength": 2 } }]"#,
    r#"[{ "a": 1 }, { "storageEngine": { "wiredTiger": { "configString": "prefix_compression=false" } } }]"#,
    r#"{ "a": 1 }, [{ "a": 1 }, { "collation": { "locale": "simple" } }], { "t": "text" }, { "g": "2d" }, { "_id": 1 }"#,
];

const TWINS: usize = 1;

/// Each kind in a plain collection, and in one with a collation.
fn with_every_kind() -> (Project, Vec<String>) {
    let (p, mut names) = (Project::new(), vec![]);
    for (number, entries) in KINDS.iter().enumerate().filter(|(number, _)| *number != TWINS || holds_twins())
    {
        p.write(
            &format!("_schema/collated{number}.json"),
            r#"{ "collation": { "locale": "da", "numericOrdering": true } }"#,
        );
        for name in [format!("collated{number}"), format!("plain{number}")]
            .into_iter()
            .take(if number + 1 < KINDS.len() { 2 } else { 1 })
        {
            declare(&p, &name, entries);
            names.push(name);
        }
    }
    p.ok("sync");
    (p, names)
}

#[test]
fn a_second_sync_rebuilds_no_kind_of_index() {
    let (p, names) = with_every_kind();
    let evidence = || names.iter().map(|name| files(&p, name)).collect::<Vec<_>>();
    let before = evidence();
    assert_eq!(before.concat().len(), 2 * if holds_twins() { 22 } else { 19 } + 4);
    assert_eq!((actions(&p, "sync"), evidence()), ("".into(), before));
    let inherited = p.db.indexes("collated0")[0].get_document("collation").unwrap().clone();
    assert_eq!(inherited.get_str("locale"), Ok("da"));
}

#[test]
fn pulled_files_show_no_difference_and_reproduce_the_definitions() {
    let (source, names) = with_every_kind();
    source.remove("");
    source.ok("indexes pull");
    source.ok("schema pull");
    source.ok("status --check");
    assert_eq!(
        source.read("indexes/plain6.json"),
        format!(
            "[\n  {}\n]\n",
            r#"[{ "p": 1, "a": "text", "z": "text", "s": -1 }, { "default_language": "french", "name": "p_1_z_text_a_text_s_-1", "weights": { "z": 5 } }]"#
        )
    );
    let copy = Project::new();
    copy.copy_in(&source.path(""));
    copy.ok("sync");
    for name in names {
        assert_eq!(
            (copy.db.indexes(&name), copy.db.options(&name)),
            (source.db.indexes(&name), source.db.options(&name))
        );
    }
}

#[test]
fn pull_overwrites_only_with_force_and_stays_in_its_folder() {
    let p = Project::new();
    for collection in ["users", "a/../../../escape", "_private"] {
        create(&p, collection, doc! { "key": { "a": 1 }, "name": "a_1" });
    }
    p.write("indexes/users.json", "[]");
    p.run("indexes pull").exits(2).has("--force");
    assert_eq!(project::files_under(&p.path("indexes")).len(), 1);
    p.ok("indexes pull --force").has("escape\" has a name that no file");
    assert_eq!(
        (p.read("indexes/users.json"), p.read("indexes/_private.json")),
        ("[\n  { \"a\": 1 }\n]\n".into(), p.read("indexes/users.json"))
    );
    p.ok("indexes pull users").has("unchanged");
    p.run("indexes pull a/../../../escape").exits(2);
    assert!(project::files_under(&p.beside("")).iter().all(|path| !path.ends_with("escape.json")));
}

#[test]
fn indexes_of_other_tools_are_adopted() {
    let p = Project::new();
    for spec in [
        doc! { "key": { "a": 1.0, "b": -1_i64 }, "name": "by_mongoose", "background": true, "sparse": false, "unique": false },
        doc! { "key": { "c": 1 }, "name": "ttl", "expireAfterSeconds": 60.0, "unique": 1 },
        doc! { "key": { "d": 1 }, "name": "partial", "partialFilterExpression": { "y": { "$eq": 1.0 }, "x": { "$exists": 1 } } },
        doc! { "key": { "e": 1 }, "name": "typed", "partialFilterExpression": { "e": { "$type": "string" } } },
        doc! { "key": { "z": "text", "y": "text" }, "name": "words", "textIndexVersion": 2 },
    ] {
        create(&p, "c", spec);
    }
    let entries = r#"{ "a": 1, "b": -1 }, [{ "c": 1 }, { "unique": true, "expireAfterSeconds": 60 }],
        [{ "d": 1 }, { "partialFilterExpression": { "x": { "$exists": true }, "y": 1 } }], { "y": "text", "z": "text" },
        [{ "e": 1 }, { "partialFilterExpression": { "e": { "$type": [2] } } }]"#;
    declare(&p, "c", entries);
    let before = files(&p, "c");
    assert_eq!((actions(&p, "indexes sync"), files(&p, "c")), ("".into(), before));
}

#[test]
fn every_real_change_is_made_and_only_some_rebuild() {
    let (plain, text) = (r#"{ "a": 1 }"#, r#"{ "a": "text" }"#);
    let with = |options: &str| format!("[{plain}, {{ {options} }}]");
    // From, to, whether the index is kept, and what the server must then show.
    let changes = [
        (
            r#"{ "2": 1, "1": 1 }"#.into(),
            r#"{ "1": 1, "2": 1 }"#.into(),
            false,
            r#""key": { "1": 1, "2": 1 }"#,
        ),
        (plain.into(), r#"{ "a": -1 }"#.into(), false, r#""a": -1"#),
        (
            with(r#""expireAfterSeconds": 5"#),
            with(r#""expireAfterSeconds": 6"#),
            true,
            r#""expireAfterSeconds": 6"#,
        ),
        (plain.into(), with(r#""expireAfterSeconds": 7"#), converts_in_place(), r#""expireAfterSeconds": 7"#),
        (with(r#""expireAfterSeconds": 5"#), plain.into(), false, r#""name": "a_1" }"#),
        (plain.into(), with(r#""hidden": true"#), true, r#""hidden": true"#),
        (with(r#""hidden": true"#), plain.into(), true, r#""name": "a_1" }"#),
        (plain.into(), with(r#""unique": true"#), converts_in_place(), r#""unique": true"#),
        (
            with(r#""unique": true"#),
            plain.into(),
            false,
            if holds_twins() { r#""name": "a_1_v2" }"# } else { r#""name": "a_1" }"# },
        ),
        (
            with(r#""partialFilterExpression": { "b": 1 }"#),
            with(r#""partialFilterExpression": { "b": 2 }"#),
            false,
            r#""b": 2"#,
        ),
        (
            with(r#""partialFilterExpression": { "b": { "x": 1, "y": 1 } }"#),
            with(r#""partialFilterExpression": { "b": { "y": 1, "x": 1 } }"#),
            false,
            r#"{ "y": 1, "x": 1 }"#,
        ),
        (text.into(), format!(r#"[{text}, {{ "weights": {{ "a": 3 }} }}]"#), false, r#""a": 3"#),
        (
            with(r#""collation": { "locale": "fr_CA", "backwards": false }"#),
            with(r#""collation": { "locale": "fr_CA" }"#),
            false,
            r#""backwards": true"#,
        ),
        (with(r#""name": "n""#), r#"[{ "b": 1 }, { "name": "n" }]"#.into(), false, r#""key": { "b": 1 }"#),
        (
            with(r#""name": "m", "unique": true"#),
            with(r#""name": "n", "unique": true"#),
            false,
            r#""name": "n""#,
        ),
    ];
    let p = Project::new();
    changes.iter().enumerate().for_each(|(number, (from, ..)): (_, &(String, String, bool, &str))| {
        declare(&p, &format!("c{number}"), from)
    });
    p.ok("indexes sync");
    let before: Vec<_> = (0..changes.len()).map(|number| files(&p, &format!("c{number}"))).collect();
    changes.iter().enumerate().for_each(|(number, (_, to, ..))| declare(&p, &format!("c{number}"), to));
    p.ok("indexes sync");
    for (number, (_, to, is_kept, shown)) in changes.iter().enumerate() {
        let name = format!("c{number}");
        let [index] = &p.db.indexes(&name)[..] else { panic!("{to}: {:?}", p.db.indexes(&name)) };
        assert!(index.to_string().contains(shown), "{to}: {index}");
        assert_eq!(files(&p, &name) == before[number], *is_kept, "{to}");
    }
    assert_eq!(actions(&p, "indexes sync"), "");
}

/// The index builds and drops that the oplog holds for a collection.
fn timeline(p: &Project, collection: &str) -> String {
    let filter = doc! { "ns": format!("{}.$cmd", p.db.name()), "$or": [{ "o.commitIndexBuild": collection }, { "o.dropIndexes": collection }] };
    let entries = p.db.sibling("local").list(doc! { "find": "oplog.rs", "filter": filter });
    let each = entries.iter().map(|entry| entry.get_document("o").unwrap()).map(|change| {
        match change.get_array("indexes") {
            Ok(built) => format!(
                "build {}",
                built
                    .iter()
                    .map(|spec| spec.as_document().unwrap().get_str("name").unwrap())
                    .collect::<Vec<_>>()
                    .join("+")
            ),
            Err(_) => format!("drop {}", change.get_str("index").unwrap()),
        }
    });
    each.map(|event| {
        event.split("_stand_in").next().unwrap().to_owned()
            + if event.contains("_stand_in") { "'" } else { "" }
    })
    .collect::<Vec<_>>()
    .join(", ")
}

#[test]
fn builds_come_first_in_one_command_and_uniqueness_is_never_absent() {
    let p = Project::new();
    p.db.insert("c", [doc! { "a": 1, "u": 1 }]);
    declare(&p, "c", r#"{ "a": 1 }, { "old": 1 }, [{ "u": 1 }, { "unique": true, "name": "m" }]"#);
    p.ok("indexes sync");
    declare(
        &p,
        "c",
        r#"[{ "a": 1 }, { "sparse": true }], { "new": 1 }, [{ "u": 1 }, { "unique": true, "name": "n" }]"#,
    );
    p.ok("indexes sync");
    assert_eq!(
        timeline(&p, "c"),
        match holds_twins() {
            true =>
                "build a_1+old_1+m, build a_1_v2+new_1, build n', drop m, build n, drop n', drop a_1, drop old_1",
            false =>
                "build a_1+old_1+m, build new_1, build n', drop a_1, drop m, build a_1+n, drop n', drop old_1",
        }
    );

    p.db.insert("t", [doc! { "t": "x" }]);
    declare(&p, "t", r#"[{ "t": "text" }, { "unique": true }]"#);
    p.ok("indexes sync t");
    declare(&p, "t", r#"[{ "t": "text" }, { "unique": true, "weights": { "t": 2 } }]"#);
    p.run("indexes sync t").exits(1).has("nothing enforces uniqueness");
    assert_eq!(timeline(&p, "t"), "build t_text");
}

#[test]
fn a_failed_change_leaves_the_old_index() {
    let p = Project::new();
    p.db.insert(
        "c",
        [
            doc! { "_id": 1, "a": "twice", "g": "no place" },
            doc! { "_id": 2, "a": "twice" },
            doc! { "_id": 3, "a": "once" },
        ],
    );
    declare(&p, "c", r#"{ "a": 1 }"#);
    p.ok("sync");
    let (before, file) = (p.db.indexes("c"), files(&p, "c"));
    let duplicates = r#"{ "a": "twice" } is in 2 documents, such as _id 1 and 2"#;
    for (entry, message) in [
        (r#"[{ "a": 1 }, { "unique": true }]"#, duplicates),
        (r#"[{ "a": 1 }, { "unique": true, "sparse": true }]"#, "add a patch that removes the duplicates"),
        (r#"[{ "a": 1 }, { "partialFilterExpression": { "a": { "$ne": 1 } } }]"#, "partial"),
        (r#"[{ "a": 1 }, { "partialFilterExpression": { "a": { "$ne": 1 } }, "name": "a_1" }]"#, "partial"),
        (r#"[{ "a": 1 }, { "novelOption": 1 }]"#, "novelOption"),
    ] {
        declare(&p, "c", entry);
        p.run("sync").exits(1).has(message);
        assert_eq!(p.db.indexes("c"), before, "{entry}");
        // 4.4 drops the old one first, and builds it again.
        assert!(files(&p, "c") == file || !holds_twins(), "{entry}");
    }
    // Valid, so the old index must go first, and then it fails on the data.
    declare(&p, "c", r#"[{ "g": "2dsphere" }, { "name": "a_1" }]"#);
    p.run("sync").exits(1).has("restored a_1");
    assert_eq!((p.db.indexes("c"), p.db.collections().contains(&"migrations_probe".into())), (before, false));
}

#[test]
fn undeclared_indexes_are_dropped_hidden_or_kept_in_managed_collections_only() {
    let p = Project::new();
    let has_special_collections = Mongod::major_version() >= 6;
    if has_special_collections {
        p.db.command(doc! { "create": "clustered", "clusteredIndex": { "key": { "_id": 1 }, "unique": true, "name": "own" } });
        p.db.command(doc! { "create": "series", "timeseries": { "timeField": "t", "metaField": "m" } });
        create(&p, "series", doc! { "key": { "m": 1, "t": 1 }, "name": "m_1_t_1" });
    } else {
        p.db.command(doc! { "create": "series" });
    }
    for collection in ["clustered", "unmanaged", "users"] {
        create(&p, collection, doc! { "key": { "x": 1 }, "name": "x_1" });
    }
    ["clustered", "series"].iter().for_each(|collection| declare(&p, collection, ""));
    declare(&p, "users", r#"{ "a": 1 }"#);
    assert_eq!(actions(&p, "indexes sync users --no-drop"), "users create");
    let status = p.json("indexes status users")["indexes"].clone();
    assert_eq!(
        (&status[0]["status"], &status[1]["status"], &status[1]["uses"]),
        (&json!("Ok"), &json!("Removed"), &json!(0))
    );
    assert!(status[0]["sizeBytes"].as_u64().unwrap() > 0);
    p.ok("indexes status users -q").has("x_1").lacks("a_1");
    assert_eq!(actions(&p, "indexes sync users --hide"), "users hide");
    assert_eq!(p.db.indexes("users")[1].get_bool("hidden"), Ok(true));
    for (keys, planned) in [
        (json!({ "hideIndexes": true }), "clustered hide"),
        (json!({ "hideIndexes": false, "dropIndexes": false }), ""),
    ] {
        p.configure(keys);
        assert_eq!(actions(&p, "sync --dry-run"), planned);
    }
    p.configure(json!({ "dropIndexes": true }));
    assert_eq!(actions(&p, "sync"), "clustered drop, users drop");
    assert_eq!(
        ["clustered", "series", "unmanaged", "users"].map(|name| p.db.index_names(name).join(" ")),
        if has_special_collections { ["own", "m_1_t_1", "x_1", "a_1"] } else { ["", "", "x_1", "a_1"] }
    );
}

#[test]
fn without_collmod_a_unique_index_is_built_beside_the_old() {
    let p = Project::on(Mongod::shared_with_auth());
    p.use_role("readWrite");
    declare(&p, "c", r#"{ "a": 1 }"#);
    p.ok("sync");
    declare(&p, "c", r#"[{ "a": 1 }, { "unique": true }]"#);
    assert_eq!(actions(&p, "sync"), "c replace");
    let name = if holds_twins() { "a_1_v2" } else { "a_1" };
    assert_eq!(p.db.indexes("c"), [doc! { "v": 2, "key": { "a": 1 }, "name": name, "unique": true }]);
    assert_eq!(p.json("indexes status")["indexes"][0]["uses"], Value::Null);
}

#[test]
fn bad_files_are_refused() {
    let p = Project::new();
    for (text, message) in [
        ("", "the file is empty"),
        ("{}", "must hold an array"),
        (r#"[{ "a": 1 }, [{ "a": 1.0 }, { "hidden": true }]]"#, "entries 1 and 2 declare the same index"),
        (r#"[{ "a": "text" }, { "b": "text" }]"#, "a collection can have one"),
        (r#"[[{ "a": 1 }, { "uniqe": true }]]"#, "did you mean `unique`?"),
        (r#"[{ "a": 1 }, { "unique": true }]"#, "entry 2: the key `unique` cannot be true"),
        (r#"[[{ "_id": 1 }, { "expireAfterSeconds": 5 }]]"#, "`_id` cannot have"),
        (r#"[{ "a": "2dSphere" }]"#, "did you mean `2dsphere`?"),
    ] {
        p.write("indexes/c.json", text);
        p.run("sync").exits(2).has("indexes/c.json").has(message);
    }
    assert_eq!(p.db.collections(), [""; 0]);
}

#[test]
fn a_long_build_shows_progress_and_a_signal_ends_it() {
    let server = Mongod::start("127.0.0.1", &[], "");
    let p = Project::on(&server);
    p.db.insert(
        "c",
        (0..100_000).map(|n| doc! { "a": format!("one two three four five six seven eight {n}") }),
    );
    declare(&p, "c", r#"{ "a": "text" }, { "$**": 1 }"#);
    let hold = |mode: &str| {
        server.admin.command(doc! { "configureFailPoint": "hangAfterIndexBuildFirstDrain", "mode": mode })
    };
    hold("alwaysOn");
    let mut terminal = terminal::Terminal::start(&mut p.command("sync"));
    terminal.wait_for("░");
    p.run("status --check").exits(3).has("still being built");
    terminal.type_line("\x03");
    terminal.finish("stopped by Ctrl-C", 130);
    hold("off");
    wait_until("the build is gone", || p.db.indexes("c").is_empty());
}

fn random_file(random: &mut fastrand::Rng) -> String {
    const KEYS: &[&str] = &[
        r#""a": 1"#,
        r#""a": -1"#,
        r#""b": 1"#,
        r#""a": 1, "b": 1"#,
        r#""t": "text""#,
        r#""t": "text", "u": "text""#,
    ];
    let entry = |random: &mut fastrand::Rng| {
        let keys = KEYS[random.usize(..KEYS.len())];
        let mut options = vec![
            r#""hidden": true"#,
            [r#""name": "x""#, r#""name": "y""#, r#""name": "a_1""#][random.usize(..3)],
        ];
        options.push([r#""sparse": true"#, r#""partialFilterExpression": { "b": 1 }"#][random.usize(..2)]);
        if !keys.contains("text") {
            options.extend([r#""unique": true"#, r#""collation": { "locale": "fr" }"#]);
        }
        if !keys.contains([',', 't']) {
            options.push([r#""expireAfterSeconds": 5"#, r#""expireAfterSeconds": 9"#][random.usize(..2)]);
        }
        options.retain(|_| random.u8(..3) == 0);
        format!("[{{ {keys} }}, {{ {} }}]", options.join(", "))
    };
    (0..random.usize(..4)).map(|_| entry(random)).collect::<Vec<_>>().join(", ")
}

#[test]
fn syncing_a_then_b_equals_syncing_b_alone() {
    let (p, mut random) = (Project::on(Mongod::shared_standalone()), fastrand::Rng::with_seed(13));
    let holds_twins = holds_twins();
    let mut valid_file = |collection: &str| {
        std::iter::repeat_with(|| random_file(&mut random))
            .find(|entries| {
                declare(&p, collection, entries);
                p.run(if holds_twins { "check" } else { "indexes sync --dry-run" }).code == Some(0)
            })
            .unwrap()
    };
    let cases: Vec<_> = (0..40)
        .map(|number| (number, valid_file(&format!("both{number}")), valid_file(&format!("alone{number}"))))
        .collect();
    p.ok("indexes sync");
    cases.iter().for_each(|(number, _, b)| declare(&p, &format!("both{number}"), b));
    p.ok("indexes sync");
    assert_eq!(actions(&p, "indexes sync --dry-run"), "");
    for (number, a, b) in cases {
        let definitions = |collection: String| {
            let _ = p.db.attempt(doc! { "create": &collection });
            let each = p.db.indexes(&collection).into_iter().map(|index| {
                // A name counts only where the file gives it.
                let fields = index
                    .into_iter()
                    .filter(|(field, value)| field != "name" || b.contains(&format!("\"name\": {value}")));
                let mut fields: Vec<String> =
                    fields.map(|(field, value)| format!("{field} {value}")).collect();
                fields.sort();
                fields
            });
            each.collect::<std::collections::BTreeSet<_>>()
        };
        assert_eq!(
            definitions(format!("both{number}")),
            definitions(format!("alone{number}")),
            "[{a}] then [{b}]"
        );
    }
}

#[test]
fn no_drop_keeps_an_index_on_the_same_keys_and_pull_keeps_a_time_series_index() {
    let p = Project::new();
    create(&p, "c", doc! { "key": { "e": 1 }, "name": "theirs", "unique": true });
    declare(&p, "c", r#"[{ "e": 1 }, { "sparse": true }]"#);
    p.ok("indexes sync --no-drop");
    if !holds_twins() {
        // One that is in the way counts as the declared one, changed.
        return assert_eq!(p.db.index_names("c"), ["e_1"]);
    }
    assert_eq!(p.db.index_names("c"), ["e_1", "theirs"]);
    p.db.command(doc! { "create": "series", "timeseries": { "timeField": "t", "metaField": "m" } });
    create(&p, "series", doc! { "key": { "m": 1, "t": 1 }, "name": "m_1_t_1" });
    p.ok("indexes pull series");
    assert!(p.read("indexes/series.json").contains(r#"{ "m": 1, "t": 1 }"#));
}

#[test]
fn only_an_ordinary_index_is_converted_in_place() {
    let p = Project::new();
    let mut cases =
        vec![("wild", "$**", r#""unique": true"#), ("expiring", "a.$**", r#""expireAfterSeconds": 5"#)];
    if Mongod::major_version() >= 5 {
        p.db.command(doc! { "create": "series", "timeseries": { "timeField": "t", "metaField": "m" } });
        cases.push(("series", "m", r#""unique": true"#));
    }
    for (collection, field, options) in cases {
        create(&p, collection, doc! { "key": { field: 1 }, "name": "old" });
        let listed = || p.db.list(doc! { "listIndexes": collection });
        let before = listed();
        declare(&p, collection, &format!(r#"[{{ "{field}": 1 }}, {{ {options} }}]"#));
        p.run(&format!("indexes sync {collection}")).exits(1).has("cannot build the index");
        assert_eq!(listed(), before);
    }
}

#[test]
fn what_the_server_simplifies_is_no_difference() {
    let p = Project::new();
    // Partial filters have `$in` from 6.0.
    let equal = if Mongod::major_version() >= 6 {
        doc! { "$in": ["x"] }
    } else {
        doc! { "$eq": "x" }
    };
    create(&p, "c", doc! { "key": { "a": 1 }, "name": "a", "partialFilterExpression": { "s": equal } });
    create(&p, "c", doc! { "key": { "b": 1 }, "name": "b", "expireAfterSeconds": 1 });
    let entries = r#"[{ "a": 1 }, { "partialFilterExpression": { "s": "x" } }], [{ "b": 1 }, { "expireAfterSeconds": 2592000000 }]"#;
    declare(&p, "c", entries);
    assert_eq!([actions(&p, "sync"), actions(&p, "sync")], ["c modify", ""]);
}
