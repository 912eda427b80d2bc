//! Each case of `fixtures/gate`, on a sample of 1% and as a user who may only read.

use std::{
    path::{Path, PathBuf},
    sync::LazyLock,
};

use mongodb::bson::oid::ObjectId;

use super::{codes, rehearse};
use crate::rig::{database::Db, project::repository, *};

const SIZE: i32 = 20_000;
const SIBLINGS: [&str; 2] = ["gate_audit", "gate_billing"];

/// Regular, but for a few documents far from the start.
fn fill_users(db: &Db) {
    let user = |n: i32| {
        let mut user = doc! {
            "_id": n, "firstName": format!("First{n}"), "lastName": format!("Last{n}"), "email": format!("User{n}@example.com"),
            "handle": format!("user{n}"), "age": 18 + n % 60, "status": "active",
        };
        user.extend(match n {
            13_377 => doc! { "email": 5_551_234 },
            15_001 => doc! { "handle": "user7001" },
            16_001 => doc! { "age": -1 },
            17_001 => doc! { "nickname": "Ace" },
            18_001..=18_003 => doc! { "status": "banned" },
            _ if n % 50 == 49 => doc! { "invitedBy": format!("user{}", n - 7) },
            _ => doc! {},
        });
        user
    };
    db.insert("users", (0..SIZE).map(user));
}

static SHOP: LazyLock<Db> = LazyLock::new(|| {
    let (db, mut random) = (Mongod::shared_with_auth().admin.sibling("gate"), fastrand::Rng::with_seed(17));
    fill_users(&db);
    let order = |n: i32| {
        let items = [doc! { "sku": "tea", "price": 4.5 }, doc! { "sku": "pot", "price": 30.0 }];
        let mut order = doc! { "_id": ObjectId::new(), "userId": random.i32(0..SIZE), "total": 34.5, "items": items.to_vec() };
        order.extend(match n {
            14_001 => doc! { "items": [&items[0], { "sku": "gift" }] },
            _ if n % 40 == 0 => doc! { "coupon": format!("C{}", random.i32(0..500)) },
            _ if n % 40 == 1 => doc! { "coupon": "EXPIRED" },
            _ => doc! {},
        });
        order
    };
    db.insert("orders", (0..SIZE).map(order));
    db.insert("coupons", (0..500).map(|n| doc! { "code": format!("C{n}"), "percent": n % 30 }));
    for (collection, field) in [("orders", "userId"), ("coupons", "code")] {
        db.command(doc! { "createIndexes": collection, "indexes": [{ "key": { field: 1 }, "name": format!("{field}_1") }] });
    }
    db.sibling(SIBLINGS[0]).insert("events", (0..1000).map(|n| doc! { "level": n % 3 }));
    db.sibling(SIBLINGS[1]).insert("invoices", (0..1000).map(|n| doc! { "number": n }));
    let roles = [db.name(), SIBLINGS[0], SIBLINGS[1]].map(|name| doc! { "role": "read", "db": name });
    db.sibling("admin").command(doc! { "createUser": "gate", "pwd": "pw", "roles": roles.to_vec() });
    db
});

fn folders(within: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(within).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// Rehearses the case, and checks its exit code and the codes of its findings.
fn judge(case: &Path, expected: &[&str]) -> Value {
    let (p, mut database) = (Project::on(Mongod::shared_with_auth()), SHOP.name());
    let log_in = |login: &str, database: &str| {
        p.configure(
            json!({ "db": format!("mongodb://{login}@127.0.0.1:{}/{database}?authSource=admin", p.port) }),
        )
    };
    if case.join("applied").exists() {
        database = p.db.name();
        fill_users(&p.db);
        log_in("root:root", database);
        p.copy_in(&case.join("applied"));
        if let Ok(since) = std::fs::read(case.join("since.js")) {
            p.write("_repeatable/since.js", since);
        }
        p.ok("sync");
        let read = doc! { "role": "read", "db": database };
        p.db.sibling("admin").command(doc! { "grantRolesToUser": "gate", "roles": [read] });
    }
    log_in("gate:pw", database);
    p.copy_in(&case.join("pending"));
    let ran = rehearse(&p, &format!("--json --sample {}", SIZE / 100));
    let report = ran.json();
    let patches = report["patches"].as_array().unwrap_or_else(|| panic!("{case:?}: {}", ran.text()));
    let mut found: Vec<&str> =
        patches.iter().chain([&report["overall"]]).flat_map(|part| codes(&part["findings"])).collect();
    found.extend(report["failure"]["code"].as_str());
    let exit = if expected.is_empty() { 0 } else { 3 };
    assert_eq!((&found[..], ran.code), (expected, Some(exit)), "{case:?}: {}", ran.text());
    assert!(report["copiedDocuments"].as_i64() < Some(i64::from(SIZE) / 8), "{case:?}: {}", ran.text());
    // A case that passes for want of evidence proves nothing.
    let is_vague =
        |patch: &Value| codes(&patch["notes"]).iter().any(|code| ["unknown", "not-exercised"].contains(code));
    assert!(!patches.iter().any(is_vague), "{case:?}: {}", ran.text());
    report
}

#[test]
fn every_sound_change_passes() {
    let cases = folders(&repository("fixtures/gate/sound"));
    assert!(cases.len() >= 12);
    for case in cases {
        let report = judge(&case, &[]);
        let in_target = &report["patches"][0]["changes"][0]["inTarget"];
        match case.file_name().unwrap().to_str().unwrap() {
            "full-name" | "buyer-by-loop" => assert_eq!(in_target, SIZE),
            "discount-from-map" => assert_eq!(in_target, SIZE / 40),
            "purge-banned" => {
                assert_eq!((in_target, &report["losses"][0]["documents"]), (&json!(3), &json!(3)))
            }
            "unique-email" => assert_eq!(
                report["checked"],
                json!(["the unique index users.email_1: 0 repeated keys in all 20000 documents"])
            ),
            "required-locale" => {
                let (gap, checked) =
                    (report["overall"]["notes"][0]["message"].to_string(), report["checked"].to_string());
                assert!(
                    gap.contains(
                        "the validator of users, on locale: v2/01-required-locale.js writes there first"
                    ),
                    "{gap}"
                );
                assert!(
                    checked.contains("in its other rules: 0 misfits in all 20000 documents"),
                    "{checked}"
                );
            }
            _ => {}
        }
    }
}

#[test]
fn every_faulty_change_is_stopped_with_its_code() {
    let mut judged = 0;
    for folder in folders(&repository("fixtures/gate/faulty")) {
        for case in folders(&folder) {
            judge(&case, &[folder.file_name().unwrap().to_str().unwrap()]);
            judged += 1;
        }
    }
    assert!(judged >= 12);
    assert_eq!(Mongod::shared_standalone().admin.sibling(SIBLINGS[1]).collections(), [""; 0]);
}
