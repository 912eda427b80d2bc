//! The steps that each status gets, and their order in a sync.

use std::sync::Arc;

use mongodb::bson::doc;
use proptest::prelude::*;

use crate::plan::{
    sync::{SyncOptions, SyncScope},
    *,
};
use crate::{
    definitions::{
        comparison::{Comparison, Part},
        indexes, schema,
    },
    error::ErrorKind,
    model::{
        Kind, ScriptId, Status,
        stored::{Attempt, Direction, Outcome, Record},
    },
    script::{Analyzer, Bundle, Difference},
    state::current_actor,
};

fn new(group: &str) -> ScriptEntry {
    let (id, text) = (ScriptId::new(group, "a.js"), "export const test = () => 0, up = test, down = test;");
    let script =
        Analyzer::new("".into()).restore(&id, Arc::new(Bundle::single("a.js".into(), text))).unwrap();
    ScriptEntry::new(&id, Some(script))
}

fn applied(group: &str, difference: Difference) -> ScriptEntry {
    let entry = new(group);
    let applied = Applied {
        record: Record::new(&entry.id, 1, "run"),
        script: entry.local.clone(),
        difference: Some(difference),
        is_newly_changed: false,
    };
    ScriptEntry { applied: Some(applied), ..entry }
}

fn attempt(direction: Direction, outcome: Outcome) -> Attempt {
    Attempt {
        outcome,
        open: true,
        ..Attempt::new(&ScriptId::new("g", "a.js"), direction, "", &current_actor())
    }
}

fn troubled(entry: ScriptEntry, direction: Direction, trouble: Trouble) -> ScriptEntry {
    let attempt = Attempt { then_up: true, ..attempt(direction, Outcome::Started) };
    ScriptEntry {
        unfinished: Some(Unfinished {
            trouble,
            attempt,
            script: entry.local.clone(),
            difference: Some(Difference::None),
            backfills: vec![],
        }),
        ..entry
    }
}

/// What `sync` does by itself, with `--degraded`, with `--all` and with `--retry`.
fn tasks(entry: &ScriptEntry) -> [String; 4] {
    [0, 1, 2, 3].map(|flag| {
        let options =
            SyncOptions { degraded: flag == 1, all: flag == 2, retry: flag == 3, ..SyncOptions::default() };
        let name = |step: &ScriptStep| match &step.task {
            Task::Apply(_, when) => format!("{when:?}"),
            _ => format!("{:?}", step.outline().action),
        };
        match sync::plan(
            &PlanInput { entries: vec![entry.clone()], ..PlanInput::default() },
            &options,
            SyncScope::Everything,
        ) {
            Ok(plan) => plan.scripts().map(name).collect::<Vec<_>>().join(" "),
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
    let idempotent = |mut entry: ScriptEntry| {
        entry.local.as_mut().unwrap().idempotent = true;
        entry
    };
    for (entry, expected) in [
        (new("g"), ["Needed", "Needed", "Always", "Needed"]),
        (applied("g", Difference::None), ["", "Degraded", "Always", ""]),
        (applied("g", Difference::TestOrDown), ["Refresh", "Refresh Degraded", "Refresh Always", "Refresh"]),
        (applied("g", Difference::Up), ["Revert Always"; 4]),
        (ScriptEntry { local: None, ..applied("g", Difference::None) }, [""; 4]),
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

/// A script of each kind in each state, and catalog rows, as the bits and numbers say.
fn input(states: &[u8], catalog: u8) -> PlanInput {
    let groups = ["init", ".", "g1", "g2", "g3", "g4", "_repeatable"];
    let entry = |(group, state): (&str, &u8)| match state {
        0 => new(group),
        1 => applied(group, Difference::Up),
        2 => ScriptEntry { local: None, ..applied(group, Difference::Up) },
        3 if group == "g2" => troubled(new(group), Direction::Up, Trouble::Interrupted),
        _ => applied(group, Difference::None),
    };
    let schema = |name: &str, fix| schema::SchemaDiff {
        is_constrained: false,
        is_untouched: false,
        validator_follows: false,
        live: doc! {},
        loosens_for: None,
        name: name.into(),
        is_view: name == "view",
        declared: doc! { "validator": {} },
        differences: vec![],
        stake: Default::default(),
        fix,
    };
    let mut schemas =
        vec![schema("new", schema::SchemaFix::Create), schema("view", schema::SchemaFix::Create)];
    schemas.retain(|row| catalog & (1 << u8::from(row.is_view)) > 0);
    let (collection, name, definition, reason, stake) = Default::default();
    let fix = if catalog & 4 > 0 { indexes::IndexFix::Drop } else { indexes::IndexFix::None };
    let indexes = vec![indexes::IndexDiff {
        collection,
        name,
        definition,
        reason,
        status: Status::Removed,
        existing: None,
        stake,
        fix,
        may_be_shard_key: false,
    }];
    PlanInput {
        entries: groups.into_iter().zip(states).map(entry).collect(),
        hooks: ["_hooks/before", "_hooks/after"].into_iter().filter_map(|group| new(group).local).collect(),
        catalog: Comparison { indexes, schemas, search: vec![] },
        ..PlanInput::default()
    }
}

fn stage(step: &PlanStep) -> u8 {
    match step {
        PlanStep::BeforeWork(_) => 0,
        PlanStep::Recheck { part: Part::Collections { .. }, .. } => 2,
        PlanStep::Recheck { part: Part::Indexes, .. } => 3,
        PlanStep::Script(step) if step.reason == "removed".into() => 4,
        PlanStep::Script(step) => [0, 1, 5, 6, 7][step.id.kind() as usize],
        PlanStep::Recheck { part: Part::Schemas, .. } => 8,
        PlanStep::Recheck { part: Part::SearchIndexes, .. } => 9,
        PlanStep::AfterWork(_) => 10,
        PlanStep::Loosen { .. } | PlanStep::Undo(_) => unreachable!("these scripts write nothing"),
    }
}

proptest! {
    #![proptest_config(crate::seeded(500))]

    #[test]
    fn a_sync_keeps_its_order_and_obeys_each_flag(
        states in prop::collection::vec(0..5u8, 7),
        catalog in 0..8u8,
        [degraded, all, prune, retry, verify, dry_run] in any::<[bool; 6]>(),
        to in prop::option::of(1..5u8),
        steps in prop::option::of(1..4usize),
        scope in prop::sample::select(vec![SyncScope::Everything, SyncScope::Everything, SyncScope::Init, SyncScope::Patches, SyncScope::Indexes, SyncScope::Schemas]),
    ) {
        let mut input = input(&states, catalog);
        let options = SyncOptions { degraded, all, prune, retry, verify, dry_run, steps, to: to.map(|to| format!("g{to}")), ..SyncOptions::default() };
        let mut plan = match sync::plan(&input, &options, scope) {
            Ok(plan) => plan,
            Err(error) => {
                prop_assert!(error.kind() == ErrorKind::NeedsRepair && states[3] == 3);
                return Ok(());
            }
        };
        prop_assert!(retry || states[3] != 3 || matches!(scope, SyncScope::Indexes | SyncScope::Schemas));
        prop_assert_eq!(plan.count_first, steps.filter(|_| degraded));
        if plan.count_first.is_some() {
            input.degraded = Some(plan.scripts().map(|step| step.id.clone()).collect());
            let Ok(again) = sync::plan(&input, &options, scope) else { return Ok(()) };
            plan = again;
        }
        let stages: Vec<u8> = plan.steps.iter().map(stage).collect();
        let allowed: &[u8] = match scope {
            SyncScope::Init => &[1],
            SyncScope::Patches => &[4, 5, 6],
            SyncScope::Indexes => &[2, 3, 9],
            SyncScope::Schemas => &[8],
            _ => &[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10],
        };
        prop_assert!(stages.is_sorted() && stages.iter().all(|stage| allowed.contains(stage)), "{stages:?}");
        prop_assert!(prune || !stages.contains(&4));
        prop_assert!(degraded || plan.scripts().all(|step| step.repair().is_none()));

        let applies = |step: &&ScriptStep| step.id.kind().is_versioned() && matches!(step.task, Task::Apply(..));
        let applied: Vec<&ScriptId> = plan.scripts().filter(applies).map(|step| &step.id).collect();
        prop_assert!(applied.is_sorted() && applied.len() <= steps.unwrap_or(usize::MAX));
        prop_assert!(options.to.iter().all(|to| applied.iter().all(|id| id.group <= *to)));
        let outline = plan.outline(|step| Some(step.outline()));
        let works = outline.iter().any(|step| step.reason != "hook" && step.touches_data());
        prop_assert_eq!(outline.iter().any(|step| step.reason == "hook"), works && scope == SyncScope::Everything);
        if scope == SyncScope::Everything {
            let patches = || input.entries.iter().filter(|entry| entry.id.kind() == Kind::Patch && entry.local.is_some());
            let is_left = patches().any(|entry| entry.status() == Status::New && !applied.contains(&&entry.id));
            prop_assert!(!is_left || !(stages.contains(&7) || stages.contains(&8)));
            prop_assert_eq!(outline.iter().filter(|step| step.group == "new").count(), usize::from(catalog & 1));
            if to.is_none() && steps.is_none() {
                prop_assert!(!is_left && stages.contains(&8));
                prop_assert!(!(all || degraded) || applied.iter().filter(|id| id.kind() == Kind::Patch).count() == patches().count());
            }
        }
    }
}
