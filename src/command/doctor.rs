//! `miri doctor`: each link between the files and the database, checked in turn. It writes nothing.

use mongodb::bson::{Bson, Document, doc};
use serde::Serialize;

use crate::{
    connect::Connection,
    context::Context,
    error::{Error, Result},
    event::Event,
    run::Sources,
    shell::{self, Worker},
    state::{Store, current_actor},
};

const NEEDED: &[&str] = &["find", "insert", "update", "remove", "createIndex", "dropIndex"];

#[derive(Serialize)]
pub struct Check {
    pub name: &'static str,
    pub ok: bool,
    pub detail: String,
    pub error: Option<Error>,
}

impl Check {
    pub fn new(name: &'static str, outcome: Result<String>) -> Self {
        let detail = outcome.as_ref().map_or_else(|error| error.message().into(), String::clone);
        Self { name, ok: outcome.is_ok(), detail, error: outcome.err() }
    }
}

/// A check that depends on a failed one is left out.
pub async fn examine(context: &Context) -> Vec<Check> {
    context.emit(Event::Connecting(context.settings.target()));
    let files = Sources::load(context).map(|sources| sources.summary());
    let mut checks = vec![Check::new("files", files)];
    let mut worker = Worker::spawn(context);
    let connection = connect(context, &mut checks).await;
    if let Some(connection) = &connection {
        checks.push(Check::new("write access", write_access(context, connection).await));
    }
    let version = match &mut worker {
        Ok(worker) => worker.ready().await,
        Err(error) => Err(error.clone()),
    };
    let started = version.is_ok();
    checks.push(Check::new(
        "mongosh",
        version.and_then(|version| Ok(format!("{version} at {}", shell::find(&context.settings)?.display()))),
    ));
    if let (Ok(worker), Some(connection), true) = (&mut worker, &connection, started) {
        checks.push(Check::new(
            "mongosh connection",
            worker
                .connect(&shell::Target::new(&context.settings, connection, ""))
                .await
                .map(|()| "connected".into()),
        ));
    }
    if let Some(connection) = connection {
        connection.close().await;
    }
    checks
}

async fn connect(context: &Context, checks: &mut Vec<Check>) -> Option<Connection> {
    let tunnel = Connection::tunnel(context).await;
    let said = context
        .settings
        .ssh
        .as_ref()
        .map_or("not used".into(), |ssh| format!("logged in at {}", ssh.destination));
    checks.push(Check::new("ssh", tunnel.as_ref().map(|_| said).map_err(Error::clone)));
    let connection = Connection::through(tunnel.ok()?, context, &current_actor().run).await;
    let said = match &connection {
        Ok(connection) => {
            let info = connection.database.run_command(doc! { "buildInfo": 1 }).await.unwrap_or_default();
            let set = connection
                .hello
                .get_str("setName")
                .map(|name| format!(", primary of {name}"))
                .unwrap_or_default();
            Ok(format!("MongoDB {}{set}", info.get_str("version").unwrap_or("?")))
        }
        Err(error) => Err(error.clone()),
    };
    checks.push(Check::new("driver connection", said));
    connection.ok()
}

async fn write_access(context: &Context, connection: &Connection) -> Result<String> {
    let store = Store::new(&connection.database, &context.settings.collection);
    // It matches nothing, and so changes nothing, but the server checks the right to update first.
    store.lock.update_one(doc! { "_id": { "$in": [] } }, doc! { "$set": { "probe": true } }).await?;
    let status = store.database.run_command(doc! { "connectionStatus": 1, "showPrivileges": true }).await?;
    let list = |field| {
        status.get_document("authInfo").and_then(|info| info.get_array(field)).cloned().unwrap_or_default()
    };
    if list("authenticatedUsers").is_empty() {
        return Ok("allowed, without a login".into());
    }
    let covers = |resource: &Document| {
        resource.contains_key("anyResource")
            || (resource.get_str("collection") == Ok("")
                && resource.get_str("db").is_ok_and(|db| db.is_empty() || db == store.database.name()))
    };
    let privileges = list("authenticatedUserPrivileges");
    let relevant = privileges
        .iter()
        .filter_map(Bson::as_document)
        .filter(|privilege| privilege.get_document("resource").is_ok_and(covers));
    let actions: Vec<&str> = relevant
        .flat_map(|privilege| privilege.get_array("actions").into_iter().flatten().filter_map(Bson::as_str))
        .collect();
    let may = |action: &str| actions.contains(&action) || actions.contains(&"anyAction");
    let missing: Vec<&str> = NEEDED.iter().copied().filter(|action| !may(action)).collect();
    match (missing.is_empty(), may("collMod")) {
        (true, true) => Ok("allowed".into()),
        (true, false) => Ok("allowed; changing validators, TTLs and hidden indexes needs dbAdmin too".into()),
        (false, _) => Err(Error::database(format!(
            "the user may not {} in {}",
            missing.join(", "),
            store.database.name()
        ))
        .with_hint("grant the readWrite role")),
    }
}
