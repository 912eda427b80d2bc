//! The library's entry point.

use std::sync::Arc;

use crate::{
    command::{
        status::{self, ScriptStatus, StatusOptions},
        sync,
    },
    config::Settings,
    context::{Context, Stop},
    error::Result,
    event::{Event, Report, Step},
    plan::{
        rollback::{self, Rollback},
        sync::{Scope, SyncOptions},
    },
    run::{Session, Sources},
};

/// A project and its database. Each call connects, does its work as the command of the same name
/// does, and disconnects. Dropping a call's future ends mongosh, and counts as a crash: the step is
/// Interrupted, and the lock expires.
#[derive(Clone)]
pub struct Miri {
    context: Context,
}

impl Miri {
    /// It prints nothing and asks nothing.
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
        let context = self.begin();
        let sources = Sources::load(&context)?;
        let mut session = Session::open(&context, &sources, status::has_tests(&sources, options)).await?;
        let rows = status::status(&mut session, &sources, options).await;
        session.close(rows).await
    }

    /// Applies whatever is pending, under the lock.
    pub async fn sync(&self, options: &SyncOptions) -> Result<Report> {
        sync::sync(&self.begin(), options, Scope::Everything, None).await
    }

    /// Reverts applied patches, newest first, with their stored `down()`.
    pub async fn rollback(&self, extent: &Rollback) -> Result<Report> {
        sync::on_scripts(&self.begin(), false, false, |now| rollback::plan(now, extent)).await
    }

    /// A lock that one call lost must not stop the next.
    fn begin(&self) -> Context {
        self.context.settings.warnings.iter().for_each(|warning| self.context.warn(warning));
        Context { stop: Stop::default(), ..self.context.clone() }
    }
}
