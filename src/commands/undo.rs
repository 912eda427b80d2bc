//! `miri undo`.

use serde::Serialize;

use crate::{
    context::Context,
    engine::{Command, Invocation, Job, Observer, ReadOptions, Sources, TakesBack, execute},
    error::Result,
    event::{Report, Step},
    images::{Conflict, Tally},
    model::{stored::UndoRecord, values::inline},
    plan::{
        Plan,
        undo::{self, LeftBehind, UndoCommand, UndoOptions, timeline},
    },
    text::count,
};

const EXAMPLES: usize = 5;
const EXAMPLE_WIDTH: usize = 80;

/// What an undo has taken back, and what it had to leave.
#[derive(Debug, Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
#[cfg_attr(test, derive(ts_rs::TS))]
#[non_exhaustive]
pub struct UndoReport {
    /// The steps that were undone, or in a dry run would be.
    #[serde(flatten)]
    pub report: Report,
    /// How many documents got values back.
    pub restored: u64,
    /// How many changes may be a killed step's or the application's. They wait for `force`.
    pub unverified: u64,
    /// How many things stay as they are, because they have changed since the step.
    pub conflict_count: u64,
    /// The conflicts themselves. Only a few are listed for each step, unless `lists_all_conflicts` is set.
    pub conflicts: Vec<Conflict>,
    /// The writes of which no image could be kept.
    pub not_kept: Vec<String>,
    /// Work that belongs with what was undone, and stays. Each entry says how to go on.
    pub left: Vec<String>,
    /// `force` would try some of the conflicts again.
    #[serde(skip)]
    pub can_retry: bool,
}

impl UndoReport {
    /// False if anything of the steps stays behind. `miri undo` then exits 3.
    pub fn is_exact(&self) -> bool {
        self.conflict_count + self.unverified == 0 && self.not_kept.is_empty() && self.left.is_empty()
    }
}

impl Command for UndoCommand {
    type Report = UndoReport;

    async fn run(&self, invocation: &Invocation) -> Result<UndoReport> {
        let context = &invocation.context;
        let job = Job {
            reads: ReadOptions::WHOLE_HISTORY,
            dry_run: self.options.dry_run,
            undo: Some(self),
            ..Job::default()
        };
        let mut totals = Totals { context, so_far: UndoReport::default() };
        let report = execute(invocation, &Sources::none(context), job, &mut totals, undo::plan).await?;
        Ok(UndoReport { report, ..totals.so_far })
    }

    fn as_dry_run(&self) -> Option<Self> {
        (!self.options.dry_run)
            .then(|| Self { options: UndoOptions { dry_run: true, ..self.options }, ..self.clone() })
    }

    fn planned_steps(undone: UndoReport) -> Vec<Step> {
        undone.report.steps
    }

    fn always_asks(&self) -> bool {
        true
    }

    fn takes_back(&self) -> Option<TakesBack> {
        let tries_again = self.options.force && self.options.steps.is_none();
        self.patch.is_none().then_some(if tries_again { TakesBack::RefusedImages } else { TakesBack::Images })
    }
}

/// Adds up the steps, and warns of each one's conflicts as it ends.
struct Totals<'a> {
    context: &'a Context,
    so_far: UndoReport,
}

impl Observer for Totals<'_> {
    fn planned(&mut self, plan: &Plan) {
        LeftBehind { not_kept: self.so_far.not_kept, not_undone: self.so_far.left } =
            plan.left_behind.clone();
    }

    fn restored(&mut self, step: &UndoRecord, tally: Tally) {
        if tally.conflicts > 0 {
            let examples =
                tally.listed.iter().take(EXAMPLES).map(|conflict| format!("\n  {}", example(conflict)));
            let examples = self.context.settings.mask().apply(&examples.collect::<String>());
            let (step, conflicts) = (timeline::outline(step), count(tally.conflicts, "conflict"));
            self.context.warn(format!("{step}: {conflicts}, left untouched{examples}"));
        }
        self.so_far.restored += tally.restored;
        self.so_far.unverified = tally.unverified;
        self.so_far.conflict_count += tally.conflicts;
        self.so_far.can_retry |= step.has_unrestored();
        self.so_far.conflicts.extend(tally.listed);
    }
}

fn example(Conflict { collection, id, field, reason, before, now, .. }: &Conflict) -> String {
    let brief = |value: &Option<serde_json::Value>| {
        value.as_ref().map_or("absent".into(), |value| {
            console::truncate_str(&inline(value), EXAMPLE_WIDTH, "…").into_owned()
        })
    };
    let place =
        [Some(collection.clone()), id.as_ref().map(|id| format!("_id {}", inline(id))), field.clone()];
    let values = if id.is_some() && field.is_some() {
        format!(" (before the step {}, now {})", brief(before), brief(now))
    } else {
        String::new()
    };
    format!("{}: {reason}{values}", place.into_iter().flatten().collect::<Vec<_>>().join(", "))
}
