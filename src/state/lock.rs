//! A lease on one document, taken atomically and timed by the server's clock.

use std::{
    fmt,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use mongodb::{
    bson::{DateTime, Document, doc},
    options::ReturnDocument,
};
use nix::{errno::Errno, sys::signal::kill, unistd::Pid};
use serde::Serialize;
use tokio::{
    sync::watch,
    task::JoinHandle,
    time::{Instant, sleep, sleep_until, timeout, timeout_at},
};

use super::{Fence, Lane, Store, lost, takeover};
use crate::{
    connect::{LACKING_SERVERS, patiently, server_code},
    context::{Context, Stop},
    error::{Error, ErrorKind, Result},
    model::{
        stored::Actor,
        values::{integer, timestamp},
    },
};

const DUPLICATE_KEY: i32 = 11000;

/// The run that holds the lock, as the lock's document describes it.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Holder {
    pub run: String,
    pub user: String,
    pub host: String,
    pub pid: i64,
    pub since: String,
    pub expired: bool,
}

impl Holder {
    fn from_document(lock: &Document) -> Self {
        let text = |field| lock.get_str(field).unwrap_or("?").to_owned();
        let date = |field| lock.get_datetime(field).ok();
        Self {
            run: text("run"),
            user: text("user"),
            host: text("host"),
            pid: integer(lock, "pid").unwrap_or_default(),
            since: date("acquiredAt").map(timestamp).unwrap_or_default(),
            expired: date("expiresAt") <= date("now"),
        }
    }

    /// Whether the holder seems to be running. This is only shown, and never frees a lock, because containers
    /// can share a host name.
    pub fn seems_alive(&self, from: &Actor) -> bool {
        let is_gone =
            self.host == from.host && kill(Pid::from_raw(self.pid as i32), None) == Err(Errno::ESRCH);
        !self.expired && !is_gone
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{} (pid {}, since {})", self.user, self.host, self.pid, self.since)
    }
}

pub async fn holder(store: &Store, lane: Lane) -> Result<Option<Holder>> {
    // A lock that was copied along with another database has no holder here.
    let own = doc! { "_id": lane.id(), "database": { "$in": [store.database.name(), null] } };
    let mut found =
        store.lock.aggregate([doc! { "$match": own }, doc! { "$set": { "now": "$$NOW" } }]).await?;
    Ok(if found.advance().await? { Some(Holder::from_document(&found.deserialize_current()?)) } else { None })
}

/// What to do if another run holds the lock.
#[derive(Clone, Copy, PartialEq)]
pub enum Patience {
    Wait,
    Fail,
    /// Takes the lock from whoever holds it.
    Seize,
}

pub struct Lock {
    pub fence: Fence,
    /// The earliest time at which the lease may end, by this machine's clock.
    pub lease: watch::Receiver<Instant>,
    renewals: JoinHandle<()>,
    /// Whether operations of this or an earlier run may still be running. If so, the lock's document must
    /// stay, because it lists their `appName`s.
    pub has_orphans: bool,
}

impl Lock {
    /// Takes the lock. `app_name` is stored with it, so that a run that takes over can find this run's
    /// operations.
    pub async fn acquire(
        context: &Context,
        store: &Store,
        actor: &Actor,
        app_name: &str,
        lane: Lane,
        patience: Patience,
    ) -> Result<Self> {
        let started = Instant::now();
        let mut announced = None;
        loop {
            let asked_at = Instant::now();
            let stopped = async {
                let reason = context.stop.triggered().await;
                // A reply that is on its way gets time to arrive, since a lock that was won must be freed.
                sleep(Duration::from_secs(2)).await;
                reason
            };
            let claimed = tokio::select! {
                claimed = claim(context, store, actor, app_name, lane, patience) => claimed?,
                reason = stopped => return Err(reason),
            };
            let Some(lock) = claimed else { continue };
            let holder = Holder::from_document(&lock);
            if holder.run == actor.run {
                let mut held = Self::hold(context, store, actor, lane, &lock, asked_at);
                return match context.stop.or(held.end_orphans(context, &lock, app_name)).await {
                    Ok(()) => Ok(held),
                    Err(error) => {
                        held.release().await;
                        Err(error)
                    }
                };
            }
            if patience == Patience::Fail || started.elapsed() >= context.settings.lock_timeout {
                let hint = match lane {
                    Lane::Deploy => {
                        "a dead run's lock expires by itself; `miri unlock --force` stops a live one"
                    }
                    Lane::Background => {
                        "one runner is enough, and `miri status` shows its progress; a dead one's lock expires by itself"
                    }
                };
                let error =
                    Error::new(ErrorKind::Locked, format!("another run holds {}: {holder}", lane.name()));
                return Err(error.with_field("holder", holder).with_hint(hint));
            }
            if announced.replace(holder.run.clone()).as_ref() != Some(&holder.run) {
                let limit = context.settings.lock_timeout.as_secs();
                context.note(format!("waiting up to {limit} s for {}, held by {holder}", lane.name()));
            }
            let pause = (started.elapsed() / 10).clamp(Duration::from_millis(100), Duration::from_secs(1));
            if let Ok(reason) = timeout(pause, context.stop.triggered()).await {
                return Err(reason);
            }
        }
    }

    fn hold(
        context: &Context,
        store: &Store,
        actor: &Actor,
        lane: Lane,
        lock: &Document,
        asked_at: Instant,
    ) -> Self {
        let lease = context.settings.lock_lease;
        let expires_at = Arc::new(Mutex::new(expiry(lock)));
        let fence =
            Fence { store: store.clone(), run: actor.run.clone(), lane, expires_at, last_check: None };
        let (deadline, watched) = watch::channel(asked_at + lease);
        let renewals = tokio::spawn(renew(fence.clone(), lease, deadline, context.stop.clone()));
        Self { fence, lease: watched, renewals, has_orphans: false }
    }

    async fn end_orphans(&mut self, context: &Context, lock: &Document, own: &str) -> Result<()> {
        let (store, earlier) = (&self.fence.store, takeover::earlier_runs(lock, own));
        if earlier.is_empty() {
            return Ok(());
        }
        self.has_orphans = true;
        takeover::end_operations(context, store, self.fence.lane, lock, &earlier).await?;
        if self.fence.lane == Lane::Deploy {
            // If this fails, the next trial drops the leftover copies.
            let _ = store.drop_copies().await;
        }
        let alone = doc! { "appNames": [own], "logins": [context.settings.uri.login()], "unplaced": [] };
        store.lock.update_one(self.own(), doc! { "$set": alone }).await?;
        self.has_orphans = false;
        Ok(())
    }

    fn own(&self) -> Document {
        doc! { "_id": self.fence.lane.id(), "run": &self.fence.run }
    }

    /// Frees the lock. A failure is ignored, since the lock then expires.
    pub async fn release(self) {
        self.renewals.abort();
        let lock = &self.fence.store.lock;
        let freed = async {
            match self.has_orphans {
                true => lock
                    .update_one(self.own(), vec![doc! { "$set": { "expiresAt": "$$NOW" } }])
                    .await
                    .map(drop),
                false => lock.delete_one(self.own()).await.map(drop),
            }
        };
        let _ = timeout(Duration::from_secs(3), freed).await;
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.renewals.abort();
    }
}

fn expiry(lock: &Document) -> DateTime {
    lock.get_datetime("expiresAt").copied().unwrap_or(DateTime::MIN)
}

fn lease_end(lease: Duration) -> Document {
    doc! { "$add": ["$$NOW", lease.as_millis() as i64] }
}

/// Takes the lock atomically if it is free, and returns the lock's document, whichever run holds it.
async fn claim(
    context: &Context,
    store: &Store,
    actor: &Actor,
    app_name: &str,
    lane: Lane,
    patience: Patience,
) -> Result<Option<Document>> {
    let database = doc! { "$literal": store.database.name() };
    let is_copied = doc! { "$ne": [{ "$ifNull": ["$database", &database] }, &database] };
    let inherited = |field: &str| doc! { "$cond": [&is_copied, [], { "$ifNull": [field, []] }] };
    let joined = |field, own: &str| doc! { "$setUnion": [inherited(field), { "$literal": [own] }] };
    let mine = doc! {
        "_id": lane.id(),
        "run": &actor.run,
        "database": &database,
        "user": { "$literal": &actor.user },
        "host": { "$literal": &actor.host },
        "pid": std::process::id(),
        "acquiredAt": "$$NOW",
        "expiresAt": lease_end(context.settings.lock_lease),
        "appNames": joined("$appNames", app_name),
        "logins": joined("$logins", context.settings.uri.login()),
        "unplaced": { "$cond": ["$database", inherited("$unplaced"), inherited("$appNames")] },
    };
    // A missing `expiresAt` sorts before every date.
    let has_expired = doc! { "$lte": ["$expiresAt", "$$NOW"] };
    let is_free = doc! { "$or": [patience == Patience::Seize, &is_copied, has_expired, { "$eq": ["$run", &actor.run] }] };
    let update = vec![doc! { "$replaceWith": { "$cond": [is_free, mine, "$$ROOT"] } }];
    let attempt = || async {
        let claimed = store.lock.find_one_and_update(doc! { "_id": lane.id() }, update.clone());
        match claimed.upsert(true).return_document(ReturnDocument::After).await {
            // Two runs tried to insert the lock's document at once.
            Err(cause) if server_code(&cause) == Some(DUPLICATE_KEY) => Ok(None),
            outcome => outcome,
        }
    };
    // Without a majority the write is never acknowledged.
    let claimed = timeout(Duration::from_secs(20), async { Ok(patiently(attempt).await?) })
        .await
        .unwrap_or_else(|_| {
            Err(Error::connection("the database did not acknowledge the write")
                .with_hint("check that a majority of the replica set is up"))
        });
    claimed.map_err(|error| {
        let hint = error.hint().unwrap_or(LACKING_SERVERS).to_owned();
        error.within("cannot take the lock").with_hint(hint)
    })
}

async fn renew(fence: Fence, lease: Duration, deadline: watch::Sender<Instant>, stop: Stop) {
    let held =
        doc! { "_id": fence.lane.id(), "run": &fence.run, "$expr": { "$lt": ["$$NOW", "$expiresAt"] } };
    let extend = vec![doc! { "$set": { "expiresAt": lease_end(lease) } }];
    // Renewals are frequent enough that the run soon notices `unlock --force`.
    let interval = (lease / 4).min(Duration::from_secs(5));
    let mut asked_at = *deadline.borrow() - lease;
    loop {
        sleep_until(asked_at + interval).await;
        let (ends_at, now) = (*deadline.borrow(), Instant::now());
        let renewal = fence.store.lock.find_one_and_update(held.clone(), extend.clone());
        match timeout_at(ends_at, renewal.return_document(ReturnDocument::After).into_future()).await {
            Ok(Ok(Some(lock))) => {
                *fence.expires_at.lock().unwrap_or_else(PoisonError::into_inner) = expiry(&lock);
                asked_at = now;
                deadline.send_replace(asked_at + lease);
            }
            Ok(Err(_)) if Instant::now() < ends_at => sleep(Duration::from_millis(100)).await,
            _ => return stop.trigger(lost()),
        }
    }
}
