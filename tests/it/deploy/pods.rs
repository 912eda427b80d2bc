//! Secrets in files, and a database that starts late.

use super::*;

#[test]
fn raw_secrets_come_from_keys_and_files() {
    let p = Project::on(Mongod::shared_with_auth());
    let secret = " p@ss:/w%41rd#$ ";
    p.db.command(doc! { "createUser": "de@ploy", "pwd": secret, "roles": ["readWrite"] });
    p.write("../secrets/password", format!("{secret}\n"));
    p.write("../secrets/user", "de@ploy");
    p.write("../prod.env", format!("PW='{secret}'"));
    let with_login = |login: &str| p.uri().replace("//", &format!("//{login}@"));
    for config in [
        json!({ "db": p.uri(), "username": "de@ploy", "passwordFile": "secrets/password" }),
        json!({ "db": with_login("de%40ploy"), "password": "${PW}", "envFile": "${F}" }),
        json!({ "db": with_login("old:stale"), "username": "${file:secrets/user}", "password": "${file:secrets/password}" }),
        json!({ "db": with_login("${file:secrets/user}:${file:secrets/password}") }),
        json!({ "username": "other", "password": "wrong", "environments": { "default": { "db": with_login("${file:secrets/user}:${file:secrets/password}") } } }),
    ] {
        p.write("../.mirirc", config.to_string());
        for words in ["indexes status", "config", "config --json"] {
            Ran::of(p.command(words).env("F", "prod.env")).ok().lacks("rd#").lacks("rd%23");
        }
    }
    p.ok("exec --eval db.runCommand({connectionStatus:1}).authInfo").has("de@ploy");
    for (config, cause) in [
        (json!({ "db": p.uri(), "username": "u", "passwordFile": "gone" }), "cannot read gone"),
        (json!({ "db": p.uri(), "password": "x" }), "has no user"),
        (json!({ "db": p.uri(), "username": "u" }), "no password"),
        (
            json!({ "db": p.uri(), "username": "u", "password": "x", "passwordFile": "y" }),
            "keep one of the two",
        ),
    ] {
        p.write("../.mirirc", config.to_string());
        p.run("status").exits(2).has(cause);
        p.ok("check");
    }
}

#[test]
fn a_set_without_a_primary_is_waited_for() {
    let server = Mongod::start("127.0.0.1", &["--replSet".into(), "rs".into()], "");
    let p = Project::on(&server);
    p.write("indexes/users.json", r#"[{ "a": 1 }]"#);
    p.configure(json!({ "db": p.uri() + "?serverSelectionTimeoutMS=600" }));
    p.run("sync").exits(1).has("waiting up to 0.6 s").has("--wait");
    let mut run = p.start("sync --wait 100");
    run.wait_for("waiting up to 100 s");
    let members = [doc! { "_id": 0, "host": format!("127.0.0.1:{}", server.port) }];
    server.admin.command(doc! { "replSetInitiate": { "_id": "rs", "members": members.to_vec() } });
    run.finish().ok();
    assert_eq!(p.db.index_names("users"), ["a_1"]);
}

#[test]
fn a_server_that_does_not_answer_yet_is_waited_for() {
    let p = Project::new();
    let is_up = std::sync::Arc::new(std::sync::atomic::AtomicBool::new(false));
    let (seen, order) = (is_up.clone(), std::sync::atomic::Ordering::SeqCst);
    p.configure(json!({ "db": p.uri() + "?serverSelectionTimeoutMS=300", "wait": 100 }));
    let answer =
        move |_: &Document| if seen.load(order) { Answer::Pass } else { Answer::Cut { is_delivered: false } };
    let _server = Imitation::before(&p, answer, unchanged);
    p.run("sync --wait 0").exits(1).has("cannot reach").lacks("waiting");
    let mut run = p.start("sync");
    run.wait_for("waiting up to 100 s");
    is_up.store(true, order);
    run.finish().ok();
}
