//! One command's connection, with its mongosh.

use std::sync::Arc;

use super::{
    Sources, Tenant,
    scripts::{Held, Scripts},
    sources::Files,
};
use crate::{
    catalog::{
        indexes::{self, IndexFile, live::Rules},
        schema, stakes,
    },
    connect::Connection,
    context::Context,
    error::Result,
    plan::catalog::{Catalog, Part},
    script::Analyzer,
    shell::Worker,
    state::{Store, current_actor, projects},
    stored::Actor,
};

pub struct Session {
    pub context: Context,
    pub actor: Actor,
    pub connection: Connection,
    pub store: Store,
    pub analyzer: Arc<Analyzer>,
    pub scripts: Scripts,
    /// A trial has begun, so no copies of an earlier run are left.
    pub has_tried: bool,
}

impl Session {
    /// With `expects_scripts`, mongosh boots while the tunnel and the driver connect.
    pub async fn open(context: &Context, sources: &Sources, expects_scripts: bool) -> Result<Self> {
        let tenant = Tenant::current();
        let mut held =
            tenant.as_ref().map(|tenant| std::mem::take(&mut *tenant.lane.held())).unwrap_or_default();
        if expects_scripts && held.worker.is_none() {
            // If mongosh is missing, that is said once it is really needed.
            held.worker = Worker::spawn(context).ok();
        }
        let actor = tenant.as_ref().map_or_else(current_actor, |tenant| tenant.fleet.actor.clone());
        let connection = match tenant {
            Some(tenant) => tenant.lane.connection.on(context.settings.uri.database()),
            None => Connection::open(context, &actor.run).await?,
        };
        Ok(Self::over(connection, context, actor, sources, held))
    }

    pub fn over(
        connection: Connection,
        context: &Context,
        actor: Actor,
        sources: &Sources,
        held: Held,
    ) -> Self {
        let (context, analyzer) = (context.clone(), sources.analyzer.clone());
        let store = Store::new(&connection.database, &context.settings.collection);
        let scripts = Scripts::new(&context, &connection, &store, analyzer.clone(), held);
        Self { context, actor, connection, store, analyzer, scripts, has_tried: false }
    }

    pub fn index_rules(&self) -> Rules {
        Rules {
            undeclared: self.context.settings.undeclared_indexes,
            converts_in_place: self.connection.wire_version() >= 17,
            has_coarse_signatures: self.connection.wire_version() < 13,
            is_standalone: !self.connection.has_transactions(),
            is_sharded: self.connection.is_sharded(),
        }
    }

    /// An index that another project of this database declares stays as it is.
    pub async fn index_rows(&self, files: &[&IndexFile], rules: Rules) -> Result<Vec<indexes::Row>> {
        let mut rows = indexes::live::compare(&self.store, files, rules).await?;
        if rows.iter().any(|row| row.existing.is_some() && row.outline().is_some()) {
            for other in projects::read(&self.store).await?.1 {
                let why = format!("the project `{}` declares it", other.name.unwrap_or(other.collection));
                let is_theirs = |row: &indexes::Row| {
                    row.existing.as_ref().is_some_and(|old| {
                        other.indexes.contains(&(row.collection.clone(), old.name.clone()))
                    })
                };
                indexes::spare(&mut rows, &why, is_theirs);
            }
        }
        Ok(rows)
    }

    /// The files against the server: those that `part` needs, or all.
    pub async fn compare(&self, files: &Files<'_>, part: Option<Part>) -> Result<Catalog> {
        let indexes = if part.is_none_or(|part| part == Part::Indexes) { &files.indexes[..] } else { &[] };
        let schemas = if part != Some(Part::Indexes) { &files.schemas[..] } else { &[] };
        let (mut indexes, mut schemas) = tokio::try_join!(
            self.index_rows(indexes, self.index_rules()),
            schema::compare(&self.store, schemas)
        )?;
        let database = &self.store.database;
        let measured = async {
            for row in &mut indexes {
                stakes::measure_index(database, row).await?;
            }
            for row in &mut schemas {
                stakes::measure_schema(database, row).await?;
            }
            Ok(())
        };
        self.context.stop.or(measured).await?;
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
        if let Some(tenant) = Tenant::current() {
            let held = self.scripts.hand_back().await;
            *tenant.lane.held() = held;
        }
        self.scripts.kill().await;
        self.connection.close().await;
    }
}
