//! The optional reads of the target, which improve the sample. Each has a time limit, and may be refused.

use std::time::{Duration, Instant};

use futures_util::TryStreamExt;
use mongodb::{
    Database,
    bson::{Bson, Document, doc},
};

use crate::{
    connect::server_code,
    model::{footprint::Namespace, values::integer},
    scratch::{
        beside,
        copy::{self, RawCollection},
    },
};

const TIME_EXPIRED: i32 = 50;
const OUT_OF_TIME: &str = "--scan-time ran out";

/// The result of an optional read. The error says why there is no answer.
pub type Answer<T> = Result<T, String>;

/// Reads the target within the total time that `--scan-time` allows.
pub struct TimedReader {
    pub database: Database,
    left: Duration,
}

impl TimedReader {
    pub fn new(database: &Database, time: Duration) -> Self {
        Self { database: database.clone(), left: time }
    }

    pub fn documents(&self, at: &Namespace) -> RawCollection {
        beside(&self.database, &at.database).collection(&at.collection)
    }

    /// One read gets half of the time that is left, so that a huge collection cannot take it all.
    pub async fn timed<T, F>(&mut self, read: impl FnOnce(Duration) -> F) -> Answer<T>
    where
        F: Future<Output = mongodb::error::Result<T>>,
    {
        let (started, limit) = (Instant::now(), (self.left / 2).min(Duration::from_millis(i32::MAX as u64)));
        if limit < Duration::from_millis(1) {
            return Err(OUT_OF_TIME.into());
        }
        let outcome = read(limit).await;
        self.left = self.left.saturating_sub(started.elapsed());
        // The server's message is replaced, since it may quote a document.
        outcome.map_err(|cause| match server_code(&cause) {
            Some(TIME_EXPIRED) => OUT_OF_TIME.into(),
            Some(code) => format!("the server refused with code {code}"),
            None => "the target gave no answer that miri can read".into(),
        })
    }

    /// Counts the matching documents up to `limit`. A limit of 0 counts all.
    pub async fn count(&mut self, at: &Namespace, filter: &Document, limit: u64) -> Answer<u64> {
        let database = beside(&self.database, &at.database);
        let mut command = doc! { "count": &at.collection, "query": filter, "limit": limit as i64 };
        let reply = self.timed(|time| {
            command.insert("maxTimeMS", time.as_millis() as i64);
            database.run_command(command).into_future()
        });
        Ok(integer(&reply.await?, "n").unwrap_or_default() as u64)
    }

    /// Runs a pipeline and collects its results, of which there must be few.
    pub async fn aggregate(
        &mut self,
        at: &Namespace,
        pipeline: Vec<Document>,
        collation: Option<&Bson>,
    ) -> Answer<Vec<Document>> {
        let database = beside(&self.database, &at.database);
        let mut command =
            doc! { "aggregate": &at.collection, "pipeline": pipeline, "allowDiskUse": true, "cursor": {} };
        command.extend(collation.map(|collation| ("collation".to_owned(), collation.clone())));
        self.timed(|time| async move {
            command.insert("maxTimeMS", time.as_millis() as i64);
            database.run_cursor_command(command).await?.try_collect().await
        })
        .await
    }

    pub async fn copy(
        &mut self,
        at: &Namespace,
        filter: &Document,
        limit: u64,
        to: &RawCollection,
    ) -> Answer<()> {
        let source = self.documents(at);
        self.timed(|time| async move {
            let found =
                source.find(filter.clone()).limit(limit as i64).batch_size(copy::BATCH).max_time(time);
            copy::pour(found.await?, to, false).await
        })
        .await
    }
}

/// The error with which the server ends a read at its time limit, for a read that miri ends itself.
pub fn out_of_time() -> mongodb::error::Error {
    let refusal = mongodb::bson::from_document(doc! { "code": TIME_EXPIRED, "errmsg": OUT_OF_TIME });
    refusal.map_or_else(Into::into, |refusal| mongodb::error::ErrorKind::Command(refusal).into())
}
