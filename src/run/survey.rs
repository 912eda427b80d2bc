//! Puts the files, the records and the journal side by side, as the planner's input.

mod occupancy;

use std::collections::{BTreeMap, HashMap};

use super::{Session, Sources};
use crate::{
    config::Settings,
    error::{Error, Result},
    plan::{Applied, Entry, Trouble, Unfinished, conclusion, environments, order, squash},
    project::ScriptId,
    script::{
        Analyzer, Difference, Export, Script,
        compare::{self, Rules, npm_record},
        with_deep_stack,
    },
    state::{
        checkpoints, journal,
        lock::{self, Holder},
        projects,
        records::{self, Stored, source_from_bson},
    },
    stored::{Attempt, Direction, FORMAT, ProjectState, Record, retrace},
};

#[derive(Clone, Copy, Default)]
pub struct Needs {
    /// The code of records that have no file, and the past of the first release's, even if no file differs.
    pub whole_history: bool,
    /// Take the stored code for the files.
    pub remote: bool,
}

pub struct Survey {
    /// In order, without hooks.
    pub entries: Vec<Entry>,
    /// The open journal entries, oldest first, each with whether its step did finish.
    pub open: Vec<(Attempt, bool)>,
    /// Another run that is at work.
    pub holder: Option<Holder>,
    pub project: ProjectState,
}

impl Survey {
    pub async fn take(session: &Session, sources: &Sources, needs: Needs) -> Result<Self> {
        session.context.stop.or(Self::read(session, sources, needs)).await
    }

    async fn read(session: &Session, sources: &Sources, needs: Needs) -> Result<Self> {
        let store = &session.store;
        let (mut records, open, (project, _)) =
            tokio::try_join!(records::list(store), journal::open(store), projects::read(store))?;
        refuse_other_project(&session.context.settings, &project)?;
        let mut holder = None;
        if !open.is_empty() {
            holder = lock::holder(store)
                .await?
                .filter(|holder| holder.run != session.actor.run && holder.seems_alive(&session.actor));
            // The entry's run may have finished, and freed the lock, since the records were read.
            records = records::list(store).await?;
        }
        let mut backfills = HashMap::new();
        for (key, resume) in open.iter().filter_map(|attempt| Some((attempt.key, attempt.resume.as_ref()?))) {
            backfills.insert(key, checkpoints::of_step(store, resume).await?);
        }
        let mut entries: BTreeMap<ScriptId, Entry> = BTreeMap::new();
        let blank = |id: &ScriptId| Entry::new(id, None);
        for script in sources.scripts.iter().filter(|script| !script.id.kind().is_hook()) {
            entries.insert(script.id.clone(), Entry::new(&script.id, Some(script.clone())));
        }
        adopt_bare_names(&mut records, &entries);

        // Where every file is as recorded, no patch has to be judged with the others.
        let differs = |entry: &Entry| {
            records.get(&entry.id).and_then(|record| record.hash.as_ref())
                != entry.local.as_ref().map(|local| &local.hash)
        };
        let judges = needs.whole_history || needs.remote || !open.is_empty() || entries.values().any(differs);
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
        let mut survey = with_deep_stack(|| {
            let open: Vec<_> = open
                .into_iter()
                .map(|attempt| {
                    let trouble = conclusion(
                        &attempt,
                        records.get(&attempt.id()),
                        holder.as_ref().map(|holder| holder.run.as_str()),
                    );
                    (attempt, trouble)
                })
                .collect();
            for (id, record) in records {
                let entry = entries.entry(id.clone()).or_insert_with(|| blank(&id));
                entry.applied =
                    Some(applied(analyzer, entry, stored.remove(&record.id), record, needs.remote)?);
            }
            for (attempt, trouble) in &open {
                let entry = entries.entry(attempt.id()).or_insert_with(|| blank(&attempt.id()));
                entry.unfinished = trouble
                    .map(|trouble| unfinished(analyzer, entry, attempt, trouble, needs.remote))
                    .transpose()?
                    .map(|last| Unfinished {
                        backfills: backfills.remove(&attempt.key).unwrap_or_default(),
                        ..last
                    });
            }
            for entry in entries.values().filter(|entry| {
                entry.local.is_none() && entry.trouble() == Some(Trouble::OwesUp) && needs.remote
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
            let open = open.into_iter().map(|(attempt, trouble)| (attempt, trouble.is_none())).collect();
            Ok::<_, Error>(Self {
                entries: in_running_order(entries.into_values().collect()),
                open,
                holder,
                project,
            })
        })?;
        occupancy::note(store, sources, &mut survey.entries).await?;
        Ok(survey)
    }

    /// Writing beside records that this release does not understand could lose what they hold.
    pub fn refuse_newer_format(&self) -> Result<()> {
        let in_records =
            self.entries.iter().filter_map(|entry| Some((entry.id.clone(), entry.record()?.format?)));
        let in_journal = self.open.iter().map(|(attempt, _)| (attempt.id(), attempt.format));
        match in_records.chain(in_journal).find(|(_, format)| *format > FORMAT) {
            Some((id, format)) => Err(Error::input(format!(
                "{id} is stored in format {format}, and this miri knows format {FORMAT}"
            ))
            .with_hint("a newer miri wrote it; upgrade miri before you change this database")),
            None => Ok(()),
        }
    }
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

fn in_running_order(entries: Vec<Entry>) -> Vec<Entry> {
    let order = order::by_dependencies(
        &entries.iter().map(|entry| (&entry.id, entry.local.as_ref())).collect::<Vec<_>>(),
    );
    let mut entries: Vec<Option<Entry>> = entries.into_iter().map(Some).collect();
    order.into_iter().filter_map(|position| entries[position].take()).collect()
}

/// The npm tool's manual says that `name` is the file name; take one without its extension too.
fn adopt_bare_names(records: &mut HashMap<ScriptId, Record>, entries: &BTreeMap<ScriptId, Entry>) {
    for id in entries.keys() {
        let bare = ScriptId { group: id.group.clone(), name: id.stem().into() };
        if !records.contains_key(id) && records.get(&bare).is_some_and(Record::is_legacy) {
            let record = records.remove(&bare);
            records.extend(record.map(|record| (id.clone(), record)));
        }
    }
}

fn applied(
    analyzer: &Analyzer,
    entry: &mut Entry,
    stored: Option<Stored>,
    mut record: Record,
    remote: bool,
) -> Result<Applied> {
    record.id = entry.id.clone();
    if let Some(local) = entry.local.as_ref().filter(|local| record.hash.as_ref() == Some(&local.hash)) {
        return Ok(Applied {
            record,
            script: Some(local.clone()),
            difference: Some(Difference::None),
            is_newly_changed: false,
        });
    }
    let script = match stored {
        Some(Stored::Source(bundle)) => analyzer.restore(&entry.id, bundle).ok(),
        Some(Stored::Legacy(bodies)) => npm_record::restore(analyzer, &entry.id, &bodies),
        None => None,
    };
    if remote {
        entry.local = script.clone();
    }
    let difference = match (&script, &entry.local) {
        (Some(_), Some(_)) if remote => Some(Difference::None),
        (Some(stored), Some(local)) if record.is_legacy() => {
            Some(npm_record::difference(analyzer, stored, local)?)
        }
        (Some(stored), Some(local)) if local.bundle.only_adds_aliases_to(&stored.bundle) => {
            Some(Difference::Beside)
        }
        (Some(stored), Some(local)) => Some(compare::difference(analyzer, stored, local)?),
        // The npm tool tracks init scripts by name alone.
        (None, Some(_)) if record.is_legacy() && !entry.id.kind().is_versioned() => Some(Difference::None),
        _ => None,
    };
    let mut is_newly_changed = false;
    if let (Some(stored), Some(local), Some(Difference::Up)) = (&script, &entry.local, difference)
        && record.has_first_rules
        && !record.is_legacy()
    {
        is_newly_changed = !compare::differing(analyzer, stored, local, Rules::First)?.contains(&Export::Up);
    }
    Ok(Applied { record, script, difference, is_newly_changed })
}

fn unfinished(
    analyzer: &Analyzer,
    entry: &mut Entry,
    attempt: &Attempt,
    trouble: Trouble,
    remote: bool,
) -> Result<Unfinished> {
    let bundle = attempt.source.as_ref().and_then(source_from_bson);
    let script = bundle.and_then(|bundle| analyzer.restore(&entry.id, bundle).ok());
    // The source of a `down` is the old code, which must not be applied again.
    if remote {
        entry.local = script.clone().filter(|_| attempt.direction == Direction::Up);
    }
    let difference = script
        .as_ref()
        .zip(entry.local.as_ref())
        .map(|(ran, local)| compare::difference(analyzer, ran, local))
        .transpose()?;
    Ok(Unfinished { trouble, attempt: attempt.clone(), script, difference, backfills: vec![] })
}

/// Gives the record of a Removed script to the one New script with the same code.
fn follow_renames(analyzer: &Analyzer, entries: &mut BTreeMap<ScriptId, Entry>) -> Result<()> {
    let settled = || entries.values().filter(|entry| entry.unfinished.is_none());
    let removed: Vec<&Script> = settled()
        .filter(|entry| entry.local.is_none())
        .filter_map(|entry| entry.applied.as_ref()?.script.as_ref())
        .collect();
    let new: Vec<&Script> =
        settled().filter(|entry| entry.applied.is_none()).filter_map(|entry| entry.local.as_ref()).collect();
    if removed.is_empty() || new.is_empty() {
        return Ok(());
    }
    let mut by_code = HashMap::<_, [Vec<ScriptId>; 2]>::new();
    for (side, scripts) in [removed, new].into_iter().enumerate() {
        for script in scripts {
            by_code.entry((script.id.kind() as u8, compare::fingerprints(analyzer, script)?)).or_default()
                [side]
                .push(script.id.clone());
        }
    }
    for [removed, new] in by_code.into_values() {
        if let ([from], [to]) = (removed.as_slice(), new.as_slice()) {
            let applied = entries.remove(from).and_then(|entry| entry.applied);
            let applied = applied.map(|applied| Applied { difference: Some(Difference::None), ..applied });
            entries.entry(to.clone()).and_modify(|entry| entry.applied = applied);
        }
    }
    Ok(())
}
