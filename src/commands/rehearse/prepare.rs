//! Reads the plan before it runs, and adds the documents that its steps will need to the sample.

use std::{cell::RefCell, collections::HashSet};

use super::{
    sample::{Sample, constraints, shapes},
    writers::Writers,
};
use crate::{
    definitions::{comparison::DefinitionChange, indexes},
    engine::{Invocation, Job, ReadOptions, Sources, execute},
    error::{Error, Result},
    event::Event,
    model::{
        SERVER_DATABASES, ScriptId, Status,
        footprint::{ANY, Footprint, Namespace},
    },
    plan::{
        Plan, PlanInput, PlanStep, Task,
        sync::{self, SyncOptions, SyncScope},
    },
    scratch::Scratch,
    script::Script,
};

#[derive(Default)]
pub struct PendingPlan {
    pub plan: Plan,
    /// The scripts that are applied, and whose `up` has not changed since.
    pub applied: HashSet<ScriptId>,
}

/// Plans the sync without running it. If planning fails, the plan is empty and the run that follows reports
/// why.
pub async fn preview(scratch: &Scratch, sources: &Sources, options: &SyncOptions) -> PendingPlan {
    let reads = ReadOptions {
        whole_history: options.prune || options.degraded || options.all,
        ..ReadOptions::default()
    };
    let (job, seen) = (
        Job { files: sources.all_definitions(), reads, dry_run: true, ..Job::default() },
        RefCell::default(),
    );
    // The engine is left with an empty plan, so it starts no mongosh.
    let planner = |input: &PlanInput| {
        let applied = input
            .entries
            .iter()
            .filter(|entry| matches!(entry.status(), Status::Ok | Status::Updated | Status::Renamed));
        let applied = applied.map(|entry| entry.id.clone()).collect();
        seen.replace(PendingPlan { plan: sync::plan(input, options, SyncScope::Everything)?, applied });
        Ok(Plan::default())
    };
    let _ = execute(&Invocation::new(&scratch.context), sources, job, &mut (), planner).await;
    seen.take()
}

/// A script of the plan.
struct PlannedScript<'a> {
    script: &'a Script,
    /// The footprint of the step itself.
    footprint: Footprint,
    /// The footprint of the opposite function, which the probe runs too.
    opposite: Footprint,
    /// Whether the step is a repair, which may well have nothing to do.
    is_repair: bool,
}

fn run_of<'a>(step: &'a PlanStep, database: &str) -> Option<PlannedScript<'a>> {
    let (script, reverts) = match step {
        PlanStep::BeforeWork(hook) | PlanStep::AfterWork(hook) => (hook, false),
        PlanStep::Script(step) => match &step.task {
            Task::Apply(script, _) => (script, false),
            Task::Revert { script, .. } => (script, true),
            _ => return None,
        },
        _ => return None,
    };
    let (mut up, down) =
        (script.footprints.test.seen_from(database), script.footprints.down.seen_from(database));
    up.add(&script.footprints.up.seen_from(database));
    let (footprint, opposite) = if reverts { (down, up) } else { (up, down) };
    Some(PlannedScript {
        script,
        footprint,
        opposite,
        is_repair: step.as_script().is_some_and(|step| step.repair().is_some()),
    })
}

pub async fn complete(sample: &mut Sample, scratch: &mut Scratch, plan: &Plan) -> Result<()> {
    let database = scratch.store.database.name().to_owned();
    let mut runs: Vec<PlannedScript<'_>> =
        plan.steps.iter().filter_map(|step| run_of(step, &database)).collect();
    for run in &runs {
        for touch in run.footprint.0.iter().chain(&run.opposite.0) {
            sample.include(scratch, &touch.at).await;
            let name = touch.at.database.as_str();
            if touch.is_write() && name != ANY && !SERVER_DATABASES.contains(&name) && !scratch.holds(name) {
                return Err(Error::input(format!("{} writes to the database {name}, which the scratch server has already", run.script.id))
                    .with_hint("a rehearsal would change it for real; name a server without it, or leave --scratch-db out"));
            }
        }
    }
    scratch.context.emit(Event::Started("searching the target".into()));
    check_constraints(sample, plan, &database).await;
    // Repairs come last, since they matter least if the time runs out.
    runs.sort_by_key(|run| run.is_repair);
    for run in runs {
        shapes::aim(sample, &run.script.id.to_string(), &run.footprint).await?;
    }
    Ok(())
}

async fn check_constraints(sample: &mut Sample, plan: &Plan, database: &str) {
    let (mut writers, at) =
        (Writers::default(), |name: &str| Namespace { database: String::new(), collection: name.into() });
    for step in &plan.steps {
        if let Some(run) = run_of(step, database) {
            writers.add(&run.script.id, run.footprint);
        }
        let PlanStep::Recheck { expected, .. } = step else { continue };
        for change in expected {
            match change {
                DefinitionChange::SearchIndex(_) => {}
                DefinitionChange::Schema(row) => {
                    if let Some(validator) = row.new_validator() {
                        constraints::validator(sample, &at(&row.name), validator, &writers).await;
                    }
                }
                DefinitionChange::Indexes(rows) => {
                    for row in rows {
                        let wanted = match &row.fix {
                            indexes::IndexFix::Modify { wanted, options }
                                if options.iter().any(|option| option == "unique") =>
                            {
                                Some(wanted)
                            }
                            _ => row.to_build(),
                        };
                        if let Some(index) = wanted.filter(|index| constraints::is_unique(&index.spec)) {
                            constraints::unique_index(sample, &at(&row.collection), &index.spec, &writers)
                                .await;
                        }
                    }
                }
            }
        }
    }
}
