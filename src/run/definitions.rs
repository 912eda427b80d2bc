//! The `indexes` and `schema` commands, and their part in `sync`.

use std::{collections::HashMap, time::Instant};

use futures_util::{StreamExt, stream};
use serde::Serialize;

use super::{Needs, Runner, Session, Sources};
use crate::{
    connect::CONCURRENT_READS,
    context::Context,
    error::{Error, Result},
    event::{Event, Report},
    indexes::{
        self, IndexFile,
        apply::{Applied, Applier},
        live::Rules,
    },
    plan::Status,
    schema::{self, SchemaFile},
    state::integer,
    text::{did_you_mean, nfc},
};

/// The wire version of MongoDB 6.0.
const CONVERTS_INDEXES: i64 = 17;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct IndexStatus {
    pub collection: String,
    pub name: String,
    pub status: Status,
    pub definition: String,
    pub note: Option<String>,
    pub size_bytes: Option<u64>,
    pub uses: Option<u64>,
    /// Whether `sync` would act on it.
    pub pending: bool,
}

#[derive(Serialize)]
pub struct SchemaStatus {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: &'static str,
    pub status: Status,
    pub differences: Vec<String>,
    /// Documents that the new validator would reject.
    pub rejected: Option<u64>,
    /// Why the change cannot be made.
    pub error: Option<String>,
}

fn choose<'a, T>(
    files: &'a [T],
    name_of: impl Fn(&T) -> &str,
    wanted: Option<&str>,
    folder: &str,
) -> Result<Vec<&'a T>> {
    let chosen: Vec<&T> =
        files.iter().filter(|file| wanted.is_none_or(|wanted| name_of(file) == nfc(wanted))).collect();
    match wanted.filter(|_| chosen.is_empty()) {
        Some(wanted) => {
            Err(Error::input(format!("there is no {folder}/{wanted}.json")).with_hint(did_you_mean(
                wanted,
                files.iter().map(name_of),
                "miri manages only what has a file; `pull` writes one",
            )))
        }
        None => Ok(chosen),
    }
}

impl Sources {
    pub fn index_files(&self, collection: Option<&str>) -> Result<Vec<&IndexFile>> {
        choose(&self.indexes, |file| &file.collection, collection, crate::project::INDEXES)
    }

    pub fn schema_files(&self, name: Option<&str>) -> Result<Vec<&SchemaFile>> {
        choose(&self.schemas, |file| &file.name, name, crate::project::SCHEMA)
    }
}

impl Session {
    pub(super) fn index_rules(&self) -> Rules {
        let converts_in_place = integer(&self.connection.hello, "maxWireVersion") >= Some(CONVERTS_INDEXES);
        Rules { undeclared: self.context.settings.undeclared_indexes, converts_in_place }
    }

    pub async fn index_status(&self, files: &[&IndexFile], with_usage: bool) -> Result<Vec<IndexStatus>> {
        let rows =
            self.context.stop.or(indexes::live::compare(&self.store, files, self.index_rules())).await?;
        let reads = files.iter().map(|file| async {
            (file.collection.clone(), indexes::live::usage(&self.store.database, &file.collection).await)
        });
        let usage =
            stream::iter(Vec::from_iter(reads)).buffered(CONCURRENT_READS / 2).collect::<HashMap<_, _>>();
        let usage = self.context.stop.or(async { Ok(usage.await) }).await?;
        let each = rows.into_iter().map(|mut row| {
            let used = row
                .existing
                .as_ref()
                .and_then(|old| usage.get(&row.collection)?.get(&old.name).copied())
                .unwrap_or_default();
            let is_unfinished = used.is_building && row.status == Status::Ok;
            if is_unfinished {
                (row.status, row.reason) = (Status::New, "still being built".into());
            }
            IndexStatus {
                pending: is_unfinished || row.outline().is_some(),
                note: Some(row.reason).filter(|reason| *reason != row.definition),
                collection: row.collection,
                name: row.name,
                status: row.status,
                definition: row.definition,
                size_bytes: used.bytes.filter(|_| with_usage),
                uses: used.uses.filter(|_| with_usage),
            }
        });
        Ok(each.collect())
    }

    pub async fn schema_status(&self, files: &[&SchemaFile]) -> Result<Vec<SchemaStatus>> {
        let mut all = vec![];
        for row in schema::compare(&self.store, files).await? {
            all.push(SchemaStatus {
                rejected: self.context.stop.or(schema::apply::rejected(&self.store.database, &row)).await?,
                error: refuse_impossible(std::slice::from_ref(&row))
                    .err()
                    .map(|error| error.message().into()),
                kind: if row.is_view { "view" } else { "collection" },
                status: row.status(),
                name: row.name,
                differences: row.differences,
            });
        }
        Ok(all)
    }
}

pub(super) fn refuse_impossible(rows: &[schema::Row]) -> Result<()> {
    let errors = rows.iter().filter_map(|row| match &row.fix {
        schema::Fix::Impossible(error) => Some(error.clone()),
        _ => None,
    });
    Error::gather(errors.collect())
}

pub async fn sync_indexes(context: &Context, collection: Option<&str>, dry_run: bool) -> Result<Report> {
    let sources = Sources::load(context)?;
    let files = sources.index_files(collection)?;
    let mut runner = Runner::begin(context, &sources, dry_run, false).await?;
    let outcome = async {
        runner.survey(&sources, Needs::default()).await?;
        // An index would create its collection without the declared options, some of which cannot be added later.
        let mut schemas = sources.schema_files(None)?;
        schemas.retain(|schema| files.iter().any(|file| file.collection == schema.name));
        let missing = schema::compare(&runner.session.store, &schemas).await?;
        let missing: Vec<_> = missing
            .iter()
            .filter(|row| matches!(row.fix, schema::Fix::Create))
            .map(schema::apply::unvalidated)
            .collect();
        let rows =
            indexes::live::compare(&runner.session.store, &files, runner.session.index_rules()).await?;
        let outline: Vec<_> = missing
            .iter()
            .filter_map(schema::Row::outline)
            .chain(rows.iter().filter_map(indexes::Row::outline))
            .collect();
        let steps = outline.len();
        if runner.announce(outline, steps).await? {
            runner.apply_schemas(&missing).await?;
            runner.apply_indexes(&files, &rows).await?;
        }
        Ok(())
    };
    let outcome = outcome.await;
    runner.finish(outcome).await
}

pub async fn sync_schemas(context: &Context, name: Option<&str>, dry_run: bool) -> Result<Report> {
    let sources = Sources::load(context)?;
    let files = sources.schema_files(name)?;
    let mut runner = Runner::begin(context, &sources, dry_run, false).await?;
    let outcome = async {
        runner.survey(&sources, Needs::default()).await?;
        let mut rows = schema::compare(&runner.session.store, &files).await?;
        refuse_impossible(&rows)?;
        rows.sort_by_key(|row| row.is_view);
        let outline: Vec<_> = rows.iter().filter_map(schema::Row::outline).collect();
        let steps = outline.len();
        if runner.announce(outline, steps).await? {
            runner.apply_schemas(&rows).await?;
        }
        Ok(())
    };
    let outcome = outcome.await;
    runner.finish(outcome).await
}

impl Runner {
    pub(super) async fn apply_indexes(&mut self, files: &[&IndexFile], rows: &[indexes::Row]) -> Result<()> {
        for file in files {
            let own: Vec<_> = rows.iter().filter(|row| row.collection == file.collection).cloned().collect();
            if self.apply_collection(file, &own).await? == Applied::NeedsRebuild {
                let rules = Rules { converts_in_place: false, ..self.session.index_rules() };
                let own = indexes::live::compare(&self.session.store, &[file], rules).await?;
                self.apply_collection(file, &own).await?;
            }
        }
        Ok(())
    }

    async fn apply_collection(&mut self, file: &IndexFile, rows: &[indexes::Row]) -> Result<Applied> {
        let outline: Vec<_> = rows.iter().filter_map(indexes::Row::outline).collect();
        if outline.is_empty() {
            return Ok(Applied::All);
        }
        self.session.context.stop.check()?;
        self.consent(&outline).await?;
        let fence = self.fence()?;
        let Session { context, store, .. } = &self.session;
        let mut applier =
            Applier { context, store, fence: &fence, collection: &file.collection, done: vec![] };
        let outcome = applier.apply(rows).await;
        applier.done.into_iter().for_each(|step| self.note_done(step));
        outcome.map_err(|error| error.with_field("collection", &file.collection))
    }

    pub(super) async fn apply_schemas(&mut self, rows: &[schema::Row]) -> Result<()> {
        for row in rows {
            let Some(step) = row.outline() else { continue };
            self.start_work().await?;
            self.fence()?.check().await?;
            let (started, context) = (Instant::now(), &self.session.context);
            context.emit(Event::Started(step.to_string()));
            if let Some(warning) =
                context.stop.or(schema::apply::apply(&self.session.store.database, row)).await?
            {
                context.warn(warning);
            }
            self.done(step.took(started));
        }
        Ok(())
    }
}
