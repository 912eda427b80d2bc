//! Puts the queue into a plan. Each queued patch first gets a step that finishes it, and loses that step again
//! unless a later one needs it.

use super::needs::{constrains, must_follow, whole_footprint};
use crate::{
    definitions::comparison::DefinitionChange,
    error::{Error, Result},
    event::{Action, Step, Subject},
    model::{Kind, ScriptId, Status, footprint::Footprint},
    plan::{
        Guard, Plan, PlanInput, PlanStep, Queueing, Reason, ScriptEntry, ScriptStep, Task, When,
        undo::UndoStep,
    },
    script::Script,
};

/// Which background patches a command runs to their end.
#[derive(Clone, Copy, PartialEq)]
pub enum Finishing {
    /// Those that a later step needs.
    Needed,
    All,
}

/// The queued patches, in the order in which they run.
pub fn in_queue(entries: &[ScriptEntry]) -> Vec<&ScriptEntry> {
    let mut queued: Vec<&ScriptEntry> = entries.iter().filter(|entry| entry.is_queued()).collect();
    queued.sort_by_key(|entry| entry.queue_place().map(|place| place.order));
    queued
}

/// The step that runs a queued patch, with the code that was queued.
pub fn finishing(entry: &ScriptEntry) -> Result<ScriptStep> {
    let script = entry.unfinished.as_ref().and_then(|last| last.script.clone()).ok_or_else(|| {
        Error::input(format!("{} is queued, and its stored code cannot be read", entry.id))
            .with_hint("a newer miri may have queued it; upgrade miri")
    })?;
    // The first part of `up()` may have satisfied `test()`.
    let has_begun = entry.queue_place().is_some_and(|place| place.has_begun);
    let task = Task::Apply(script, if has_begun { When::Always } else { When::Needed });
    Ok(ScriptStep { queueing: Queueing::Finish(None), ..ScriptStep::new(&entry.id, task, Reason::Queued) })
}

/// The plan of `miri background run`.
pub fn run_all(input: &PlanInput) -> Result<Plan> {
    let steps = in_queue(&input.entries).into_iter().map(|entry| finishing(entry).map(PlanStep::Script));
    Ok(Plan { steps: steps.collect::<Result<_>>()?, ..Plan::default() })
}

/// Puts a step for each queued patch before `steps`, unless one of those is about that patch. `arrange` must follow.
pub fn with_queue(input: &PlanInput, steps: Vec<PlanStep>) -> Result<Vec<PlanStep>> {
    let is_planned = |id: &ScriptId| steps.iter().filter_map(PlanStep::as_script).any(|step| step.id == *id);
    let mut all = vec![];
    for entry in in_queue(&input.entries).into_iter().filter(|entry| !is_planned(&entry.id)) {
        all.push(PlanStep::Script(ScriptStep { queueing: Queueing::Enqueue, ..finishing(entry)? }));
    }
    all.extend(steps);
    Ok(all)
}

/// Work that happens in this command, and may need a background patch before it.
enum Work {
    Script { id: ScriptId, footprint: Footprint, depends_on: Vec<String> },
    Definition(DefinitionChange),
}

impl Work {
    fn of_script(step: &ScriptStep, database: &str) -> Option<Self> {
        let (script, footprint) = match &step.task {
            // A repair is held instead, or every `sync --degraded` would finish the queue.
            Task::Apply(..)
                if step.repair().is_some()
                    || (step.guard == Some(Guard::Skip) && step.reason != Reason::New) =>
            {
                return None;
            }
            Task::Apply(script, _) => (script, whole_footprint(script, database)),
            Task::Revert { script, .. } => (script, script.footprints.down.seen_from(database)),
            _ => return None,
        };
        Some(Self::Script { id: step.id.clone(), footprint, depends_on: script.depends_on.clone() })
    }

    /// Names this work if it needs the patch.
    fn needing(&self, patch: &Script, of_patch: &Footprint) -> Option<String> {
        match self {
            Self::Script { id, footprint, depends_on } => {
                let is_needed =
                    depends_on.iter().any(|name| patch.id.is_named(name)) || must_follow(of_patch, footprint);
                (is_needed && *id != patch.id).then(|| id.to_string())
            }
            Self::Definition(change) => {
                change.outline().first().filter(|_| constrains(change, of_patch)).map(Step::to_string)
            }
        }
    }
}

/// Decides which of the plan's background patches run now. Of the others, the new ones are queued, and those that
/// are in the queue already lose their steps.
pub fn arrange(input: &PlanInput, mut plan: Plan, finishing: Finishing) -> Result<Plan> {
    if plan.scripts().all(|step| step.queueing == Queueing::None) {
        return Ok(plan);
    }
    let work_of = |step: &ScriptStep| Work::of_script(step, &input.database);
    // Init scripts come first in a plan, but the queued patches are older than they are.
    let mut later: Vec<Work> =
        plan.scripts().filter(|step| step.id.kind() == Kind::Init).filter_map(work_of).collect();
    let mut kept = vec![];
    for mut planned in std::mem::take(&mut plan.steps).into_iter().rev() {
        later.extend(planned.definition_changes().iter().cloned().map(Work::Definition));
        if let PlanStep::Script(step) = &mut planned {
            if let (Task::Apply(script, _), Queueing::Enqueue) = (&step.task, &step.queueing) {
                let footprint = whole_footprint(script, &input.database);
                match later.iter().rev().find_map(|work| work.needing(script, &footprint)) {
                    _ if finishing == Finishing::All || input.finishes_background => {
                        step.queueing = Queueing::Finish(None)
                    }
                    Some(work) => {
                        step.queueing = Queueing::Finish(Some(format!("finished now, since {work} needs it")))
                    }
                    None => {}
                }
            }
            let entry = input.entries.iter().find(|entry| entry.id == step.id && entry.is_queued());
            if let Some(entry) =
                entry.filter(|_| step.queueing == Queueing::Enqueue && step.reason == Reason::Queued)
            {
                plan.queued.insert(0, outline(entry));
                plan.warnings.extend(failure_of(entry));
                continue;
            }
            // The checks of a patch that is only queued look at the documents too.
            let looks_now =
                step.queueing != Queueing::Enqueue || step.guard.is_some() || !step.stop_checks.is_empty();
            later.extend(work_of(step).filter(|_| looks_now));
        }
        kept.push(planned);
    }
    plan.steps = kept.into_iter().rev().collect();
    put_off_tests(input, &mut plan);
    refuse_while_paused(input, &plan).map(|()| plan)
}

/// A patch that is queued behind one that it needs has its `test()` taken by the runner, since today's count says nothing.
fn put_off_tests(input: &PlanInput, plan: &mut Plan) {
    let is_left = |entry: &&ScriptEntry| {
        plan.queued.iter().any(|left| (&left.group, &left.name) == (&entry.id.group, &entry.id.name))
    };
    let mut ahead: Vec<Script> = input
        .entries
        .iter()
        .filter(is_left)
        .filter_map(|entry| entry.unfinished.as_ref()?.script.clone())
        .collect();
    for planned in &mut plan.steps {
        let PlanStep::Script(step @ ScriptStep { queueing: Queueing::Enqueue, .. }) = planned else {
            continue;
        };
        let work = Work::of_script(step, &input.database);
        let is_needed = |earlier: &Script| {
            work.as_ref().is_some_and(|work| {
                work.needing(earlier, &whole_footprint(earlier, &input.database)).is_some()
            })
        };
        if let Task::Apply(script, when) = &mut step.task {
            if ahead.iter().any(is_needed) {
                *when = When::Always;
            }
            ahead.push(script.clone());
        }
    }
}

/// A deploy that waited for an operator would hold the lock all that time.
fn refuse_while_paused(input: &PlanInput, plan: &Plan) -> Result<()> {
    let finished = plan.scripts().find(|step| matches!(step.queueing, Queueing::Finish(_)));
    let Some(step) = finished.filter(|_| input.pace.is_paused) else { return Ok(()) };
    Err(Error::input(format!("this command has to finish {}, and background patches are paused", step.id))
        .with_detail(step.outline().reason)
        .with_hint("run `miri background resume` first, with --max-rate if it must go gently")
        .explained_by("Paused"))
}

/// A patch that stays in the queue, as a report shows it.
pub fn outline(entry: &ScriptEntry) -> Step {
    Step::new(Subject::Script, &entry.id.group, &entry.id.name, Action::Queue, &entry.status().to_string())
}

fn failure_of(entry: &ScriptEntry) -> Option<String> {
    (entry.status() == Status::Failed)
        .then(|| format!("{} has failed in the background; `miri repair` shows why", entry.id))
}

/// Whether the plan runs a background patch or changes one that is queued, so that no runner may be at work.
pub fn needs_queue(input: &PlanInput, plan: &Plan) -> bool {
    let queued = in_queue(&input.entries);
    let is_queued = |id: &ScriptId| queued.iter().any(|entry| entry.id == *id);
    plan.steps.iter().any(|step| match step {
        PlanStep::Script(step) => matches!(step.queueing, Queueing::Finish(_)) || is_queued(&step.id),
        PlanStep::Undo(UndoStep::Unqueue(_)) => true,
        PlanStep::Undo(UndoStep::Restore(step)) => is_queued(&step.id()),
        _ => false,
    })
}
