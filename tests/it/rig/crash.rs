//! The steps that get killed, and what must hold afterwards: for the boundary tests and the soak.

use mongodb::bson::{Document, doc};
use nix::sys::signal::Signal;

use super::{
    Project, Running,
    process::{is_alive, signal},
    wait_until,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scenario {
    New,
    Changed,
    Init,
    Remove,
    /// A run that keeps images, and is undone after the kill.
    #[allow(dead_code, reason = "for the soak")]
    Keeping,
    Undo,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Victim {
    Miri,
    Mongosh,
}

/// Two writes, so that there is a middle. Only `runs` tells how often it began.
fn writes(name: &str, change: &str) -> String {
    format!(
        "db.data.updateOne({{ _id: 1 }}, {{ {change}, $inc: {{ 'runs.{name}': 1 }} }});
         db.data.updateOne({{ _id: 2 }}, {{ {change} }});"
    )
}

/// `test` is 0 after half of `up`, and for version 2 already after `down`: a recovery that trusted it would skip work.
fn patch(version: u32) -> String {
    let (up, down) = (
        writes(&format!("up{version}"), &format!("$set: {{ v: {version} }}")),
        writes("down", "$unset: { v: 1 }"),
    );
    let test = if version == 1 { "db.data.countDocuments({ _id: 1, v: null })" } else { "0" };
    format!(
        "export const test = () => {test};\nexport const up = () => {{ {up} }};\nexport const down = () => {{ {down} }};"
    )
}

/// A scenario's database before the killed command, made once and copied for each kill.
pub struct Stage {
    scenario: Scenario,
    before: Project,
}

impl Stage {
    pub fn new(scenario: Scenario) -> Self {
        let before = Project::new();
        before.db.insert("data", [doc! { "_id": 1 }, doc! { "_id": 2 }]);
        if scenario == Scenario::Undo {
            before.write("g/p.js", patch(1));
            before.ok("sync --undo");
        }
        if matches!(scenario, Scenario::Changed | Scenario::Remove) {
            before.write("g/p.js", patch(1));
            before.ok("sync");
            before.db.update("data", doc! {}, doc! { "$unset": { "runs": 1 } });
        }
        Self { scenario, before }
    }

    pub fn project(&self) -> Project {
        let project = Project::new();
        project.db.copy_from(&self.before.db);
        match self.scenario {
            Scenario::Init => project.write("init/p.js", writes("up1", "$set: { v: 1 }")),
            Scenario::Changed => project.write("g/p.js", patch(2)),
            _ => project.write("g/p.js", patch(1)),
        }
        project
    }

    pub fn command(&self) -> &'static str {
        match self.scenario {
            Scenario::Remove => "patch remove g p",
            Scenario::Keeping => "sync --undo",
            Scenario::Undo => "undo --yes",
            _ => "sync",
        }
    }

    /// Checks that the status is true, recovers as the docs say, and checks the outcome. Returns that status.
    pub fn verify(&self, project: &Project) -> String {
        let of_this_database = doc! { "appName": { "$regex": "^miri-" }, "ns": { "$regex": format!("^{}\\.", project.db.name()) } };
        wait_until("the dead run's last write has landed", || {
            project.db.operations(of_this_database.clone()).is_empty()
        });
        project.expire_lock();
        let versions = || project.db.all("data").iter().map(|row| row.get_i32("v").ok()).collect::<Vec<_>>();
        let runs =
            || project.db.one("data", doc! { "_id": 1 }).get_document("runs").cloned().unwrap_or_default();
        let (goal, all_runs): (Option<i32>, Document) = match self.scenario {
            Scenario::New | Scenario::Init => (Some(1), doc! { "up1": 1 }),
            Scenario::Changed => (Some(2), doc! { "down": 1, "up2": 1 }),
            Scenario::Remove => (None, doc! { "down": 1 }),
            Scenario::Keeping | Scenario::Undo => return self.verify_undo(project),
        };

        let status = project.statuses().trim_start_matches("p ").to_owned();
        let context = format!("{:?} is {status} with {:?} and {}", self.scenario, versions(), runs());
        let claimed = match (status.as_str(), self.scenario) {
            ("Interrupted", _) => None,
            ("New", _) => Some(None),
            ("Changed", Scenario::Changed) | ("Ok", Scenario::Remove) => Some(Some(1)),
            ("Ok", _) => Some(goal),
            _ => panic!("{context}"),
        };
        assert!(claimed.is_none_or(|version| versions() == [version; 2]), "{context}");

        let mut may_repeat = String::new();
        if status == "Interrupted" {
            project.run("sync").exits(5).has("miri repair");
            let last = project.json("history")["history"].as_array().unwrap().last().unwrap().clone();
            may_repeat = last["direction"].as_str().unwrap().into();
            project.ok("repair --retry");
        } else if self.scenario != Scenario::Remove || status == "Ok" {
            project.ok(self.command());
        }
        assert_eq!(versions(), [goal; 2], "{context}");
        assert_eq!(project.statuses(), if goal.is_some() { "p Ok" } else { "p New" }, "{context}");
        // Only the step that was reported Interrupted, and then retried on request, may have begun twice.
        for name in all_runs.keys() {
            let most = if !may_repeat.is_empty() && name.starts_with(&may_repeat) { 2 } else { 1 };
            assert!((1..=most).contains(&runs().get_i32(name).unwrap_or(0)), "{context}, then {}", runs());
        }
        status
    }

    fn verify_undo(&self, project: &Project) -> String {
        let (status, untouched) =
            (project.statuses().trim_start_matches("p ").to_owned(), [doc! { "_id": 1 }, doc! { "_id": 2 }]);
        match status.as_str() {
            "New" => assert_eq!(project.db.all("data"), untouched),
            "Ok" => assert_eq!(project.db.count("data", doc! { "v": 1 }), 2),
            other => assert_eq!(other, "Interrupted"),
        }
        // Only a killed step leaves anything that cannot be verified.
        project.ok(if self.scenario == Scenario::Undo { "undo --yes" } else { "undo --yes --force" });
        assert_eq!(
            (project.db.all("data"), project.statuses()),
            (untouched.into(), "p New".into()),
            "{status}"
        );
        status
    }
}

/// False if the victim was not running.
pub fn kill(run: &mut Running, victim: Victim) -> bool {
    let (mongosh, was_running) = (run.mongosh(), !run.has_ended());
    let target = if victim == Victim::Miri { was_running.then(|| run.pid()) } else { mongosh };
    let Some(target) = target else { return false };
    signal(target, Signal::SIGKILL);
    wait_until("mongosh is gone", || mongosh.is_none_or(|pid| !is_alive(pid)));
    true
}
