//! `.mirirc`, environments, flags and variables.

use crate::rig::*;

fn setting(config: &Value, key: &str) -> (Value, Value) {
    let row = config["settings"].as_array().unwrap().iter().find(|row| row["key"] == key).unwrap();
    (row["value"].clone(), row["source"].clone())
}

#[test]
fn the_last_source_wins_and_flags_work_on_either_side() {
    let p = Project::new();
    p.write("../other/g/a.js", marker("a"));
    let [default, staging, flagged] =
        ["default", "staging", "flagged"].map(|name| format!("{}_{name}", p.uri()));
    p.configure(json!({ "environments": { "default": { "db": default }, "staging": { "db": staging, "migrations": "other" } } }));
    let records = |name: &str| p.db.sibling(&format!("{}_{name}", p.db.name())).count("migrations", doc! {});
    p.ok("-e staging baseline");
    p.ok("baseline -m other");
    p.ok(&format!("-d {flagged} patch --env staging apply g a --no-exec --no-direct-connection"));
    assert_eq!(
        [records("staging"), records("default"), records("flagged"), p.db.count("migrations", doc! {})],
        [1, 1, 1, 0]
    );
    let config = p.json("config -e staging --timeout 5");
    assert_eq!(setting(&config, "migrations"), (json!("other"), json!(".mirirc (staging)")));
    assert_eq!(setting(&config, "timeout"), (json!(5), json!("command line")));
    assert_eq!(setting(&config, "lockLease"), (json!(30), json!("default")));
    p.run("-e stagin sync")
        .exits(2)
        .has("did you mean `staging`?")
        .has("default, staging")
        .lacks("Database:");
    p.ok("-V").has(env!("CARGO_PKG_VERSION"));
}

#[test]
fn a_uri_without_a_database_means_test_and_says_so() {
    let p = Project::with(&["a"]);
    let uri = format!("mongodb://127.0.0.1:{}", p.port);
    p.ok(&format!("sync -d {uri}")).has("miri uses `test`");
    let test = p.db.sibling("test");
    assert_eq!((test.count("migrations", doc! {}), test.count("done", doc! {})), (1, 1));
}

#[test]
fn a_misspelt_key_never_leads_to_a_connection() {
    let p = Project::new();
    for (config, hint) in [
        (json!({ "DB": "x" }), "did you mean `db`?"),
        (json!({ "db": p.uri(), "enviroments": {} }), "did you mean `environments`?"),
        (json!({ "db": p.uri(), "sshhost": "x" }), "did you mean `sshHost`?"),
        (json!({ "db": p.uri(), "environments": { "default": { "url": "x" } } }), "did you mean `db`?"),
        (json!({ "db": p.uri(), "environments": { "Default": {} } }), "did you mean `default`?"),
        (json!({ "db": p.uri(), "production": { "db": "x" } }), "inside `environments`"),
        (json!({ "server": "x" }), "goes in `db`"),
        (
            json!({ "db": p.uri(), "environments": { "default": { "target": "mongodb://x" } } }),
            "goes in `db`",
        ),
        (json!({ "db": p.uri(), "protect": true }), "did you mean `protected`?"),
        (json!({ "db": p.uri(), "protected": "maybe" }), "true or false"),
    ] {
        p.write("../.mirirc", config.to_string());
        p.run("sync").exits(2).has(hint).has(".mirirc").lacks("Database:");
    }
    p.write("../.mirirc", json!({ "db": p.uri(), "team": "shop" }).to_string());
    p.ok("sync").has("unknown key `team` is ignored");
    p.write("../.mirirc", "{ \"db\": \"mongodb://u:SECRET@h\" oops }");
    p.run("sync").exits(2).has(".mirirc:1:").lacks("SECRET");
    p.run("sync mongodb://u:SECRET@h --json").exits(2).lacks("SECRET").has("\"kind\": \"input\"");
}

#[test]
fn variables_resolve_for_the_chosen_environment_only() {
    let p = Project::new();
    p.write("../conf/m/init/i.js", "db.log.insertOne({ did: __env.WHO + process.env.PLAIN })");
    let environments = json!({ "default": { "db": format!("mongodb://127.0.0.1:${{PORT}}/${{NAME:-{}}}", p.db.name()) }, "prod": { "db": "mongodb://u:${SECRET}@h/x" } });
    p.write("../conf/miri.json", json!({ "migrations": "m", "environments": environments }).to_string());
    p.write("../.env", format!("PORT={}\nMIRI_WHO='file'\nPLAIN=file\n", p.port));
    p.run("--config conf/miri.json sync").exits(2).has("the variable PORT is not set");
    p.ok("--config conf/miri.json check");
    Ran::of(p.command("--config conf/miri.json --env-file .env sync").env("PLAIN", "+process")).ok();
    assert_eq!(p.log(), "file+process");
    Ran::of(p.command("--config conf/miri.json -e prod config").env("SECRET", "hunter2"))
        .ok()
        .has("mongodb://u:***@h/x")
        .lacks("hunter2");
    p.run("--config nowhere.json status").exits(2).has("cannot read nowhere.json");
}

#[test]
fn an_environments_profile_replaces_the_top_levels_bastion() {
    let p = Project::new();
    p.configure(
        json!({ "sshHost": "127.0.0.1", "sshPort": 1, "environments": { "own": { "sshProfile": "b" } } }),
    );
    let bastion = |words: &str| ["sshHost", "sshPort"].map(|key| setting(&p.json(words), key).0);
    assert_eq!(bastion("config"), [json!("127.0.0.1"), json!(1)]);
    assert_eq!(bastion("config -e own"), [Value::Null, Value::Null]);
    assert_eq!(bastion("config -e own --ssh-host localhost")[0], "localhost");
}

#[test]
fn a_uri_after_the_wrong_flag_keeps_its_password() {
    let p = Project::new();
    for flag in ["-m", "-e", "--config", "--ssh-host"] {
        p.run(&format!("config {flag} mongodb://u:SECRET@127.0.0.1:{}/x", p.port)).exits(2).lacks("SECRET");
    }
}
