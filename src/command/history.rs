//! `history`, and `repair` without a choice.

use mongodb::bson::doc;
use serde::Serialize;

use super::status::{ScriptStatus, describe};
use crate::{
    error::Result,
    plan::{Entry, repair},
    run::{Needs, Session, Sources, Survey},
    state::journal,
    status::Status,
    stored::{Attempt, Outcome, timestamp},
    text::nfc,
};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct HistoryEntry {
    pub started_at: String,
    pub group: String,
    pub name: String,
    pub description: Option<String>,
    /// As stored, or `undo`.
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

#[derive(Serialize)]
pub struct Unsettled {
    #[serde(flatten)]
    pub now: ScriptStatus,
    pub attempt: HistoryEntry,
    #[serde(skip)]
    pub choices: Vec<String>,
}

impl HistoryEntry {
    /// An entry that says `started` is read with the records and the lock, as `status` reads it.
    fn new(attempt: Attempt, survey: &Survey) -> Self {
        let entry = survey.entries.iter().find(|entry| {
            attempt.open && entry.unfinished.as_ref().is_some_and(|last| last.attempt.key == attempt.key)
        });
        let outcome = match (attempt.outcome, entry.map(Entry::status)) {
            (Outcome::Failed, _) => "failed",
            (Outcome::Interrupted, _) | (Outcome::Started, Some(Status::Interrupted)) => "interrupted",
            (Outcome::Started, Some(Status::Running)) => "running",
            (Outcome::Started, None) if survey.open.iter().all(|(open, _)| open.key != attempt.key) => {
                "running"
            }
            (Outcome::Ok | Outcome::Started, _) => "ok",
        };
        Self {
            started_at: timestamp(&attempt.started_at),
            outcome,
            group: attempt.group,
            name: attempt.name,
            description: attempt.description,
            direction: attempt.undoes.map_or(serde_json::json!(attempt.direction), |_| "undo".into()),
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

/// Oldest first.
pub async fn history(
    session: &Session,
    group: Option<&str>,
    name: Option<&str>,
) -> Result<Vec<HistoryEntry>> {
    let survey = Survey::take(session, &Sources::none(&session.context), Needs::default()).await?;
    let filter = group.map_or_else(|| doc! {}, |group| doc! { "group": nfc(group.trim_end_matches('/')) });
    let attempts = session.context.stop.or(journal::find(&session.store, filter)).await?;
    let named = attempts.into_iter().filter(|attempt| name.is_none_or(|name| attempt.id().answers_to(name)));
    Ok(named.map(|attempt| HistoryEntry::new(attempt, &survey)).collect())
}

pub async fn unsettled(session: &mut Session, sources: &Sources) -> Result<Vec<Unsettled>> {
    let survey = Survey::take(session, sources, Needs::default()).await?;
    let entries = repair::unsettled(&survey.entries);
    let rows = describe(session, &entries, &survey, true).await?;
    let attempts =
        entries.iter().filter_map(|entry| Some((entry.unfinished.clone()?, entry.repair_choices())));
    Ok(rows
        .into_iter()
        .zip(attempts)
        .map(|(now, (last, choices))| Unsettled {
            now,
            choices,
            attempt: HistoryEntry::new(last.attempt, &survey),
        })
        .collect())
}
