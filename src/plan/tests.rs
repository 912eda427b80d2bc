use std::sync::Arc;

use super::{
    sync::{Scope, SyncOptions},
    *,
};
use crate::{
    error::ErrorKind,
    script::{Analyzer, Bundle, Difference},
    state::{
        Actor,
        journal::{Attempt, Direction, Outcome},
        records::Record,
    },
};

fn new(group: &str) -> Entry {
    let (id, text) = (ScriptId::new(group, "a.js"), "export const test = () => 0, up = test, down = test;");
    let script =
        Analyzer::new("".into()).restore(&id, Arc::new(Bundle::single("a.js".into(), text))).unwrap();
    Entry { id, local: Some(script), applied: None, unfinished: None }
}

fn applied(group: &str, difference: Difference) -> Entry {
    let entry = new(group);
    let applied = Applied {
        record: Record::new(&entry.id, 1, "run"),
        script: entry.local.clone(),
        difference: Some(difference),
    };
    Entry { applied: Some(applied), ..entry }
}

fn attempt(direction: Direction, outcome: Outcome) -> Attempt {
    Attempt { outcome, open: true, ..Attempt::new(&ScriptId::new("g", "a.js"), direction, "", &Actor::new()) }
}

fn troubled(entry: Entry, direction: Direction, trouble: Trouble) -> Entry {
    let attempt = Attempt { then_up: true, ..attempt(direction, Outcome::Started) };
    Entry {
        unfinished: Some(Unfinished {
            trouble,
            attempt,
            script: entry.local.clone(),
            difference: Some(Difference::None),
        }),
        ..entry
    }
}

/// What `sync` does by itself, with `--degraded`, with `--all` and with `--retry`.
fn tasks(entry: &Entry) -> [String; 4] {
    [0, 1, 2, 3].map(|flag| {
        let options =
            SyncOptions { degraded: flag == 1, all: flag == 2, retry: flag == 3, ..SyncOptions::default() };
        let name = |step: &Step| match &step.task {
            Task::Apply(_, when) => format!("{when:?}"),
            _ => format!("{:?}", step.outline().action),
        };
        match sync::plan(std::slice::from_ref(entry), &options, Scope::Everything, false) {
            Ok(plan) => plan.steps.iter().map(name).collect::<Vec<_>>().join(" "),
            Err(error) if error.kind() == ErrorKind::NeedsRepair => "repair".into(),
            Err(error) => panic!("{error}"),
        }
    })
}

#[test]
fn each_status_has_its_steps() {
    use {Direction::*, Trouble::*};
    let mut legacy = applied("g", Difference::Up);
    legacy.applied.as_mut().unwrap().record.format = None;
    let idempotent = |mut entry: Entry| {
        entry.local.as_mut().unwrap().idempotent = true;
        entry
    };
    for (entry, expected) in [
        (new("g"), ["Needed", "Needed", "Always", "Needed"]),
        (applied("g", Difference::None), ["", "Degraded", "Always", ""]),
        (applied("g", Difference::Beside), ["Refresh", "Refresh Degraded", "Refresh Always", "Refresh"]),
        (applied("g", Difference::Up), ["Revert Always"; 4]),
        (Entry { local: None, ..applied("g", Difference::None) }, [""; 4]),
        (legacy, [""; 4]),
        (applied("init", Difference::Up), [""; 4]),
        (applied(".", Difference::Up), [""; 4]),
        (applied(".", Difference::None), [""; 4]),
        (applied("_repeatable", Difference::Up), ["Always"; 4]),
        (troubled(applied("g", Difference::Up), Up, Failed), ["Always"; 4]),
        (troubled(new("g"), Up, Interrupted), ["repair", "repair", "repair", "Always"]),
        (idempotent(troubled(new("g"), Up, Interrupted)), ["Always"; 4]),
        (
            idempotent(troubled(applied("g", Difference::Up), Down, Interrupted)),
            ["repair", "repair", "repair", "Revert Always"],
        ),
        (
            troubled(applied("g", Difference::Up), Down, Failed),
            ["repair", "repair", "repair", "Revert Always"],
        ),
        (troubled(new("g"), Down, OwesUp), ["Always"; 4]),
    ] {
        assert_eq!(tasks(&entry), expected, "{} {}", entry.id, entry.status());
    }
}

#[test]
fn the_record_decides_what_an_open_entry_means() {
    let up = attempt(Direction::Up, Outcome::Started);
    let older = Record::new(&up.id(), 1, "run");
    assert_eq!(conclusion(&up, None, None), Some(Trouble::Interrupted));
    assert_eq!(conclusion(&up, Some(&older), Some(&up.run)), Some(Trouble::Running));
    assert_eq!(conclusion(&up, Some(&Record { attempt: Some(up.key), ..older.clone() }), None), None);

    let down = Attempt { had_record: true, ..attempt(Direction::Down, Outcome::Started) };
    assert_eq!(conclusion(&down, Some(&older), None), Some(Trouble::Interrupted));
    assert_eq!(conclusion(&down, None, None), None);
    assert_eq!(conclusion(&Attempt { then_up: true, ..down.clone() }, None, None), Some(Trouble::OwesUp));
    assert_eq!(conclusion(&Attempt { had_record: false, ..down }, None, None), Some(Trouble::Interrupted));
}
