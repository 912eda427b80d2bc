//! What the databases of one command share: the files, the connections and workers, and the canary's lead.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
};

use tokio::sync::{OnceCell, watch};

use super::{Sources, scripts::Held};
use crate::{
    connect::Connection,
    context::Context,
    error::{Error, ErrorKind, Result},
    stored::Actor,
};

tokio::task_local! {
    /// The commands know nothing of tenants. Only what would be made once for each looks here first.
    static TENANT: Arc<Tenant>;
}

pub struct Fleet {
    /// Of the command as a whole.
    pub context: Context,
    pub actor: Actor,
    pub sources: OnceLock<Result<Sources>>,
    /// Git's.
    pub head: OnceCell<Option<String>>,
    pub lead: watch::Sender<Lead>,
}

/// How far the databases are, by their positions.
#[derive(Default)]
pub struct Lead {
    /// One has had work, and has done it.
    pub is_proved: bool,
    pub has_halted: bool,
    pub under_way: BTreeSet<usize>,
}

/// Serves one database at a time, under an `appName` of its own, so that ending one's operations spares the others'.
pub struct Lane {
    pub connection: Connection,
    held: Mutex<Held>,
}

pub struct Tenant {
    pub fleet: Arc<Fleet>,
    pub lane: Arc<Lane>,
    pub position: usize,
    /// Set once it has asked to work: whether it was let.
    pub is_admitted: OnceLock<bool>,
}

impl Lane {
    pub fn new(connection: Connection) -> Self {
        Self { connection, held: Mutex::default() }
    }

    pub(super) fn held(&self) -> MutexGuard<'_, Held> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Tenant {
    pub fn current() -> Option<Arc<Self>> {
        TENANT.try_with(Arc::clone).ok()
    }

    pub async fn serve<T>(self: &Arc<Self>, work: impl Future<Output = T>) -> T {
        TENANT.scope(self.clone(), work).await
    }

    pub fn is_held_back() -> bool {
        Self::current().is_some_and(|tenant| tenant.is_admitted.get() == Some(&false))
    }

    /// Comes before a run's first step. Until one database has done its work, only the foremost may.
    pub async fn admit(context: &Context) -> Result<()> {
        let Some(tenant) = Self::current().filter(|tenant| tenant.is_admitted.get().is_none()) else {
            return Ok(());
        };
        let mut lead = tenant.fleet.lead.subscribe();
        let is_decided = |lead: &Lead| {
            lead.is_proved || lead.has_halted || lead.under_way.first() == Some(&tenant.position)
        };
        let is_admitted = context
            .stop
            .or(async { Ok(lead.wait_for(is_decided).await.is_ok_and(|lead| !lead.has_halted)) })
            .await?;
        match *tenant.is_admitted.get_or_init(|| is_admitted) {
            true => Ok(()),
            false => Err(Error::new(ErrorKind::Stopped, "another database has failed")),
        }
    }
}
