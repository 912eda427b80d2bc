//! Chooses the scripts and definitions that a status shows.

use super::{ScriptStatus, describe};
use crate::{
    commands::definitions::{IndexStatus, SchemaStatus, index_status, schema_status},
    engine::{
        Command, Invocation, Job, ReadOptions, Session, Sources,
        prepare::{Gathered, gather},
    },
    error::Result,
    model::{Kind, Status},
    plan::ScriptEntry,
};
use crate::{
    event::Subject,
    model::ScriptId,
    plan::{
        PlanInput, after_deploy,
        hazards::old_version,
        sync::{self, SyncOptions, SyncScope},
    },
};

/// The flags of `miri status`. Start from `StatusOptions::default()` and set fields.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct StatusOptions {
    /// Include the init scripts.
    pub all: bool,
    /// Skip the `test()` calls, and mongosh with them.
    pub no_test: bool,
    /// In a check, accept what `sync --before-deploy` leaves for the sync after the deploy.
    pub before_deploy: bool,
}

pub struct StatusCommand {
    pub options: StatusOptions,
    /// Also compare the indexes and schemas, as `--check` does.
    pub with_definitions: bool,
}

/// What `miri status --check` finds.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct StatusReport {
    /// One row for each script.
    pub scripts: Vec<ScriptStatus>,
    /// One row for each index that is declared or exists in a collection with an index file.
    pub indexes: Vec<IndexStatus>,
    /// One row for each schema file.
    pub schemas: Vec<SchemaStatus>,
}

impl StatusReport {
    /// How many scripts, indexes and schemas are pending, degraded or drifted, or have stranded documents. Above 0,
    /// `miri status --check` exits 3.
    pub fn not_ok(&self) -> usize {
        let is_fine = |script: &&ScriptStatus| {
            script.waits
                || ([Status::Ok, Status::Superseded, Status::Skipped].contains(&script.status)
                    && script.stranded.is_none())
        };
        self.scripts.iter().filter(|script| !is_fine(script)).count()
            + self
                .indexes
                .iter()
                .filter(|index| (index.pending && !index.waits) || index.status == Status::Running)
                .count()
            + self.schemas.iter().filter(|schema| schema.status != Status::Ok && !schema.waits).count()
    }
}

impl Command for StatusCommand {
    type Report = StatusReport;

    async fn run(&self, invocation: &Invocation) -> Result<StatusReport> {
        let sources = invocation.sources()?;
        let has_tests = !self.options.no_test && sources.of_kind(Kind::Patch).next().is_some();
        let mut session = Session::connect(invocation, &sources, has_tests).await?;
        let report = self.read(&mut session, &sources).await;
        session.close(report).await
    }
}

impl StatusCommand {
    /// The command for `status --check`, which covers the init scripts too.
    pub fn check(options: StatusOptions) -> Self {
        Self { options: StatusOptions { all: true, ..options }, with_definitions: true }
    }

    async fn read(&self, session: &mut Session, sources: &Sources) -> Result<StatusReport> {
        let accepts_waiting = self.with_definitions && self.options.before_deploy;
        let files = if accepts_waiting { sources.all_definitions() } else { <_>::default() };
        let job = Job { files, reads: ReadOptions::WHOLE_HISTORY, ..Job::default() };
        let Gathered { input, snapshot, .. } = gather(session, sources, &job).await?;
        if let Some(newer) = snapshot.newer_format {
            session.context.warn(format!("{}; upgrade miri", newer.message()));
        }
        let (shown, hidden): (Vec<&ScriptEntry>, Vec<&ScriptEntry>) =
            input.entries.iter().partition(|entry| self.options.all || entry.id.kind() != Kind::Init);
        for entry in hidden.into_iter().filter(|entry| entry.unfinished.is_some()) {
            session.context.warn(format!("{} is {}; see `miri status --all`", entry.id, entry.status()));
        }
        let scripts = describe(session, &shown, &input, !self.options.no_test).await?;
        if !self.with_definitions {
            return Ok(StatusReport { scripts, ..StatusReport::default() });
        }
        let files = sources.all_definitions();
        let indexes = index_status(session, &files, false).await?;
        let mut report =
            StatusReport { scripts, indexes, schemas: schema_status(session, &files.schemas).await? };
        if accepts_waiting {
            mark_waiting(&mut report, &input);
        }
        Ok(report)
    }
}

/// Marks the rows that are as they should be between `sync --before-deploy` and the sync after the deploy.
fn mark_waiting(report: &mut StatusReport, input: &PlanInput) {
    let options = SyncOptions { before_deploy: true, ..SyncOptions::default() };
    // Where that sync would be refused, nothing is as it should be.
    let Ok(plan) = sync::plan(input, &options, SyncScope::Everything) else { return };
    let waiting: Vec<ScriptId> = after_deploy::waiting(input).into_iter().map(|waiting| waiting.id).collect();
    let readers = waiting.iter().flat_map(|id| old_version::readers(&input.history, id));
    let repaired_then: Vec<&ScriptId> = readers.map(|reader| &reader.id).collect();
    for row in &mut report.scripts {
        let id = ScriptId::new(&row.group, &row.name);
        row.waits = match row.status {
            Status::New | Status::Changed => waiting.contains(&id),
            Status::Degraded => repaired_then.contains(&&id) && !row.is_held,
            _ => false,
        };
    }
    let due = plan.outline(|_| None);
    let is_due = |subject, collection: &str| {
        due.iter().any(|step| step.subject == subject && step.group == collection)
    };
    for row in &mut report.indexes {
        let subject = if row.search_type.is_some() { Subject::SearchIndex } else { Subject::Index };
        row.waits = row.pending && !is_due(subject, &row.collection);
    }
    for row in &mut report.schemas {
        row.waits = row.status != Status::Ok && row.error.is_none() && !is_due(Subject::Schema, &row.name);
    }
}
