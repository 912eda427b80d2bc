//! One call of a command on one database.

use std::sync::Arc;

use super::{Sources, tenant::Tenant};
use crate::{context::Context, error::Result};

/// A command gets its files and its connection from here, and so need not know whether its database is one of many.
#[derive(Clone)]
pub struct Invocation {
    pub context: Context,
    pub(super) tenant: Option<Arc<Tenant>>,
}

impl Invocation {
    pub fn new(context: &Context) -> Self {
        Self { context: context.clone(), tenant: None }
    }

    pub fn obeying_read_preference(&self) -> Self {
        Self { context: self.context.obeying_read_preference(), tenant: self.tenant.clone() }
    }

    /// The project's files, which are parsed only once for all databases of a command.
    pub fn sources(&self) -> Result<Sources> {
        match self.tenant.as_ref().map(|tenant| &tenant.deployment) {
            Some(shared) => shared.sources.get_or_init(|| Sources::load(&shared.context)).clone(),
            None => Sources::load(&self.context),
        }
    }
}
