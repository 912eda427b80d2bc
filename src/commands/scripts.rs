//! The commands whose steps are all on scripts: `rollback`, `baseline`, `repair`, and most of `patch` and `init`.

use crate::{
    engine::{Command, Invocation, Job, ReadOptions, TakesBack, execute},
    error::Result,
    event::{Report, Step},
    model::Kind,
    plan::{
        Plan, PlanInput, ScriptEntry,
        background::{self, Finishing},
        rollback::{self, Rollback},
        select,
        settle::{self, Settlement},
        single::{self, Flags},
        sync,
    },
};

/// A command that runs scripts or changes their records, and leaves indexes and schemas alone.
#[derive(Clone)]
pub struct ScriptsCommand {
    pub action: ScriptsAction,
    pub dry_run: bool,
    /// Fail if `test()` is above 0 after `up()`.
    pub verify: bool,
}

/// What a `ScriptsCommand` does, with its arguments.
#[derive(Clone)]
pub enum ScriptsAction {
    Rollback(Rollback),
    Baseline {
        to: Option<String>,
    },
    Apply(TypedName, Flags),
    /// Applies every init script of this environment.
    ApplyInit(Flags),
    /// Stores the code of Changed patches: all, those of a group, or one.
    Accept {
        group: Option<String>,
        patch: Option<String>,
    },
    Remove {
        script: TypedName,
        no_exec: bool,
    },
    /// Deletes the records of Removed scripts. Each name is a group or `group/patch`, and none means all.
    Forget(Vec<String>),
    /// Settles an unfinished step for `miri repair`. The script needs a name only if several are unsettled.
    Settle(Option<TypedName>, Settlement),
}

/// A script as a user has named it, with or without its extension.
#[derive(Clone)]
pub struct TypedName {
    pub group: String,
    pub name: String,
}

impl ScriptsCommand {
    pub fn new(action: ScriptsAction, dry_run: bool) -> Self {
        Self { action, dry_run, verify: false }
    }
}

impl Command for ScriptsCommand {
    type Report = Report;

    async fn run(&self, invocation: &Invocation) -> Result<Report> {
        let job = Job {
            reads: ReadOptions::WHOLE_HISTORY,
            dry_run: self.dry_run,
            verify: self.verify,
            ..Job::default()
        };
        execute(invocation, &invocation.sources()?, job, &mut (), |input| self.action.plan(input)).await
    }

    fn as_dry_run(&self) -> Option<Self> {
        (!self.dry_run).then(|| Self { dry_run: true, ..self.clone() })
    }

    fn planned_steps(report: Report) -> Vec<Step> {
        report.steps
    }

    fn takes_back(&self) -> Option<TakesBack> {
        matches!(self.action, ScriptsAction::Rollback(Rollback::LastRun)).then_some(TakesBack::AppliedPatches)
    }
}

impl ScriptsAction {
    fn plan(&self, input: &PlanInput) -> Result<Plan> {
        let plan = self.own_steps(input)?;
        let steps = background::with_queue(input, plan.steps)?;
        background::arrange(input, Plan { steps, ..plan }, Finishing::Needed)
    }

    fn own_steps(&self, input: &PlanInput) -> Result<Plan> {
        let entries = &input.entries;
        let find = |script: &TypedName| select::named(entries, &script.group, &script.name);
        match self {
            Self::Rollback(extent) => rollback::plan(input, extent),
            Self::Baseline { to } => sync::baseline(input, to.as_deref()),
            Self::Apply(script, flags) => single::apply(input, &[find(script)?], *flags),
            Self::ApplyInit(flags) => {
                let runs_here = |entry: &&ScriptEntry| {
                    entry.id.kind() == Kind::Init && entry.local.is_some() && !entry.is_skipped
                };
                single::apply(input, &Vec::from_iter(entries.iter().filter(runs_here)), *flags)
            }
            Self::Accept { group, patch } => {
                let chosen = match (group, patch) {
                    (Some(group), Some(patch)) => vec![select::named(entries, group, patch)?],
                    (Some(group), None) => select::members(entries, group)?,
                    _ => entries.iter().filter(|entry| entry.id.kind().is_versioned()).collect(),
                };
                single::accept(input, &chosen)
            }
            Self::Remove { script, no_exec } => single::remove(input, find(script)?, *no_exec),
            Self::Forget(names) => single::forget(input, names),
            Self::Settle(script, settlement) => {
                settle::plan(input, script.as_ref().map(find).transpose()?, *settlement)
            }
        }
    }
}
