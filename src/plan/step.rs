//! A plan, and its typed steps.

use super::{
    Reason,
    undo::{LeftBehind, UndoStep},
};
use crate::{
    definitions::comparison::{DefinitionChange, Limits, Part},
    error::Error,
    event::{self, Action, Subject},
    model::{Kind, ScriptId, footprint::Footprint},
    script::Script,
};

#[derive(Default)]
pub struct Plan {
    pub steps: Vec<PlanStep>,
    pub warnings: Vec<String>,
    /// `--steps` counts degraded patches too: find this many, and plan again.
    pub count_first: Option<usize>,
    /// The checkout has given up what the database had ahead of it.
    pub accepts_checkout: bool,
    /// For an undo: what it will not take back.
    pub left_behind: LeftBehind,
}

pub enum PlanStep {
    /// Waits for the first later step that touches data, and runs just before it.
    BeforeWork(Script),
    /// Runs if an earlier step has touched data.
    AfterWork(Script),
    Script(ScriptStep),
    /// Scripts make collections and indexes too. If anything has run by now, the server is compared with
    /// the files again, and what that finds takes the place of `expected`.
    Recheck {
        part: Part,
        limits: Limits,
        expected: Vec<DefinitionChange>,
    },
    Undo(UndoStep),
}

#[derive(Clone)]
pub struct ScriptStep {
    pub id: ScriptId,
    pub task: Task,
    pub reason: Reason,
    /// What happens if, at its turn, the patch proves Superseded. `None` runs it all the same.
    pub guard: Option<Guard>,
    pub extent: Extent,
    /// It is the first run of a new or an edited `up()`, and stops the run at its turn if it would strand documents.
    pub spares_stranded: bool,
    pub precheck: Option<Box<Precheck>>,
}

/// Which documents a patch that runs again is meant to change.
#[derive(Clone, Copy, PartialEq)]
pub enum Extent {
    /// Those that its `test()` counts.
    Counted,
    /// Any, as with `--all`.
    All,
}

/// What a trial on copies must show before the plan's first step. `refusal` is the error if it does not.
#[derive(Clone)]
pub enum Precheck {
    /// The stored `up()` brings back all that the stored `down()` takes, after what the `later` patches did.
    /// Nor does it give the `pending` ones anything to carry over the values of documents that are ahead of them.
    CanBeRedone { later: Vec<Footprint>, pending: Vec<Script>, refusal: Error },
    /// `up()` leaves alone what its failed run has done. `failed` is that run's code, if the file was edited since.
    CanBeRetried { failed: Option<Box<Script>>, refusal: Error },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Guard {
    Skip,
    /// Stores its code, and runs nothing.
    Record,
    Refuse,
}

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

    /// The steps as people and JSON get them. `of_script` may leave one out, or add what it knows.
    pub fn outline(&self, mut of_script: impl FnMut(&ScriptStep) -> Option<event::Step>) -> Vec<event::Step> {
        let mut each = vec![];
        for step in &self.steps {
            match step {
                PlanStep::BeforeWork(hook) | PlanStep::AfterWork(hook) => {
                    each.push((true, hook_outline(hook)))
                }
                PlanStep::Script(step) => each.extend(of_script(step).map(|step| (false, step))),
                PlanStep::Undo(step) => each.extend(step.outline().map(|step| (false, step))),
                PlanStep::Recheck { expected, .. } => {
                    each.extend(expected.iter().flat_map(DefinitionChange::outline).map(|step| (false, step)))
                }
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
            spares_stranded: false,
            precheck: None,
        }
    }

    /// The step with which `sync --degraded` repairs an applied patch.
    pub fn repair_of(script: &Script) -> Self {
        let step = Self::new(&script.id, Task::Apply(script.clone(), When::Degraded), "degraded");
        Self { guard: Some(Guard::Skip), ..step }
    }

    /// What becomes of this step if its `up()` must not run, and it must not stay pending either.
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
            Task::Apply(_, When::Needed) => self.guard.is_some() || self.spares_stranded,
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
                if self.id.kind() == Kind::Patch && self.guard.is_none() && !self.spares_stranded =>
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
        event::Step {
            effect,
            tried_first: self.precheck.is_some(),
            ..event::Step::new(
                Subject::Script,
                &self.id.group,
                &self.id.name,
                action,
                &self.reason.to_string(),
            )
        }
    }
}
