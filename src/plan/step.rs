//! A plan, and its typed steps.

use super::{
    Reason,
    undo::{LeftBehind, UndoStep},
};
use crate::{
    definitions::{
        comparison::{DefinitionChange, Limits, Part},
        selection::Lapse,
    },
    error::Error,
    event::{self, Action, Subject},
    model::{Kind, ScriptId, footprint::Footprint},
    script::Script,
};

/// The steps that a command is going to take, with its warnings.
#[derive(Default)]
pub struct Plan {
    pub steps: Vec<PlanStep>,
    pub warnings: Vec<String>,
    /// With `--steps`, degraded patches count too. The engine then finds up to this many, and calls the
    /// planner again.
    pub count_first: Option<usize>,
    /// The plan gives up what the database had ahead of the checkout, so the checkout counts as current.
    pub accepts_checkout: bool,
    /// The work that an undo will not take back. It is empty for other commands.
    pub left_behind: LeftBehind,
    /// The steps that `--before-deploy` leaves for the sync after the deploy.
    pub waiting: Vec<event::Step>,
    /// The constraints that an earlier run has left loosened.
    pub lapses: Vec<Lapse>,
    /// The background patches that were queued before, and stay so.
    pub queued: Vec<event::Step>,
}

/// One item of a plan.
pub enum PlanStep {
    /// A hook that runs just before the first later step that touches data.
    BeforeWork(Script),
    /// A hook that runs if an earlier step has touched data.
    AfterWork(Script),
    Script(ScriptStep),
    /// Scripts make collections and indexes too. If anything has run by now, the server is compared with
    /// the files again, and what that finds takes the place of `expected`.
    Recheck {
        part: Part,
        limits: Limits,
        expected: Vec<DefinitionChange>,
    },
    /// Makes way for the next script, with a change that the files do not ask for as such. A later `Recheck` ends the lapses.
    Loosen {
        change: DefinitionChange,
        lapses: Vec<Lapse>,
    },
    Undo(UndoStep),
}

/// A step that runs one script or changes its record.
#[derive(Clone)]
pub struct ScriptStep {
    pub id: ScriptId,
    pub task: Task,
    pub reason: Reason,
    /// What happens if a hazard is confirmed at the step's turn. With `None`, the patch runs without that
    /// check.
    pub guard: Option<Guard>,
    pub extent: Extent,
    /// What stops the whole run at this step's turn, if the data confirms it.
    pub stop_checks: Vec<StopCheck>,
    pub precheck: Option<Box<Precheck>>,
    pub queueing: Queueing,
}

/// What a step that applies a background patch for the first time has to do with the queue.
#[derive(Debug, Clone, PartialEq)]
pub enum Queueing {
    /// The step is an ordinary one.
    None,
    /// The step puts the patch into the queue instead of running it.
    Enqueue,
    /// The step runs the patch to its end, and whoever comes next goes on if it stops. The text says why a deploy waits for that.
    Finish(Option<String>),
}

/// A reason why the first run of a new or an edited `up()` may lose data. No later patch can go on without that run.
#[derive(Debug, Clone, PartialEq)]
pub enum StopCheck {
    /// It would take what a skipped patch still needs.
    Stranding,
    /// It computes from a field that an earlier patch has taken from all documents.
    TakenInput,
    /// It takes a field away after the deploy, and the repair of this patch, which reads the field, is held.
    HeldRepair(ScriptId),
}

/// Which documents a patch that runs again is meant to change.
#[derive(Clone, Copy, PartialEq)]
pub enum Extent {
    /// Only the documents that the patch's `test()` counts.
    Counted,
    /// Any document, as with `--all`.
    All,
}

/// What a trial on copies must show before the plan's first step. `refusal` is the error if it does not.
#[derive(Clone)]
pub enum Precheck {
    /// The stored `up()` must bring back all that the stored `down()` removes, after what the `later` patches
    /// did. It also must not add values that the `pending` patches would copy over those of documents already
    /// in their shape, and `down()` must spare the documents that `test()` still counts.
    CanBeRedone { later: Vec<Footprint>, pending: Vec<Script>, refusal: Error },
    /// `up()` leaves alone what its failed run has done. `failed` is that run's code, if the file was edited since.
    CanBeRetried { failed: Option<Box<Script>>, refusal: Error },
}

/// What a step does when a hazard keeps its `up()` from running.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Guard {
    Skip,
    /// Stores the patch's code, and runs nothing.
    Record,
    Refuse,
}

/// What a `ScriptStep` does with its script or its record.
#[derive(Clone)]
pub enum Task {
    Apply(Script, When),
    /// `then_up` marks the first half of a Changed patch.
    Revert {
        script: Script,
        then_up: bool,
    },
    Record(Script),
    Refresh(Script),
    Move {
        script: Script,
        from: ScriptId,
    },
    Forget,
}

/// The condition under which a `Task::Apply` runs `up()`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum When {
    Always,
    /// If `test()` is above 0; otherwise the patch is only recorded.
    Needed,
    /// If `test()` is above 0; otherwise nothing happens.
    Degraded,
}

impl Plan {
    pub fn scripts(&self) -> impl Iterator<Item = &ScriptStep> {
        self.steps.iter().filter_map(PlanStep::as_script)
    }

    /// The steps as they are shown in text and JSON output. `of_script` may leave a script's step out, or add
    /// details to it.
    pub fn outline(&self, mut of_script: impl FnMut(&ScriptStep) -> Option<event::Step>) -> Vec<event::Step> {
        let mut each = vec![];
        for step in &self.steps {
            match step {
                PlanStep::BeforeWork(hook) | PlanStep::AfterWork(hook) => {
                    each.push((true, hook_outline(hook)))
                }
                PlanStep::Script(step) => each.extend(of_script(step).map(|step| (false, step))),
                PlanStep::Undo(step) => each.extend(step.outline().map(|step| (false, step))),
                PlanStep::Recheck { .. } | PlanStep::Loosen { .. } => each.extend(
                    step.definition_changes()
                        .iter()
                        .flat_map(DefinitionChange::outline)
                        .map(|step| (false, step)),
                ),
            }
        }
        let works = each.iter().any(|(is_hook, step)| !is_hook && step.touches_data());
        each.into_iter().filter(|(is_hook, _)| works || !is_hook).map(|(_, step)| step).collect()
    }
}

pub fn hook_outline(hook: &Script) -> event::Step {
    event::Step::new(Subject::Script, &hook.id.group, &hook.id.name, Action::Apply, "hook")
}

impl PlanStep {
    /// The changes to indexes and schemas that the step is expected to make.
    pub fn definition_changes(&self) -> &[DefinitionChange] {
        match self {
            Self::Recheck { expected, .. } => expected,
            Self::Loosen { change, .. } => std::slice::from_ref(change),
            _ => &[],
        }
    }

    pub fn as_script(&self) -> Option<&ScriptStep> {
        if let Self::Script(step) = self { Some(step) } else { None }
    }
}

impl ScriptStep {
    pub fn new(id: &ScriptId, task: Task, reason: impl Into<Reason>) -> Self {
        Self {
            id: id.clone(),
            task,
            reason: reason.into(),
            guard: None,
            extent: Extent::Counted,
            stop_checks: vec![],
            precheck: None,
            queueing: Queueing::None,
        }
    }

    /// The step with which `sync --degraded` repairs an applied patch.
    pub fn repair_of(script: &Script) -> Self {
        let step = Self::new(&script.id, Task::Apply(script.clone(), When::Degraded), "degraded");
        Self { guard: Some(Guard::Skip), ..step }
    }

    /// The step that replaces this one if its `up()` must not run, and the patch must not stay pending
    /// either.
    pub fn only_recorded(&self) -> Self {
        let task = match &self.task {
            Task::Apply(script, _) if self.reason == Reason::New => Task::Record(script.clone()),
            Task::Apply(script, _) => Task::Refresh(script.clone()),
            other => other.clone(),
        };
        Self::new(&self.id, task, format!("{}; up() must not run", self.reason))
    }

    /// Whether the step cannot be decided without the count of its `test()`.
    pub fn needs_count(&self) -> bool {
        match self.task {
            Task::Apply(_, When::Degraded) => true,
            Task::Apply(_, When::Needed) => self.guard.is_some() || !self.stop_checks.is_empty(),
            _ => false,
        }
    }

    /// The patch, if only its `test()` can tell whether the step does anything.
    pub fn repair(&self) -> Option<&Script> {
        if let Task::Apply(script, When::Degraded) = &self.task { Some(script) } else { None }
    }

    /// The patch, if the step will apply it and begins with its `test()`.
    pub fn patch_to_apply(&self) -> Option<&Script> {
        match &self.task {
            Task::Apply(script, When::Always | When::Needed)
                if self.id.kind() == Kind::Patch
                    && self.queueing == Queueing::None
                    && self.guard.is_none()
                    && self.stop_checks.is_empty() =>
            {
                Some(script)
            }
            _ => None,
        }
    }

    pub fn runs_a_script(&self) -> bool {
        matches!(self.task, Task::Apply(..) | Task::Revert { .. })
    }

    pub fn outline(&self) -> event::Step {
        let action = match self.task {
            Task::Apply(..) if self.queueing == Queueing::Enqueue => Action::Queue,
            Task::Apply(..) => Action::Apply,
            Task::Revert { .. } => Action::Revert,
            Task::Record(_) => Action::Record,
            Task::Refresh(_) => Action::Refresh,
            Task::Move { .. } => Action::Move,
            Task::Forget => Action::Forget,
        };
        let effect = match &self.task {
            Task::Revert { script, .. } => Some(match script.footprints.down.describe_writes() {
                writes if writes.is_empty() => "miri sees no write in down()".into(),
                writes => format!("down() writes {writes}"),
            }),
            _ => None,
        };
        let reason = match &self.queueing {
            Queueing::Finish(Some(why)) => format!("{}; {why}", self.reason),
            _ => self.reason.to_string(),
        };
        event::Step {
            effect,
            tried_first: self.precheck.is_some(),
            repair: self.repair().is_some(),
            ..event::Step::new(Subject::Script, &self.id.group, &self.id.name, action, &reason)
        }
    }
}
