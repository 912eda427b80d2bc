//! The driver's first contact: a client, and the primary's `hello`.

use std::time::{Duration, Instant};

use mongodb::{
    Client,
    bson::{Document, doc},
    error::ErrorKind as Kind,
    options::{ClientOptions, ReadPreference, WriteConcern},
};

use super::{CONCURRENT_READS, Tunnel, driver_error, is_transient, route::Route};
use crate::{
    context::Context,
    error::{Error, Result},
};

/// The pool's size, which leaves room for the lock's renewals besides `CONCURRENT_READS`.
const MAX_CONNECTIONS: u32 = CONCURRENT_READS as u32 + 4;

/// Connects to the primary. It retries for as long as the setting `wait` allows, and during an election for
/// at least the server selection timeout.
pub async fn primary(
    context: &Context,
    route: &mut Route,
    tunnel: Option<&Tunnel>,
) -> Result<(Client, Document)> {
    let (started, wait, mut has_said) = (Instant::now(), context.settings.wait, false);
    loop {
        let refused = async {
            match tunnel.filter(|_| wait.is_zero()) {
                Some(tunnel) => tunnel.refusal().await,
                None => std::future::pending().await,
            }
        };
        let reached = tokio::select! {
            reached = greet(route) => reached,
            error = refused => return Err(error),
        };
        let (error, patience) = match reached {
            Ok((client, hello))
                if hello.get_bool("ismaster") == Ok(true)
                    || (route.accepts_a_secondary() && hello.get_bool("secondary") == Ok(true)) =>
            {
                return Ok((client, hello));
            }
            Ok((_, hello)) if hello.contains_key("primary") => (not_primary(&hello), wait),
            Ok((_, hello)) => (not_primary(&hello), wait.max(route.selection_timeout())),
            Err(cause) => {
                let may_come_up = is_transient(&cause) || matches!(*cause.kind, Kind::DnsResolve { .. });
                let by_bastion = tunnel.and_then(|tunnel| tunnel.explain(&cause));
                let error =
                    by_bastion.unwrap_or_else(|| driver_error::while_connecting(&cause, &context.settings));
                let patience = if may_come_up && error.kind() == crate::error::ErrorKind::Connection {
                    wait
                } else {
                    Duration::ZERO
                };
                (error, patience)
            }
        };
        if started.elapsed() >= patience {
            return Err(error);
        }
        if !std::mem::replace(&mut has_said, true) {
            context.note(format!(
                "waiting up to {} s for a primary: {}",
                patience.as_secs_f64(),
                error.message()
            ));
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}

async fn greet(route: &mut Route) -> mongodb::error::Result<(Client, Document)> {
    let mut options = ClientOptions::parse(route.for_driver()).await?;
    route.logs_in_at(options.credential.as_ref().and_then(|credential| credential.source.as_deref()));
    options.write_concern = Some(WriteConcern::majority());
    let criteria = options.selection_criteria.get_or_insert(ReadPreference::Primary.into()).clone();
    // Through a slow tunnel, handshakes two at a time would queue the concurrent index reads.
    options.max_connecting = Some(MAX_CONNECTIONS);
    options.max_pool_size = Some(MAX_CONNECTIONS);
    options.heartbeat_freq.get_or_insert(Duration::from_secs(5));
    let client = Client::with_options(options)?;
    // `isMaster` is the older name of `hello`, which every supported server knows.
    let hello =
        client.database("admin").run_command(doc! { "isMaster": 1 }).selection_criteria(criteria).await?;
    Ok((client, hello))
}

fn not_primary(hello: &Document) -> Error {
    let member = hello.get_str("me").unwrap_or("the server");
    match hello.get_str("primary") {
        Ok(primary) => Error::connection(format!("{member} is a secondary; the primary is {primary}")).with_hint(
            "name the primary in the URI, or pass --no-direct-connection, with no `directConnection` in the URI",
        ),
        Err(_) => Error::connection(format!("{member} is not a primary, and knows of none"))
            .with_hint("check the replica set with rs.status(); `--wait <seconds>` waits for one that is starting"),
    }
}
