//! Lets one command open many sessions on a scratch server, one after another, and start mongosh only once.

use std::sync::Arc;

use super::{
    Invocation,
    tenant::{Deployment, Tenant, WorkerSlot},
};
use crate::{connect::Connection, context::Context, state::current_actor};

pub struct SharedWorker(Arc<Tenant>);

impl SharedWorker {
    pub fn new(context: &Context, connection: &Connection) -> Self {
        let (sources, rollout) = Default::default();
        // Nothing is deployed to a scratch server, so git is not asked.
        let commit = tokio::sync::OnceCell::new_with(Some(None));
        let deployment = Arc::new(Deployment {
            context: context.clone(),
            actor: current_actor(),
            sources,
            commit,
            rollout,
        });
        let slot = Arc::new(WorkerSlot::new(connection.on(connection.database.name())));
        Self(Arc::new(Tenant { deployment, slot, position: 0, is_admitted: true.into() }))
    }

    pub fn invocation(&self, context: &Context) -> Invocation {
        Invocation { context: context.clone(), tenant: Some(self.0.clone()) }
    }
}
