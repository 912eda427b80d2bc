//! Gets the Rust driver and mongosh to the same primary, through a bastion where there is one.

pub mod askpass;
mod driver_error;
mod processes;
mod route;
mod ssh_command;
mod ssh_error;
mod tunnel;

use std::time::Duration;

use mongodb::{
    Client, Database,
    bson::{Document, doc},
    options::{ClientOptions, ReadPreference, WriteConcern},
};

use self::route::Route;
pub use self::{
    driver_error::{UNAUTHORIZED, is_transient, server_code},
    processes::die_with_parent,
    tunnel::Tunnel,
};
use crate::{
    context::Context,
    error::{Error, Result},
    event::Event,
};

pub struct Connection {
    pub database: Database,
    /// The primary's reply to `hello`.
    pub hello: Document,
    /// Marks this run's operations on the server, so that they can be found and ended.
    pub app_name: String,
    route: Route,
    tunnel: Option<Tunnel>,
}

impl Connection {
    pub async fn open(context: &Context, run: &str) -> Result<Self> {
        context.emit(Event::Connecting(context.settings.target()));
        Self::through(Self::tunnel(context).await?, context, run).await
    }

    /// Logs in at the bastion, if the settings name one.
    pub async fn tunnel(context: &Context) -> Result<Option<Tunnel>> {
        let Some(ssh) = &context.settings.ssh else { return Ok(None) };
        let forward = route::forward_for(&context.settings)?;
        Tunnel::open(context, ssh, forward).await.map(Some)
    }

    pub async fn through(tunnel: Option<Tunnel>, context: &Context, run: &str) -> Result<Self> {
        let settings = &context.settings;
        if settings.uri.path.is_none() {
            context.note("the URI names no database, so miri uses `test`, as mongosh does");
        }
        if settings.uri.uses_tls() && settings.uri.skips_tls_verification() {
            context.warn("the URI turns TLS certificate verification off");
        }
        let route = Route::new(settings, tunnel.as_ref().map(|tunnel| (&tunnel.forward, tunnel.port)), run);
        let reached = context.stop.or(async {
            let refused = async {
                match &tunnel {
                    Some(tunnel) => tunnel.refusal().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                reached = reach(&route) => reached.map_err(|cause| {
                    let by_bastion = tunnel.as_ref().and_then(|tunnel| tunnel.explain(&cause));
                    by_bastion.unwrap_or_else(|| driver_error::while_connecting(&cause, settings))
                }),
                error = refused => Err(error),
            }
        });
        match reached.await.and_then(|(client, hello)| require_primary(&hello).map(|()| (client, hello))) {
            Ok((client, hello)) => Ok(Self {
                database: client.database(settings.uri.database()),
                hello,
                app_name: route.app_name.clone(),
                route,
                tunnel,
            }),
            Err(error) => {
                close(tunnel).await;
                Err(error)
            }
        }
    }

    pub fn is_replica_set(&self) -> bool {
        self.hello.contains_key("setName")
    }

    pub fn has_transactions(&self) -> bool {
        self.is_replica_set() || self.hello.get_str("msg") == Ok("isdbgrid")
    }

    /// With its password: for the worker's channel alone.
    pub fn shell_uri(&self) -> String {
        self.route.for_shell(self.is_replica_set())
    }

    pub async fn close(self) {
        close(self.tunnel).await;
    }
}

async fn close(tunnel: Option<Tunnel>) {
    if let Some(tunnel) = tunnel {
        tunnel.close().await;
    }
}

async fn reach(route: &Route) -> mongodb::error::Result<(Client, Document)> {
    let mut options = ClientOptions::parse(route.for_driver()).await?;
    options.write_concern = Some(WriteConcern::majority());
    options.selection_criteria = Some(ReadPreference::Primary.into());
    // Through a slow tunnel, handshakes two at a time would queue the concurrent index reads.
    options.max_connecting = Some(MAX_CONNECTIONS);
    options.max_pool_size = Some(MAX_CONNECTIONS);
    options.heartbeat_freq.get_or_insert(Duration::from_secs(5));
    let client = Client::with_options(options)?;
    // The older name of `hello`, which every supported server knows.
    let hello = client.database("admin").run_command(doc! { "isMaster": 1 }).await?;
    Ok((client, hello))
}

/// Enough for `CONCURRENT_READS`, with the lock's renewals beside them.
const MAX_CONNECTIONS: u32 = CONCURRENT_READS as u32 + 4;
pub const CONCURRENT_READS: usize = 32;

fn require_primary(hello: &Document) -> Result<()> {
    if hello.get_bool("ismaster") == Ok(true) {
        return Ok(());
    }
    let member = hello.get_str("me").unwrap_or("the server");
    Err(match hello.get_str("primary") {
        Ok(primary) => Error::connection(format!("{member} is a secondary; the primary is {primary}"))
            .with_hint("name the primary in the URI, or pass --no-direct-connection, with no `directConnection` in the URI"),
        Err(_) => Error::connection(format!("{member} is not a primary, and knows of none"))
            .with_hint("check the replica set with rs.status(), then try again"),
    })
}
