//! The server that a rehearsal runs on.

use std::{
    net::{Ipv4Addr, TcpListener},
    path::Path,
    process::Stdio,
    time::Duration,
};

use mongodb::{
    Client,
    bson::{Bson, Document, doc},
};
use tempfile::TempDir;
use tokio::{
    process::{Child, Command},
    time::{sleep, timeout},
};

use crate::{
    config::Uri,
    connect::{Connection, die_with_parent},
    context::Context,
    error::{Error, Result},
};

const HINT: &str = "install mongod, name it with `mongod` in .mirirc, or pass --scratch-db <uri>";

pub struct Throwaway {
    pub uri: Uri,
    child: Child,
    _folder: TempDir,
}

impl Throwaway {
    /// A replica set of one if the target has transactions, so that patches behave alike.
    pub async fn start(context: &Context, target: &Connection) -> Result<Self> {
        use std::os::unix::fs::PermissionsExt;
        let wanted = context.settings.mongod.as_deref().unwrap_or(Path::new("mongod"));
        let program = which::which(wanted).map_err(|_| {
            Error::input(format!("a rehearsal needs a scratch server, and there is no {}", wanted.display()))
                .with_hint(HINT)
        })?;
        let failed = |cause: std::io::Error| {
            Error::connection(format!("cannot start a scratch mongod: {cause}")).with_hint(HINT)
        };
        let folder = tempfile::Builder::new()
            .prefix("miri-rehearse-")
            .permissions(std::fs::Permissions::from_mode(0o700))
            .tempdir()
            .map_err(failed)?;
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
            .and_then(|free| free.local_addr())
            .map_err(failed)?
            .port();
        let log = folder.path().join("mongod.log");

        let mut command = Command::new(program);
        command.args(["--bind_ip", "127.0.0.1", "--nounixsocket", "--port", &port.to_string()]);
        // Expiring documents would look like a patch's work.
        command
            .args(["--setParameter", "ttlMonitorEnabled=false", "--dbpath"])
            .arg(folder.path())
            .arg("--logpath")
            .arg(&log);
        if target.has_transactions() {
            command.args(["--replSet", "rehearsal"]);
        }
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .kill_on_drop(true);
        die_with_parent(&mut command);
        let uri = Uri {
            path: Some(target.database.name().into()),
            ..Uri::parse(&format!("mongodb://127.0.0.1:{port}/"))?
        };
        let mut server = Self { uri, child: command.spawn().map_err(failed)?, _folder: folder };
        let ready = tokio::select! {
            ready = context.stop.or(async { timeout(Duration::from_secs(60), become_primary(port)).await.map_err(|late| failed(late.into()))? }) => ready,
            _ = server.child.wait() => {
                let log = std::fs::read_to_string(&log).unwrap_or_default();
                let errors = log.lines().filter(|line| line.contains(r#""s":"E""#) || line.contains(r#""s":"F""#));
                Err(Error::connection("the scratch mongod ended as it started").with_details(errors.take(2).map(String::from)).with_hint(HINT))
            }
        };
        match ready {
            Ok(()) => Ok(server),
            Err(error) => {
                server.remove().await;
                Err(error)
            }
        }
    }

    pub async fn remove(mut self) {
        let _ = self.child.kill().await;
    }
}

async fn become_primary(port: u16) -> Result<()> {
    while tokio::net::TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await.is_err() {
        sleep(Duration::from_millis(50)).await;
    }
    let host = format!("127.0.0.1:{port}");
    let admin =
        Client::with_uri_str(format!("mongodb://{host}/?directConnection=true")).await?.database("admin");
    loop {
        let hello = admin.run_command(doc! { "isMaster": 1 }).await?;
        if hello.get_bool("ismaster") == Ok(true) {
            return Ok(());
        }
        if !hello.contains_key("setName") {
            // Refused while the server is still starting, or once it has been done.
            let _ = admin.run_command(doc! { "replSetInitiate": { "_id": "rehearsal", "members": [{ "_id": 0, "host": &host }] } }).await;
        }
        sleep(Duration::from_millis(50)).await;
    }
}

/// Scripts can reach sibling databases, so another database on the same deployment is not safe.
pub async fn refuse_same_deployment(target: &Connection, scratch: &Connection) -> Result<()> {
    let (ours, theirs) = (marks(target).await, marks(scratch).await);
    if ours.iter().any(|mark| theirs.contains(mark)) {
        return Err(Error::input("the scratch database is on the target's own deployment").with_hint(
            "scripts can reach sibling databases; name another server, or leave --scratch-db out",
        ));
    }
    Ok(())
}

/// What the server says of itself, since one deployment can have many addresses.
async fn marks(connection: &Connection) -> Vec<String> {
    let hello = &connection.hello;
    let process = hello
        .get_document("topologyVersion")
        .ok()
        .and_then(|version| version.get("processId"))
        .map(Bson::to_string);
    let members = hello
        .get_array("hosts")
        .into_iter()
        .flatten()
        .map(|host| format!("{:?} {host}", hello.get("setName")));
    let mut marks: Vec<String> = process.into_iter().chain(members).collect();
    let sharding = connection
        .database
        .client()
        .database("config")
        .collection::<Document>("version")
        .find_one(doc! {})
        .await;
    marks.extend(sharding.ok().flatten().and_then(|version| version.get("clusterId").map(Bson::to_string)));
    marks
}
