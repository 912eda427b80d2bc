//! Replies in the shapes that a plain user's `mongos`, a newer server and Queryable Encryption give.

use super::*;
use crate::locking::{inside_a_slow_update, slow_updates};

fn as_mongos(reply: &mut Document) {
    if reply.contains_key("maxWireVersion") {
        for field in ["setName", "setVersion", "hosts", "primary", "me", "secondary", "electionId"] {
            reply.remove(field);
        }
        reply.insert("msg", "isdbgrid");
    }
    if let Some(Bson::Document(planner)) = reply.remove("queryPlanner") {
        reply
            .insert("queryPlanner", doc! { "winningPlan": { "stage": "SINGLE_SHARD", "shards": [planner] } });
    }
}

#[test]
fn the_shard_keys_index_always_stays() {
    let p = Project::new();
    for collection in ["hashed", "ranged", "prefixed", "plain", "secret"] {
        let key = if collection == "hashed" {
            doc! { "k": "hashed" }
        } else {
            doc! { "k": 1 }
        };
        let exact = (collection != "prefixed").then_some(("key", key));
        p.db.create_indexes(
            collection,
            [("longer", doc! { "k": 1, "x": 1 }), ("other", doc! { "x": -1 })].into_iter().chain(exact),
        );
        p.write(&format!("indexes/{collection}.json"), "[]");
    }
    p.write("indexes/plain.json", r#"[[{ "n": 1 }, { "collation": { "locale": "da" } }]]"#);
    let answer = |command: &Document| {
        let asked = command.get_document("filter").and_then(|filter| filter.get_str("_id"));
        match asked
            .ok()
            .filter(|_| command.get_str("$db") == Ok("config"))
            .and_then(|ns| Some(ns.split_once('.')?.1))
        {
            Some("hashed") => Answer::cursor(vec![doc! { "key": { "k": "hashed" } }]),
            Some("ranged" | "prefixed") => Answer::cursor(vec![doc! { "key": { "k": 1.0 } }]),
            Some("secret") => Answer::refusal(),
            _ => Answer::Pass,
        }
    };
    let _router = Imitation::before(&p, answer, as_mongos);
    p.ok("sync").has("index secret.key was left alone: it may be the shard key's");
    let left =
        ["hashed", "ranged", "prefixed", "plain", "secret"].map(|name| p.db.index_names(name).join(" "));
    assert_eq!(left, ["key", "key", "longer", "n_1", "key longer"]);
    p.ok("status --check");
}

#[test]
fn behind_a_router_scripts_write_with_a_majority_and_a_plain_user_ends_sessions() {
    let p = Project::new();
    let answer = |command: &Document| match name_of(command) {
        "$currentOp" if !command.to_string().contains("localOps") => Answer::refusal(),
        "killOp" => Answer::refusal(),
        _ => Answer::Pass,
    };
    let router = Imitation::before(&p, answer, as_mongos);
    inside_a_slow_update(&p, "sync").kill();
    let update =
        router.sent("update").into_iter().find(|update| update.get_str("update") == Ok("slow")).unwrap();
    assert_eq!(update.get_document("writeConcern"), Ok(&doc! { "w": "majority" }));
    p.ok("unlock --force").has("ended 1 operation").has("one router only");
    assert_eq!(slow_updates(&p), 0);
}

#[test]
fn what_newer_servers_and_encryption_add_is_neither_pulled_nor_changed() {
    let p = Project::new();
    p.db.create_indexes(
        "people",
        [("__safeContent___1", doc! { "__safeContent__": 1 }), ("at_2dsphere", doc! { "at": "2dsphere" })],
    );
    p.db.create_indexes("enxcol_.people.esc", [("x_1", doc! { "x": 1 })]);
    p.db.command(doc! { "collMod": "people", "validator": { "at": { "$exists": true } } });
    let additions = |reply: &mut Document| {
        let batch = reply.get_document_mut("cursor").and_then(|cursor| cursor.get_array_mut("firstBatch"));
        for listed in batch.into_iter().flatten().filter_map(Bson::as_document_mut) {
            if listed.contains_key("2dsphereIndexVersion") {
                listed.insert("2dsphereIndexVersion", 4);
            }
            if listed.get_str("name") == Ok("people") {
                let added = doc! { "recordIdsReplicated": true, "encryptedFields": { "fields": [{ "path": "ssn" }] } };
                listed.get_document_mut("options").unwrap().extend(added);
            }
        }
    };
    let _server = Imitation::before(&p, |_| Answer::Pass, additions);
    p.ok("indexes pull").lacks("enxcol_");
    p.ok("schema pull").lacks("enxcol_").has("people is encrypted");
    assert_eq!(p.read("indexes/people.json"), "[\n  { \"at\": \"2dsphere\" }\n]\n");
    let pulled: Value = serde_json::from_str(&p.read("_schema/people.json")).unwrap();
    assert_eq!(pulled, json!({ "validator": { "at": { "$exists": true } } }));
    p.ok("sync").has("Nothing to do");
    assert_eq!(p.db.index_names("people"), ["__safeContent___1", "at_2dsphere"]);
}

#[test]
fn twins_that_differ_in_a_directions_number_are_pulled_and_made_again() {
    let (p, fresh) = (Project::new(), Project::new());
    p.db.create_indexes(
        "t",
        [("m_1", doc! { "m": 1 }), ("m_2", doc! { "m": 2 }), ("n_-1", doc! { "n": -5 })],
    );
    p.ok("indexes pull");
    assert_eq!(p.read("indexes/t.json"), "[\n  { \"m\": 1 },\n  { \"m\": 2 },\n  { \"n\": -1 }\n]\n");
    p.ok("sync").has("Nothing to do");
    fresh.write("indexes/t.json", p.read("indexes/t.json"));
    fresh.ok("sync");
    assert_eq!(fresh.db.index_names("t"), ["m_1", "m_2", "n_-1"]);
    fresh.edit("indexes/t.json", "{ \"m\": 2 },", "");
    fresh.ok("sync");
    assert_eq!(fresh.db.index_names("t"), ["m_1", "n_-1"]);
}
