//! `miri inspect` and `miri schema infer`.

use mongodb::bson::{DateTime, oid::ObjectId};

use crate::rig::{database::block_on, *};

fn field<'a>(collection: &'a Value, path: &str) -> &'a Value {
    let mut fields = collection["fields"].as_array().unwrap().iter();
    fields.find(|field| field["path"] == path).unwrap_or_else(|| panic!("no {path} in {collection}"))
}

fn order(id: i32) -> Document {
    let prices = doc! { ObjectId::new().to_hex(): 1.5, "2024-01-31": 2.5 };
    doc! { "_id": id, "name": "a secret", "items": [{ "price": 1 }, { "price": 2 }], "prices": prices }
}

fn with_orders(p: &Project) {
    p.db.insert("orders", (0..3000).map(order));
    p.db.update(
        "orders",
        doc! { "_id": 2500 },
        doc! { "$set": { "name": Bson::Null, "items.1.price": "a secret" } },
    );
    p.db.update("orders", doc! { "_id": 7 }, doc! { "$unset": { "name": 1 } });
}

#[test]
fn a_reader_finds_the_one_odd_document_and_sees_no_value() {
    let p = Project::on(Mongod::shared_with_auth());
    with_orders(&p);
    p.use_role("read");
    p.write("g/broken.js", "export const");
    let text = p
        .ok("inspect")
        .has("read every document, 3000 in all")
        .has("name is string in 2998, null in 1 (_id 2500)");
    text.has("name is missing in 1 of 3000 (_id 7)").has(">99.9%").lacks("secret").lacks("2024");
    let orders = &p.json("inspect orders")["collections"][0];
    let price = json!({ "path": "items[].price", "count": 3000, "types": { "int": 3000, "string": 1 }, "examples": { "string": [2500] } });
    assert_eq!((field(orders, "items[].price"), &field(orders, "prices.*")["count"]), (&price, &json!(3000)));
    assert_eq!((p.db.collections(), orders["fields"].as_array().unwrap().len()), (vec!["orders".into()], 7));
}

#[test]
fn a_sample_and_a_filter_are_named_and_bad_input_is_refused() {
    let p = Project::new();
    with_orders(&p);
    p.ok("inspect --sample 10").has("read only a random sample of 10 documents");
    p.ok(r#"inspect orders --filter {"_id":{"$lt":5}}"#)
        .has("only those that match the filter, 5 documents")
        .lacks("odd:");
    p.run("inspect order").exits(2).has("did you mean `orders`?");
    p.run("inspect --filter {a:1}").exits(2).has("--filter:1:2");
    p.run(r#"inspect --filter {"$no":1}"#).exits(1).has("cannot read orders");
}

#[test]
fn keys_that_only_their_number_shows_to_be_data_are_counted_exactly() {
    let p = Project::new();
    let name = |id: i32| format!("user{}x", id % 900);
    p.db.insert(
        "posts",
        (0..1500).map(|id| doc! { "_id": id, "likes": { name(id): true, name(id + 1): true } }),
    );
    let posts = &p.json("inspect")["collections"][0];
    assert_eq!((&posts["documents"], &field(posts, "likes.*")["count"]), (&json!(1500), &json!(1500)));
    assert!(!posts.to_string().contains("user1"));
}

#[test]
fn the_documents_that_break_a_validator_are_counted_by_path_and_rule() {
    let p = Project::new();
    with_orders(&p);
    p.db.command(doc! { "collMod": "orders", "validator": { "name": { "$exists": true } } });
    let items = json!({ "items": { "properties": { "price": { "bsonType": "int" } } } });
    let schema =
        json!({ "required": ["name"], "properties": { "name": { "bsonType": "string" }, "items": items } });
    p.write("_schema/orders.json", json!({ "validator": { "$jsonSchema": schema } }).to_string());
    p.ok("inspect")
        .has("The live validator rejects 1 document:\n  name breaks `$exists` in 1 (_id 7)")
        .has("The declared validator rejects 2 documents:\n  name breaks `required` in 1 (_id 7)\n  name breaks `bsonType` in 1 (_id 2500)")
        .has("items[].price breaks `bsonType` in 1 (_id 2500)");
    assert_eq!(p.json("inspect --sample 9999")["collections"][0]["validators"][1]["rejected"], 2);
}

#[test]
fn an_inferred_validator_passes_all_documents_and_keeps_the_other_options() {
    let p = Project::new();
    p.db.command(doc! { "create": "orders", "collation": { "locale": "de" } });
    with_orders(&p);
    p.db.insert(
        "orders",
        [doc! { "_id": "odd", "items": [[Bson::MinKey], Bson::Null], "prices": {}, "": 1 }],
    );
    p.ok("schema infer orders --dry-run").has("$jsonSchema");
    assert!(!p.path("_schema").exists());
    p.ok("schema infer orders").lacks("warning");
    p.ok("schema sync").has("(validator)");
    p.ok("inspect").has("The live validator accepts all of them");
    assert!(
        p.db.attempt(doc! { "insert": "orders", "documents": [{ "prices": {} }] })
            .unwrap()
            .contains_key("writeErrors")
    );
    p.db.delete("orders", doc! { "_id": "odd" });
    p.run("schema infer orders").exits(2).has("--force");
}

#[test]
fn views_time_series_and_many_databases_are_read() {
    let p = Project::new();
    let tenants = [0, 1].map(|number| p.db.sibling(&format!("{}_t{number}", p.db.name())));
    tenants.iter().for_each(|db| db.insert("users", [doc! { "name": "a" }, doc! { "name": 1 }]));
    tenants[0]
        .command(doc! { "create": "names", "viewOn": "users", "pipeline": [{ "$project": { "_id": 0 } }] });
    if Mongod::major_version() > 4 {
        tenants[1].command(doc! { "create": "ticks", "timeseries": { "timeField": "at" } });
        tenants[1].insert("ticks", [doc! { "at": DateTime::now(), "n": 1 }]);
    }
    p.configure(json!({ "databases": [format!("{}_t*", p.db.name())] }));
    let all = p.json("inspect")["databases"].clone();
    assert_eq!(field(&all[0]["collections"][0], "name")["types"], json!({ "int": 1, "string": 1 }));
    assert!(
        Mongod::major_version() == 4
            || field(&all[1]["collections"][0], "at")["types"] == json!({ "date": 1 })
    );
    tenants.iter().for_each(|db| drop(block_on(db.0.drop())));
}

#[test]
fn it_obeys_the_read_preference_as_no_other_command_does() {
    let members = Mongod::replica_set(2, "127.0.0.1", &[], "");
    let p = Project::on(&members[0]);
    p.db.command(doc! { "insert": "users", "documents": [{ "_id": 1 }], "writeConcern": { "w": 2 } });
    let finds = || {
        members[1]
            .admin
            .command(doc! { "serverStatus": 1 })
            .get_document("metrics")
            .unwrap()
            .get_document("commands")
            .unwrap()
            .get("listCollections")
            .cloned()
    };
    let before = finds();
    p.configure(json!({ "db": format!("{}?replicaSet=rs&readPreference=secondary", p.uri()) }));
    p.ok("status");
    assert_eq!(finds(), before);
    p.ok("inspect").has("1 in all");
    assert_ne!(finds(), before);
    p.configure(json!({ "db": format!("mongodb://127.0.0.1:{}/{}?readPreference=secondary", members[1].port, p.db.name()) }));
    p.ok("inspect").has("1 in all");
    p.run("status").exits(1).has("is a secondary");
}
