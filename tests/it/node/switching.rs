//! What people who come from other tools have in their folders.

use super::*;

fn driver_script(body: &str) -> String {
    format!("module.exports = {{ async up(db, client) {{ {body} }}, async down() {{}} }};")
}

fn noting(tag: &str) -> String {
    driver_script(&format!(
        "await db.collection('runs').updateOne({{}}, {{ $push: {{ tags: '{tag}' }} }}, {{ upsert: true }});"
    ))
}

fn tags(p: &Project) -> Value {
    json!(p.db.one("runs", doc! {}).get("tags"))
}

#[test]
fn a_script_with_another_extension_does_not_run_again() {
    let p = Project::new();
    p.write("1-cents.js", noting("cents"));
    p.ok("sync");
    p.remove("1-cents.js");
    p.write("1-cents.ts", "export async function up(db: any) { await db.collection('runs').deleteMany({}); }\nexport async function down() {}");
    p.run("sync");
    p.run("sync");
    assert_eq!(tags(&p), json!(["cents"]));
}

#[test]
fn scripts_in_folders_run_in_the_order_of_their_names_and_may_move() {
    let p = Project::new();
    p.configure(json!({ "driverScriptsInFolders": true }));
    for (path, tag) in
        [("users/1-a.js", "a"), ("2-b.js", "b"), ("orders/old/3-c.js", "c"), ("users/4-d.js", "d")]
    {
        p.write(path, noting(tag));
    }
    p.write("users/helper.js", "exports.answer = 42;");
    p.ok("sync");
    p.remove("users/1-a.js");
    p.write("orders/1-a.js", noting("a"));
    p.ok("sync");
    assert_eq!(tags(&p), json!(["a", "b", "c", "d"]));
}

#[test]
fn the_options_of_the_driver_hold_and_a_closed_client_is_replaced() {
    for has_own_driver in [false, true] {
        let p = Project::new();
        if has_own_driver {
            install(&p, "mongodb", "mongodb");
        }
        p.configure(json!({ "uriOptions": "ignoreUndefined=true" }));
        p.db.insert("users", [doc! { "_id": 1, "mail": "a" }]);
        p.write(
            "1.js",
            driver_script("await db.collection('users').countDocuments(); await client.close();"),
        );
        p.write(
            "2.js",
            driver_script("await db.collection('users').updateOne({}, { $set: { mail: undefined, n: 1 } });"),
        );
        p.ok("sync");
        assert_eq!(p.db.all("users"), [doc! { "_id": 1, "mail": "a", "n": 1 }]);
    }
}

#[test]
fn a_script_of_migrate_mongoose_gets_its_models() {
    let p = Project::new();
    install_mongoose(&p);
    p.write(
        "../models/user.js",
        "const m = require('mongoose'); m.model('User', new m.Schema({ name: { type: String, index: true }, role: { type: String, default: 'guest' } }));",
    );
    p.write("1.js", "export async function up() { await this('User').create({ name: 'Ann' }); }\nexport async function down() {}");
    p.run("sync --undo").has("`models` in .mirirc");
    p.configure(json!({ "models": "models/*.js", "undo": true }));
    p.ok("sync");
    assert_eq!(p.db.count("users", doc! { "name": "Ann", "role": "guest" }), 1);
    assert_eq!(p.db.index_names("users"), [""; 0]);
    p.ok("undo --yes");
    assert_eq!(p.db.count("users", doc! {}), 0);
}
