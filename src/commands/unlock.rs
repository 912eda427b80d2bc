//! `miri unlock`.

use crate::{
    engine::{Command, Invocation, Session, Sources},
    error::{Error, ErrorKind, Result},
    state::{
        Lane,
        lock::{self, Holder, Lock, Patience},
    },
};

/// Frees the lock, and reports who held it.
#[derive(Clone, Copy)]
pub struct UnlockCommand {
    /// Free the lock although it has not expired.
    pub force: bool,
    pub dry_run: bool,
}

impl Command for UnlockCommand {
    type Report = Option<Holder>;

    async fn run(&self, invocation: &Invocation) -> Result<Option<Holder>> {
        let session = Session::open(invocation, &Sources::none(&invocation.context)).await?;
        let holder = unlock(&session, *self).await;
        session.close(holder).await
    }

    fn as_dry_run(&self) -> Option<Self> {
        (!self.dry_run).then_some(Self { dry_run: true, ..*self })
    }
}

/// Frees the lock by taking it over first, which ends the holder's operations.
async fn unlock(
    session: &Session,
    UnlockCommand { force, dry_run }: UnlockCommand,
) -> Result<Option<Holder>> {
    let Some(holder) = lock::holder(&session.store, Lane::Deploy).await? else { return Ok(None) };
    if !holder.expired && !force {
        return Err(Error::new(
            ErrorKind::Locked,
            format!("the lock is held by {holder}, and has not expired"),
        )
        .with_field("holder", holder)
        .with_hint("a dead run's lock expires by itself; `miri unlock --force` stops a live one"));
    }
    if !dry_run {
        let patience = if force { Patience::Seize } else { Patience::Fail };
        Lock::acquire(
            &session.context,
            &session.store,
            &session.actor,
            &session.connection.app_name,
            Lane::Deploy,
            patience,
        )
        .await?
        .release()
        .await;
    }
    Ok(Some(holder))
}
