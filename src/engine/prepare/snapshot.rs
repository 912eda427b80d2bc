//! Puts the files, the records and the journal side by side, as the planner's input.

use std::collections::{BTreeMap, HashMap};

use super::{
    occupancy,
    stored_code::{applied, follow_renames, unfinished},
};
use crate::{
    config::Settings,
    engine::{ReadOptions, Session, Sources},
    error::{Error, Result},
    model::{
        ScriptId,
        stored::{Attempt, BackgroundPace, BackgroundProgress, FORMAT, ProjectState, Record, retrace},
    },
    plan::{ScriptEntry, Trouble, Unfinished, conclusion, environments, order, squash},
    script::with_deep_stack,
    state::{
        Lane, background, checkpoints, journal,
        lock::{self, Holder},
        projects, records,
    },
};

/// The stored state of a database at one moment, matched with the project's files.
pub struct StateSnapshot {
    /// The scripts in the order in which they run, without hooks.
    pub entries: Vec<ScriptEntry>,
    /// The open journal entries, oldest first, each with whether its step did finish.
    pub open: Vec<(Attempt, bool)>,
    /// The holder of the lock, if another run is at work.
    pub holder: Option<Holder>,
    pub project: ProjectState,
    /// These two are read only where a background patch is queued or new.
    pub pace: BackgroundPace,
    pub progress: Option<BackgroundProgress>,
    /// The error for a command that would write beside records in a format that this release does not know.
    pub newer_format: Option<Error>,
}

impl StateSnapshot {
    pub async fn take(session: &Session, sources: &Sources, reads: ReadOptions) -> Result<Self> {
        session.context.stop.or(Self::read(session, sources, reads)).await
    }

    async fn read(session: &Session, sources: &Sources, reads: ReadOptions) -> Result<Self> {
        let store = &session.store;
        // The records are read last, since a run stores a record before it closes the entry and frees its lock.
        let (open, (project, _)) = tokio::try_join!(journal::open(store), projects::read(store))?;
        refuse_other_project(&session.context.settings, &project)?;
        let live = async |lane, is_wanted: bool| {
            let holder = if is_wanted { lock::holder(store, lane).await? } else { None };
            Ok::<_, Error>(
                holder.filter(|holder| holder.run != session.actor.run && holder.seems_alive(&session.actor)),
            )
        };
        let has_queue = open.iter().any(|attempt| attempt.queue.is_some());
        let (holder, runner) =
            tokio::try_join!(live(Lane::Deploy, !open.is_empty()), live(Lane::Background, has_queue))?;
        let progress = if runner.is_some() { background::progress(store).await? } else { None };
        let mut records = records::list(store).await?;
        let has_new = sources
            .scripts
            .iter()
            .any(|script| script.background.is_some() && !records.contains_key(&script.id));
        let pace = if has_queue || has_new { background::orders(store).await?.pace } else { <_>::default() };

        let mut backfills = HashMap::new();
        for (key, resume) in open.iter().filter_map(|attempt| Some((attempt.key, attempt.resume.as_ref()?))) {
            backfills.insert(key, checkpoints::of_step(store, resume).await?);
        }
        let mut entries: BTreeMap<ScriptId, ScriptEntry> = BTreeMap::new();
        let blank = |id: &ScriptId| ScriptEntry::new(id, None);
        for script in sources.scripts.iter().filter(|script| !script.id.kind().is_hook()) {
            entries.insert(script.id.clone(), ScriptEntry::new(&script.id, Some(script.clone())));
        }
        adopt_bare_names(&mut records, &entries);

        // Where every file is as recorded, no patch has to be judged with the others.
        let differs = |entry: &ScriptEntry| {
            records.get(&entry.id).and_then(|record| record.hash.as_ref())
                != entry.local.as_ref().map(|local| &local.hash)
        };
        // An older checkout has to know what the later patches have removed.
        let last_file = entries.keys().rfind(|id| id.kind().is_versioned());
        let is_behind = records.keys().any(|id| id.kind().is_versioned() && Some(id) > last_file);
        let judges = reads.whole_history
            || reads.remote
            || is_behind
            || !open.is_empty()
            || entries.values().any(differs);
        if judges && records.values().any(|record| record.past.is_none()) {
            retrace(&mut records, &journal::outlines(store).await?);
        }
        let replaced = squash::Names::replaced_by(&sources.scripts);
        let judges_replaced = replaced.surround(&sources.scripts, records.values());
        let is_needed = |(id, record): &(&ScriptId, &Record)| match entries
            .get(*id)
            .and_then(|entry| entry.local.as_ref())
        {
            _ if record.is_from_the_future() => false,
            Some(local) => record.hash.as_ref() != Some(&local.hash),
            None => judges && (judges_replaced || !replaced.has(id)),
        };
        let needed: Vec<&Record> = records.iter().filter(is_needed).map(|(_, record)| record).collect();
        let mut stored = records::stored(store, &needed).await?;

        let analyzer = &*session.analyzer;
        let mut snapshot = with_deep_stack(|| {
            let open: Vec<_> = open
                .into_iter()
                .map(|attempt| {
                    let live = if attempt.queue.is_some() { &runner } else { &holder };
                    let trouble = match conclusion(
                        &attempt,
                        records.get(&attempt.id()),
                        live.as_ref().map(|live| live.run.as_str()),
                    ) {
                        Some(Trouble::Queued | Trouble::Running)
                            if pace.is_paused && attempt.queue.is_some() =>
                        {
                            Some(Trouble::Paused)
                        }
                        trouble => trouble,
                    };
                    (attempt, trouble)
                })
                .collect();
            for (id, record) in records {
                let entry = entries.entry(id.clone()).or_insert_with(|| blank(&id));
                entry.applied =
                    Some(applied(analyzer, entry, stored.remove(&record.id), record, reads.remote)?);
            }
            for (attempt, trouble) in &open {
                let entry = entries.entry(attempt.id()).or_insert_with(|| blank(&attempt.id()));
                entry.unfinished = trouble
                    .map(|trouble| unfinished(analyzer, entry, attempt, trouble, reads.remote))
                    .transpose()?
                    .map(|last| Unfinished {
                        backfills: backfills.remove(&attempt.key).unwrap_or_default(),
                        ..last
                    });
            }
            for entry in entries.values().filter(|entry| {
                entry.local.is_none() && entry.trouble() == Some(Trouble::OwesUp) && reads.remote
            }) {
                session.context.warn(format!(
                    "{} is reverted and its new up() has not run; that needs a checkout",
                    entry.id
                ));
            }
            // An `up` that is owed for a file that is gone is owed no more.
            entries.retain(|_, entry| {
                entry.local.is_some()
                    || entry.applied.is_some()
                    || entry.trouble().is_some_and(|trouble| trouble != Trouble::OwesUp)
            });
            squash::fold(&mut entries);
            follow_renames(analyzer, &mut entries)?;
            let chosen = session.context.settings.environment.as_deref();
            for entry in entries.values_mut() {
                entry.is_skipped =
                    entry.local.as_ref().is_some_and(|script| environments::skips(script, chosen));
                squash::conclude(entry);
            }
            let open: Vec<_> =
                open.into_iter().map(|(attempt, trouble)| (attempt, trouble.is_none())).collect();
            let entries = in_running_order(entries.into_values().collect());
            Ok::<_, Error>(Self {
                newer_format: newer_format(&entries, &open),
                entries,
                open,
                holder,
                project,
                pace,
                progress,
            })
        })?;
        occupancy::note(store, sources, &mut snapshot.entries).await?;
        Ok(snapshot)
    }
}

/// The error for a record or a journal entry in a newer format. Writing beside those could lose what they
/// hold.
fn newer_format(entries: &[ScriptEntry], open: &[(Attempt, bool)]) -> Option<Error> {
    let in_records = entries.iter().filter_map(|entry| Some((entry.id.clone(), entry.record()?.format?)));
    let newer = open.iter().map(|(attempt, _)| attempt).filter(|attempt| attempt.is_from_the_future());
    let in_journal = newer.map(|attempt| (attempt.id(), attempt.format));
    let (id, format) = in_records.chain(in_journal).find(|(_, format)| *format > FORMAT)?;
    let error =
        Error::input(format!("{id} is stored in format {format}, and this miri knows format {FORMAT}"));
    Some(error.with_hint("a newer miri wrote it; upgrade miri before you change this database"))
}

fn refuse_other_project(settings: &Settings, stored: &ProjectState) -> Result<()> {
    match (&settings.project, &stored.name) {
        (Some(own), Some(other)) if own != other => Err(Error::input(format!(
            "`{}` holds the state of the project `{other}`, and this is `{own}`",
            stored.collection
        ))
        .with_detail("if this project was only renamed, delete its document from `miri_projects`")
        .with_hint("set `collection` in .mirirc, so that each project keeps its own records")),
        _ => Ok(()),
    }
}

fn in_running_order(entries: Vec<ScriptEntry>) -> Vec<ScriptEntry> {
    let order = order::by_dependencies(
        &entries.iter().map(|entry| (&entry.id, entry.local.as_ref())).collect::<Vec<_>>(),
    );
    let mut entries: Vec<Option<ScriptEntry>> = entries.into_iter().map(Some).collect();
    order.into_iter().filter_map(|position| entries[position].take()).collect()
}

/// Matches records of the npm tool whose `name` lacks the extension, although that tool's manual says that
/// `name` is the file name.
fn adopt_bare_names(records: &mut HashMap<ScriptId, Record>, entries: &BTreeMap<ScriptId, ScriptEntry>) {
    for id in entries.keys() {
        let bare = ScriptId { group: id.group.clone(), name: id.stem().into() };
        if !records.contains_key(id) && records.get(&bare).is_some_and(Record::is_legacy) {
            let record = records.remove(&bare);
            records.extend(record.map(|record| (id.clone(), record)));
        }
    }
}
