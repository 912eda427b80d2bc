//! `history`, and `repair` without a choice.

use mongodb::bson::doc;
use serde::Serialize;

use super::status::{ScriptStatus, describe};
use crate::{
    engine::{
        Command, Invocation, Job, ReadOptions, Session, Sources,
        prepare::{Gathered, StateSnapshot, gather},
    },
    error::Result,
    model::{
        Status,
        stored::{Attempt, Outcome},
        values::timestamp,
    },
    plan::{ScriptEntry, settle},
    state::journal,
    text::nfc,
};

/// One journal entry as `miri history` shows it.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct HistoryEntry {
    pub started_at: String,
    pub group: String,
    pub name: String,
    pub description: Option<String>,
    /// The direction as the journal stores it, or `undo` for a step of `miri undo`, or `queue`.
    pub direction: serde_json::Value,
    pub outcome: &'static str,
    pub reason: String,
    pub user: String,
    pub host: String,
    pub commit: Option<String>,
    pub run: String,
    pub duration_ms: Option<i64>,
    pub before: Option<i64>,
    pub after: Option<i64>,
    pub error: Option<String>,
    pub output: Option<String>,
    pub warnings: Vec<String>,
}

/// A Failed, Interrupted or Running script, with its last attempt and the commands that settle it.
#[derive(Serialize)]
pub struct Unsettled {
    #[serde(flatten)]
    pub now: ScriptStatus,
    pub attempt: HistoryEntry,
    #[serde(skip)]
    pub choices: Vec<String>,
}

impl HistoryEntry {
    /// The outcome of an entry that says `started` is inferred from the records and the lock, as in `status`.
    fn new(attempt: Attempt, entries: &[ScriptEntry], open: &[(Attempt, bool)]) -> Self {
        let entry = entries.iter().find(|entry| {
            attempt.open && entry.unfinished.as_ref().is_some_and(|last| last.attempt.key == attempt.key)
        });
        let outcome = match (attempt.outcome, entry.map(ScriptEntry::status)) {
            (Outcome::Failed, _) => "failed",
            _ if attempt.only_queues() => "ok",
            (Outcome::Interrupted, _) if attempt.queue.is_some() && attempt.error.is_none() => "stopped",
            (Outcome::Started, Some(Status::Queued)) => "stopped",
            (Outcome::Started, Some(Status::Paused)) => "paused",
            (Outcome::Interrupted, _) | (Outcome::Started, Some(Status::Interrupted)) => "interrupted",
            (Outcome::Started, Some(Status::Running)) => "running",
            (Outcome::Started, None) if open.iter().all(|(open, _)| open.key != attempt.key) => "running",
            (Outcome::Ok | Outcome::Started, _) => "ok",
        };
        let direction = match attempt.undoes {
            Some(_) => "undo".into(),
            None if attempt.only_queues() => "queue".into(),
            None => serde_json::json!(attempt.direction),
        };
        Self {
            started_at: timestamp(&attempt.started_at),
            outcome,
            group: attempt.group,
            name: attempt.name,
            description: attempt.description,
            direction,
            reason: attempt.reason,
            user: attempt.user,
            host: attempt.host,
            commit: attempt.commit,
            run: attempt.run,
            duration_ms: attempt.duration_ms,
            before: attempt.before,
            after: attempt.after,
            error: attempt.error,
            output: attempt.output,
            warnings: attempt.warnings,
        }
    }
}

/// Reports every attempt of the named scripts, oldest first.
pub struct HistoryCommand {
    pub group: Option<String>,
    pub patch: Option<String>,
}

impl Command for HistoryCommand {
    type Report = Vec<HistoryEntry>;

    async fn run(&self, invocation: &Invocation) -> Result<Vec<HistoryEntry>> {
        let sources = Sources::none(&invocation.context);
        let session = Session::open(invocation, &sources).await?;
        let entries = self.read(&session, &sources).await;
        session.close(entries).await
    }
}

impl HistoryCommand {
    async fn read(&self, session: &Session, sources: &Sources) -> Result<Vec<HistoryEntry>> {
        let snapshot = StateSnapshot::take(session, sources, ReadOptions::default()).await?;
        let filter = self
            .group
            .as_ref()
            .map_or_else(|| doc! {}, |group| doc! { "group": nfc(group.trim_end_matches('/')) });
        let attempts = session.context.stop.or(journal::find_without_sources(&session.store, filter)).await?;
        let named = attempts
            .into_iter()
            .filter(|attempt| self.patch.as_ref().is_none_or(|name| attempt.id().answers_to(name)));
        Ok(named.map(|attempt| HistoryEntry::new(attempt, &snapshot.entries, &snapshot.open)).collect())
    }
}

/// Reports the Failed, Interrupted and Running scripts, with the ways to settle each.
pub struct UnsettledCommand;

impl Command for UnsettledCommand {
    type Report = Vec<Unsettled>;

    async fn run(&self, invocation: &Invocation) -> Result<Vec<Unsettled>> {
        let sources = invocation.sources()?;
        let mut session = Session::open(invocation, &sources).await?;
        let scripts = unsettled(&mut session, &sources).await;
        session.close(scripts).await
    }
}

async fn unsettled(session: &mut Session, sources: &Sources) -> Result<Vec<Unsettled>> {
    let Gathered { input, snapshot, .. } = gather(session, sources, &Job::default()).await?;
    let entries = settle::unsettled(&input.entries);
    let rows = describe(session, &entries, &input, true).await?;
    let attempts =
        entries.iter().filter_map(|entry| Some((entry.unfinished.clone()?, entry.ways_to_settle())));
    Ok(rows
        .into_iter()
        .zip(attempts)
        .map(|(now, (last, choices))| Unsettled {
            now,
            choices,
            attempt: HistoryEntry::new(last.attempt, &input.entries, &snapshot.open),
        })
        .collect())
}
