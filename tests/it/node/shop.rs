//! From a shop's Mongoose models to data that fits them.

use mongodb::bson::{DateTime, oid::ObjectId};

use super::*;

const BUYER: &str = "65a000000000000000000001";

fn shop(mongoose: &str) -> Project {
    let p = Project::new();
    install(&p, "mongoose", mongoose);
    for file in ["models/people.cjs", "models/sales.cjs", "verify.cjs"] {
        p.write(
            &format!("../{file}"),
            fs::read(repository(&format!("fixtures/mongoose-shop/{file}"))).unwrap(),
        );
    }
    p.configure(json!({ "models": "models/*.cjs" }));
    p
}

fn with_old_documents(p: Project) -> Project {
    let dated = |mut user: Document| {
        user.extend(
            doc! { "createdAt": DateTime::from_millis(0), "updatedAt": DateTime::from_millis(0), "__v": 0 },
        );
        user
    };
    let users = [
        doc! { "email": "a@example.com", "nick": "ann", "legacy": 1, "extra": { "any": 1 } },
        doc! { "email": "b@example.com", "role": "admin", "address": { "city": "Graz", "country": "AT" } },
    ];
    p.db.insert("users", users.map(dated));
    p.db.insert("people", [doc! { "name": 7, "born": "1990-05-17" }]);
    p.db.insert("sessions", [doc! { "whatever": true }]);
    let items = vec![doc! { "sku": "a" }, doc! { "sku": "b", "quantity": "3" }];
    p.db.insert("orders", [doc! { "user": BUYER, "items": items, "total": "12.5" }]);
    p.db.insert("catalog", [doc! { "title": "Tea", "tags": "green", "prices": { "EUR": { "amount": 3 } } }]);
    p.db.insert(
        "payments",
        [doc! { "kind": "Card", "amount": 1 }, doc! { "kind": "Transfer", "iban": "DE1" }],
    );
    p
}

fn only(p: &Project, collection: &str, filter: Document) -> Document {
    let mut document = p.db.one(collection, filter);
    ["_id", "createdAt", "updatedAt", "__v"].iter().for_each(|key| drop(document.remove(key)));
    document
}

fn the_loop_ends_with_data_that_fits(mongoose: &str) {
    let p = with_old_documents(shop(mongoose));
    let before = p.db.hash();
    p.run("models status --check")
        .exits(3)
        .has("role")
        .has("nick")
        .lacks("whatever")
        .lacks("extra")
        .lacks("__v");
    p.ok("models pull");
    p.ok("models draft --rename users.nick=nickname --remove users.legacy");
    p.ok("models draft").has("Nothing to draft");
    assert_eq!(p.db.hash(), before);

    p.ok("check");
    p.ok("test");
    p.ok("rehearse");
    p.ok("sync");
    p.ok("models status --check");
    p.ok("status --check");
    node(&p, "verify.cjs").ok();

    let ann = doc! {
        "email": "a@example.com", "nickname": "ann", "extra": { "any": 1 },
        "role": "customer", "address": { "country": "DE" }, "deleted": false,
    };
    assert_eq!(only(&p, "users", doc! { "nickname": "ann" }), ann);
    assert_eq!(p.db.count("users", doc! { "role": "admin", "address.country": "AT" }), 1);
    let items = vec![doc! { "sku": "a", "quantity": 1 }, doc! { "sku": "b", "quantity": 3.0 }];
    let order = doc! { "user": ObjectId::parse_str(BUYER).unwrap(), "items": items, "total": 12.5 };
    assert_eq!(only(&p, "orders", doc! {}), order);
    let tea = doc! { "title": "Tea", "tags": ["green"], "prices": { "EUR": { "amount": 3, "net": true } } };
    assert_eq!(only(&p, "catalog", doc! {}), tea);
    assert_eq!(p.db.count("payments", doc! { "brand": "visa" }), 1);
    assert_eq!(p.db.count("people", doc! { "name": "7", "born": { "$type": "date" } }), 1);
}

#[test]
fn on_mongoose_6() {
    the_loop_ends_with_data_that_fits("mongoose-6");
}

#[test]
fn on_mongoose_7() {
    the_loop_ends_with_data_that_fits("mongoose-7");
}

#[test]
fn on_mongoose_8() {
    the_loop_ends_with_data_that_fits("mongoose");
}

#[test]
fn on_mongoose_9() {
    the_loop_ends_with_data_that_fits("mongoose-9");
}

#[test]
fn pull_adopts_what_mongoose_has_built_and_keeps_the_entries_of_people() {
    let p = shop("mongoose");
    node(&p, "verify.cjs build").ok();
    p.write("indexes/orders.json", "[\n  // For the report.\n  { \"total\": 1 }\n]\n");
    p.run("models status --offline --check").exits(3);
    p.ok("models pull");
    let orders = p.read("indexes/orders.json");
    assert!(orders.contains("For the report") && orders.contains("user"), "{orders}");
    let steps = p.json("sync")["steps"].clone();
    assert_eq!(Vec::from_iter(steps.as_array().unwrap().iter().map(|step| &step["name"])), ["total_1"]);
    p.ok("models pull");
    assert_eq!(p.read("indexes/orders.json"), orders);
    p.ok("models status --offline --check");

    p.edit("../models/sales.cjs", "user: 1, total: -1", "user: 1");
    p.ok("models pull --validators");
    let orders = p.read("indexes/orders.json");
    assert!(orders.contains("For the report") && !orders.contains("-1"), "{orders}");
    p.ok("sync");
    let insert = |user: Document| p.db.command(doc! { "insert": "users", "documents": [user] }).get_i32("n");
    assert_eq!(insert(doc! { "email": "a@example.com", "role": "admin" }), Ok(1));
    assert!(p.db.options("users").contains_key("validator"));
}

#[test]
fn what_needs_a_decision_is_reported_and_no_value_is_overwritten() {
    let p = shop("mongoose");
    p.db.insert("orders", ["5", "five", "007"].map(|total| doc! { "total": total, "items": [] }));
    let users = [
        doc! { "_id": ObjectId::parse_str(BUYER).unwrap(), "nick": "old", "nickname": "new", "role": "king" },
        doc! { "email": "b", "nick": "bo" },
    ];
    p.db.insert("users", users);
    p.ok("models draft --dry-run")
        .has("These need your decision")
        .has("nick")
        .has("email")
        .has("role")
        .has(BUYER);
    p.run("models draft --rename users.nik=nickname").exits(2).has("users.nick");
    p.ok("models draft --rename users.nick=nickname");
    p.ok("sync");

    assert_eq!(p.db.count("users", doc! { "nick": "old", "nickname": "new" }), 1);
    assert_eq!(p.db.count("users", doc! { "nickname": "bo" }), 1);
    let totals = Vec::from_iter(p.db.all("orders").iter().map(|order| order.get("total").cloned().unwrap()));
    assert_eq!(totals, [Bson::from(5.0), "five".into(), "007".into()]);
    p.run("models status --check").exits(3).has("total");
    p.ok("status --check");
}
