//! `miri undo`.

use std::{
    collections::{HashMap, HashSet},
    time::Instant,
};

use mongodb::bson::DateTime;
use serde::Serialize;

use crate::{
    catalog::{self, values::inline},
    context::Context,
    error::{Error, Result},
    event::{Action, Event, Report, Step, Subject},
    plan::Entry,
    project::ScriptId,
    run::{Needs, Runner, Session, Sources, Survey, Undoing},
    state::{Store, journal, kept},
    stored::{Attempt, Ending, Kept, Work, timestamp},
    text::count,
    undo::{
        self, Conflict, Later,
        timeline::{self, Standing},
    },
};

const EXAMPLES: usize = 5;
const EXAMPLE_WIDTH: usize = 80;

#[derive(Clone, Copy, Default)]
pub struct Options {
    pub steps: Option<usize>,
    pub force: bool,
    pub dry_run: bool,
    /// Otherwise only a few conflicts of each step are listed.
    pub lists_all: bool,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Undone {
    #[serde(flatten)]
    pub report: Report,
    pub restored: u64,
    /// Documents that a killed step may have changed, and that wait for `--force`.
    pub unverified: u64,
    pub conflict_count: u64,
    pub conflicts: Vec<Conflict>,
    pub not_kept: Vec<String>,
    /// Work that belongs with what was undone, and stands. Each entry says how to go on.
    pub left: Vec<String>,
    /// `--force` would try some of the conflicts again.
    #[serde(skip)]
    pub can_retry: bool,
}

impl Undone {
    /// False if anything of the steps stays behind.
    pub fn is_exact(&self) -> bool {
        self.conflict_count + self.unverified == 0 && self.not_kept.is_empty() && self.left.is_empty()
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Listed {
    #[serde(flatten)]
    pub step: Step,
    pub run: String,
    pub started_at: String,
    pub expires_at: String,
    pub bytes: u64,
    pub not_kept: Vec<String>,
    /// Why an undo does not get as far as this step.
    pub blocked: Option<String>,
}

pub async fn undo(context: &Context, options: Options) -> Result<Undone> {
    let (sources, mut undone) = (Sources::none(context), Undone::default());
    let mut runner = Runner::begin(context, &sources, options.dry_run, false).await?;
    let outcome = run(&mut runner, &sources, options, &mut undone).await;
    Ok(Undone { report: runner.finish(outcome).await?, ..undone })
}

async fn run(runner: &mut Runner, sources: &Sources, options: Options, undone: &mut Undone) -> Result<()> {
    let survey = Survey::take(&runner.session, sources, Needs { whole_history: true, remote: false }).await?;
    runner.adopt(&survey, None)?;
    let (context, store) = (runner.session.context.clone(), runner.session.store.clone());
    let (all, journal) = tokio::try_join!(kept::list(&store), journal::outlines(&store))?;
    let (standing, now) = (timeline::standing(&all, &journal), DateTime::now());
    let mut steps = match timeline::refused(&all, &standing, now) {
        refused if options.force && options.steps.is_none() && !refused.is_empty() => refused,
        _ => timeline::choose(&standing, options.steps, now)?,
    };
    for step in &mut steps {
        context.stop.or(examine(&runner.session, step)).await?;
        undone.not_kept.extend(
            timeline::gaps(step).into_iter().map(|what| format!("{}: {what}", timeline::outline(step))),
        );
    }
    undone.not_kept.iter().for_each(|what| context.warn(format!("not kept, and so not undone: {what}")));
    if let Some(position) = steps.iter().position(timeline::restores_nothing).filter(|_| !options.force) {
        undone.left.push(format!(
            "{} and all before it, since nothing of it can be restored; `miri rollback` runs down(), and `miri undo --force` only takes its record back",
            timeline::outline(&steps[position])
        ));
        steps.truncate(position);
    }
    undone.left.extend(timeline::earlier_attempts(&steps, &standing));
    undone.left.iter().for_each(|what| context.warn(format!("not undone: {what}")));
    warn_of_taken_names(&runner.session, &steps, options.force).await?;

    let oldest = steps.iter().rfind(|step| step.work.is_script() && !step.is_undone);
    let records = survey.entries.iter().filter_map(|entry| entry.record());
    let recorded = oldest.map(|oldest| Undoing::recorded_since(oldest, records)).unwrap_or_default();
    refuse_dependents(&survey.entries, &steps, &recorded, &journal)?;
    if let Some((failed, newest)) = survey.project.failed_run.as_ref().zip(steps.first())
        && failed.at > newest.started_at
        && all.iter().all(|step| step.run != failed.run)
    {
        context.warn("the last sync failed before it ran anything, so this takes back the run before it");
    }
    let forgetting = |id: &ScriptId| {
        Step::new(
            Subject::Script,
            &id.group,
            &id.name,
            Action::Forget,
            "it was only recorded, on the data that is undone",
        )
    };
    let outline: Vec<Step> =
        recorded.iter().map(forgetting).chain(steps.iter().map(timeline::outline)).collect();
    runner.reporter.always_asks = true;
    if !runner.reporter.announce(outline, recorded.len() + steps.len()).await? {
        return Ok(());
    }

    let most_listed = if options.lists_all { usize::MAX } else { EXAMPLES };
    let mut undoing =
        Undoing { runner, force: options.force, most_listed, journal: &journal, later: Later::among(all) };
    for id in &recorded {
        undoing.forget(id).await?;
        undoing.runner.reporter.done(forgetting(id));
    }
    // A validator or an index of this run may reject the old values.
    for step in steps.iter_mut().filter(|step| !step.work.is_script()) {
        undoing.loosen(step).await?;
    }
    for step in &mut steps {
        let (started, mut line) = (Instant::now(), timeline::outline(step));
        context.emit(Event::Started(line.to_string()));
        undoing.runner.reporter.may_write(line.clone());
        let tally = undoing.step(step).await?;
        if tally.conflicts > 0 {
            let examples: String = tally
                .listed
                .iter()
                .take(EXAMPLES)
                .map(|conflict| format!("\n  {}", example(conflict)))
                .collect();
            let examples = context.settings.mask().apply(&examples);
            context.warn(format!("{line}: {}, left untouched{examples}", count(tally.conflicts, "conflict")));
        }
        (undone.restored, undone.unverified) = (undone.restored + tally.restored, tally.unverified);
        undone.conflict_count += tally.conflicts;
        undone.can_retry |= step.has_debts();
        undone.conflicts.extend(tally.listed);
        if tally.unverified > 0 {
            break;
        }
        if step.work.is_script() {
            line.reason += &format!("; {} restored", count(tally.restored, "document"));
        }
        undoing.runner.reporter.done(line.took(started));
    }
    Ok(())
}

/// A patch that was recorded without running has no step that the undo would meet first.
fn refuse_dependents(
    entries: &[Entry],
    steps: &[Kept],
    recorded: &[ScriptId],
    journal: &[Attempt],
) -> Result<()> {
    let of = |work| steps.iter().filter(move |step| step.work == work && !step.is_undone);
    let reverted: HashSet<ScriptId> =
        of(Work::Down).map(|step| timeline::present_name(step, journal)).collect();
    let applied: HashMap<ScriptId, &String> =
        of(Work::Up).map(|step| (timeline::present_name(step, journal), &step.run)).collect();
    let loses_its_record = |entry: &&Entry| {
        let made_by = entry.record().and_then(|record| record.run.as_ref());
        let is_of_the_run = made_by.is_some() && applied.get(&entry.id).copied() == made_by;
        recorded.contains(&entry.id) || (is_of_the_run && !reverted.contains(&entry.id))
    };
    let (leaving, staying): (Vec<&Entry>, Vec<&Entry>) = entries.iter().partition(loses_its_record);
    // An edit that is undone gets its old code back, and with that its old dependencies.
    for dependent in staying.into_iter().filter(|entry| !applied.contains_key(&entry.id)) {
        let script = dependent.applied.as_ref().and_then(|applied| applied.script.as_ref());
        let mut names = script.into_iter().flat_map(|script| &script.depends_on);
        if let Some(needed) = names.find_map(|name| leaving.iter().find(|entry| entry.id.is_named(name))) {
            let (needed, id) = (&needed.id, &dependent.id);
            return Err(Error::input(format!(
                "{needed} cannot be undone: {id} depends on it, and stays applied"
            ))
            .with_hint(format!(
                "forget that one first, with `miri patch remove --no-exec {}`",
                id.as_arguments()
            )));
        }
    }
    Ok(())
}

/// The run that an undo would begin with, and when its last step began.
pub async fn newest_run(store: &Store, force: bool) -> Result<Option<(DateTime, String)>> {
    let (all, journal) = tokio::try_join!(kept::list(store), journal::outlines(store))?;
    let standing = timeline::standing(&all, &journal);
    if let Some(step) = timeline::refused(&all, &standing, DateTime::now()).first().filter(|_| force) {
        return Ok(Some((step.started_at, step.run.clone())));
    }
    Ok(standing.first().map(|step| (step.started_at(), step.run().into())))
}

/// Refuses a step that has lost images, and counts those of a killed one.
async fn examine(session: &Session, step: &mut Kept) -> Result<()> {
    let (count, bytes) = undo::measure(&session.store, step).await?;
    if count < step.count {
        return Err(timeline::expired(step).with_hint("`miri rollback` runs down()"));
    }
    if step.ending == Ending::Unknown {
        step.bytes = bytes;
        for number in 0..step.places.len() {
            step.places[number].documents = undo::count_documents(&session.store, step, number).await?;
        }
    }
    Ok(())
}

async fn warn_of_taken_names(session: &Session, steps: &[Kept], force: bool) -> Result<()> {
    let places = || steps.iter().flat_map(|step| &step.places).filter(|place| place.database.is_empty());
    let dropped = places().filter(|place| place.is_dropped && !place.is_returning && !force);
    for name in dropped.filter_map(|place| Some(&place.before.as_ref()?.name)) {
        let is_the_runs = places().any(|place| !place.is_dropped && place.name == *name);
        if !is_the_runs && catalog::collections(&session.store.database).await?.contains_key(name) {
            session.context.warn(format!("{name} was dropped and exists again, so it will not return; --force adds its documents to the new one"));
        }
    }
    Ok(())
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

/// Newest first.
pub async fn list(session: &Session) -> Result<Vec<Listed>> {
    let (all, journal) = tokio::try_join!(kept::list(&session.store), journal::outlines(&session.store))?;
    let (mut rows, mut blocked) = (vec![], None);
    for standing in timeline::standing(&all, &journal) {
        let mut step = match standing {
            Standing::Kept(step) => step.clone(),
            Standing::Bare(entry) => {
                blocked.get_or_insert_with(|| format!("{} ran later, and has no images", entry.id()));
                continue;
            }
        };
        if step.expires_at <= DateTime::now() {
            blocked.get_or_insert_with(|| format!("the images of {} have expired", timeline::outline(&step)));
        } else if step.ending == Ending::Unknown {
            examine(session, &mut step).await?;
        }
        rows.push(Listed {
            step: timeline::outline(&step),
            started_at: timestamp(&step.started_at),
            expires_at: timestamp(&step.expires_at),
            bytes: step.bytes as u64,
            not_kept: timeline::gaps(&step),
            blocked: blocked.clone(),
            run: step.run,
        });
    }
    Ok(rows)
}

/// Deletes all images, and returns how many steps had some, and their bytes.
pub async fn forget(context: &Context, dry_run: bool) -> Result<(usize, u64)> {
    let (mut runner, mut sizes) =
        (Runner::begin(context, &Sources::none(context), dry_run, false).await?, (0, 0));
    let outcome = async {
        let store = runner.session.store.clone();
        let all = kept::list(&store).await?;
        sizes = (all.len(), all.iter().map(|step| step.bytes as u64).sum());
        let effect = Some(format!("the images of {}", count(all.len(), "step")));
        let step =
            Step { effect, ..Step::new(Subject::Schema, store.images.name(), "", Action::Drop, "--forget") };
        if runner.reporter.announce(Vec::from_iter((!all.is_empty()).then_some(step)), 0).await? {
            runner.fence()?.check().await?;
            // The list first: a step without its images must not pass for one that has them.
            store.undo.drop().await?;
            store.images.drop().await?;
        }
        Ok(())
    };
    let outcome = outcome.await;
    runner.finish(outcome).await.map(|_| sizes)
}
