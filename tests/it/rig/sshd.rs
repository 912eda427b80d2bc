use std::{path::PathBuf, process::Command};

use super::process::{Daemon, free_port, pgrep, run};

pub const PASSPHRASE: &str = "open $esame \"now\"";

pub struct Sshd {
    daemon: Daemon,
    pub port: u16,
    pub user: String,
}

impl Sshd {
    /// It accepts the keys `plain` and `locked`, and not `stranger`. `settings` come first in its config.
    pub fn start(settings: &str) -> Self {
        let (folder, port) = (Daemon::folder(), free_port());
        for (name, passphrase) in [("host", ""), ("plain", ""), ("stranger", ""), ("locked", PASSPHRASE)] {
            run(Command::new("ssh-keygen")
                .args(["-q", "-t", "ed25519", "-a", "1", "-N", passphrase, "-f"])
                .arg(folder.join(name)));
        }
        let public = |name: &str| std::fs::read_to_string(folder.join(format!("{name}.pub"))).unwrap();
        let at = folder.display();
        let config = format!(
            "{settings}\nListenAddress 127.0.0.1:{port}\nHostKey {at}/host\nAuthorizedKeysFile {at}/authorized\nPidFile none\n\
             StrictModes no\nUsePAM no\nPasswordAuthentication no\nKbdInteractiveAuthentication no\n"
        );
        let known = format!("[127.0.0.1]:{port} {}", public("host"));
        for (name, text) in [
            ("sshd_config", config),
            ("authorized", public("plain") + &public("locked")),
            ("known_hosts", known),
        ] {
            std::fs::write(folder.join(name), text).unwrap();
        }
        let daemon = Daemon::start(
            &folder,
            "sshd",
            &["-D".into(), "-e".into(), "-f".into(), format!("{at}/sshd_config")],
        );
        daemon.wait_for_port(port);
        Self { daemon, port, user: run(Command::new("id").arg("-un")).trim().into() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.daemon.folder.join(name)
    }

    /// A client's `Host` block. `settings` come first, and so win.
    pub fn profile(&self, name: &str, key: &str, settings: &str) -> String {
        format!(
            "Host {name}\n{settings}\nHostName 127.0.0.1\nPort {}\nUser {}\nIdentityFile {}\nUserKnownHostsFile {}\n\
             GlobalKnownHostsFile /dev/null\nStrictHostKeyChecking yes\n",
            self.port,
            self.user,
            self.path(key).display(),
            self.path("known_hosts").display()
        )
    }

    pub fn log(&self) -> String {
        self.daemon.output()
    }

    pub fn logins(&self) -> usize {
        self.log().matches("Accepted publickey").count()
    }

    /// The processes that serve its open connections, parents first.
    pub fn sessions(&self) -> Vec<i32> {
        let children = |pid: i32| pgrep(&["-P", &pid.to_string()]);
        children(self.daemon.pid().unwrap())
            .into_iter()
            .flat_map(|pid| [vec![pid], children(pid)].concat())
            .collect()
    }
}
