//! A mongod that lasts no longer than miri does.

use std::{
    io::{Read, Seek},
    net::{Ipv4Addr, TcpListener},
    path::Path,
    process::Stdio,
    time::Duration,
};

use mongodb::{Client, bson::doc};
use tokio::{
    process::{Child, ChildStdin, Command},
    time::{sleep, timeout},
};

use crate::{
    config::Uri,
    context::Context,
    error::{Error, Result},
};

const HINT: &str = "install MongoDB's server from https://www.mongodb.com/try/download/community, or with \
    `brew install mongodb/brew/mongodb-community` or `conda install -c conda-forge mongodb`; if it is not on PATH, name it \
    with `mongod` in .mirirc. A rehearsal or a squash can use --scratch-db <uri> instead";

/// A shell script that runs the server until the script's stdin closes, which happens however miri ends, and
/// then removes the folder `$0`. The script leads a process group, so `kill 0` reaches a mongod behind a
/// wrapper script, and nothing else.
const SUPERVISOR: &str = r#"exec 3<&0
"$@" </dev/null 3<&- &
server=$!
(read -r _ <&3; kill -9 $server) &
wait $server
trap '' TERM
kill 0
rm -rf "$0""#;

pub struct Throwaway {
    pub uri: Uri,
    supervisor: Child,
    lifeline: Option<ChildStdin>,
}

impl Throwaway {
    /// Starts the server, as a one-member replica set if patches are to have transactions.
    pub async fn start(context: &Context, has_transactions: bool) -> Result<Self> {
        use std::os::unix::fs::PermissionsExt;
        let wanted = context.settings.mongod.as_deref().unwrap_or(Path::new("mongod"));
        let program = which::which(wanted).map_err(|_| {
            Error::input(format!("this needs a scratch server, and there is no {}", wanted.display()))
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
        let mut log = tempfile::tempfile().map_err(failed)?;

        let mut command = Command::new("/bin/sh");
        command.args(["-c", SUPERVISOR]).arg(folder.path()).arg(program);
        command.args(["--bind_ip", "127.0.0.1", "--nounixsocket", "--port", &port.to_string()]);
        // Expiring documents would look like a patch's work.
        command.args(["--setParameter", "ttlMonitorEnabled=false", "--dbpath"]).arg(folder.path());
        if has_transactions {
            command.args(["--replSet", "rehearsal"]);
        }
        command
            .stdin(Stdio::piped())
            .stdout(log.try_clone().map_err(failed)?)
            .stderr(Stdio::null())
            .process_group(0);
        let uri = Uri {
            path: Some(context.settings.uri.database().into()),
            ..Uri::parse(&format!("mongodb://127.0.0.1:{port}/"))?
        };
        let mut supervisor = command.spawn().map_err(failed)?;
        let _ = folder.keep();
        let mut server = Self { uri, lifeline: supervisor.stdin.take(), supervisor };
        let started = async {
            timeout(Duration::from_secs(60), become_primary(port))
                .await
                .map_err(|late| failed(late.into()))?
        };
        let ready = tokio::select! {
            ready = context.stop.or(started) => ready,
            _ = server.supervisor.wait() => {
                let mut text = String::new();
                let _ = log.rewind().and_then(|()| log.read_to_string(&mut text));
                let errors = text.lines().filter(|line| line.contains(r#""s":"E""#) || line.contains(r#""s":"F""#));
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
        self.lifeline = None;
        let _ = self.supervisor.wait().await;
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
            // The server refuses this while it is still starting, and once the set is initiated.
            // Its data is thrown away, so no write has to wait for the disk.
            let set = doc! { "_id": "rehearsal", "members": [{ "_id": 0, "host": &host }], "writeConcernMajorityJournalDefault": false };
            let _ = admin.run_command(doc! { "replSetInitiate": set }).await;
        }
        sleep(Duration::from_millis(50)).await;
    }
}
