//! SIGKILL before each write that a step makes, whether miri or mongosh makes it; and a failover.

use crate::rig::{
    crash::{Scenario, Stage, Victim, kill},
    proxy::Proxy,
    *,
};

/// The status after a kill at each boundary, each verified and recovered.
fn statuses_after_each_kill(scenario: Scenario, victim: Victim) -> String {
    let (stage, mut statuses) = (Stage::new(scenario), vec![]);
    for writes in 0.. {
        let p = stage.project();
        let proxy = Proxy::holding_after(p.port, writes);
        let mut run =
            p.start(&format!("{} -d mongodb://127.0.0.1:{}/{}", stage.command(), proxy.port, p.db.name()));
        wait_until("the write is held", || proxy.is_holding() || run.has_ended());
        if !proxy.is_holding() {
            run.finish().ok();
            break;
        }
        assert!(kill(&mut run, victim));
        // With mongosh dead, miri lives on and its own held write goes through.
        proxy.release(victim == Victim::Mongosh);
        run.finish();
        statuses.push(stage.verify(&p));
    }
    statuses.join(" ")
}

/// `?` is Interrupted, and `*` marks the deletion of a record, which takes three writes on MongoDB 4.4.
fn spelt_out(statuses: &str) -> String {
    let each = statuses.split(' ').flat_map(|status| {
        let writes = if status.ends_with('*') && Mongod::major_version() == 4 { 3 } else { 1 };
        vec![status.trim_end_matches('*').replace('?', "Interrupted"); writes]
    });
    each.collect::<Vec<_>>().join(" ")
}

macro_rules! boundaries {
    ($($name:ident: $scenario:ident, $victim:ident => $statuses:literal;)*) => {$(
        #[test]
        fn $name() {
            assert_eq!(statuses_after_each_kill(Scenario::$scenario, Victim::$victim), spelt_out($statuses));
        }
    )*};
}

// The writes: intent, two of the script, record, outcome, unlock. A Changed patch has the first four twice.
boundaries! {
    miri_dies_in_a_new_patch: New, Miri => "New ? ? ? Ok Ok";
    mongosh_dies_in_a_new_patch: New, Mongosh => "? ? ? Ok Ok Ok";
    miri_dies_in_a_changed_patch: Changed, Miri => "Changed ? ? ?* New ? ? ? Ok Ok";
    mongosh_dies_in_a_changed_patch: Changed, Mongosh => "? ? ? New* ? ? ? Ok Ok Ok";
    miri_dies_in_an_init_script: Init, Miri => "New ? ? ? Ok Ok";
    mongosh_dies_in_an_init_script: Init, Mongosh => "? ? ? Ok Ok Ok";
    miri_dies_in_a_removal: Remove, Miri => "Ok ? ? ?* New New";
    mongosh_dies_in_a_removal: Remove, Mongosh => "? ? ? New* New New";
}

#[test]
fn a_step_down_never_leaves_a_wrong_record() {
    let members = Mongod::replica_set(3, "127.0.0.1", &[], "");
    let hosts: Vec<String> = members.iter().map(|member| format!("127.0.0.1:{}", member.port)).collect();
    let mut p = Project::on(&members[0]);
    let uri = format!("mongodb://{}/{}", hosts.join(","), p.db.name());
    p.db = database::Db(database::connect(&uri).database(p.db.name()));
    p.configure(json!({ "db": uri }));
    let step_down = || {
        // The last one to step down may be handed the role again.
        members.iter().for_each(|member| drop(member.admin.attempt(doc! { "replSetFreeze": 0 })));
        let primary = members.iter().find(|member| member.is("ismaster")).unwrap();
        wait_until("the primary steps down", || {
            primary.admin.attempt(doc! { "replSetStepDown": 11 }).is_ok()
        });
    };

    // Between two of the patch's calls, the drivers find the new primary and the run succeeds.
    p.write("g/0.js", crate::locking::gated("0"));
    let mut run = p.start("sync");
    run.wait_for("in up");
    step_down();
    p.db.insert("go", [doc! {}]);
    run.finish().ok();
    assert_eq!((p.log(), p.statuses()), ("up 0".into(), "0 Ok".into()));

    // Inside an updateMany, which cannot be retried, the step is Interrupted.
    let run = crate::locking::inside_a_slow_update(&p, "sync");
    step_down();
    let ran = run.finish().exits(1).has("was interrupted in up()");
    assert_eq!(
        (p.statuses(), p.db.all("migrations_lock")),
        ("0 Ok, a Interrupted".into(), vec![]),
        "{}",
        ran.text()
    );
}
