//! Runs the real plan on a copy, and reports what each step does and whether it can be undone.
//! The target is only read.
//!
//! `sample/` chooses the documents, `scratch/` holds them, and `judge/` watches the plan run.

mod finding;
mod judge;
pub mod leftovers;
mod prepare;
mod profile;
mod report;
mod sample;
mod version;
mod writers;

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use self::{
    judge::{Probe, Rules, estimate},
    sample::{Sample, encrypted, lookups},
};
use super::sync::SyncCommand;
use crate::{
    config::Uri,
    context::Context,
    definitions::comparison::{DefinitionFiles, Part},
    engine::{Invocation, Session, Sources},
    error::{Error, ErrorKind, Result},
    event::{Report, Step, Subject},
    model::{ScriptId, footprint::Namespace},
    plan::sync::{SyncOptions, SyncScope},
    scratch::Scratch,
};

pub use self::{
    finding::{Finding, FindingCode, Gate, Severity, accepted},
    report::{Definition, Rehearsal, StepResult},
};

/// The most runs of the plan. A script that throws at a missing document hides what later scripts miss, so
/// each such script may cost a run.
const MAX_RUNS: usize = 6;

pub struct RehearseOptions {
    /// How many random documents to copy from each collection. 0 means all.
    pub sample: u64,
    /// The time allowed for all reads of the target beyond the random sample.
    pub scan_time: Duration,
    pub scratch: Option<Uri>,
    pub examples: bool,
    pub gate: Gate,
    pub sync: SyncOptions,
}

pub async fn rehearse(context: &Context, options: &RehearseOptions) -> Result<Rehearsal> {
    let context = &Context { shows_ids: options.examples, ..context.clone() };
    let mut sources = Sources::load(context)?;
    let encrypted = sources.schemas.iter_mut().filter_map(|file| {
        Some((format!("the encryption of {}", file.name), Err(encrypted::make_plain(&mut file.options)?)))
    });
    let encrypted: Vec<_> = encrypted.collect();
    let (mut accepted, mut errors) = (HashMap::new(), vec![]);
    for script in &sources.scripts {
        let codes = self::accepted(&sources.analyzer, script).map_err(|error| errors.push(error));
        accepted.insert(script.id.clone(), codes.unwrap_or_default());
    }
    Error::gather(errors)?;

    let target = Session::open(&Invocation::new(context), &sources).await?;
    let rehearsed = async {
        let mut scratch = Scratch::open(context, &target.connection, options.scratch.as_ref()).await?;
        let rehearsed = async {
            let (mut sample, applied) =
                context.stop.or(draw(&target, &mut scratch, &sources, options)).await?;
            sample.coverage.extend(encrypted);
            let mask = options.examples.then(|| context.settings.mask());
            let (keeps_images, batches_writes) =
                (context.settings.undo.is_on, context.settings.batches_writes);
            let rules = Rules {
                sources: &sources,
                keeps_images,
                batches_writes,
                gate: &options.gate,
                accepted,
                applied,
                mask,
            };
            let (mut rehearsal, report) =
                run_until_settled(&mut scratch, &mut sample, &rules, &options.sync).await?;
            let described = async {
                rehearsal.definitions = definitions(&target, &sources, &mut sample, report.steps).await;
                Ok(version::compare(&target.connection, &scratch.connection).await)
            };
            let version = context.stop.or(described).await?;
            Ok(sum_up(Rehearsal { not_done: report.not_done, ..rehearsal }, sample, &rules, version))
        };
        let rehearsed = rehearsed.await;
        scratch.close().await;
        rehearsed
    };
    let rehearsed = rehearsed.await;
    target.close(rehearsed).await
}

/// Draws the sample for the plan, and returns it with the scripts that are already applied.
async fn draw(
    target: &Session,
    scratch: &mut Scratch,
    sources: &Sources,
    options: &RehearseOptions,
) -> Result<(Sample, HashSet<ScriptId>)> {
    let mut sample = Sample::draw(target, scratch, options.sample, options.scan_time).await?;
    sample.install(scratch).await?;
    let preview = prepare::preview(scratch, sources, &options.sync).await;
    prepare::complete(&mut sample, scratch, &preview.plan).await?;
    Ok((sample, preview.applied))
}

/// Runs the plan until the sample stops growing. A document that joins the sample must pass through every
/// step, so the plan then starts over.
async fn run_until_settled(
    scratch: &mut Scratch,
    sample: &mut Sample,
    rules: &Rules<'_>,
    options: &SyncOptions,
) -> Result<(Rehearsal, Report)> {
    let (context, mut runs) = (scratch.context.clone(), 0);
    let (sync, invocation) =
        (SyncCommand::new(options.clone(), SyncScope::Everything), Invocation::new(&context));
    loop {
        if sample.has_grown {
            context
                .stop
                .or(async {
                    lookups::follow_links(sample).await?;
                    sample.install(scratch).await
                })
                .await?;
        }
        runs += 1;
        sample.is_final = runs >= MAX_RUNS;
        let mut probe = Probe::new(rules, scratch, sample);
        let (report, failure) = match sync.run_with(&invocation, rules.sources, &mut probe).await {
            Ok(report) => (report, None),
            Err(error)
                if matches!(error.kind(), ErrorKind::Script | ErrorKind::Database) && !probe.is_broken =>
            {
                (error.report().cloned().unwrap_or_default(), Some(error))
            }
            // The usual hint, to repair the step, would be about the copy.
            Err(error) if error.kind() == ErrorKind::Stopped => {
                return Err(error.without_report().with_hint("it ran on a copy; miri only read the target"));
            }
            // The error's report would list steps as done that ran only on the copy.
            Err(error) => return Err(error.without_report()),
        };
        match context.stop.or(probe.conclude(failure.as_ref())).await? {
            Some(rehearsal) => return Ok((Rehearsal { runs, ..rehearsal }, report)),
            None => context.note(
                "the scripts asked for documents that the sample lacked; running the plan again with them",
            ),
        }
    }
}

/// The index and schema steps, with what is at stake in the target and not in the sample.
async fn definitions(
    target: &Session,
    sources: &Sources,
    sample: &mut Sample,
    mut steps: Vec<Step>,
) -> Vec<Definition> {
    if !sources.search.is_empty() && !target.context.settings.skips_search_indexes {
        let why = "a scratch server has no search; `miri sync --dry-run` shows their steps";
        sample.coverage.insert("the search indexes".into(), Err(why.into()));
    }
    steps.retain(|step| step.subject != Subject::Script);
    let mut planned = vec![];
    if !steps.is_empty() {
        let files = DefinitionFiles { search: vec![], ..sources.all_definitions() };
        let compared = sample.reader.timed(|time| async move {
            Ok(tokio::time::timeout(time, target.catalog().compare(&files, None)).await)
        });
        match compared.await {
            Ok(Ok(Ok(catalog))) => planned.extend(
                [Part::Indexes, Part::Schemas]
                    .into_iter()
                    .flat_map(|part| catalog.changes(part))
                    .flat_map(|change| change.outline()),
            ),
            _ => drop(sample.coverage.insert(
                "what index and schema steps delete".into(),
                Err("the target was too slow, or refused".into()),
            )),
        }
    }
    let each = steps.into_iter().map(|mut step| {
        let real =
            planned.iter().find(|real| real.to_string() == step.to_string() && real.action == step.action);
        (step.effect, step.destructive) =
            real.map_or((None, step.destructive), |real| (real.effect.clone(), real.destructive));
        let at = Namespace { database: String::new(), collection: step.group.clone() };
        let in_target = sample.sizes.get(&at).map_or(Some(0), |size| size.in_target);
        let factor = estimate::plain_factor(sample, &at).or((in_target == Some(0)).then_some(1.0));
        let estimated_ms = step.duration_ms.zip(factor).map(|(time, factor)| (time as f64 * factor) as u64);
        Definition { step, in_target, estimated_ms }
    });
    each.collect()
}

fn sum_up(
    mut rehearsal: Rehearsal,
    sample: Sample,
    rules: &Rules<'_>,
    version: Option<Finding>,
) -> Rehearsal {
    let mut overall = Vec::from_iter(version);
    // The script that moved the collection away ran in an earlier deploy.
    for leftover in leftovers::in_code(rules.sources) {
        let at = Namespace { database: String::new(), collection: leftover.collection.into() };
        let is_unused = sample.sizes.get(&at).is_none_or(|size| size.copied == 0);
        if rules.applied.contains(&leftover.script.id) && is_unused {
            let message = format!("{}: {}", leftover.script.id, leftover.message);
            overall.push(
                Finding::new(FindingCode::RecreatesCollection, message)
                    .with_details([leftovers::REMEDY.into()]),
            );
        }
    }
    for (subject, coverage) in sample.coverage {
        match coverage {
            Ok(result) => rehearsal.checked.push(format!("{subject}: {result}")),
            Err(gap) => overall.push(Finding::new(FindingCode::Unchecked, format!("{subject}: {gap}"))),
        }
    }
    overall.into_iter().for_each(|finding| rehearsal.overall.add(rules.gate.weigh(finding, &[])));
    let copied_documents = sample.sizes.values().map(|size| size.copied).sum();
    Rehearsal { copied_collections: sample.snapshot.len(), copied_documents, ..rehearsal }
}
