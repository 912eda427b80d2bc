//! One command's connection, with its mongosh.

use std::sync::Arc;

use super::{Sources, scripts::Scripts, sources::Files};
use crate::{
    catalog::{
        indexes::{self, live::Rules},
        schema,
    },
    connect::Connection,
    context::Context,
    error::Result,
    plan::catalog::{Catalog, Part},
    script::Analyzer,
    shell::Worker,
    state::{Store, current_actor},
    stored::{Actor, integer},
};

/// The wire version of MongoDB 6.0.
const CONVERTS_INDEXES: i64 = 17;

pub struct Session {
    pub context: Context,
    pub actor: Actor,
    pub connection: Connection,
    pub store: Store,
    pub analyzer: Arc<Analyzer>,
    pub scripts: Scripts,
}

impl Session {
    /// With `expects_scripts`, mongosh boots while the tunnel and the driver connect.
    pub async fn open(context: &Context, sources: &Sources, expects_scripts: bool) -> Result<Self> {
        // If mongosh is missing, that is said once it is really needed.
        let worker = expects_scripts.then(|| Worker::spawn(context).ok()).flatten();
        let actor = current_actor();
        let connection = Connection::open(context, &actor.run).await?;
        let store = Store::new(&connection.database, &context.settings.collection);
        let scripts = Scripts::new(context, &connection, &store, sources.analyzer.clone(), worker);
        Ok(Self {
            context: context.clone(),
            actor,
            connection,
            store,
            analyzer: sources.analyzer.clone(),
            scripts,
        })
    }

    pub fn index_rules(&self) -> Rules {
        let converts_in_place = integer(&self.connection.hello, "maxWireVersion") >= Some(CONVERTS_INDEXES);
        Rules { undeclared: self.context.settings.undeclared_indexes, converts_in_place }
    }

    /// The files against the server: those that `part` needs, or all.
    pub async fn compare(&self, files: &Files<'_>, part: Option<Part>) -> Result<Catalog> {
        let indexes = if part.is_none_or(|part| part == Part::Indexes) { &files.indexes[..] } else { &[] };
        let schemas = if part != Some(Part::Indexes) { &files.schemas[..] } else { &[] };
        let (indexes, schemas) = tokio::try_join!(
            indexes::live::compare(&self.store, indexes, self.index_rules()),
            schema::compare(&self.store, schemas),
        )?;
        Ok(Catalog { indexes, schemas })
    }

    /// Closes the session and passes the command's outcome through.
    pub async fn close<T>(mut self, outcome: Result<T>) -> Result<T> {
        if self.context.stop.check().is_err() {
            self.scripts.end_operations().await;
        }
        self.disconnect().await;
        outcome
    }

    pub(super) async fn disconnect(mut self) {
        self.scripts.kill().await;
        self.connection.close().await;
    }
}
