use std::{
    io::{Read, Seek},
    net::{TcpListener, TcpStream},
    os::unix::{fs::FileExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::{
        LazyLock,
        atomic::{AtomicU16, Ordering},
    },
    time::{Duration, Instant},
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

/// Only there to end a test that hangs.
const PATIENCE: Duration = Duration::from_secs(120);

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(15));
    }
}

pub fn program(name: &str) -> PathBuf {
    let path = format!("{}:/usr/sbin:/usr/local/sbin", std::env::var("PATH").unwrap());
    which::which_in(name, Some(path), ".")
        .unwrap_or_else(|_| panic!("{name} is missing; `make test` installs it"))
}

/// Below the ephemeral range, so that no outgoing connection takes it before the server binds it.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let base = 10_000 + (std::process::id() % 40) as u16 * 500;
    std::iter::repeat_with(|| base + NEXT.fetch_add(1, Ordering::Relaxed) % 500)
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}

pub fn run(command: &mut Command) -> String {
    let output = command.stdin(Stdio::null()).output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into()
}

/// The ids of the live processes that `pgrep` finds with these arguments.
pub fn pgrep(arguments: &[&str]) -> Vec<i32> {
    let listed = Command::new("pgrep").args(arguments).output().unwrap().stdout;
    String::from_utf8(listed)
        .unwrap()
        .lines()
        .map(|pid| pid.parse().unwrap())
        .filter(|pid| is_alive(*pid))
        .collect()
}

/// A zombie is not.
pub fn is_alive(pid: i32) -> bool {
    let state = Command::new("ps").args(["-o", "stat=", "-p", &pid.to_string()]).output().unwrap().stdout;
    state.trim_ascii().first().is_some_and(|state| *state != b'Z')
}

pub fn signal(pid: i32, signal: Signal) {
    let _ = kill(Pid::from_raw(pid), signal);
}

/// A server under a shell that kills it and removes its folder once this process is gone, however it went.
pub struct Daemon {
    keeper: Child,
    pub folder: PathBuf,
}

impl Daemon {
    pub fn folder() -> PathBuf {
        tempfile::Builder::new().prefix("miri-test-").tempdir().unwrap().keep()
    }

    pub fn start(folder: &Path, name: &str, arguments: &[String]) -> Self {
        let script = r#""$@" </dev/null >"$0/out" 2>&1 & read _; kill -9 $!; wait; rm -rf "$0""#;
        let mut command = Command::new("sh");
        command.args(["-c", script]).arg(folder).arg(program(name)).args(arguments).process_group(0);
        Self {
            keeper: command
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
            folder: folder.into(),
        }
    }

    pub fn pid(&self) -> Option<i32> {
        pgrep(&["-P", &self.keeper.id().to_string()]).pop()
    }

    pub fn output(&self) -> String {
        std::fs::read_to_string(self.folder.join("out")).unwrap_or_default()
    }

    pub fn wait_for_port(&self, port: u16) {
        wait_until("the server listens", || {
            assert!(self.output().is_empty() || self.pid().is_some(), "the server ended: {}", self.output());
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.keeper.wait().unwrap();
    }
}

/// A miri in the background, in a process group of its own as under a shell.
pub struct Running {
    child: Child,
    stdout: std::fs::File,
    stderr: std::fs::File,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let (stdout, stderr) = (tempfile::tempfile().unwrap(), tempfile::tempfile().unwrap());
        command.stdout(stdout.try_clone().unwrap()).stderr(stderr.try_clone().unwrap()).process_group(0);
        Self { child: command.spawn().unwrap(), stdout, stderr }
    }

    pub fn pid(&self) -> i32 {
        self.child.id() as i32
    }

    pub fn signal(&self, which: Signal) {
        signal(self.pid(), which);
    }

    /// As a terminal does: to the whole group.
    pub fn ctrl_c(&self) {
        signal(-self.pid(), Signal::SIGINT);
    }

    pub fn mongosh(&self) -> Option<i32> {
        pgrep(&["-P", &self.pid().to_string(), "-f", "mongosh"]).pop()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn wait_for(&mut self, text: &str) {
        wait_until(text, || {
            let (ended, mut buffer) = (self.has_ended(), vec![0; 1 << 16]);
            let length = self.stderr.read_at(&mut buffer, 0).unwrap();
            let printed = String::from_utf8_lossy(&buffer[..length]);
            assert!(printed.contains(text) || !ended, "miri ended without `{text}`:\n{printed}");
            printed.contains(text)
        });
    }

    #[track_caller]
    pub fn finish(mut self) -> Ran {
        wait_until("miri ends", || self.has_ended());
        let read = |mut file: &std::fs::File| {
            let mut text = String::new();
            file.rewind().and_then(|()| file.read_to_string(&mut text)).unwrap();
            text
        };
        let ran = Ran {
            code: self.child.wait().unwrap().code(),
            stdout: read(&self.stdout),
            stderr: read(&self.stderr),
        };
        ran.lacks("panicked")
    }

    pub fn kill(self) {
        self.signal(Signal::SIGKILL);
        self.finish();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        Running::start(command).finish()
    }

    pub fn text(&self) -> String {
        format!("{}{}", self.stdout, self.stderr)
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "\n{}", self.text());
        self
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0)
    }

    #[track_caller]
    pub fn has(self, text: &str) -> Self {
        assert!(self.text().contains(text), "no `{text}` in:\n{}", self.text());
        self
    }

    #[track_caller]
    pub fn lacks(self, text: &str) -> Self {
        assert!(!self.text().contains(text), "`{text}` in:\n{}", self.text());
        self
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|cause| panic!("{cause}:\n{}", self.text()))
    }
}

/// For the few tests whose right answer is another there. It has no rewriter's cache, and no `for … of` on a cursor.
pub fn has_mongosh_2_0() -> bool {
    static IS_IT: LazyLock<bool> =
        LazyLock::new(|| run(Command::new(program("mongosh")).arg("--version")).starts_with("2.0."));
    *IS_IT
}
