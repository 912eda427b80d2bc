//! The read-only views of the state: `patch diff`, `history` and `repair` without a choice.

use mongodb::bson::doc;
use serde::Serialize;
use similar::TextDiff;

use super::{Needs, Session, Sources, Survey, status::ScriptStatus};
use crate::{
    error::Result,
    plan::{Entry, Status, repair},
    project::Kind,
    script::{Export, Script},
    state::{
        journal::{self, Attempt, Direction, Outcome},
        timestamp,
    },
    text::nfc,
};

#[derive(Serialize)]
pub struct PatchDiff {
    pub group: String,
    pub name: String,
    pub status: Status,
    pub diffs: Vec<ExportDiff>,
}

#[derive(Serialize)]
pub struct ExportDiff {
    pub export: Export,
    /// Unified, from the stored code to the local.
    pub diff: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct HistoryEntry {
    pub started_at: String,
    pub group: String,
    pub name: String,
    pub description: Option<String>,
    pub direction: Direction,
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
}

#[derive(Serialize)]
pub struct Unsettled {
    #[serde(flatten)]
    pub now: ScriptStatus,
    pub attempt: HistoryEntry,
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
            direction: attempt.direction,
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
        }
    }
}

impl Session {
    pub async fn diff(&self, sources: &Sources) -> Result<Vec<PatchDiff>> {
        let survey = Survey::take(self, sources, Needs { removed_code: true, remote: false }).await?;
        let differing = survey
            .entries
            .iter()
            .filter(|entry| entry.id.kind() != Kind::Init && entry.status() != Status::Ok);
        let each = differing.map(|entry| {
            let diffs = self.export_diffs(entry)?;
            Ok(PatchDiff {
                group: entry.id.group.clone(),
                name: entry.id.name.clone(),
                status: entry.status(),
                diffs,
            })
        });
        each.collect()
    }

    /// Only for the exports that differ as code.
    fn export_diffs(&self, entry: &Entry) -> Result<Vec<ExportDiff>> {
        let (stored, local) =
            (entry.applied.as_ref().and_then(|applied| applied.script.as_ref()), entry.local.as_ref());
        let is_legacy = entry.record().is_some_and(|record| record.is_legacy());
        let differing = match stored.zip(local) {
            Some((stored, local)) if is_legacy => self.analyzer.legacy_differing(stored, local)?,
            Some((stored, local)) => self.analyzer.differing(stored, local)?,
            None => Export::ALL.to_vec(),
        };
        let mut diffs = vec![];
        for export in differing {
            let listing = |script: Option<&Script>| {
                script.map_or(Ok(String::new()), |script| self.analyzer.listing(script, export))
            };
            let (from, to, name) = (listing(stored)?, listing(local)?, export.name());
            let diff = TextDiff::from_lines(&from, &to)
                .unified_diff()
                .header(&format!("stored {name}"), &format!("local {name}"))
                .to_string();
            diffs.extend((!diff.is_empty()).then_some(ExportDiff { export, diff }));
        }
        Ok(diffs)
    }

    /// Oldest first.
    pub async fn history(&self, group: Option<&str>, name: Option<&str>) -> Result<Vec<HistoryEntry>> {
        let survey = Survey::take(self, &Sources::none(&self.context), Needs::default()).await?;
        let filter =
            group.map_or_else(|| doc! {}, |group| doc! { "group": nfc(group.trim_end_matches('/')) });
        let attempts = self.context.stop.or(journal::find(&self.store, filter)).await?;
        let named =
            attempts.into_iter().filter(|attempt| name.is_none_or(|name| attempt.id().answers_to(name)));
        Ok(named.map(|attempt| HistoryEntry::new(attempt, &survey)).collect())
    }

    pub async fn unsettled(&mut self, sources: &Sources) -> Result<Vec<Unsettled>> {
        let survey = Survey::take(self, sources, Needs::default()).await?;
        let entries = repair::unsettled(&survey.entries);
        let rows = self.describe(&entries, &survey, true).await?;
        let attempts = entries.iter().filter_map(|entry| entry.unfinished.clone());
        Ok(rows
            .into_iter()
            .zip(attempts)
            .map(|(now, last)| Unsettled { now, attempt: HistoryEntry::new(last.attempt, &survey) })
            .collect())
    }
}
