//! One command's connection, with its mongosh.

use std::{sync::Arc, time::Duration};

use tokio::time::timeout;

use super::{Sources, scripts::Scripts};
use crate::{
    connect::Connection,
    context::Context,
    error::Result,
    script::Analyzer,
    shell::Worker,
    state::{Actor, Store, orphans},
};

pub struct Session {
    pub context: Context,
    pub actor: Actor,
    pub connection: Connection,
    pub store: Store,
    pub analyzer: Arc<Analyzer>,
    pub(super) scripts: Scripts,
    /// Ending this run's operations has failed once, and waiting for it again would only delay the exit.
    is_cut_off: bool,
}

impl Session {
    /// With `expects_scripts`, mongosh boots while the tunnel and the driver connect.
    pub async fn open(context: &Context, sources: &Sources, expects_scripts: bool) -> Result<Self> {
        // If mongosh is missing, that is said once it is really needed.
        let worker = expects_scripts.then(|| Worker::spawn(context).ok()).flatten();
        let actor = Actor::new();
        let connection = Connection::open(context, &actor.run).await?;
        let store = Store::new(&connection.database, &context.settings.collection);
        let scripts = Scripts::new(worker);
        Ok(Self {
            context: context.clone(),
            actor,
            connection,
            store,
            analyzer: sources.analyzer.clone(),
            scripts,
            is_cut_off: false,
        })
    }

    /// Ends mongosh and whatever this run still has going on the server. False if that is not certain.
    pub(super) async fn end_operations(&mut self) -> bool {
        self.scripts.kill().await;
        let own = [self.connection.app_name.as_str()];
        let ended = timeout(Duration::from_secs(5), orphans::end(self.store.database.client(), &own));
        self.is_cut_off = self.is_cut_off || !matches!(ended.await, Ok(Ok(_)));
        !self.is_cut_off
    }

    /// Closes the session and passes the command's outcome through.
    pub async fn close<T>(mut self, outcome: Result<T>) -> Result<T> {
        if self.context.stop.check().is_err() {
            self.end_operations().await;
        }
        self.disconnect().await;
        outcome
    }

    pub(super) async fn disconnect(mut self) {
        self.scripts.kill().await;
        self.connection.close().await;
    }
}
