//! What `decide` makes of each kind of step and each kind of evidence.

use super::project::*;
use crate::plan::{
    Decision, Evidence, Guard, Rule, ScriptStep, Task, Verdict, When, decide, history::Backlog,
};

fn step(when: When, guard: Option<Guard>) -> ScriptStep {
    let input = Project::default().pending("a", &filling("plan", "'free'")).input();
    let task = Task::Apply(input.entries[0].local.clone().unwrap(), when);
    ScriptStep { guard, ..ScriptStep::new(&id("a"), task, "test") }
}

fn name(decision: &Decision) -> &'static str {
    match decision {
        Decision::Run => "run",
        Decision::NothingToDo => "nothing",
        Decision::Skip(_) => "skip",
        Decision::RecordOnly(_) => "record",
        Decision::Refuse(_) => "refuse",
    }
}

fn held() -> Option<Verdict> {
    Some(Verdict::held(Rule::Overwrites, "why".into()))
}

#[test]
fn a_count_of_zero_ends_a_repair_and_lets_a_new_patch_be_recorded() {
    let none_left = || Evidence { remaining: Some(0), hazard: held(), ..Evidence::default() };
    assert_eq!(name(&decide(&step(When::Degraded, Some(Guard::Skip)), &none_left())), "nothing");
    assert_eq!(name(&decide(&step(When::Needed, Some(Guard::Refuse)), &none_left())), "run");
    let may_get_work = Evidence { may_get_work: true, ..none_left() };
    assert_eq!(name(&decide(&step(When::Degraded, Some(Guard::Skip)), &may_get_work)), "skip");
}

#[test]
fn the_guard_says_what_a_hazard_does() {
    let guards = [None, Some(Guard::Skip), Some(Guard::Record), Some(Guard::Refuse)];
    let decided = |hazard: Option<Verdict>| {
        let evidence = Evidence { remaining: Some(2), hazard, ..Evidence::default() };
        guards.map(|guard| name(&decide(&step(When::Degraded, guard), &evidence)))
    };
    assert_eq!(decided(None), ["run"; 4]);
    assert_eq!(decided(held()), ["run", "skip", "record", "refuse"]);
    let stopping = held().map(|verdict| Verdict { stops_the_run: true, ..verdict });
    assert_eq!(decided(stopping), ["run", "refuse", "refuse", "refuse"]);
}

#[test]
fn an_objection_stops_the_run_unless_the_patch_has_nothing_to_do() {
    let objecting = |remaining| Evidence { remaining, objection: held(), ..Evidence::default() };
    assert_eq!(name(&decide(&step(When::Needed, None), &objecting(Some(1)))), "refuse");
    assert_eq!(name(&decide(&step(When::Needed, None), &objecting(Some(0)))), "run");
}

#[test]
fn a_patch_that_does_not_run_leaves_a_backlog_and_is_held_unless_an_applied_one_supersedes_it() {
    let noted = |decision: Decision| {
        let project = Project::default().applied("a", &filling("a", "1")).applied("b", &filling("b", "1"));
        let mut history = project.pending("c", &filling("c", "1")).input().history;
        decision.note_in(&mut history, &id("a"));
        (history.members[0].backlog, history.members[0].held_because.is_some())
    };
    let superseded =
        |by| Decision::Skip(Verdict::superseded(Rule::DoesNotSettle, Some(&id(by)), "why".into()));
    assert_eq!(noted(Decision::RecordOnly(held().unwrap())), (Backlog::Skipped, true));
    assert_eq!(
        [noted(superseded("b")), noted(superseded("c"))],
        [(Backlog::Skipped, false), (Backlog::Skipped, true)]
    );
    assert_eq!([noted(Decision::Run), noted(Decision::NothingToDo)], [(Backlog::Settled, false); 2]);
}
