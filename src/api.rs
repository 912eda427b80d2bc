//! The library's entry point.

use std::sync::Arc;

use crate::{
    config::Settings,
    context::{Context, Stop},
    error::Result,
    event::{Event, Report, Step},
    plan::{
        rollback::{self, Rollback},
        sync::SyncOptions,
    },
    run::{
        self, Needs, Session, Sources,
        status::{ScriptStatus, StatusOptions},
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
    /// It prints nothing and asks nothing.
    pub fn new(settings: Settings) -> Self {
        Self { context: Context::new(settings) }
    }

    /// Calls `listener` for each event, on the calling task.
    pub fn on_event(mut self, listener: impl Fn(&Event) + Send + Sync + 'static) -> Self {
        self.context.listener = Arc::new(listener);
        self
    }

    /// In a protected environment, `confirm` is shown a plan that runs `down()` or drops an index, and
    /// may block. Without it, such a plan is refused.
    pub fn on_confirm(mut self, confirm: impl Fn(&[Step]) -> bool + Send + Sync + 'static) -> Self {
        self.context.confirm = Some(Arc::new(confirm));
        self
    }

    /// Where each script stands. It writes nothing.
    pub async fn status(&self, options: StatusOptions) -> Result<Vec<ScriptStatus>> {
        let context = self.begin();
        let sources = Sources::load(&context)?;
        let mut session = Session::open(&context, &sources, sources.has_tests(options)).await?;
        let rows = session.status(&sources, options).await;
        session.close(rows).await
    }

    /// Applies whatever is pending, under the lock.
    pub async fn sync(&self, options: &SyncOptions) -> Result<Report> {
        run::sync::sync(&self.begin(), options, &mut ()).await
    }

    /// Reverts applied patches, newest first, with their stored `down()`.
    pub async fn rollback(&self, extent: &Rollback) -> Result<Report> {
        let needs = Needs { removed_code: true, remote: false };
        run::execute(&self.begin(), needs, false, false, |entries| rollback::plan(entries, extent)).await
    }

    /// A lock that one call lost must not stop the next.
    fn begin(&self) -> Context {
        self.context.settings.warnings.iter().for_each(|warning| self.context.warn(warning));
        Context { stop: Stop::default(), ..self.context.clone() }
    }
}
