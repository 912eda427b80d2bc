//! One database for each tenant.

use crate::rig::{database::*, terminal::Terminal, *};

struct Tenants {
    p: Project,
    all: Vec<Db>,
}

impl Tenants {
    fn new(count: usize, tags: &[&str]) -> Self {
        let p = Project::with(tags);
        let all: Vec<Db> =
            (0..count).map(|number| p.db.sibling(&format!("{}_t{number}", p.db.name()))).collect();
        all.iter().for_each(|db| db.insert("log", [doc! { "did": "made" }]));
        p.configure(json!({ "databases": [format!("{}_t*", p.db.name())] }));
        Self { p, all }
    }

    fn name(&self, number: usize) -> &str {
        self.all[number].name()
    }

    /// What the scripts have noted in each.
    fn logs(&self) -> Vec<String> {
        let log = |db: &Db| {
            db.list(doc! { "find": "log" })[1..]
                .iter()
                .map(|entry| entry.get_str("did").unwrap())
                .collect::<Vec<_>>()
                .join(", ")
        };
        self.all.iter().map(log).collect()
    }
}

impl Drop for Tenants {
    fn drop(&mut self) {
        self.all.iter().for_each(|db| drop(block_on(db.0.drop())));
    }
}

#[test]
fn each_has_its_own_state_and_those_in_the_same_state_are_one_line() {
    let tenants = Tenants::new(6, &["a"]);
    let (p, first) = (&tenants.p, tenants.name(0));
    p.write(
        "1-d.js",
        "exports.up = async (db, client) => client.db().collection('log').insertOne({ did: 'driver' });",
    );
    p.write("indexes/users.json", r#"[{ "a": 1 }]"#);
    p.ok(&format!("sync --database {}", tenants.name(4)));
    p.run("status --check")
        .exits(3)
        .has(&format!("5 databases ({first}, "))
        .has("3 New")
        .has(&format!("{}: 3 Ok", tenants.name(4)));
    p.ok("sync").has("and 2 more): did create users.a_1, apply ./1-d.js, apply g/a.js").has("nothing to do");
    assert_eq!(tenants.logs(), ["driver, up a"; 6]);
    let status = p.json("status --check");
    assert_eq!(
        (status["databases"][5]["database"].as_str(), &status["databases"][5]["exitCode"]),
        (Some(tenants.name(5)), &json!(0))
    );
    assert_eq!(p.db.collections(), [""; 0]);

    p.ok("rollback --database *_t1");
    p.ok("history").has("down    g/a.js");
    p.run("exec --eval db.getName()").exits(2).has("--database");
    assert_eq!(p.ok(&format!("exec --eval db.getName() --database {first}")).stdout.trim(), first);
    p.run("status --database other").exits(2).has("matches no database");
    p.configure(json!({ "databases": null, "db": format!("{}_t1", p.uri()) }));
    assert_eq!(p.statuses(), "1-d Ok, a New");
    p.configure(json!({ "databases": ["adm*n", "*ocal"] }));
    p.run("status").exits(2).has("`adm*n` matches no database");
}

#[test]
fn a_failed_canary_spares_the_others_and_an_undo_takes_back_only_that_run() {
    let tenants = Tenants::new(6, &["a"]);
    let p = &tenants.p;
    p.configure(json!({ "undo": true }));
    p.ok("sync");
    p.write(
        "g/b.js",
        marker("b").replacen(
            "db.done.updateOne",
            "if (db.broken.findOne()) throw new Error('broken'); db.done.updateOne",
            1,
        ),
    );
    [0, 3].into_iter().for_each(|number| tenants.all[number].insert("broken", [doc! {}]));
    p.run("sync").exits(1).has("Error: broken").has("5 databases").has("not started");
    assert_eq!(tenants.logs()[..2], ["up a, up b", "up a"]);
    p.ok("undo --yes");
    assert_eq!(tenants.logs(), ["up a"; 6]);

    p.configure(json!({ "canary": tenants.name(3) }));
    let report = p.run("sync --json").exits(1).json();
    assert_eq!(
        (report["databases"][0]["database"].as_str(), &report["databases"][1]["exitCode"]),
        (Some(tenants.name(3)), &Value::Null)
    );
    p.run("sync --keep-going").exits(1).has(&format!("failed in {}, {}:", tenants.name(3), tenants.name(0)));
    assert_eq!(
        tenants.all.iter().map(|db| db.count("done", doc! {})).collect::<Vec<_>>(),
        [1, 2, 2, 1, 2, 2]
    );
}

#[test]
fn a_protected_environment_asks_once() {
    let tenants = Tenants::new(3, &["a"]);
    let p = &tenants.p;
    p.configure(json!({ "protected": true }));
    p.ok("sync");
    p.run("rollback").exits(2).has("--yes");
    let mut terminal = Terminal::start(&mut p.command("rollback"));
    terminal.wait_for("would revert g/a.js");
    terminal.wait_for("Type `yes`");
    terminal.type_line("yes");
    terminal.finish("did revert g/a.js", 0);
    assert_eq!(tenants.logs(), ["up a, down a"; 3]);
}

#[test]
fn the_images_of_protected_databases_are_deleted_after_one_yes() {
    let tenants = Tenants::new(2, &["a"]);
    let p = &tenants.p;
    p.configure(json!({ "protected": true, "undo": true }));
    p.ok("sync");
    let mut terminal = Terminal::start(&mut p.command("undo --forget"));
    terminal.wait_for("Type `yes`");
    terminal.type_line("yes");
    terminal.finish("Deleted the images", 0);
    assert!(tenants.all.iter().all(|db| db.count("migrations_undo", doc! {}) == 0));
}

#[test]
fn killed_and_raced_syncs_apply_each_patch_once_to_fifty_tenants() {
    let (tenants, mut random) = (Tenants::new(50, &[]), fastrand::Rng::with_seed(1));
    let p = &tenants.p;
    p.configure(json!({ "lockLease": 5 }));
    for tag in ["a", "b"] {
        // In one transaction, so that no kill leaves a step for a person to settle.
        p.write(
            &format!("g/{tag}.js"),
            marker(tag).replace("1 - db", "9 - db") + "export const transaction = true;",
        );
    }
    let done = || tenants.all.iter().map(|db| db.count("done", doc! {})).sum::<u64>();
    let rival = p.start("sync --parallel 2 --keep-going");
    for _ in 0..3 {
        let (mut victim, enough) = (p.start("sync --parallel 2"), done() + random.u64(5..25));
        wait_until("it has worked", || done() >= enough || victim.has_ended());
        victim.kill();
    }
    rival.finish();
    p.ok("sync");
    assert_eq!(tenants.logs(), ["up a, up b"; 50]);
}

#[test]
fn the_last_run_is_one_run_for_all() {
    let tenants = Tenants::new(2, &["a"]);
    let p = &tenants.p;
    p.ok("sync --parallel 1");
    p.write("g/b.js", marker("b"));
    p.ok(&format!("sync --database {}", tenants.name(0)));
    p.ok("rollback --last-run");
    assert_eq!(tenants.logs(), ["up a, up b, down b", "up a"]);
}
