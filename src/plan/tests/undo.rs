//! Which steps an undo takes, in which order, and what it says will stay.

use mongodb::bson::{DateTime, oid::ObjectId};

use crate::{
    model::{
        Collection,
        stored::{SavedState, StepEnding, StepKind, TouchedCollection, UndoRecord},
    },
    plan::{
        Plan, PlanInput, PlanStep,
        undo::{self, UndoInput, UndoOptions, UndoStep, timeline},
    },
};

const NOW: DateTime = DateTime::from_millis(1000);

/// A step that began `at` that millisecond and changed one document.
fn step(run: &str, name: &str, work: StepKind, at: i64) -> UndoRecord {
    let users = Some(Collection { name: "users".into(), ..Collection::default() });
    let place = TouchedCollection {
        name: "users".into(),
        before: users.clone(),
        after: users,
        documents: 1,
        ..<_>::default()
    };
    UndoRecord {
        key: ObjectId::new(),
        run: run.into(),
        group: "g".into(),
        name: name.into(),
        work,
        started_at: DateTime::from_millis(at),
        expires_at: DateTime::MAX,
        ending: StepEnding::Ok,
        is_undone: false,
        has_refusals: false,
        is_loosening: false,
        count: 1,
        bytes: 1,
        gaps: vec![],
        places: vec![place],
        state: SavedState::default(),
    }
}

fn plan(records: Vec<UndoRecord>, options: UndoOptions) -> Plan {
    let chosen = timeline::choose(&timeline::standing(&records, &[]), options.steps, NOW).unwrap();
    let undo = UndoInput { options, records, chosen, ..UndoInput::default() };
    undo::plan(&PlanInput { undo, ..PlanInput::default() }).unwrap()
}

fn words(plan: &Plan) -> Vec<String> {
    let each = plan.steps.iter().map(|step| match step {
        PlanStep::Undo(UndoStep::Loosen(step)) => format!("loosen {}", step.name),
        PlanStep::Undo(UndoStep::Restore(step)) => format!("restore {}", step.name),
        _ => "other".into(),
    });
    each.collect()
}

fn two_runs() -> Vec<UndoRecord> {
    vec![
        step("old", "a", StepKind::Up, 1),
        step("new", "b", StepKind::Up, 2),
        step("new", "c", StepKind::Up, 3),
        step("new", "validator", StepKind::Schema, 4),
    ]
}

#[test]
fn the_newest_run_is_undone_backwards_after_its_constraints_are_loosened() {
    let all = plan(two_runs(), UndoOptions::default());
    assert_eq!(words(&all), ["loosen validator", "restore validator", "restore c", "restore b"]);
    let one = plan(two_runs(), UndoOptions { steps: Some(1), ..UndoOptions::default() });
    assert_eq!(words(&one), ["loosen validator", "restore validator", "restore c"]);
}

#[test]
fn expired_images_stop_the_undo_and_name_what_can_still_be_taken_back() {
    let mut records = two_runs();
    records[1].expires_at = DateTime::from_millis(999);
    let refusal = timeline::choose(&timeline::standing(&records, &[]), None, NOW).unwrap_err();
    assert!(refusal.message().contains("expired") && refusal.hint().unwrap().contains("--steps 1"));
}

#[test]
fn a_step_of_which_nothing_was_kept_stays_with_all_before_it_unless_forced() {
    let mut records = two_runs();
    (records[2].places, records[2].gaps) = (vec![], vec!["a write to a time series".into()]);
    let careful = plan(records.clone(), UndoOptions::default());
    assert_eq!(words(&careful), ["loosen validator", "restore validator"]);
    assert_eq!((careful.left_behind.not_kept.len(), careful.left_behind.not_undone.len()), (1, 1));
    assert_eq!(words(&plan(records, UndoOptions { force: true, ..UndoOptions::default() })).len(), 4);
}

#[test]
fn an_earlier_attempt_is_named_only_if_it_may_have_written() {
    let left_after = |ending, documents| {
        let mut first = UndoRecord { ending, ..step("old", "a", StepKind::Up, 1) };
        first.places[0].documents = documents;
        plan(vec![first, step("new", "a", StepKind::Up, 2)], UndoOptions::default())
            .left_behind
            .not_undone
            .len()
    };
    assert_eq!(left_after(StepEnding::Failed, 1), 1);
    assert_eq!(left_after(StepEnding::Failed, 0), 0);
    // A killed step never counted its documents.
    assert_eq!(left_after(StepEnding::Unknown, 0), 1);
    assert_eq!(left_after(StepEnding::Ok, 1), 0);
}
