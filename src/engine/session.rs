//! One command's connection to one database, with its workers.

use std::sync::Arc;

use super::{
    Invocation, Shift, Sources,
    tenant::Tenant,
    workers::{TestsAhead, WorkerProcesses, Workers},
};
use crate::{
    catalog::Catalog,
    connect::Connection,
    context::Context,
    error::Result,
    model::stored::Actor,
    script::{Analyzer, Script},
    state::{Store, current_actor, git},
    worker::Worker,
};

/// Everything that a command needs to read one database and to run scripts on it.
pub struct Session {
    pub context: Context,
    pub actor: Actor,
    pub connection: Connection,
    pub store: Store,
    pub analyzer: Arc<Analyzer>,
    pub workers: Workers,
    pub(super) tests_ahead: TestsAhead,
    /// A trial has begun in this session, so the copies that an earlier run may have left are dropped
    /// already.
    pub(super) has_tried: bool,
    /// This is set in a background runner.
    pub(super) shift: Option<Shift>,
    tenant: Option<Arc<Tenant>>,
}

impl Session {
    /// Connects. mongosh starts only once a script has to run.
    pub async fn open(invocation: &Invocation, sources: &Sources) -> Result<Self> {
        Self::connect(invocation, sources, false).await
    }

    /// With `starts_mongosh`, mongosh boots while the tunnel and the driver connect.
    pub async fn connect(invocation: &Invocation, sources: &Sources, starts_mongosh: bool) -> Result<Self> {
        let Invocation { context, tenant } = invocation;
        let mut processes =
            tenant.as_ref().map(|tenant| std::mem::take(&mut *tenant.slot.processes())).unwrap_or_default();
        if starts_mongosh && processes.worker.is_none() {
            // A missing mongosh is reported later, when a script needs it.
            processes.worker = Worker::spawn(context).ok();
        }
        let actor = tenant.as_ref().map_or_else(current_actor, |tenant| tenant.deployment.actor.clone());
        let connection = match tenant {
            Some(tenant) => tenant.slot.connection.on(context.settings.uri.database()),
            None => Connection::open(context, &actor.run).await?,
        };
        Ok(Self { tenant: tenant.clone(), ..Self::over(connection, context, actor, sources, processes) })
    }

    /// A session on a connection that is open already.
    pub fn over(
        connection: Connection,
        context: &Context,
        actor: Actor,
        sources: &Sources,
        processes: WorkerProcesses,
    ) -> Self {
        let (context, analyzer) = (context.clone(), sources.analyzer.clone());
        let store = Store::new(&connection.database, &context.settings.collection);
        let workers = Workers::new(&context, &connection, &store, analyzer.clone(), processes);
        Self {
            context,
            actor,
            connection,
            store,
            analyzer,
            workers,
            tests_ahead: TestsAhead::default(),
            has_tried: false,
            shift: None,
            tenant: None,
        }
    }

    pub fn catalog(&self) -> Catalog<'_> {
        Catalog { context: &self.context, connection: &self.connection, store: &self.store }
    }

    /// Runs the patch's `test()`. The outer error means that no script can run, and the inner error comes
    /// from this script.
    pub async fn remaining(&mut self, script: &Script) -> Result<Result<u64>> {
        self.tests_ahead.remaining(&mut self.workers, script).await
    }

    /// The git commit that is checked out, if there is one.
    pub(super) async fn commit(&self) -> Option<String> {
        let folder = &self.context.settings.migrations;
        match &self.tenant {
            Some(tenant) => tenant.deployment.commit.get_or_init(|| git::head(folder)).await.clone(),
            None => git::head(folder).await,
        }
    }

    /// If the database is one of many, waits until it may take its first step.
    pub(super) async fn wait_for_turn(&self) -> Result<()> {
        match &self.tenant {
            Some(tenant) => tenant.wait_for_turn(&self.context.stop).await,
            None => Ok(()),
        }
    }

    pub(super) fn was_turned_away(&self) -> bool {
        self.tenant.as_ref().is_some_and(|tenant| tenant.was_turned_away())
    }

    /// Closes the session and passes the command's outcome through.
    pub async fn close<T>(mut self, outcome: Result<T>) -> Result<T> {
        if self.context.stop.check().is_err() {
            self.workers.end_operations().await;
        }
        self.disconnect().await;
        outcome
    }

    pub(super) async fn disconnect(mut self) {
        if let Some(tenant) = &self.tenant {
            let processes = self.workers.hand_back().await;
            *tenant.slot.processes() = processes;
        }
        self.workers.kill().await;
        self.connection.close().await;
    }
}
