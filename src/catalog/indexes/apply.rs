//! Applies the index fixes of one collection: first the changes in place, then the builds, then the drops.

use std::time::Instant;

use mongodb::bson::{Bson, Document, doc};

use super::{
    build::{BuildEnding, IndexBuild},
    duplicates,
};
use crate::{
    connect::{is_refusal, raw_commands, server_code},
    context::Context,
    definitions::indexes::{Index, IndexDiff, IndexFix, stand_in::stand_ins},
    error::{Error, ErrorKind, Result},
    event::{Event, Step},
    state::{Fence, Store},
};

const DUPLICATE_KEY: i32 = 11000;
const CANNOT_CONVERT_TO_UNIQUE: i32 = 359;
const INDEX_NOT_FOUND: i32 = 27;

const MISSING: &str = "the old index may be gone, and the new one unfinished; run `miri indexes sync` again to finish the change";

/// Changes the indexes of one collection on the server.
pub struct Applier<'a> {
    pub context: &'a Context,
    pub store: &'a Store,
    pub fence: &'a Fence,
    pub collection: &'a str,
    /// The steps that are done, also when a later one fails.
    pub done: &'a mut Vec<Step>,
}

/// Whether all fixes of a collection could be applied as planned.
#[derive(PartialEq)]
pub enum ApplyResult {
    All,
    /// An index could not be made unique in place. The caller compares again without `converts_in_place`, so
    /// that a new index is built.
    NeedsRebuild,
}

impl Applier<'_> {
    pub async fn apply(&mut self, rows: &[IndexDiff]) -> Result<ApplyResult> {
        for row in rows {
            if let IndexFix::Modify { wanted, options } = &row.fix {
                let started = self.start(row);
                if self.modify(&row.name, wanted, options).await? == ApplyResult::NeedsRebuild {
                    return Ok(ApplyResult::NeedsRebuild);
                }
                self.finish(row, started);
            }
        }

        let goes = |row: &&IndexDiff| matches!(row.fix, IndexFix::Replace(_) | IndexFix::Drop);
        let going: Vec<&Index> = rows.iter().filter(goes).filter_map(|row| row.existing.as_ref()).collect();
        let is_blocked = |wanted: &&Index| going.iter().any(|old| old.blocks(wanted));
        let (blocked, free): (Vec<&Index>, Vec<&Index>) =
            rows.iter().filter_map(IndexDiff::to_build).partition(is_blocked);
        let blockers: Vec<&Index> =
            going.iter().copied().filter(|old| blocked.iter().any(|wanted| old.blocks(wanted))).collect();
        let started = Instant::now();
        self.build(&free, false).await?;
        let is_done = |row: &&IndexDiff| matches!(&row.fix, IndexFix::Create(wanted) if !is_blocked(&wanted));
        rows.iter().filter(is_done).for_each(|row| self.finish(row, started));
        if !blocked.is_empty() {
            self.swap(&blocked, &blockers, rows).await?;
        }

        for row in rows.iter().filter(|row| !is_done(row)) {
            let since = if row.to_build().is_some() { started } else { Instant::now() };
            match (&row.fix, &row.existing) {
                (IndexFix::None | IndexFix::Modify { .. }, _) => continue,
                (IndexFix::Hide, _) => self
                    .collmod(&row.name, doc! { "hidden": true })
                    .await?
                    .map_err(|cause| self.refused(&row.name, cause))?,
                (_, Some(old)) if blockers.iter().all(|blocker| blocker.name != old.name) => {
                    self.drop(&old.name).await?
                }
                _ => {}
            }
            self.finish(row, since);
        }
        Ok(ApplyResult::All)
    }

    /// Replaces indexes that the server will not hold beside their successors.
    async fn swap(&self, wanted: &[&Index], blockers: &[&Index], rows: &[IndexDiff]) -> Result<()> {
        self.prove(wanted).await?;
        let stand_ins = stand_ins(wanted, blockers, rows).map_err(|index| {
            Error::database(format!(
                "cannot replace {}.{} without a moment in which nothing enforces uniqueness",
                self.collection, index.name
            ))
            .with_hint("the server will not hold the old and the new index at once; keep the old name and options, or drop it by hand")
        })?;
        let stand_ins: Vec<&Index> = stand_ins.iter().collect();
        self.build(&stand_ins, false).await?;

        self.context.stop.check()?;
        let swapped = async {
            for old in blockers {
                self.drop(&old.name).await?;
            }
            self.build(wanted, true).await
        };
        let outcome = match swapped.await {
            Err(error) if matches!(error.kind(), ErrorKind::Database | ErrorKind::Connection) => {
                match self.build(blockers, true).await {
                    Ok(()) => Err(error.with_detail(format!("restored {}", names(blockers)))),
                    Err(again) => {
                        return Err(error
                            .with_detail(format!("and restoring failed: {again}"))
                            .with_hint(MISSING));
                    }
                }
            }
            // The stand-ins stay, and the next sync drops them once it has built the new indexes.
            Err(error) => return Err(error.with_hint(MISSING)),
            Ok(()) => Ok(()),
        };
        for stand_in in stand_ins {
            self.drop(&stand_in.name).await?;
        }
        outcome
    }

    /// Has the server judge the definitions on an empty collection, before anything is dropped.
    async fn prove(&self, wanted: &[&Index]) -> Result<()> {
        let probe = &self.store.probe;
        let specs: Vec<&Document> = wanted.iter().map(|index| &index.spec).collect();
        probe.drop().await?;
        let verdict = raw_commands::change_patiently(
            &self.store.database,
            doc! { "createIndexes": probe.name(), "indexes": specs },
        )
        .await;
        probe.drop().await?;
        match verdict {
            Ok(()) => Ok(()),
            Err(cause) => Err(self.explain(cause, wanted).await),
        }
    }

    fn start(&self, row: &IndexDiff) -> Instant {
        self.context.emit(Event::Started(format!("index {}.{}", self.collection, row.name)));
        Instant::now()
    }

    fn finish(&mut self, row: &IndexDiff, started: Instant) {
        if let Some(step) = row.outline().map(|step| step.took(started)) {
            self.context.emit(Event::Finished(step.clone()));
            self.done.push(step);
        }
    }

    /// The outer error is a lost lock; the inner one is the server's answer.
    async fn command(&self, command: Document) -> Result<mongodb::error::Result<()>> {
        self.fence.check().await?;
        Ok(raw_commands::change_patiently(&self.store.database, command).await)
    }

    async fn collmod(&self, name: &str, mut change: Document) -> Result<mongodb::error::Result<()>> {
        change.insert("name", name);
        self.command(doc! { "collMod": self.collection, "index": change }).await
    }

    fn refused(&self, name: &str, cause: mongodb::error::Error) -> Error {
        Error::from(cause).within(format!("cannot change the index {}.{name}", self.collection))
    }

    async fn modify(&self, name: &str, wanted: &Index, options: &[String]) -> Result<ApplyResult> {
        let converts = options.iter().any(|option| option == "unique");
        if converts {
            match self.collmod(name, doc! { "prepareUnique": true }).await? {
                // The user may lack collMod, or the feature compatibility version may be too old.
                Err(cause) if is_refusal(&cause) => {
                    return Ok(ApplyResult::NeedsRebuild);
                }
                prepared => prepared.map_err(|cause| self.refused(name, cause))?,
            }
            if let Err(cause) = self.context.stop.or(self.collmod(name, doc! { "unique": true })).await? {
                // While `prepareUnique` is set, the index rejects the application's duplicates, so it is
                // unset again.
                let undone = self.collmod(name, doc! { "prepareUnique": false }).await?;
                undone.map_err(|cause| self.refused(name, cause))?;
                return Err(self.explain(cause, &[&wanted.clone().named(name)]).await);
            }
        }
        for option in
            options.iter().filter(|option| *option != "unique" && !(converts && *option == "prepareUnique"))
        {
            let value = wanted.spec.get(option).cloned().unwrap_or(Bson::Boolean(false));
            self.collmod(name, doc! { option: value }).await?.map_err(|cause| self.refused(name, cause))?;
        }
        Ok(ApplyResult::All)
    }

    async fn drop(&self, name: &str) -> Result<()> {
        match self.command(doc! { "dropIndexes": self.collection, "index": name }).await? {
            Err(cause) if server_code(&cause) != Some(INDEX_NOT_FOUND) => {
                Err(Error::from(cause).within(format!("cannot drop the index {}.{name}", self.collection)))
            }
            _ => Ok(()),
        }
    }

    /// Builds the indexes with one command, so that the server scans the collection once.
    async fn build(&self, indexes: &[&Index], must_finish: bool) -> Result<()> {
        if indexes.is_empty() {
            return Ok(());
        }
        let Self { context, store, fence, collection, .. } = *self;
        let build = IndexBuild { context, store, fence, collection, indexes, must_finish };
        match build.run(format!("index {collection}.{}", names(indexes))).await? {
            BuildEnding::Built => Ok(()),
            BuildEnding::Failed(cause) => Err(self.explain(cause, indexes).await),
            BuildEnding::Vanished => Err(self.duplicates(indexes, vec![]).await.unwrap_or_else(|| {
                Error::database(format!("{}: it failed while the connection was cut", self.subject(indexes)))
                    .with_hint("the server's log has the reason")
            })),
        }
    }

    fn subject(&self, indexes: &[&Index]) -> String {
        format!("cannot build the index {}.{}", self.collection, names(indexes))
    }

    async fn explain(&self, cause: mongodb::error::Error, indexes: &[&Index]) -> Error {
        let has_duplicates = matches!(server_code(&cause), Some(DUPLICATE_KEY | CANNOT_CONVERT_TO_UNIQUE));
        let error = Error::from(cause);
        if has_duplicates && let Some(error) = self.duplicates(indexes, vec![error.message().into()]).await {
            return error;
        }
        let hint = error.hint().map_or_else(
            || format!("correct indexes/{}.json; the old indexes are in place", self.collection),
            String::from,
        );
        error.within(self.subject(indexes)).with_hint(hint)
    }

    /// The error for duplicate keys, with examples from the collection or else the lines of `otherwise`.
    /// Returns `None` if there are neither.
    async fn duplicates(&self, indexes: &[&Index], otherwise: Vec<String>) -> Option<Error> {
        let collection = self.store.database.collection(self.collection);
        let mut examples = vec![];
        for index in indexes.iter().filter(|index| index.shape.has("unique")) {
            examples.extend(
                self.context.stop.or(duplicates::examples(&collection, index)).await.unwrap_or_default(),
            );
        }
        let (examples, mask) =
            (if examples.is_empty() { otherwise } else { examples }, self.context.settings.mask());
        let error = Error::database(format!("{}: the collection has duplicate keys", self.subject(indexes)))
            .with_field("code", DUPLICATE_KEY)
            .with_details(examples.iter().map(|example| mask.apply(example)))
            .with_hint(
                "if an applied patch fills these fields, `miri sync --degraded` repairs it first; otherwise add a patch that removes the duplicates",
            );
        (!examples.is_empty()).then_some(error)
    }
}

fn names(indexes: &[&Index]) -> String {
    indexes.iter().map(|index| index.name.as_str()).collect::<Vec<_>>().join(", ")
}
