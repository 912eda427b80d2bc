//! `miri doctor`: each link between the files and the database, checked in turn. It writes nothing.

use mongodb::bson::doc;
use serde::Serialize;

use crate::{
    catalog::search,
    connect::{Connection, LACKING_SERVERS, Need, Rights},
    context::Context,
    engine::{
        Job, Session, Sources,
        prepare::{gather, lacking_privileges},
    },
    error::{Error, Result},
    event::Event,
    model::Kind,
    plan::sync::{self, SyncOptions, SyncScope},
    state::{
        current_actor,
        orphans::{self, VisibleOperations},
    },
    worker::{self, Host, Worker},
};

const NEEDED: &[&str] = &["find", "insert", "update", "remove", "createIndex", "dropIndex"];

/// The result of one check of `miri doctor`.
#[derive(Serialize)]
pub struct DoctorCheck {
    pub name: &'static str,
    pub ok: bool,
    pub detail: String,
    pub error: Option<Error>,
}

impl DoctorCheck {
    pub fn new(name: &'static str, outcome: Result<String>) -> Self {
        let detail = outcome.as_ref().map_or_else(|error| error.message().into(), String::clone);
        Self { name, ok: outcome.is_ok(), detail, error: outcome.err() }
    }
}

/// Runs the checks in turn. A check that depends on a failed one is left out.
pub async fn examine(context: &Context) -> Vec<DoctorCheck> {
    context.emit(Event::Connecting(context.settings.target()));
    let sources = Sources::load(context);
    let mut checks =
        vec![DoctorCheck::new("files", sources.as_ref().map(Sources::summary).map_err(Error::clone))];
    let mut worker = Worker::spawn(context);
    let (none, connection) = (Sources::none(context), connect(context, &mut checks).await);
    let session = connection.map(|connection| {
        Session::over(connection, context, current_actor(), sources.as_ref().unwrap_or(&none), <_>::default())
    });
    if let Some(session) = &session {
        checks.push(DoctorCheck::new("write access", write_access(session).await));
        checks.push(DoctorCheck::new("undo", Ok(undo_advice(&context.settings).into())));
        checks.push(DoctorCheck::new("dead runs", dead_runs(session).await));
        if let Ok(sources) = &sources {
            if !sources.search.is_empty() {
                checks.push(DoctorCheck::new("search", search_service(session, sources).await));
            }
            checks.push(DoctorCheck::new("next sync", next_sync(session, sources).await));
        }
    }
    let version = match &mut worker {
        Ok(worker) => worker.ready().await,
        Err(error) => Err(error.clone()),
    };
    let started = version.is_ok();
    checks.push(DoctorCheck::new(
        "mongosh",
        version
            .and_then(|version| Ok(format!("{version} at {}", worker::find(&context.settings)?.display()))),
    ));
    if let (Ok(worker), Some(Session { connection, .. }), true) = (&mut worker, &session, started) {
        let connected = worker.connect(&worker::ConnectOptions::new(&context.settings, connection)).await;
        let is_connected = connected.is_ok();
        checks.push(DoctorCheck::new("mongosh connection", connected.map(|()| "connected".into())));
        if is_connected {
            checks.push(DoctorCheck::new("mongosh internals", private_parts(worker).await));
        }
    }
    if context.settings.node.is_some() {
        checks.push(DoctorCheck::new("Node.js", node(context, session.as_ref()).await));
    }
    if let Some(session) = session {
        session.connection.close().await;
    }
    checks
}

async fn private_parts(worker: &mut Worker) -> Result<String> {
    let (needed, others): (Vec<_>, Vec<_>) =
        worker.missing_parts().await?.into_iter().partition(|part| !part.needed_for.is_empty());
    Error::gather(needed.iter().map(|part| part.refusal(&part.needed_for)).collect())?;
    let warnings = Vec::from_iter(others.iter().filter_map(worker::MissingPart::warning));
    Ok(if warnings.is_empty() { "all that miri leans on works".into() } else { warnings.join("; ") })
}

async fn node(context: &Context, session: Option<&Session>) -> Result<String> {
    let (settings, host) = (&context.settings, Host::of(Kind::Driver, &context.settings));
    if host == Host::Mongosh {
        return Ok(
            "not used, since the project has no `mongodb` package; driver-style scripts run in mongosh"
                .into(),
        );
    }
    let mut worker = Worker::spawn_in(context, &host)?;
    let version = worker.ready().await?;
    if let Some(session) = session {
        worker.connect(&worker::ConnectOptions::new(settings, &session.connection)).await?;
    }
    Ok(format!("{version} at {}", host.find(settings)?.display()))
}

async fn connect(context: &Context, checks: &mut Vec<DoctorCheck>) -> Option<Connection> {
    let tunnel = async {
        context.settings.require_one_database()?;
        Connection::tunnel(context).await
    }
    .await;
    let said = context
        .settings
        .ssh
        .as_ref()
        .map_or("not used".into(), |ssh| format!("logged in at {}", ssh.destination));
    checks.push(DoctorCheck::new("ssh", tunnel.as_ref().map(|_| said).map_err(Error::clone)));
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
    checks.push(DoctorCheck::new("driver connection", said));
    connection.ok()
}

async fn write_access(session: &Session) -> Result<String> {
    let store = &session.store;
    // The update matches nothing, but the server checks the privilege and the pipeline first.
    let probe =
        store.lock.update_one(doc! { "_id": { "$in": [] } }, vec![doc! { "$set": { "probe": "$$NOW" } }]);
    probe.await.map_err(Error::from).map_err(|error| {
        let hint = error.hint().unwrap_or(LACKING_SERVERS).to_owned();
        error.with_hint(hint)
    })?;
    let Some(rights) = Rights::ask(&store.database).await else {
        let has_login = !session.context.settings.uri.login().is_empty();
        return Ok(if has_login {
            "allowed; the server does not list the user's privileges"
        } else {
            "allowed, without a login"
        }
        .into());
    };
    let may = |action| {
        rights.grant(&Need { action, database: store.database.name().into(), collection: String::new() })
    };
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

fn undo_advice(settings: &crate::config::Settings) -> &'static str {
    match (settings.undo.is_on, settings.protected) {
        (true, _) => "runs keep before-images",
        (false, true) => {
            r#"off; in a protected environment, set "undo": true, so that a run can be taken back"#
        }
        (false, false) => "off",
    }
}

async fn search_service(session: &Session, sources: &Sources) -> Result<String> {
    let settings = &session.context.settings;
    search::compare(&session.store, settings, &sources.all_definitions().search).await?;
    Ok(if settings.skips_search_indexes {
        "skipped in this environment"
    } else {
        "the server has what the files need"
    }
    .into())
}

async fn dead_runs(session: &Session) -> Result<String> {
    let own = doc! { "appName": &session.connection.app_name };
    Ok(match orphans::current(session.store.database.client(), own).await? {
        Ok((_, VisibleOperations::Everyone)) => "their operations can be found",
        Ok((_, VisibleOperations::Own)) => "their operations can be found, if they logged in as this user",
        Ok((_, VisibleOperations::OwnOnThisRouter)) => {
            "unchecked beyond one router; an Interrupted step waits for --retry"
        }
        Err(_) => "unchecked, since the server refuses $currentOp; an Interrupted step waits for --retry",
    }
    .into())
}

/// Checks the privileges that the next sync needs. A sync that cannot be planned passes, since `status` and
/// `sync` explain that.
async fn next_sync(session: &Session, sources: &Sources) -> Result<String> {
    let job = Job { files: sources.all_definitions(), ..Job::default() };
    let gathered = gather(session, sources, &job).await;
    let planned = gathered
        .and_then(|gathered| sync::plan(&gathered.input, &SyncOptions::default(), SyncScope::Everything));
    match planned {
        Err(error) => Ok(format!("its privileges are unchecked: {}", error.message())),
        Ok(plan) => match lacking_privileges(session, &plan).await {
            Some(lacking) => Err(Error::database(format!("the user lacks {lacking}"))
                .with_hint("grant them; `readWrite` has all but collMod, which `dbAdmin` has")),
            None => Ok("no privilege that it needs is known to be lacking".into()),
        },
    }
}
