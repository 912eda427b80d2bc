//! Search indexes, through a real mongod with a stand-in for the search service behind it.

use crate::rig::{
    imitation::{Answer, Imitation},
    search_service::project,
    *,
};

fn text(fields: &[&str]) -> Value {
    let fields = Value::from_iter(fields.iter().map(|field| (*field, json!({ "type": "string" }))));
    json!({ "name": "text", "definition": { "mappings": { "fields": fields } } })
}

fn vector(name: &str) -> Value {
    let field = json!({ "type": "vector", "path": "v", "numDimensions": 3, "similarity": "cosine" });
    json!({ "name": name, "type": "vectorSearch", "definition": { "fields": [field] } })
}

fn declare(p: &Project, indexes: &[Value]) {
    p.write("_search/books.json", json!(indexes).to_string());
}

#[test]
fn search_indexes_are_made_changed_in_place_replaced_dropped_and_undone() {
    let (p, search) = project();
    let changes = || search.lock().unwrap().changes();
    p.configure(json!({ "undo": true }));
    declare(&p, &[text(&["title", "blurb"]), vector("near")]);
    p.run("status --check").exits(3);
    p.ok("sync --dry-run").has("create    search index books.near  (vectorSearch)");
    assert_eq!((changes(), p.db.collections()), (String::new(), vec![]));

    p.ok("sync").has("created   search index books.text");
    assert_eq!(changes(), "createSearchIndexes text, createSearchIndexes near");
    p.ok("status --check");
    p.ok("sync").has("nothing is pending");

    declare(&p, &[text(&["title"])]);
    let rows = p.json("indexes status books")["indexes"].clone();
    assert_eq!(
        [&rows[0]["note"], &rows[1]["status"], &rows[1]["searchType"]],
        ["differs in mappings.fields.blurb", "Removed", "vectorSearch"]
    );
    p.configure(json!({ "protected": true }));
    p.run("sync").exits(2).has("--agree drop-index");
    assert_eq!(p.json("sync --before-deploy")["waiting"][0]["name"], "near");
    p.ok("status --check --before-deploy");
    p.ok("sync --no-drop");
    assert_eq!(changes(), "updateSearchIndex text");

    declare(&p, &[vector("text")]);
    p.ok("indexes sync books --agree drop-index");
    assert_eq!(changes(), "dropSearchIndex text, createSearchIndexes text, dropSearchIndex near");

    p.ok("undo --yes").has("undid     search index books.near");
    p.ok("undo --yes");
    declare(&p, &[text(&["title", "blurb"]), vector("near")]);
    assert_eq!(p.json("sync")["steps"], json!([]));
}

#[test]
fn a_sync_waits_for_the_new_definition_without_the_lock_and_fails_with_its_build() {
    let (p, search) = project();
    declare(&p, &[text(&["title"])]);
    p.ok("sync");

    search.lock().unwrap().is_held = true;
    declare(&p, &[text(&["blurb"])]);
    let waiting = p.start("sync");
    wait_until("the update is sent", || search.lock().unwrap().index("text").unwrap().version == 1);
    p.write("g/a.js", marker("a"));
    p.ok("sync --no-wait-search --lock-timeout 20").has("applied   g/a.js");
    p.run("status --check").exits(3).has("the server is building it");
    search.lock().unwrap().failure = Some("the disk is full".into());
    waiting.finish().exits(1).has("the search index books.text was not built: the disk is full");

    assert_eq!(p.json("indexes status")["indexes"][0]["status"], "Failed");
    p.run("sync").exits(1).has("its last build failed");
    search.lock().unwrap().failure = None;
    let waiting = p.start("sync");
    search.lock().unwrap().is_held = false;
    waiting.finish().ok();
    assert_eq!(search.lock().unwrap().index("text").unwrap().built, Some(2));
}

#[test]
fn a_collection_that_a_patch_replaces_gets_its_declared_search_indexes_again() {
    let (p, search) = project();
    declare(&p, &[text(&["title"])]);
    p.ok("sync");
    p.write("init/a.js", "db.books.drop(); db.books.insertOne({ _id: 1 });");
    p.ok("sync");
    assert_eq!(search.lock().unwrap().changes(), "createSearchIndexes text, createSearchIndexes text");
    p.ok("status --check");
}

#[test]
fn pull_writes_files_that_need_no_change_and_only_asks_where_search_is_in_use() {
    let (p, search) = project();
    declare(&p, &[text(&["title"]), vector("near")]);
    p.ok("sync");
    p.remove("_search");
    search.lock().unwrap().commands.clear();
    p.write("indexes/books.json", "[]\n");
    ["sync", "status --check", "indexes pull", "doctor"].into_iter().for_each(|words| drop(p.ok(words)));
    assert_eq!(search.lock().unwrap().commands, [""; 0]);

    p.ok("indexes pull --search").has("_search/books.json");
    let pulled: Value = serde_json::from_str(&p.read("_search/books.json")).unwrap();
    assert_eq!((&pulled[0], &pulled[1]["definition"]), (&vector("near"), &text(&["title"])["definition"]));
    p.ok("status --check");
    p.ok("indexes pull").has("unchanged migrations/_search/books.json");
}

#[test]
fn an_undo_leaves_a_search_index_that_somebody_has_changed_since() {
    let (p, search) = project();
    declare(&p, &[text(&["title"])]);
    p.ok("sync");
    declare(&p, &[text(&["blurb"])]);
    p.ok("sync --undo");
    p.db.command(doc! { "updateSearchIndex": "books", "name": "text", "definition": { "mappings": { "dynamic": true } } });
    p.run("undo --yes").exits(3).has("it has changed since");
    assert_eq!(search.lock().unwrap().index("text").unwrap().version, 2);
}

#[test]
fn an_older_checkout_and_another_project_leave_a_search_index_alone() {
    let (p, search) = project();
    p.configure(json!({ "project": "shop" }));
    declare(&p, &[text(&["title"])]);
    let older = p.commit();
    declare(&p, &[text(&["blurb"]), vector("near")]);
    p.commit();
    p.ok("sync");
    search.lock().unwrap().changes();
    p.git(&format!("checkout -q {older}"));
    p.ok("sync").has("drop search index books.near");

    p.configure(json!({ "project": "other", "collection": "other_migrations" }));
    declare(&p, &[]);
    p.ok("sync");
    assert_eq!(search.lock().unwrap().changes(), "");
}

#[test]
fn a_server_without_search_refuses_before_anything_is_written_unless_told_to_skip() {
    let p = Project::with(&["a", "b"]);
    declare(&p, &[text(&["title"])]);
    p.run("sync").exits(2).has("_search/books.json declares a search index, and this server has no search");
    assert_eq!(p.statuses(), "a New, b New");
    p.run("doctor").has("FAIL  search").has("\"skip\"");

    p.configure(json!({ "searchIndexes": "skip" }));
    let server = Imitation::before(&p, |_| Answer::Pass, |_| {});
    p.ok("sync");
    p.ok("status --check");
    assert_eq!(server.sent("$listSearchIndexes"), []);
}

#[test]
fn a_rehearsal_and_a_squash_leave_search_indexes_to_their_files() {
    let (p, search) = project();
    for name in ["a", "b"] {
        p.write(&format!("g/{name}.js"), marker(name));
    }
    declare(&p, &[text(&["title"])]);
    p.run("rehearse").has("the search indexes: a scratch server has no search");
    p.ok("squash --to g/b.js --yes");
    p.ok("sync");
    assert_eq!(search.lock().unwrap().changes(), "createSearchIndexes text");
}
