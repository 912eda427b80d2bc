//! The commands on many databases.

use std::{collections::HashSet, sync::Arc};

use crate::commands::inspect::{InspectOptions, Inspection};
use crate::{
    commands::{
        background::{BackgroundOptions, PaceChange, PaceCommand, RunQueueCommand},
        scripts::{ScriptsAction, ScriptsCommand},
        status::{StatusCommand, StatusOptions, StatusReport},
        sync::SyncCommand,
        undo::UndoReport,
    },
    context::{Context, Listener},
    engine::{
        Command,
        databases::{Audience, ConfirmAll, DatabasesOptions, run_on_each},
    },
    error::{Error, Result},
    event::{Event, Report, Step},
    model::stored::BackgroundPace,
    plan::{
        rollback::Rollback,
        sync::{SyncOptions, SyncScope},
        undo::{UndoCommand, UndoOptions},
    },
};

/// The databases that the setting `databases` names, from [`Miri::databases`](crate::Miri::databases). A call
/// that writes begins with the canaries, and stops at the first failure. The error of a call concerns the
/// call as a whole, such as a server that cannot be reached. Each database's own error is in its
/// [`DatabaseReport`].
#[derive(Clone)]
pub struct Databases {
    context: Context,
    options: DatabasesOptions,
    listener: Option<DatabaseListener>,
}

type DatabaseListener = Arc<dyn Fn(&str, &Event) + Send + Sync>;

/// How a call went in one of many databases.
#[derive(Debug)]
#[non_exhaustive]
pub struct DatabaseReport<T> {
    /// The database's name.
    pub database: String,
    /// The result of the call, or `None` if it never started here because another database had failed.
    pub outcome: Option<Result<T>>,
}

impl Databases {
    pub(super) fn new(context: Context, options: DatabasesOptions) -> Self {
        Self { context, options, listener: None }
    }

    /// Calls `listener` with the name of the database for each of its events. Without it, those events go to the
    /// listener of [`Miri::on_event`](crate::Miri::on_event).
    pub fn on_event(mut self, listener: impl Fn(&str, &Event) + Send + Sync + 'static) -> Self {
        self.listener = Some(Arc::new(listener));
        self
    }

    /// Runs [`Miri::check_status`](crate::Miri::check_status) on each database.
    pub async fn check_status(&self, options: StatusOptions) -> Result<Vec<DatabaseReport<StatusReport>>> {
        self.run(StatusCommand::check(options)).await
    }

    /// Runs [`Miri::sync`](crate::Miri::sync) on each database.
    pub async fn sync(&self, options: &SyncOptions) -> Result<Vec<DatabaseReport<Report>>> {
        self.run(SyncCommand::new(options.clone(), SyncScope::Everything)).await
    }

    /// Runs [`Miri::rollback`](crate::Miri::rollback) on each database. [`Rollback::LastRun`] applies only to
    /// the databases that the newest deploy has reached.
    pub async fn rollback(&self, extent: &Rollback) -> Result<Vec<DatabaseReport<Report>>> {
        self.run(ScriptsCommand::new(ScriptsAction::Rollback(extent.clone()), false)).await
    }

    /// Runs [`Miri::undo`](crate::Miri::undo) on each database that the newest deploy has reached.
    pub async fn undo(&self, options: UndoOptions) -> Result<Vec<DatabaseReport<UndoReport>>> {
        self.run(UndoCommand { options, patch: None }).await
    }

    /// Runs [`Miri::undo_patch`](crate::Miri::undo_patch) on each database.
    pub async fn undo_patch(
        &self,
        patch: &str,
        options: UndoOptions,
    ) -> Result<Vec<DatabaseReport<UndoReport>>> {
        self.run(UndoCommand { options, patch: Some(patch.into()) }).await
    }

    /// Runs [`Miri::run_background`](crate::Miri::run_background) on each database.
    pub async fn run_background(&self, options: BackgroundOptions) -> Result<Vec<DatabaseReport<Report>>> {
        self.run(RunQueueCommand::new(options)).await
    }

    /// Runs [`Miri::pace_background`](crate::Miri::pace_background) on each database.
    pub async fn pace_background(&self, change: PaceChange) -> Result<Vec<DatabaseReport<BackgroundPace>>> {
        self.run(PaceCommand { change, dry_run: false }).await
    }

    /// As [`Miri::inspect`](crate::Miri::inspect).
    pub async fn inspect(&self, options: InspectOptions) -> Result<Vec<DatabaseReport<Vec<Inspection>>>> {
        self.run(options).await
    }

    async fn run<C: Command>(&self, command: C) -> Result<Vec<DatabaseReport<C::Report>>> {
        if self.context.settings.databases.is_empty() {
            return Err(Error::input("the settings name no `databases`")
                .with_hint("set that key, or call the method of `Miri` itself"));
        }
        let outcomes = run_on_each(&self.context.for_library_call(), &self.options, &command, self).await?;
        Ok(outcomes.into_iter().map(|(database, outcome)| DatabaseReport { database, outcome }).collect())
    }
}

impl<R: Send> Audience<R> for Databases {
    type Pending = ();
    type Outcome = Result<R>;

    fn begin(&self, database: &str, _total: usize) -> (Listener, ()) {
        let Some(listener) = self.listener.clone() else { return (self.context.listener.clone(), ()) };
        let database = database.to_owned();
        (Arc::new(move |event| listener(&database, event)), ())
    }

    fn end(&self, (): (), report: Result<R>) -> Result<R> {
        report
    }

    /// The application's function is shown each step once, however many databases plan it.
    fn confirm_all(&self) -> Option<ConfirmAll> {
        let confirm = self.context.confirm.clone()?;
        Some(Arc::new(move |plans| {
            let (mut seen, all) = (HashSet::new(), plans.iter().flat_map(|plan| plan.steps.iter().flatten()));
            confirm(&all.filter(|step| seen.insert(step.identity())).cloned().collect::<Vec<Step>>())
        }))
    }
}
