//! One `createIndexes`, followed to its end. The server goes on building when a proxy cuts the silent connection.

use std::time::{Duration, Instant};

use mongodb::bson::{Document, doc};
use tokio::time::sleep;

use super::live;
use crate::{
    connect::{is_transient, raw_commands},
    context::Context,
    definitions::indexes::Index,
    error::{ErrorKind, Result},
    event::{Event, Progress},
    model::values::integer,
    state::{Fence, Store, orphans},
};

/// How long a command is sent again while no build begins.
const RESEND_FOR: Duration = Duration::from_secs(60);
/// How often a build may begin. One that ends without its index while the connection is cut has most likely
/// failed, and would fail again.
const MAX_BUILDS: usize = 2;

/// One `createIndexes` command for a collection.
pub struct IndexBuild<'a> {
    pub context: &'a Context,
    pub store: &'a Store,
    pub fence: &'a Fence,
    pub collection: &'a str,
    pub indexes: &'a [&'a Index],
    /// The collection has neither the old index nor the new until the build ends, so the server must finish
    /// it even if the run stops.
    pub must_finish: bool,
}

/// How an index build ended.
pub enum BuildEnding {
    Built,
    Failed(mongodb::error::Error),
    /// The build failed while the connection was cut, so its error is unknown.
    Vanished,
}

#[derive(PartialEq)]
enum BuildPhase {
    Absent,
    Building,
    Built,
}

impl IndexBuild<'_> {
    pub async fn run(&self, label: String) -> Result<BuildEnding> {
        self.context.emit(Event::Started(label.clone()));
        let stopped = async {
            let reason = self.context.stop.triggered().await;
            // A build that must finish gets a second for its command to reach the server.
            sleep(Duration::from_secs(self.must_finish.into())).await;
            reason
        };
        tokio::select! {
            biased;
            reason = stopped => Err(reason),
            ending = self.follow() => ending,
            never = self.report_progress(label) => never,
        }
    }

    async fn follow(&self) -> Result<BuildEnding> {
        let (mut last_sign, mut builds) = (Instant::now(), 0);
        let mut answer = tokio::select! {
            answer = self.send() => answer?,
            () = self.built_unanswered() => self.send().await?,
        };
        let mut is_first = true;
        loop {
            let cause = match answer {
                Ok(()) => return Ok(BuildEnding::Built),
                Err(cause) if is_transient(&cause) => cause,
                Err(cause) => return Ok(BuildEnding::Failed(cause)),
            };
            if std::mem::take(&mut is_first) {
                last_sign = Instant::now();
                self.context
                    .note("the connection was cut during an index build; following the build on the server");
            }
            let (mut has_begun, mut phase) = (false, self.phase().await?);
            while phase.as_ref().is_none_or(|phase| *phase == BuildPhase::Building)
                && last_sign.elapsed() < RESEND_FOR
            {
                if phase.is_some() {
                    (has_begun, last_sign) = (true, Instant::now());
                }
                sleep(Duration::from_millis(250)).await;
                phase = self.phase().await?;
            }
            builds += usize::from(has_begun);
            if phase == Some(BuildPhase::Absent) && builds >= MAX_BUILDS {
                return Ok(BuildEnding::Vanished);
            }
            if last_sign.elapsed() >= RESEND_FOR {
                return Ok(BuildEnding::Failed(cause));
            }
            sleep(Duration::from_millis(250)).await;
            // If the index exists already, sending the command again only waits for a majority.
            answer = self.send().await?;
        }
    }

    /// The outer error is a lost lock; the inner one is the server's answer.
    async fn send(&self) -> Result<mongodb::error::Result<()>> {
        self.fence.check().await?;
        let specs: Vec<&Document> = self.indexes.iter().map(|index| &index.spec).collect();
        let mut command = doc! { "createIndexes": self.collection, "indexes": specs };
        command.extend(self.must_finish.then(|| ("comment".to_owned(), orphans::MUST_FINISH.into())));
        Ok(raw_commands::change(&self.store.database, command).await)
    }

    /// How far the build has come, or `None` while the server cannot be reached.
    async fn phase(&self) -> Result<Option<BuildPhase>> {
        let listing = match live::list(&self.store.database, self.collection, true).await {
            Err(error) if error.kind() == ErrorKind::Connection => return Ok(None),
            listing => listing?,
        };
        let is_listed =
            |index: &&Index| listing.specs.iter().any(|spec| spec.get_str("name") == Ok(&index.name));
        Ok(Some(match self.indexes.iter().any(|index| listing.building.contains(&index.name)) {
            true => BuildPhase::Building,
            false if self.indexes.iter().all(is_listed) => BuildPhase::Built,
            false => BuildPhase::Absent,
        }))
    }

    /// Returns once the indexes are seen to be built. Some proxies drop a connection silently, and then the
    /// command never gets an answer.
    async fn built_unanswered(&self) {
        let mut sightings = 0;
        while sightings < 2 {
            sleep(Duration::from_secs(2)).await;
            sightings += usize::from(matches!(self.phase().await, Ok(Some(BuildPhase::Built))));
        }
    }

    async fn report_progress<T>(&self, label: String) -> T {
        let database = &self.store.database;
        let filter = doc! { "command.createIndexes": self.collection, "ns": format!("{}.{}", database.name(), self.collection), "progress": { "$exists": true } };
        loop {
            sleep(Duration::from_millis(250)).await;
            let operations = match orphans::current(database.client(), filter.clone()).await {
                Ok(Ok((operations, _))) => operations,
                Ok(Err(_refused)) => return std::future::pending().await,
                Err(_) => continue,
            };
            if let Some(progress) =
                operations.first().and_then(|operation| operation.get_document("progress").ok())
            {
                let read = |field| integer(progress, field).unwrap_or_default() as u64;
                self.context.emit(Event::Progress(Progress {
                    label: label.clone(),
                    done: read("done"),
                    total: read("total"),
                }));
            }
        }
    }
}
