//! One row for each script. An applied patch is decided as the step with which `sync --degraded` would repair it.

use serde::Serialize;

use crate::{
    engine::{
        Purpose, Session,
        evidence::{self, StrandedDocuments, stranded_documents},
    },
    error::Result,
    event::Event,
    model::{
        Status,
        stored::{Backfill, BackgroundProgress},
        values::timestamp,
    },
    plan::{
        Decision, Evidence, PlanInput, ScriptEntry, ScriptStep, Verdict, decide, history::PatchHistory,
        status,
    },
    script::Script,
    text,
};

/// One row of `miri status`.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
#[cfg_attr(test, derive(ts_rs::TS))]
#[non_exhaustive]
pub struct ScriptStatus {
    /// The script's folder, or `.` for a driver-style script.
    pub group: String,
    /// The script's file name.
    pub name: String,
    /// Where the script stands.
    pub status: Status,
    /// What `test()` returned, if it ran. For a Superseded patch this is the number of stranded documents,
    /// where miri can count them.
    pub remaining: Option<u64>,
    /// The script's `description` export.
    pub description: Option<String>,
    /// When the script was applied, in RFC 3339.
    pub applied_at: Option<String>,
    /// Whatever else an operator should know.
    pub note: Option<String>,
    /// For a Superseded patch, the later patch that supersedes it, as `group/name`.
    pub superseded_by: Option<String>,
    /// For a Superseded patch, how many documents have its inputs and lack its result, if any do.
    pub stranded: Option<u64>,
    /// The `_id`s of a few stranded documents, in Extended JSON.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) stranded_ids: Vec<serde_json::Value>,
    /// Why `test()` failed, or why the last attempt did.
    pub error: Option<String>,
    /// In a check with `before_deploy`: the sync after the deploy sees to it, so the check accepts it.
    pub waits: bool,
    /// How a background patch gets on while it runs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub progress: Option<BackgroundProgress>,
    /// A query has shown that its repair would be held.
    #[serde(skip)]
    pub(crate) is_held: bool,
    /// The progress of the backfills of the script's unfinished step.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) backfills: Vec<Backfill>,
}

pub async fn describe(
    session: &mut Session,
    entries: &[&ScriptEntry],
    input: &PlanInput,
    with_tests: bool,
) -> Result<Vec<ScriptStatus>> {
    let mut history = input.history.clone();
    let declared: Vec<Option<Verdict>> =
        entries.iter().map(|entry| status::declared_superseded(entry, &history)).collect();
    let tests: Vec<Option<&Script>> = (entries.iter().zip(&declared))
        .map(|(entry, declared)| status::testable(entry).filter(|_| with_tests && declared.is_none()))
        .collect();
    session.context.emit(Event::Planned(tests.iter().flatten().count()));
    session.workers.expect(tests.iter().flatten().map(|script| ((*script).clone(), Purpose::Test)));

    let mut rows = vec![];
    for (position, entry) in entries.iter().enumerate() {
        let mut row = ScriptStatus::new(entry, input);
        let mut decision =
            declared[position].clone().filter(|_| row.status == Status::Ok).map(Decision::Skip);
        if let Some(script) = tests[position] {
            decision = row.test(session, &history, script).await?;
        }
        decision.iter().for_each(|decision| decision.note_in(&mut history, &entry.id));
        match decision.as_ref().and_then(Decision::verdict) {
            Some(Verdict { is_superseded: true, by, why, .. }) => {
                (row.status, row.superseded_by, row.note) =
                    (Status::Superseded, by.as_ref().map(ToString::to_string), Some(why.clone()));
                if with_tests {
                    note_stranded(session, &history, entry, &mut row).await?;
                }
            }
            Some(held) => {
                evidence::tell(session, &entry.id, held);
                (row.is_held, row.note) = (true, Some(format!("held: {}", held.why)));
            }
            None => {}
        }
        rows.push(row);
    }
    Ok(rows)
}

impl ScriptStatus {
    fn new(entry: &ScriptEntry, input: &PlanInput) -> Self {
        let record = entry.record();
        let stored_description = || record.and_then(|record| record.description.clone());
        Self {
            group: entry.id.group.clone(),
            name: entry.id.name.clone(),
            status: entry.status(),
            remaining: None,
            description: entry
                .local
                .as_ref()
                .map_or_else(stored_description, |local| local.description.clone()),
            applied_at: record.and_then(|record| record.applied_at.as_ref()).map(timestamp),
            note: status::note(entry, input),
            superseded_by: None,
            stranded: None,
            stranded_ids: vec![],
            waits: false,
            is_held: false,
            progress: input
                .progress
                .clone()
                .filter(|_| entry.is_queued() && entry.status() == Status::Running),
            backfills: entry.backfills().to_vec(),
            error: entry.unfinished.as_ref().and_then(|unfinished| unfinished.attempt.error.clone()),
        }
    }

    /// Takes the patch's `test()`, and says what a repair would do. That is unknown if the test throws.
    async fn test(
        &mut self,
        session: &mut Session,
        history: &PatchHistory,
        script: &Script,
    ) -> Result<Option<Decision>> {
        session.context.emit(Event::Started(script.id.to_string()));
        match session.remaining(script).await? {
            Ok(count) => self.remaining = Some(count),
            // Half-migrated data may well make `test` throw, and the unfinished step matters more.
            Err(error)
                if matches!(
                    self.status,
                    Status::Failed | Status::Interrupted | Status::Running | Status::Queued | Status::Paused
                ) =>
            {
                session.context.warn(error.message())
            }
            Err(error) => (self.status, self.error) = (Status::Error, Some(error.to_string())),
        }
        session.context.emit(Event::Passed);
        if self.status != Status::Ok {
            return Ok(self.remaining.map(|_| Decision::Run));
        }
        let repair = ScriptStep::repair_of(script);
        let counted = Evidence { remaining: self.remaining, ..Evidence::default() };
        let found = evidence::by_queries(session, history, &repair, counted).await?;
        if found.may_have_work() {
            self.status = Status::Degraded;
        }
        if found.awaits_trial {
            self.note = Some("a repair will be tried on copies first".into());
        }
        Ok(Some(decide(&repair, &found)))
    }
}

/// A Superseded patch's `test()` counts the migrated documents too, so the stranded ones take its place.
async fn note_stranded(
    session: &Session,
    history: &PatchHistory,
    entry: &ScriptEntry,
    row: &mut ScriptStatus,
) -> Result<()> {
    let Some(StrandedDocuments { count, ids, warnings }) =
        stranded_documents(session, history, &entry.id).await?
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
