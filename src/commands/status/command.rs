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

/// The flags of `miri status`. Start from `StatusOptions::default()` and set fields.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct StatusOptions {
    /// Include the init scripts.
    pub all: bool,
    /// Skip the `test()` calls, and mongosh with them.
    pub no_test: bool,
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
            [Status::Ok, Status::Superseded, Status::Skipped].contains(&script.status)
                && script.stranded.is_none()
        };
        self.scripts.iter().filter(|script| !is_fine(script)).count()
            + self.indexes.iter().filter(|index| index.pending).count()
            + self.schemas.iter().filter(|schema| schema.status != Status::Ok).count()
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
        let job = Job { reads: ReadOptions::WHOLE_HISTORY, ..Job::default() };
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
        let indexes = index_status(session, &files.indexes, false).await?;
        Ok(StatusReport { scripts, indexes, schemas: schema_status(session, &files.schemas).await? })
    }
}
