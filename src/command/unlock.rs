//! `miri unlock`.

use crate::{
    error::{Error, ErrorKind, Result},
    run::Session,
    state::lock::{self, Holder, Lock, Patience},
};

/// Frees the lock, and returns who held it. It is taken over first, which ends the holder's operations.
pub async fn unlock(session: &Session, force: bool, dry_run: bool) -> Result<Option<Holder>> {
    let Some(holder) = lock::holder(&session.store).await? else { return Ok(None) };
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
            patience,
        )
        .await?
        .release()
        .await;
    }
    Ok(Some(holder))
}
