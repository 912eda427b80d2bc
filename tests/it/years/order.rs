use super::*;

#[test]
fn a_late_merge_stops_if_its_field_is_gone_and_runs_if_not() {
    let p = Project::new();
    p.db.insert("goods", [doc! { "_id": 1, "price": 2 }]);
    p.write(
        "g/3-amount.js",
        patch(
            "db.goods.countDocuments({ price: { $exists: true } })",
            "db.goods.updateMany({}, { $rename: { price: 'amount' } })",
            "{}",
        ),
    );
    p.ok("sync");
    p.write("g/1-other.js", marker("other"));
    p.ok("sync").has("g/1-other.js is out of order");
    let pending = "{ price: { $exists: true }, inCents: null }";
    p.write(
        "g/2-cents.js",
        patch(
            &format!("db.goods.countDocuments({pending})"),
            &format!(
                "db.goods.updateMany({pending}, {{ $mul: {{ price: 100 }}, $set: {{ inCents: true }} }})"
            ),
            "{}",
        ),
    );
    p.run("sync").exits(2).has("g/3-amount.js has taken goods.price").has("miri patch apply g 2-cents.js");
    p.run("status --check --no-test").exits(3);
    p.ok("patch apply g 2-cents");
    assert_eq!((p.log(), p.statuses()), ("up other".into(), "1-other Ok, 2-cents Ok, 3-amount Ok".into()));
}

#[test]
fn dependencies_order_patches_and_keep_them_applied() {
    let p = Project::new();
    for name in ["accounts/1", "accounts/2", "billing/1", "billing/2", "billing/3"] {
        p.write(&format!("{name}.js"), marker(name));
    }
    p.write("accounts/2.js", marker("accounts/2") + "export const dependsOn = ['billing/2'];");
    p.run("patch apply accounts 2").exits(2).has("depends on billing/2.js, which is not applied");
    p.ok("sync --to accounts");
    assert_eq!(p.log(), "up accounts/1, up billing/1, up billing/2, up accounts/2");

    p.edit("billing/2.js", "up billing", "new billing");
    for words in ["sync", "patch apply billing 2", "patch remove billing 2"] {
        p.run(words).exits(2).has("accounts/2.js depends on it");
    }
    p.ok("rollback --steps 2");
    assert_eq!(p.log(), "down accounts/2, down billing/2");

    p.write("billing/2.js", marker("billing/2") + "export const dependsOn = ['accounts/2.js'];");
    p.run("sync").exits(2).has("circle: accounts/2.js → billing/2.js → accounts/2.js");
    p.edit("billing/2.js", "accounts/2.js", "accounts/9");
    p.run("check").exits(2).has("`dependsOn` names `accounts/9`");
    assert_eq!(p.log(), "");
}
