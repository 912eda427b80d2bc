//! What the databases of one command share: the parsed files, the connections and workers, and the canary's result.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
};

use tokio::sync::{OnceCell, watch};

use super::{Sources, workers::WorkerProcesses};
use crate::{
    connect::Connection,
    context::{Context, Stop},
    error::{Error, ErrorKind, Result},
    model::stored::Actor,
};

/// The things that a command on many databases makes only once.
pub struct Deployment {
    /// The context of the command as a whole, to which warnings about the files go.
    pub context: Context,
    pub actor: Actor,
    pub sources: OnceLock<Result<Sources>>,
    /// The git commit that is being deployed.
    pub commit: OnceCell<Option<String>>,
    pub rollout: watch::Sender<Rollout>,
}

/// How far the command has come through its databases.
#[derive(Default)]
pub struct Rollout {
    /// One database had work to do and did it without failing, so the others may now work in parallel.
    pub has_succeeded_once: bool,
    /// A database has failed, and no further one starts.
    pub has_halted: bool,
    /// The positions of the databases that are being served.
    pub under_way: BTreeSet<usize>,
}

/// A connection with its workers, which serves one database at a time. Each slot has an `appName` of its own, so
/// that ending the operations of one database spares those of the others.
pub struct WorkerSlot {
    pub connection: Connection,
    processes: Mutex<WorkerProcesses>,
}

/// One database among many, while a slot serves it.
pub struct Tenant {
    pub deployment: Arc<Deployment>,
    pub slot: Arc<WorkerSlot>,
    pub position: usize,
    /// Whether the database was allowed to start. This is set when its run first has something to do.
    pub is_admitted: OnceLock<bool>,
}

impl WorkerSlot {
    pub fn new(connection: Connection) -> Self {
        Self { connection, processes: Mutex::default() }
    }

    pub fn processes(&self) -> MutexGuard<'_, WorkerProcesses> {
        self.processes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Tenant {
    /// Until one database has done its work, only the first in line may start, so that a bad patch harms only one.
    pub async fn wait_for_turn(&self, stop: &Stop) -> Result<()> {
        if self.is_admitted.get().is_some() {
            return Ok(());
        }
        let mut rollout = self.deployment.rollout.subscribe();
        let is_decided = |rollout: &Rollout| {
            rollout.has_succeeded_once
                || rollout.has_halted
                || rollout.under_way.first() == Some(&self.position)
        };
        let decided =
            async { Ok(rollout.wait_for(is_decided).await.is_ok_and(|rollout| !rollout.has_halted)) };
        let is_admitted = stop.or(decided).await?;
        match *self.is_admitted.get_or_init(|| is_admitted) {
            true => Ok(()),
            false => Err(Error::new(ErrorKind::Stopped, "another database has failed")),
        }
    }

    /// Whether the database had work to do, and did not start it because another database had failed.
    pub fn was_turned_away(&self) -> bool {
        self.is_admitted.get() == Some(&false)
    }
}
