//! The only way to write records and the journal.
//!
//! Checking the lock before a write would not stop a process that is paused between the two. So each write
//! carries the time at which the lease ends, and the server refuses the write once its own clock is past that
//! time.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use mongodb::{
    Collection,
    bson::{DateTime, Document, doc},
};
use tokio::time::{Instant, sleep};

use super::Store;
use crate::connect::unconfirmed_write;
use crate::{
    connect::{RETRY_FOR, is_transient, patiently},
    error::{Error, ErrorKind, Result},
};

/// Which of a database's two leases a run holds.
#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    /// The lock of every command that writes.
    Deploy,
    /// The lease of whoever runs or changes the queued patches.
    Background,
}

impl Lane {
    /// The `_id` of the lease's document.
    pub fn id(self) -> &'static str {
        match self {
            Self::Deploy => "lock",
            Self::Background => "background",
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Deploy => "the lock",
            Self::Background => "the lock of the background queue",
        }
    }
}
/// How long a check of the lock stays valid. A new check would be about as old by the time of the write.
const CHECK_HOLDS: Duration = Duration::from_millis(20);
const STATEMENTS_PER_COMMAND: usize = 500;
const BYTES_PER_COMMAND: usize = 12 << 20;

/// Writes miri's state on behalf of a run, and only while that run holds the lock.
#[derive(Clone)]
pub struct Fence {
    pub(super) store: Store,
    pub(super) run: String,
    pub(super) lane: Lane,
    /// When the lease ends, by the server's clock.
    pub(super) expires_at: Arc<Mutex<DateTime>>,
    pub(super) last_check: Option<Instant>,
}

impl Fence {
    /// Fails if the lock was taken away, as `miri unlock --force` does before a lease ends.
    pub async fn check(&self) -> Result<()> {
        let held =
            doc! { "_id": self.lane.id(), "run": &self.run, "$expr": { "$lt": ["$$NOW", "$expiresAt"] } };
        patiently(|| self.store.lock.find_one(held.clone()).into_future()).await?.map(drop).ok_or_else(lost)
    }

    /// A copy that knows when the lock was last checked, so that a write right after the check need not
    /// repeat it.
    pub fn checked_at(&self, last_check: Option<Instant>) -> Self {
        Self { last_check, ..self.clone() }
    }

    /// An expression that is true during the lease, and an error after it.
    fn guard(&self) -> Document {
        let expires_at = *self.expires_at.lock().unwrap_or_else(PoisonError::into_inner);
        doc! { "$divide": [1, { "$cond": [{ "$lt": ["$$NOW", expires_at] }, 1, 0] }] }
    }

    /// Inserts each document, or replaces the one with its `_id`: in order, with one majority acknowledgement.
    pub async fn put(&self, collection: &Collection<Document>, mut documents: &[Document]) -> Result<()> {
        while !documents.is_empty() {
            let mut bytes = 0;
            let fitting = documents.iter().take(STATEMENTS_PER_COMMAND).take_while(|document| {
                bytes += mongodb::bson::to_vec(document).map_or(0, |encoded| encoded.len());
                bytes <= BYTES_PER_COMMAND
            });
            let (batch, rest) = documents.split_at(fitting.count().max(1));
            self.command(|| {
                let statements = batch.iter().map(|document| {
                    let stage = doc! { "$replaceWith": { "$cond": [self.guard(), { "$literal": document }, "$$ROOT"] } };
                    doc! { "q": { "_id": document.get("_id") }, "u": [stage], "upsert": true }
                });
                doc! { "update": collection.name(), "updates": statements.collect::<Vec<_>>() }
            })
            .await?;
            documents = rest;
        }
        Ok(())
    }

    pub async fn delete(&self, collection: &Collection<Document>, filter: Document) -> Result<()> {
        let delete = |condition: Document| {
            doc! { "delete": collection.name(), "deletes": [{ "q": { "$and": [&filter, condition] }, "limit": 0, "hint": { "_id": 1 } }] }
        };
        match self.command(|| delete(doc! { "$expr": self.guard() })).await {
            // On MongoDB 4.4, a delete cannot use `$$NOW`. So a guarded update marks the documents, and only
            // marked ones are deleted. Any later write of a document removes the mark.
            Err(error) if error.message().contains("$$NOW") => {
                self.command(|| {
                    let mark = doc! { "$set": { "deletedBy": { "$cond": [self.guard(), &self.run, null] } } };
                    doc! { "update": collection.name(), "updates": [{ "q": &filter, "u": [mark], "multi": true, "hint": { "_id": 1 } }] }
                })
                .await?;
                self.command(|| delete(doc! { "deletedBy": &self.run })).await
            }
            deleted => deleted,
        }
    }

    /// Every write here can be repeated, so one whose answer was lost is simply sent again.
    async fn command(&self, build: impl Fn() -> Document) -> Result<()> {
        let give_up = Instant::now() + RETRY_FOR;
        loop {
            if self.last_check.is_none_or(|at| at.elapsed() > CHECK_HOLDS) {
                self.check().await?;
            }
            let mut command = build();
            command
                .insert("writeConcern", doc! { "w": "majority", "wtimeout": RETRY_FOR.as_millis() as i64 });
            let reply = self.store.database.run_command(command).await;
            let error = match &reply {
                Err(cause) if !is_transient(cause) => return Err(cause.clone().into()),
                Err(cause) => cause.clone().into(),
                Ok(reply) => {
                    let first =
                        reply.get_array("writeErrors").ok().and_then(|all| all.first()?.as_document());
                    let Some(failure) = first.or(reply.get_document("writeConcernError").ok()) else {
                        return Ok(());
                    };
                    let message = failure.get_str("errmsg").unwrap_or_default();
                    let error = Error::database(format!("cannot store miri's state: {message}"));
                    // The guard may have failed only because the lease was renewed meanwhile. The next check
                    // tells.
                    if first.is_some() && !message.contains("$divide by zero") {
                        return Err(
                            error.with_hint("give miri a collection of its own with `collection` in .mirirc")
                        );
                    }
                    match first {
                        Some(_) => error.with_hint("check that a majority of the replica set is up"),
                        None => unconfirmed_write(message).within("cannot store miri's state"),
                    }
                }
            };
            if Instant::now() >= give_up {
                return Err(error);
            }
            sleep(Duration::from_millis(200)).await;
        }
    }
}

pub fn lost() -> Error {
    Error::new(ErrorKind::LockLost, "this run lost the lock, so it stopped and wrote no more state")
        .with_hint(
            "see where things stand with `miri status`; on a slow machine or network, raise `lockLease`. A script must not drop miri's own collections",
        )
}
