//! A failed `up()` runs again unasked only if it leaves alone what it has done.

use super::*;

const TO_CENTS: &str =
    "c.updateOne({ _id: d._id }, { $set: { price: d.price.valueOf() * 100, unit: 'ct' } })";

/// After a run that has done the first product and thrown at the second, whose price is mended.
fn failed_half_way(up: &str) -> Project {
    let p = Project::new();
    p.configure(json!({ "undo": true }));
    p.db.insert("products", [doc! { "_id": 1, "price": 2 }, doc! { "_id": 2, "price": null }]);
    p.write("g/1.js", counting("products", "{ unit: null }", up));
    p.run("sync").exits(1);
    p.db.update("products", doc! { "_id": 2 }, doc! { "$set": { "price": 3 } });
    p
}

fn prices(p: &Project) -> Vec<i32> {
    p.db.all("products").iter().map(|product| product.get_i32("price").unwrap()).collect()
}

#[test]
fn a_loop_over_all_documents_is_not_retried_until_it_is_undone() {
    let p = failed_half_way(&format!("c.find().forEach((d) => {TO_CENTS})"));
    p.ok("sync --dry-run").has("will be tried on copies first");
    p.run("sync").exits(5).has("products.price in _id 1").has("miri undo").has("miri sync --retry");
    p.run("patch apply g 1").exits(5);
    assert_eq!(prices(&p), [200, 3]);
    p.ok("undo --yes");
    p.ok("sync");
    assert_eq!(prices(&p), [200, 300]);
}

#[test]
fn a_retry_runs_once_up_skips_what_it_has_done() {
    let p = failed_half_way(&format!("c.find().forEach((d) => {TO_CENTS})"));
    // This mark is new, so the product that is done lacks it.
    p.edit("g/1.js", "c.find()", "c.find({ cents: null })");
    p.edit("g/1.js", "unit: 'ct'", "unit: 'ct', cents: true");
    p.run("sync").exits(5).has("_id 1");
    p.edit("g/1.js", "{ cents: null }", "q");
    p.ok("sync");
    assert_eq!(prices(&p), [200, 300]);
}

#[test]
fn a_script_that_marks_its_documents_only_at_its_end_needs_the_flag() {
    let check = "c.find().forEach((d) => d.price.valueOf())";
    let p = failed_half_way(&format!(
        "c.updateMany({{ ...q, price: {{ $ne: null }} }}, {{ $mul: {{ price: 100 }} }}); {check}; c.updateMany(q, {{ $set: {{ unit: 'ct' }} }})"
    ));
    p.run("sync").exits(5);
    assert_eq!(prices(&p), [200, 3]);
    p.ok("sync --retry");
    assert_eq!(prices(&p), [20_000, 300]);
}

#[test]
fn a_script_that_cannot_be_tried_is_retried_if_it_changed_nothing_or_is_idempotent() {
    let read_a_file = "require('fs').existsSync('x')";
    let p = failed_half_way(&format!(
        "{read_a_file}; db.log.insertOne({{ did: 'try' }}); c.find().toArray().reverse().forEach((d) => {TO_CENTS})"
    ));
    p.ok("sync");
    assert_eq!(prices(&p), [200, 300]);

    let p = failed_half_way(&format!("{read_a_file}; c.find(q).forEach((d) => {TO_CENTS})"));
    p.run("sync").exits(5).has("may reach outside the database with `fs`");
    p.write("g/1.js", p.read("g/1.js") + "export const idempotent = true;");
    p.ok("sync");
    assert_eq!(prices(&p), [200, 300]);
}

#[test]
fn a_driver_style_script_is_judged_in_the_same_way() {
    let p = Project::new();
    p.db.insert("products", [doc! { "_id": 1, "price": 2 }, doc! { "_id": 2, "price": null }]);
    let each = format!(
        "const c = db.collection('products'); for (const d of await c.find({{}}).toArray()) await {TO_CENTS};"
    );
    p.write("1-cents.js", format!("module.exports = {{ async up(db) {{ {each} }} }};"));
    p.run("sync").exits(1);
    p.db.update("products", doc! { "_id": 2 }, doc! { "$set": { "price": 3 } });
    p.run("sync").exits(5);
    p.edit("1-cents.js", "find({})", "find({ unit: null })");
    p.ok("sync");
    assert_eq!(prices(&p), [200, 300]);
}

#[test]
fn a_loop_that_uses_up_its_input_appends_or_branches_is_not_retried() {
    for change in [
        "{ $set: { cents: d.price * 100, unit: 'ct' }, $unset: { price: 1 } }",
        "{ $set: { unit: 'ct' }, $push: { history: d.price } }",
        "{ $set: { unit: 'ct', price: d.price === 157 || d.price === 15700 ? d.price * 100 : d.price } }",
    ] {
        let p = Project::new();
        let price = |id: i32| if id == 250 { Bson::Null } else { (20 + id).into() };
        p.db.insert("products", (0..300).map(|id| doc! { "_id": id, "price": price(id) }));
        let work =
            format!("if (d.price === null) throw Error('null'); c.updateOne({{ _id: d._id }}, {change})");
        p.write(
            "g/1.js",
            counting("products", "{ unit: null }", &format!("c.find().forEach((d) => {{ {work}; }})")),
        );
        p.run("sync").exits(1);
        p.db.update("products", doc! { "_id": 250 }, doc! { "$set": { "price": 3 } });
        let before = p.db.all("products");
        p.run("sync").exits(5);
        assert!(p.db.all("products") == before, "{change}");
    }
}
