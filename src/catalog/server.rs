//! The one place that passes each kind of definition to the code that compares or applies it.

use std::time::Instant;

use super::{
    indexes::{
        apply::{Applier, ApplyResult},
        live,
    },
    schemas, search, stakes,
};
use crate::{
    connect::Connection,
    context::Context,
    definitions::{
        comparison::{Comparison, DefinitionChange, DefinitionFiles, Part},
        indexes::{self, IndexFile, IndexRules},
    },
    error::Result,
    event::{Event, Step},
    state::{Fence, Store, projects},
};

/// The collections, indexes, validators and views of one database.
#[derive(Clone, Copy)]
pub struct Catalog<'a> {
    pub context: &'a Context,
    pub connection: &'a Connection,
    pub store: &'a Store,
}

impl Catalog<'_> {
    pub fn index_rules(&self) -> IndexRules {
        IndexRules {
            undeclared: self.context.settings.undeclared_indexes,
            converts_in_place: self.connection.wire_version() >= 17,
            has_coarse_signatures: self.connection.wire_version() < 13,
            is_standalone: !self.connection.has_transactions(),
            is_sharded: self.connection.is_sharded(),
        }
    }

    /// Compares the index files with the server. An index that another project of this database declares
    /// stays as it is.
    pub async fn index_rows(
        &self,
        files: &[&IndexFile],
        rules: IndexRules,
    ) -> Result<Vec<indexes::IndexDiff>> {
        let mut rows = live::compare(self.store, files, rules).await?;
        if rows.iter().any(|row| row.existing.is_some() && row.has_change()) {
            for other in projects::read(self.store).await?.1 {
                let why = format!("the project `{}` declares it", other.name.unwrap_or(other.collection));
                let is_theirs = |row: &indexes::IndexDiff| {
                    row.existing.as_ref().is_some_and(|old| {
                        other.indexes.contains(&(row.collection.clone(), old.name.clone()))
                    })
                };
                indexes::spare(&mut rows, &why, is_theirs);
            }
        }
        Ok(rows)
    }

    /// Compares the files that `part` needs with the server, or all files if `part` is `None`.
    pub async fn compare(&self, files: &DefinitionFiles<'_>, part: Option<Part>) -> Result<Comparison> {
        let indexes = if part.is_none_or(|part| part == Part::Indexes) { &files.indexes[..] } else { &[] };
        let schemas = if matches!(part, None | Some(Part::Schemas | Part::Collections { .. })) {
            &files.schemas[..]
        } else {
            &[]
        };
        let searches =
            if part.is_none_or(|part| part == Part::SearchIndexes) { &files.search[..] } else { &[] };
        let (mut indexes, mut schemas, search) = tokio::try_join!(
            self.index_rows(indexes, self.index_rules()),
            schemas::compare(self.store, schemas),
            Box::pin(self.context.stop.or(search::compare(self.store, &self.context.settings, searches)))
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
        Ok(Comparison { indexes, schemas, search })
    }

    /// Does `work`, and reports it as this one step.
    async fn as_step(
        &self,
        step: Option<Step>,
        work: impl Future<Output = Result<()>>,
        fence: &Fence,
        done: &mut Vec<Step>,
    ) -> Result<()> {
        let Some(step) = step else { return Ok(()) };
        fence.check().await?;
        let started = Instant::now();
        self.context.emit(Event::Started(step.to_string()));
        self.context.stop.or(work).await?;
        let step = step.took(started);
        self.context.emit(Event::Finished(step.clone()));
        done.push(step);
        Ok(())
    }

    /// Makes one change, and adds its steps to `done` even if a later one fails. Returns another change if the server
    /// needs that in its place, since the caller may have to ask for consent again.
    pub async fn apply(
        &self,
        change: &DefinitionChange,
        files: &DefinitionFiles<'_>,
        fence: &Fence,
        done: &mut Vec<Step>,
    ) -> Result<Option<DefinitionChange>> {
        let (Self { context, store, .. }, collection) = (*self, change.collection());
        match change {
            DefinitionChange::Schema(row) => {
                let work = async {
                    schemas::apply(&store.database, row)
                        .await
                        .map(|warning| warning.into_iter().for_each(|warning| context.warn(warning)))
                };
                self.as_step(row.outline(), work, fence, done).await.map(|()| None)
            }
            DefinitionChange::SearchIndex(row) => {
                let (change, label) = (row.change(), format!("the search index {collection}.{}", row.name));
                let work = async {
                    tokio::select! {
                        sent = search::change(&store.database, collection, &change) => sent.map_err(|error| error.within(&label)),
                        never = context.show_time(label.clone()) => match never {},
                    }
                };
                self.as_step(row.outline(), work, fence, done).await.map(|()| None)
            }
            DefinitionChange::Indexes(rows) => {
                let applied = Applier { context, store, fence, collection, done }.apply(rows).await;
                if applied.map_err(|error| error.with_field("collection", collection))? == ApplyResult::All {
                    return Ok(None);
                }
                let rules = IndexRules { converts_in_place: false, ..self.index_rules() };
                let own: Vec<_> =
                    files.indexes.iter().copied().filter(|file| file.collection == collection).collect();
                Ok(Some(DefinitionChange::Indexes(self.index_rows(&own, rules).await?)))
            }
        }
    }
}
