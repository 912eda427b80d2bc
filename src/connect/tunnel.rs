//! One OpenSSH ControlMaster with one forward, which both drivers share.
//!
//! The master is started here and not by `openssh::SessionBuilder`, which would forbid passphrase
//! prompts, override the host-key policy and outlive a killed miri.

use std::{
    fs::File,
    io,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    path::PathBuf,
    process::Stdio,
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use openssh::{ForwardType, Session, Socket};
use tempfile::TempDir;
use tokio::{
    io::AsyncReadExt,
    net::{UnixListener, UnixStream},
    process::Command,
    time::{sleep, timeout},
};

use super::{
    askpass, die_with_parent,
    processes::{kill_with_children, outlive_group_signals},
    route::Forward,
    ssh_command, ssh_error,
};
use crate::{
    config::Ssh,
    context::{Context, Prompting},
    error::{Error, Result},
};

pub struct Tunnel {
    pub(super) forward: Forward,
    pub(super) port: u16,
    master: Master,
}

struct Master {
    bastion: String,
    program: PathBuf,
    folder: TempDir,
    /// While this connection is open, the master counts as in use. The kernel closes it if miri is killed.
    anchor: Option<UnixStream>,
}

impl Tunnel {
    pub async fn open(context: &Context, ssh: &Ssh, forward: Forward) -> Result<Self> {
        let program = which::which("ssh")
            .map_err(|_| Error::connection("ssh is not on PATH").with_hint("install the OpenSSH client"))?;
        let folder = private_folder().map_err(local_failure)?;
        let mut master = Master { bastion: ssh.destination.clone(), program, folder, anchor: None };
        let opened = async {
            master.log_in(context, ssh).await?;
            master.anchor = Some(UnixStream::connect(master.control()).await.map_err(local_failure)?);
            master.listen(&forward).await
        };
        match opened.await {
            Ok(port) => Ok(Self { forward, port, master }),
            Err(error) => {
                master.close().await;
                Err(error)
            }
        }
    }

    /// Resolves once the bastion has refused the forward in a way that waiting cannot fix.
    pub(super) async fn refusal(&self) -> Error {
        loop {
            sleep(Duration::from_millis(50)).await;
            let refused = match self.forward {
                Forward::Port(_) => self.refused(),
                // Another member may yet be reachable.
                Forward::Socks { .. } => None,
            };
            if let Some(error) = refused {
                return error;
            }
        }
    }

    /// The bastion's reason why a connection reached no server, if ssh logged one.
    pub(super) fn explain(&self, cause: &mongodb::error::Error) -> Option<Error> {
        let reached_a_server = !super::is_transient(cause) || cause.kind.to_string().contains("certificate");
        self.refused().filter(|_| !reached_a_server)
    }

    fn refused(&self) -> Option<Error> {
        let database = match &self.forward {
            Forward::Port(host) => host.to_string(),
            Forward::Socks { hosts } => hosts.iter().map(ToString::to_string).collect::<Vec<_>>().join(","),
        };
        let (bastion, log) = (&self.master.bastion, self.master.log());
        ssh_error::prohibited(bastion, &log).or_else(|| ssh_error::unreachable(bastion, &database, &log))
    }

    pub async fn close(self) {
        self.master.close().await;
    }
}

impl Master {
    fn control(&self) -> PathBuf {
        self.folder.path().join("control")
    }

    fn log_path(&self) -> PathBuf {
        self.folder.path().join("log")
    }

    fn log(&self) -> String {
        let all = std::fs::read(self.log_path()).unwrap_or_default();
        let is_chatter = |line: &&str| line.starts_with("debug") || line.starts_with("OpenSSH_");
        String::from_utf8_lossy(&all).lines().filter(|line| !is_chatter(line)).collect::<Vec<_>>().join("\n")
    }

    async fn log_in(&self, context: &Context, ssh: &Ssh) -> Result<()> {
        let mut command = Command::new(&self.program);
        let socket = self.folder.path().join("askpass");
        let listener = UnixListener::bind(&socket).map_err(local_failure)?;
        let has_own_askpass = std::env::var_os("SSH_ASKPASS").is_some_and(|program| !program.is_empty());
        let (mut extra, mut read): (&[&str], _) = (&[], None);
        match &context.prompting {
            Prompting::Terminal => {}
            _ if has_own_askpass => drop(command.env("SSH_ASKPASS_REQUIRE", "force")),
            Prompting::Never => extra = &["-oBatchMode=yes"],
            Prompting::Relay { program, read: from_stdin } => {
                command.env("SSH_ASKPASS", program).env("SSH_ASKPASS_REQUIRE", "force");
                command.env(askpass::SOCKET_VARIABLE, &socket);
                (extra, read) = (ssh_command::UNATTENDED, ssh.ask_pass.then(|| from_stdin.clone()));
            }
        }
        // A jump host's ssh knows nothing of `-E`, and writes to the stderr that it inherits.
        let log = File::options().create(true).append(true).open(self.log_path()).map_err(local_failure)?;
        command.args(ssh_command::arguments(ssh, &self.control(), &self.log_path(), extra)?);
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).kill_on_drop(true);
        // SAFETY: `signal` is async-signal-safe, and no handler is installed.
        unsafe { command.pre_exec(outlive_group_signals) };
        // This holds only during the login, since the master that stays is a fork of the child.
        die_with_parent(&mut command);

        let mut child = command.spawn().map_err(local_failure)?;
        let unanswered = AtomicBool::new(false);
        let status = tokio::select! {
            status = child.wait() => status.map_err(local_failure)?,
            () = askpass::serve(&listener, read, &unanswered) => child.wait().await.map_err(local_failure)?,
            reason = context.stop.triggered() => {
                // At a prompt, ssh needs a moment to turn the terminal's echo back on.
                let _ = timeout(Duration::from_millis(200), child.wait()).await;
                child.id().into_iter().for_each(kill_with_children);
                let _ = child.wait().await;
                return Err(reason);
            }
        };
        context.stop.check()?;
        if status.success() {
            return Ok(());
        }
        let (log, unanswered) = (self.log(), unanswered.load(Ordering::Relaxed));
        let by_a_jump_host = ssh_error::prohibited(&format!("before {}", self.bastion), &log);
        Err(by_a_jump_host.unwrap_or_else(|| ssh_error::login(&self.bastion, &log, unanswered)))
    }

    /// Opens the forward on a free loopback port. It retries, since another process may take the port first.
    async fn listen(&self, forward: &Forward) -> Result<u16> {
        for _ in 0..5 {
            let free = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|listener| listener.local_addr());
            let address = free.map_err(local_failure)?;
            if self.request(forward, address).await {
                return Ok(address.port());
            }
        }
        Err(Error::connection("ssh could not open a local port for the tunnel").with_detail(self.log()))
    }

    async fn request(&self, forward: &Forward, address: SocketAddr) -> bool {
        match forward {
            Forward::Port(host) => {
                let database = Socket::new(host.name.as_str(), host.port.unwrap_or(27017));
                self.session().request_port_forward(ForwardType::Local, address, database).await.is_ok()
            }
            // The openssh crate has no SOCKS forward.
            Forward::Socks { .. } => {
                let mut command = Command::new(&self.program);
                command.args(["-F", "/dev/null", "-O", "forward", "-D", &address.to_string(), "-S"]);
                command.arg(self.control()).arg("bastion").stdin(Stdio::null());
                command.output().await.is_ok_and(|output| output.status.success())
            }
        }
    }

    fn session(&self) -> Session {
        Session::resume_mux(self.control().into(), None)
    }

    async fn close(self) {
        // The crate's `close` only stops the master listening; `exit` ends open forwards too.
        let mut exit = Command::new(&self.program);
        exit.args(["-F", "/dev/null", "-O", "exit", "-S"]).arg(self.control()).arg("bastion");
        let ended = async {
            exit.stdin(Stdio::null()).kill_on_drop(true).output().await?;
            match self.anchor {
                Some(mut anchor) => anchor.read_to_end(&mut vec![]).await,
                None => Ok(0),
            }
        };
        let _ = timeout(Duration::from_secs(3), ended).await;
    }
}

/// Creates the folder for ssh's sockets. A socket's path is limited to about 100 bytes, of which ssh needs 17
/// for a suffix, and ssh expands `%` and `$` in it.
fn private_folder() -> io::Result<TempDir> {
    use std::os::unix::fs::PermissionsExt;
    let usual = std::env::temp_dir();
    let fits = usual.to_str().is_some_and(|path| path.len() <= 60 && !path.contains(['%', '$']));
    let mut builder = tempfile::Builder::new();
    builder.prefix("miri-ssh-").permissions(std::fs::Permissions::from_mode(0o700));
    builder.tempdir_in(if fits { usual } else { "/tmp".into() })
}

fn local_failure(cause: io::Error) -> Error {
    Error::connection(format!("cannot set up the SSH tunnel: {cause}"))
        .with_hint("check that TMPDIR is writable")
}
