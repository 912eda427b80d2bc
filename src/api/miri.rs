//! The commands on one database.

use std::{path::PathBuf, sync::Arc};

use super::Databases;
use crate::commands::{
    inspect::{InspectOptions, Inspection},
    models::{self, DraftOptions, DraftReport, ModelDifference, ModelsPullOptions, ModelsStatusOptions},
    test::{TestOptions, TestReport, test},
};
use crate::{
    commands::{
        background::{BackgroundOptions, PaceChange, PaceCommand, RunQueueCommand},
        scripts::{ScriptsAction, ScriptsCommand},
        status::{ScriptStatus, StatusCommand, StatusOptions, StatusReport},
        sync::SyncCommand,
        undo::UndoReport,
    },
    config::Settings,
    context::Context,
    engine::{Command, Invocation, databases::DatabasesOptions},
    error::Result,
    event::{Event, Report, Step},
    model::stored::BackgroundPace,
    plan::{
        rollback::Rollback,
        sync::{SyncOptions, SyncScope},
        undo::{UndoCommand, UndoOptions},
    },
};

/// A project and its database. Each call connects, does its work as the command of the same name
/// does, and disconnects. Dropping a call's future ends mongosh, and counts as a crash: the step is
/// Interrupted, and the lock expires.
#[derive(Clone)]
pub struct Miri {
    context: Context,
}

impl Miri {
    /// Creates an instance that prints nothing and asks nothing.
    pub fn new(settings: Settings) -> Self {
        Self { context: Context::new(settings) }
    }

    /// Calls `listener` for each event, on the calling task.
    pub fn on_event(mut self, listener: impl Fn(&Event) + Send + Sync + 'static) -> Self {
        self.context.listener = Arc::new(listener);
        self
    }

    /// In a protected environment, `confirm` is shown a plan with a destructive step, and
    /// may block. Without it, such a plan is refused.
    pub fn on_confirm(mut self, confirm: impl Fn(&[Step]) -> bool + Send + Sync + 'static) -> Self {
        self.context.confirm = Some(Arc::new(confirm));
        self
    }

    /// Where each script stands. It writes nothing.
    pub async fn status(&self, options: StatusOptions) -> Result<Vec<ScriptStatus>> {
        Ok(self.run(StatusCommand { options, with_definitions: false }).await?.scripts)
    }

    /// Where each script, index and schema stands, as `miri status --check` finds it. It writes nothing.
    pub async fn check_status(&self, options: StatusOptions) -> Result<StatusReport> {
        self.run(StatusCommand::check(options)).await
    }

    /// Applies whatever is pending, under the lock.
    pub async fn sync(&self, options: &SyncOptions) -> Result<Report> {
        self.run(SyncCommand::new(options.clone(), SyncScope::Everything)).await
    }

    /// Reverts applied patches, newest first, with their stored `down()`.
    pub async fn rollback(&self, extent: &Rollback) -> Result<Report> {
        self.run(ScriptsCommand::new(ScriptsAction::Rollback(extent.clone()), false)).await
    }

    /// Takes back what the newest run did to the data, from its before-images. It first asks the callback of
    /// [`Miri::on_confirm`], if there is one. A protected environment requires that callback.
    pub async fn undo(&self, options: UndoOptions) -> Result<UndoReport> {
        self.run(UndoCommand { options, patch: None }).await
    }

    /// Takes back one patch, named as `group/name`, if no later step has used its fields.
    pub async fn undo_patch(&self, patch: &str, options: UndoOptions) -> Result<UndoReport> {
        self.run(UndoCommand { options, patch: Some(patch.into()) }).await
    }

    /// Works through the queue of background patches, beside any deploys.
    pub async fn run_background(&self, options: BackgroundOptions) -> Result<Report> {
        self.run(RunQueueCommand::new(options)).await
    }

    /// Pauses or resumes the background patches, wherever they run.
    pub async fn pace_background(&self, change: PaceChange) -> Result<BackgroundPace> {
        self.run(PaceCommand { change, dry_run: false }).await
    }

    /// Which fields the documents have, and with which types. It writes nothing, and obeys the URI's read preference.
    pub async fn inspect(&self, options: InspectOptions) -> Result<Vec<Inspection>> {
        self.run(options).await
    }

    /// How the index files and the data differ from the application's Mongoose models. It writes nothing.
    pub async fn models_status(&self, options: ModelsStatusOptions) -> Result<Vec<ModelDifference>> {
        self.run(options).await
    }

    /// Writes the index files from the models, and returns the paths of those that have changed.
    pub async fn models_pull(&self, options: ModelsPullOptions) -> Result<Vec<PathBuf>> {
        let files = Box::pin(models::pull(&self.context.for_library_call(), options)).await?;
        Ok(files.into_iter().filter(|file| file.written).map(|file| file.path).collect())
    }

    /// Writes patches for what the data lacks. It writes nothing to the database.
    pub async fn models_draft(&self, options: &DraftOptions) -> Result<DraftReport> {
        Box::pin(models::draft(&self.context.for_library_call(), options, &|_, _| false)).await
    }

    /// Runs the patches on their examples, on a throwaway server. It never connects to the database.
    pub async fn test(&self, options: &TestOptions) -> Result<TestReport> {
        Box::pin(test(&self.context.for_library_call(), options)).await
    }

    /// The same calls on each database that the setting `databases` names.
    pub fn databases(&self, options: DatabasesOptions) -> Databases {
        Databases::new(self.context.clone(), options)
    }

    async fn run<C: Command>(&self, command: C) -> Result<C::Report> {
        Box::pin(command.run(&Invocation::new(&self.context.for_library_call()))).await
    }
}
