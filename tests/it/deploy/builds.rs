//! Index builds whose connection is cut.

use std::sync::Mutex;

use super::*;

/// With a server of its own, since the fail point holds every build.
fn changing_an_index(server: &Mongod) -> Project {
    let p = Project::on(server);
    p.db.insert("users", [doc! { "a": 1, "b": 1 }, doc! { "a": 2, "b": 1 }]);
    p.db.command(doc! { "createIndexes": "users", "indexes": [{ "key": { "a": 1 }, "name": "main" }] });
    p.write("indexes/users.json", r#"[[{ "b": 1 }, { "name": "main" }]]"#);
    p
}

/// The first builds meet these fates, in order.
fn meeting(p: &Project, fates: Vec<Answer>) -> Imitation {
    let fates = Mutex::new(fates.into_iter());
    let answer = move |command: &Document| match command.get_str("createIndexes") {
        Ok("users") => fates.lock().unwrap().next().unwrap_or(Answer::Pass),
        _ => Answer::Pass,
    };
    Imitation::before(p, answer, unchanged)
}

fn keys(p: &Project) -> Vec<Document> {
    p.db.indexes("users").iter().map(|index| index.get_document("key").unwrap().clone()).collect()
}

#[test]
fn a_long_build_outlives_its_connection_and_its_run() {
    let server = Mongod::start("127.0.0.1", &[], "");
    let hold = |mode: &str| {
        server
            .admin
            .command(doc! { "configureFailPoint": "hangAfterStartingIndexBuildUnlocked", "mode": mode })
    };
    let p = changing_an_index(&server);
    let _proxy = meeting(&p, vec![Answer::Cut { is_delivered: true }]);
    hold("alwaysOn");
    let mut run = p.start("sync");
    run.wait_for("following the build");
    hold("off");
    run.finish().ok().has("replaced");
    assert_eq!(keys(&p), [doc! { "b": 1 }]);

    let p = changing_an_index(&server);
    hold("alwaysOn");
    let run = p.start("sync");
    wait_until("the build has begun", || keys(&p) == [doc! { "b": 1 }]);
    run.ctrl_c();
    run.finish().exits(130);
    p.run("status --check").exits(3);
    p.ok("indexes status").has("still being built");
    let next = p.start("sync");
    hold("off");
    next.finish().ok();
    assert_eq!(keys(&p), [doc! { "b": 1 }]);
}

#[test]
fn a_build_that_never_arrived_or_never_answers_is_sent_again() {
    for fates in [
        vec![Answer::Cut { is_delivered: false }, Answer::Cut { is_delivered: false }],
        vec![Answer::Silence],
    ] {
        let p = changing_an_index(Mongod::shared());
        let _proxy = meeting(&p, fates);
        p.ok("sync");
        assert_eq!(keys(&p), [doc! { "b": 1 }]);
    }
}

#[test]
fn the_old_index_returns_when_the_new_one_fails_unseen() {
    let p = changing_an_index(Mongod::shared());
    p.edit("indexes/users.json", r#""main""#, r#""main", "unique": true"#);
    let _proxy = meeting(&p, vec![Answer::Cut { is_delivered: true }]);
    p.run("sync").exits(1).has("duplicate keys").has("restored main");
    assert_eq!(keys(&p), [doc! { "a": 1 }]);
}
