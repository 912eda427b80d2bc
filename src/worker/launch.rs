//! Finds mongosh, starts it with the prelude, and says what is wrong when it will not start.

use std::{
    io,
    os::fd::OwnedFd,
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use command_fds::{CommandFdExt, FdMapping};
use serde_json::{Value, json};
use tokio::{io::AsyncWriteExt, net::unix::pipe, process::Command};

use super::{
    Host, home,
    prelude::{self, CHANNEL_FD, SOURCE_FD},
};
use crate::{
    config::Settings,
    connect::{Connection, die_with_parent},
    error::{Error, Result},
    state::Store,
};

const OLDEST_MAJOR: u32 = 2;
const INSTALL: &str = "install mongosh 2.0 or later from https://www.mongodb.com/try/download/shell or with \
                       `npm install mongosh`, or name it with --mongosh <path>";

/// The proxy variables that mongosh does not get, since it would connect through them and the Rust driver
/// would not.
const PROXY_VARIABLES: &[&str] = &["ALL_PROXY", "all_proxy", "MONGODB_PROXY", "mongodb_proxy"];

pub fn find(settings: &Settings) -> Result<PathBuf> {
    let wanted = settings.mongosh.as_deref().unwrap_or(Path::new("mongosh"));
    let installed = || settings.mongosh.is_none().then(|| in_node_modules(settings)).flatten();
    which::which(wanted).ok().or_else(installed).ok_or_else(|| {
        let message = match &settings.mongosh {
            Some(named) => format!("cannot run mongosh: {} is not a program", named.display()),
            None if which::which("mongo").is_ok() => {
                "mongosh is not on PATH; the legacy `mongo` shell is, but it cannot run patches".into()
            }
            None => "mongosh is not on PATH".into(),
        };
        Error::connection(message).with_hint(INSTALL)
    })
}

/// The mongosh that `npm install` put into the project.
fn in_node_modules(settings: &Settings) -> Option<PathBuf> {
    let starts = [std::path::absolute(&settings.migrations).ok(), std::env::current_dir().ok()];
    let mut folders = starts.iter().flatten().flat_map(|start| start.ancestors());
    folders.find_map(|folder| which::which(folder.join("node_modules/.bin/mongosh")).ok())
}

/// What `session.js` and the worker need to connect.
pub struct ConnectOptions(pub(super) Value);

impl ConnectOptions {
    pub fn new(settings: &Settings, connection: &Connection) -> Self {
        let store = Store::new(&connection.database, &settings.collection);
        let withheld = settings.variables.iter().filter(|(name, _)| PROXY_VARIABLES.contains(&name.as_str()));
        Self(json!({
            "op": "connect",
            "uri": connection.shell_uri(),
            "database": settings.uri.database(),
            "useBigInt64": settings.uri.option("useBigInt64") == Some("true"),
            "clientDatabase": settings.uri.client_path,
            "environment": settings.environment.as_deref().unwrap_or("default"),
            "env": settings.script_env(),
            "withheld": withheld.collect::<std::collections::BTreeMap<_, _>>(),
            "home": stated_home(settings).map(|home| home.display().to_string()),
            "state": {
                "records": store.records.name(),
                "endings": Store::endings(),
                "projects": store.projects.name(),
                "checkpoints": store.checkpoints.name(),
                "unlisted": settings.unlisted_collections,
            },
            "transactions": connection.has_transactions(),
        }))
    }
}

/// The command that runs the prelude's file `entry`. The source goes through a pipe, since it may hold
/// secrets.
pub fn command(
    settings: &Settings,
    host: &Host,
    entry: &str,
    argument: &Value,
    channel: Option<OwnedFd>,
) -> Result<Command> {
    let mut command = Command::new(host.find(settings)?);
    command.envs(&settings.variables).kill_on_drop(true);
    if *host == Host::Mongosh {
        command.args(["--nodb", "--quiet"]).envs(substitute_home(settings));
        for name in PROXY_VARIABLES {
            command.env_remove(name);
        }
    }
    command.args(["--eval", prelude::BOOTSTRAP]);
    let (reader, writer) = io::pipe().map_err(cannot_start)?;
    let mut writer = pipe::Sender::from_owned_fd(writer.into()).map_err(cannot_start)?;
    let source = prelude::source(entry, argument);
    tokio::spawn(async move { writer.write_all(source.as_bytes()).await });
    let descriptors = [(Some(reader.into()), SOURCE_FD), (channel, CHANNEL_FD)].into_iter();
    let mappings =
        descriptors.filter_map(|(parent_fd, child_fd)| Some(FdMapping { parent_fd: parent_fd?, child_fd }));
    command
        .as_std_mut()
        .fd_mappings(mappings.collect())
        .map_err(|cause| cannot_start(io::Error::other(cause)))?;
    // The worker also ends when its channel closes, but a script in a busy loop would not notice.
    die_with_parent(&mut command);
    Ok(command)
}

fn stated_home(settings: &Settings) -> Option<PathBuf> {
    let stated = settings.variables.get("HOME").map(Into::into).or_else(|| std::env::var_os("HOME"));
    stated.filter(|home| !home.is_empty()).map(PathBuf::from)
}

fn substitute_home(settings: &Settings) -> Option<(&'static str, PathBuf)> {
    home::substitute(stated_home(settings).as_deref()).map(|home| ("HOME", home))
}

pub fn cannot_start(cause: io::Error) -> Error {
    Error::connection(format!("cannot start mongosh: {cause}")).with_hint(INSTALL)
}

pub fn require_version(version: &str) -> Result<()> {
    match version.split('.').next().and_then(|major| major.parse::<u32>().ok()) {
        // A build from source calls itself 0.0.0-dev.
        Some(major) if major >= OLDEST_MAJOR || version.starts_with("0.0.0") => Ok(()),
        _ => Err(Error::connection(format!("mongosh {version} is too old")).with_hint(INSTALL)),
    }
}

/// Runs `mongosh --version` after a worker failed to start, and fails if the program is not a usable mongosh.
pub async fn identify(settings: &Settings) -> Result<()> {
    let program = find(settings)?;
    let asked = Command::new(&program)
        .envs(substitute_home(settings))
        .arg("--version")
        .stdin(Stdio::null())
        .kill_on_drop(true)
        .output();
    let answer = tokio::time::timeout(Duration::from_secs(30), asked).await;
    let answer = answer.unwrap_or_else(|elapsed| Err(elapsed.into())).map_err(cannot_start)?;
    let said = String::from_utf8_lossy(&answer.stdout);
    let refuse = |what: &str| Error::connection(format!("{} {what}", program.display())).with_hint(INSTALL);
    match said.trim() {
        said if said.contains("MongoDB shell version") => {
            Err(refuse("is the legacy `mongo` shell, not mongosh"))
        }
        said if said.starts_with(|c: char| c.is_ascii_digit()) => require_version(said),
        _ => {
            Err(refuse("does not work as mongosh")
                .with_detail(String::from_utf8_lossy(&answer.stderr).trim()))
        }
    }
}
