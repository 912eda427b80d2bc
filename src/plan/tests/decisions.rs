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
fn only_a_step_that_spares_stranded_documents_is_refused_for_them() {
    let evidence = Evidence { stranding: held(), ..Evidence::default() };
    let sparing = ScriptStep { spares_stranded: true, ..step(When::Needed, None) };
    assert_eq!(name(&decide(&step(When::Needed, None), &evidence)), "run");
    assert_eq!(name(&decide(&sparing, &evidence)), "refuse");
}

#[test]
fn a_patch_that_does_not_run_leaves_a_backlog() {
    assert_eq!(Decision::Skip(held().unwrap()).backlog(), Backlog::Skipped);
    assert_eq!(Decision::RecordOnly(held().unwrap()).backlog(), Backlog::Skipped);
    assert_eq!(
        (Decision::Run.backlog(), Decision::NothingToDo.backlog()),
        (Backlog::Settled, Backlog::Settled)
    );
}
