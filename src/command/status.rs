//! Where each script stands. It writes nothing.

use std::collections::HashMap;

use serde::Serialize;

use crate::{
    error::Result,
    event::Event,
    plan::{
        Entry, Extent, Trouble, environments, later_patches,
        lineage::{Fate, Lineage, Verdict},
        squash,
    },
    project::Kind,
    run::{
        Needs, Purpose, Session, Sources, Survey,
        evidence::{self, Outlook, StrandedDocuments},
    },
    script::Script,
    status::Status,
    stored::{Backfill, timestamp},
    text,
};

/// The flags of `miri status`. Start from `StatusOptions::default()` and set fields.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct StatusOptions {
    /// Include the init scripts.
    pub all: bool,
    /// Skip the `test()` calls, and mongosh with them.
    pub no_test: bool,
}

/// One row of `miri status`.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ScriptStatus {
    /// Its folder, or `.` for a driver-style script.
    pub group: String,
    /// Its file name.
    pub name: String,
    /// Where it stands.
    pub status: Status,
    /// What `test()` returned, if it ran. For a Superseded patch it is `stranded`, where miri can tell that.
    pub remaining: Option<u64>,
    /// Its `description` export.
    pub description: Option<String>,
    /// In RFC 3339.
    pub applied_at: Option<String>,
    /// Whatever else an operator should know.
    pub note: Option<String>,
    /// For a Superseded patch, the later one, as `group/name`.
    pub superseded_by: Option<String>,
    /// For a Superseded patch, how many documents have its inputs and lack its result, if any do.
    pub stranded: Option<u64>,
    /// A few of their `_id`s, in Extended JSON.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) stranded_ids: Vec<serde_json::Value>,
    /// Why `test()` failed, or why the last attempt did.
    pub error: Option<String>,
    /// Those of its unfinished step.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) backfills: Vec<Backfill>,
}

/// Whether a status will need mongosh.
pub fn has_tests(sources: &Sources, options: StatusOptions) -> bool {
    !options.no_test && sources.of_kind(Kind::Patch).next().is_some()
}

fn testable(entry: &Entry) -> Option<&Script> {
    let script =
        entry.local.as_ref().or(entry.unfinished.as_ref().and_then(|unfinished| unfinished.script.as_ref()));
    script.filter(|script| {
        entry.id.kind() == Kind::Patch && !script.draft && !entry.is_skipped && entry.squash.is_none()
    })
}

pub async fn status(
    session: &mut Session,
    sources: &Sources,
    options: StatusOptions,
) -> Result<Vec<ScriptStatus>> {
    let survey = Survey::take(session, sources, Needs { whole_history: true, remote: false }).await?;
    if let Err(newer) = survey.refuse_newer_format() {
        session.context.warn(format!("{}; upgrade miri", newer.message()));
    }
    let (shown, hidden): (Vec<&Entry>, Vec<&Entry>) =
        survey.entries.iter().partition(|entry| options.all || entry.id.kind() != Kind::Init);
    for entry in hidden.into_iter().filter(|entry| entry.unfinished.is_some()) {
        session.context.warn(format!("{} is {}; see `miri status --all`", entry.id, entry.status()));
    }
    describe(session, &shown, &survey, !options.no_test).await
}

pub(super) async fn describe(
    session: &mut Session,
    entries: &[&Entry],
    survey: &Survey,
    with_tests: bool,
) -> Result<Vec<ScriptStatus>> {
    let is_behind = !later_patches(&survey.entries).is_empty();
    let mut lineage = Lineage::new(&survey.entries, session.store.database.name(), is_behind);
    let is_settled = |entry: &Entry| {
        matches!(entry.status(), Status::Ok | Status::Updated | Status::Renamed | Status::Changed)
    };
    let settled = entries.iter().filter(|entry| is_settled(entry));
    let declarations: HashMap<_, _> =
        settled.filter_map(|entry| Some((&entry.id, lineage.declared(&entry.id)?))).collect();
    let declared = |entry: &Entry| declarations.get(&entry.id).cloned();
    let is_tested = |entry: &Entry| with_tests && declared(entry).is_none();
    let tested: Vec<_> =
        entries.iter().filter(|entry| is_tested(entry)).filter_map(|entry| testable(entry)).collect();
    session.context.emit(Event::Planned(tested.len()));
    session.scripts.expect(tested.into_iter().map(|script| (script.clone(), Purpose::Test)));
    let mut rows = vec![];
    for entry in entries {
        let record = entry.record();
        let mut row = ScriptStatus {
            group: entry.id.group.clone(),
            name: entry.id.name.clone(),
            status: entry.status(),
            remaining: None,
            description: entry
                .local
                .as_ref()
                .map_or(record.and_then(|record| record.description.clone()), |local| {
                    local.description.clone()
                }),
            applied_at: record.and_then(|record| record.applied_at.as_ref()).map(timestamp),
            note: note(session, entry, survey, &lineage),
            superseded_by: None,
            stranded: None,
            stranded_ids: vec![],
            backfills: entry.backfills().to_vec(),
            error: entry.unfinished.as_ref().and_then(|unfinished| unfinished.attempt.error.clone()),
        };
        if let Some(script) = testable(entry).filter(|_| is_tested(entry)) {
            session.context.emit(Event::Started(entry.id.to_string()));
            match session.scripts.remaining(script).await? {
                Ok(count) => row.remaining = Some(count),
                // Half-migrated data may well make `test` throw, and the unfinished step matters more.
                Err(error)
                    if matches!(row.status, Status::Failed | Status::Interrupted | Status::Running) =>
                {
                    session.context.warn(error.message())
                }
                Err(error) => (row.status, row.error) = (Status::Error, Some(error.to_string())),
            }
            session.context.emit(Event::Passed);
        }
        let mut verdict = declared(entry).filter(|_| row.status == Status::Ok);
        if let Some(script) = testable(entry).filter(|_| row.status == Status::Ok && row.remaining > Some(0))
        {
            row.status = Status::Degraded;
            match evidence::outlook(session, &lineage, script, Extent::Counted).await? {
                Outlook::MustNotRun(against) => verdict = Some(against),
                Outlook::WillBeTried => row.note = Some("a repair will be tried first".into()),
                Outlook::MayRun => {}
            }
        }
        if row.remaining.is_some() || verdict.is_some() {
            lineage.note_fate(&entry.id, if verdict.is_some() { Fate::Skipped } else { Fate::Settled });
        }
        match verdict {
            Some(Verdict { is_superseded: true, by, why, .. }) => {
                (row.status, row.superseded_by, row.note) =
                    (Status::Superseded, by.map(|by| by.to_string()), Some(why));
                if with_tests {
                    note_stranded(session, &lineage, entry, &mut row).await?;
                }
            }
            Some(held) => {
                evidence::tell(session, &entry.id, &held);
                row.note = Some(format!("held: {}", held.why));
            }
            None => {}
        }
        rows.push(row);
    }
    Ok(rows)
}

/// A Superseded patch's `test()` counts the migrated documents too, so the stranded ones take its place.
async fn note_stranded(
    session: &Session,
    lineage: &Lineage,
    entry: &Entry,
    row: &mut ScriptStatus,
) -> Result<()> {
    let Some(StrandedDocuments { count, ids, warnings }) =
        evidence::stranded(session, lineage, &entry.id).await?
    else {
        return Ok(());
    };
    warnings.into_iter().for_each(|warning| session.context.warn(warning));
    (row.stranded, row.stranded_ids) = (Some(count).filter(|count| *count > 0), ids);
    row.remaining = row.stranded.or(row.remaining.map(|_| 0));
    if count > 0 {
        row.note = row.note.take().map(|why| format!("{} stranded; {why}", text::count(count, "document")));
    }
    Ok(())
}

fn note(session: &Session, entry: &Entry, survey: &Survey, lineage: &Lineage) -> Option<String> {
    let under_way =
        entry.backfills().iter().rfind(|backfill| !backfill.finished).or(entry.backfills().last());
    let parts = [under_way.map(Backfill::to_string), standing(session, entry, survey, lineage)];
    parts.into_iter().flatten().reduce(|progress, rest| format!("{progress}; {rest}"))
}

fn standing(session: &Session, entry: &Entry, survey: &Survey, lineage: &Lineage) -> Option<String> {
    let phase = if entry.is_half_reverted() { "down()" } else { "up()" };
    match entry.status() {
        Status::Running => survey.holder.as_ref().map(|holder| format!("in {phase}, run by {holder}")),
        _ if entry.needs_repair() => Some(format!("in {phase}; see `miri repair`")),
        Status::Skipped => entry.local.as_ref().map(environments::limit),
        Status::New if entry.squash.is_some() => squash::note(entry),
        Status::Renamed => entry.renamed_from().map(|from| format!("from {from}")),
        Status::Failed if entry.may_be_half_done() => Some("a retry will be tried first".into()),
        Status::Changed => match entry.held_because(session.context.settings.use_file_hash) {
            Some(_) => Some("`sync` leaves it alone".into()),
            None => lineage
                .takings(&entry.id)
                .into_iter()
                .next()
                .map(|taken| format!("{taken}; see `miri patch accept`")),
        },
        Status::New if entry.local.as_ref().is_some_and(|script| script.draft) => {
            Some("not written yet".into())
        }
        Status::New if entry.trouble() == Some(Trouble::OwesUp) => {
            Some("its old version is reverted; `sync` runs up()".into())
        }
        Status::New => lineage
            .last_applied_after(&entry.id)
            .map(|last| format!("out of order: sorts before the applied {last}")),
        _ => None,
    }
}
