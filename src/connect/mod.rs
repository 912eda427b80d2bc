//! Gets the Rust driver and mongosh to the same primary, through a bastion where there is one.

pub mod askpass;
mod driver_error;
mod processes;
pub mod raw_commands;
mod reach;
mod rights;
mod route;
mod ssh_command;
mod ssh_error;
mod tunnel;

use mongodb::{Database, bson::Document};

use self::route::Route;
use crate::{context::Context, error::Result, event::Event, model::values::integer};

pub use self::{
    driver_error::{
        LACKING_SERVERS, RETRY_FOR, is_refusal, is_transient, patiently, server_code, unconfirmed_write,
    },
    processes::die_with_parent,
    rights::{Need, Rights},
    tunnel::Tunnel,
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
        context.settings.require_one_database()?;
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
        if settings.uri.path.is_none() && settings.databases.is_empty() {
            context.note("the URI names no database, so miri uses `test`, as mongosh does");
        }
        if settings.uri.uses_tls() && settings.uri.skips_tls_verification() {
            context.warn("the URI turns TLS certificate verification off");
        }
        let mut route =
            Route::new(settings, tunnel.as_ref().map(|tunnel| (&tunnel.forward, tunnel.port)), run);
        match context.stop.or(reach::primary(context, &mut route, tunnel.as_ref())).await {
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

    /// Opens another client through the same tunnel, with its own `appName`.
    pub async fn beside(&self, context: &Context, run: &str, lane: usize) -> Result<Self> {
        let forward = self.tunnel.as_ref().map(|tunnel| (&tunnel.forward, tunnel.port));
        let mut route = Route::new(&context.settings, forward, &format!("{run}-{lane}"));
        let (client, hello) =
            context.stop.or(reach::primary(context, &mut route, self.tunnel.as_ref())).await?;
        Ok(Self {
            database: client.database(self.database.name()),
            hello,
            app_name: route.app_name.clone(),
            route,
            tunnel: None,
        })
    }

    /// A connection to another database through the same client.
    pub fn on(&self, database: &str) -> Self {
        let (hello, app_name, route) = (self.hello.clone(), self.app_name.clone(), self.route.clone());
        Self { database: self.database.client().database(database), hello, app_name, route, tunnel: None }
    }

    pub fn is_replica_set(&self) -> bool {
        self.hello.contains_key("setName")
    }

    pub fn is_sharded(&self) -> bool {
        self.hello.get_str("msg") == Ok("isdbgrid")
    }

    pub fn has_transactions(&self) -> bool {
        self.is_replica_set() || self.is_sharded()
    }

    /// The server's `maxWireVersion`: 9 is MongoDB 4.4, 13 is 5.0 and 17 is 6.0.
    pub fn wire_version(&self) -> i64 {
        integer(&self.hello, "maxWireVersion").unwrap_or_default()
    }

    /// The URI for the worker. It includes the password, so it must only be sent through the worker's
    /// channel.
    pub fn shell_uri(&self) -> String {
        self.route.for_shell(self.has_transactions())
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

pub const CONCURRENT_READS: usize = 32;
