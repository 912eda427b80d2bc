use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::atomic::{AtomicU32, Ordering},
};

use mongodb::bson::{DateTime, doc};
use serde_json::{Value, json};

use super::{Mongod, Ran, Running, database::Db};

/// A patch that notes each `up` and `down` in `log`, and is pending while `done` lacks its tag.
pub fn marker(tag: &str) -> String {
    format!(
        "export const test = () => 1 - db.done.countDocuments({{ _id: '{tag}' }});
export const up = () => {{
  db.log.insertOne({{ did: 'up {tag}' }});
  db.done.updateOne({{ _id: '{tag}' }}, {{ $setOnInsert: {{ _id: '{tag}' }} }}, {{ upsert: true }});
}};
export const down = () => {{
  db.log.insertOne({{ did: 'down {tag}' }});
  db.done.deleteOne({{ _id: '{tag}' }});
}};
"
    )
}

/// A patch whose `test()` counts the users that match `filter`. Its `up` and `down` know that filter as `pending`.
pub fn patch_on_users(filter: &str, up: &str, down: &str) -> String {
    format!(
        "const pending = {filter};
         export const test = () => db.users.countDocuments(pending);
         export const up = () => {{ {up} }};
         export const down = () => {{ {down} }};\n"
    )
}

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A project folder, with a home, a temporary folder and a database of its own.
pub struct Project {
    sandbox: tempfile::TempDir,
    pub root: PathBuf,
    pub db: Db,
    pub port: u16,
}

impl Project {
    pub fn new() -> Self {
        Self::on(Mongod::shared())
    }

    pub fn on(server: &Mongod) -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let sandbox = tempfile::Builder::new().prefix("miri-").tempdir().unwrap();
        // Spaces and accents in every path, as people have them.
        let root = sandbox.path().join("my café");
        for folder in [root.join("migrations"), sandbox.path().join("home"), sandbox.path().join("tmp")] {
            fs::create_dir_all(folder).unwrap();
        }
        let db = server.admin.sibling(&format!("db{}", NEXT.fetch_add(1, Ordering::Relaxed)));
        let project = Self { sandbox, root, db, port: server.port };
        project.configure(json!({ "db": project.uri() }));
        project
    }

    /// With a `marker` patch `g/<tag>.js` for each tag.
    pub fn with(tags: &[&str]) -> Self {
        let project = Self::new();
        tags.iter().for_each(|tag| project.write(&format!("g/{tag}.js"), marker(tag)));
        project
    }

    pub fn uri(&self) -> String {
        format!("mongodb://127.0.0.1:{}/{}", self.port, self.db.name())
    }

    /// Points the project at a new user of its database.
    pub fn use_role(&self, role: &str) {
        self.db.command(doc! { "createUser": role, "pwd": "pw", "roles": [role] });
        self.configure(json!({ "db": self.uri().replace("//", &format!("//{role}:pw@")) }));
    }

    pub fn beside(&self, name: &str) -> PathBuf {
        self.sandbox.path().join(name)
    }

    /// Paths are relative to the migrations folder.
    pub fn path(&self, path: &str) -> PathBuf {
        path.strip_prefix("../")
            .map_or_else(|| self.root.join("migrations").join(path), |outside| self.root.join(outside))
    }

    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        fs::write(self.path(path), content).unwrap();
    }

    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap()
    }

    #[track_caller]
    pub fn edit(&self, path: &str, from: &str, to: &str) {
        assert!(self.read(path).contains(from), "no `{from}` in {path}");
        self.write(path, self.read(path).replacen(from, to, 1));
    }

    pub fn remove(&self, path: &str) {
        fs::remove_file(self.path(path)).or_else(|_| fs::remove_dir_all(self.path(path))).unwrap();
    }

    pub fn copy_in(&self, folder: &Path) {
        super::process::run(Command::new("cp").arg("-R").arg(folder.join(".")).arg(self.path("")));
    }

    pub fn script(&self, name: &str, body: &str) -> PathBuf {
        let path = self.beside(name);
        // Written by a child, since a descriptor that another test's fork inherits makes the file "busy".
        super::process::run(
            Command::new("sh").args(["-c", r#"printf '#!/bin/sh\n%s\n' "$1" >"$0""#]).arg(&path).arg(body),
        );
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
        path
    }

    pub fn git(&self, words: &str) -> String {
        let identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"];
        super::process::run(self.program("git").args(identity).args(words.split(' '))).trim().into()
    }

    /// Of all files, in a repository that is made on first use. Returns its hash.
    pub fn commit(&self) -> String {
        ["init -q", "add -A", "commit -q --allow-empty -m next"]
            .into_iter()
            .for_each(|words| drop(self.git(words)));
        self.git("rev-parse HEAD")
    }

    /// Makes the state what the first release would have stored.
    pub fn as_first_release(&self) {
        self.db.update("migrations", doc! {}, doc! { "$unset": { "past": 1, "comparisonRules": 1 } });
        self.db.update("migrations_journal", doc! {}, doc! { "$unset": { "firstOrder": 1 } });
        self.db.delete("miri_projects", doc! {});
    }

    /// Adds keys to `.mirirc`.
    pub fn configure(&self, keys: Value) {
        let saved = fs::read_to_string(self.root.join(".mirirc")).unwrap_or("{}".into());
        let mut config: serde_json::Map<String, Value> = serde_json::from_str(&saved).unwrap();
        config.extend(keys.as_object().unwrap().clone());
        self.write("../.mirirc", Value::from(config).to_string());
    }

    /// In the project's folder, with a scrubbed environment.
    pub fn program(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(&self.root)
            .stdin(Stdio::null())
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap());
        command
            .env("HOME", self.beside("home"))
            .env("TMPDIR", self.beside("tmp"))
            .env("MONGOSH_FORCE_DISABLE_TELEMETRY_FOR_TESTING", "1");
        command
    }

    /// `TEST_MIRI` names another binary to test, such as an earlier release.
    pub fn command(&self, words: &str) -> Command {
        let mut command =
            self.program(std::env::var_os("TEST_MIRI").unwrap_or(env!("CARGO_BIN_EXE_miri").into()));
        command.args(words.split_whitespace());
        command
    }

    pub fn start(&self, words: &str) -> Running {
        Running::start(&mut self.command(words))
    }

    #[track_caller]
    pub fn run(&self, words: &str) -> Ran {
        self.start(words).finish()
    }

    #[track_caller]
    pub fn ok(&self, words: &str) -> Ran {
        self.run(words).ok()
    }

    #[track_caller]
    pub fn json(&self, words: &str) -> Value {
        self.ok(&format!("{words} --json")).json()
    }

    /// "a Ok, b New", without running `test()`.
    #[track_caller]
    pub fn statuses(&self) -> String {
        summarise(&self.json("status --all --no-test"))
    }

    #[track_caller]
    pub fn tested_statuses(&self) -> String {
        summarise(&self.json("status --all"))
    }

    /// What the scripts noted since the last call, in order.
    pub fn log(&self) -> String {
        let entries = self.db.list(doc! { "find": "log" });
        self.db.delete("log", doc! {});
        entries.iter().map(|entry| entry.get_str("did").unwrap()).collect::<Vec<_>>().join(", ")
    }

    /// As if the dead run's lease had been waited out.
    pub fn expire_lock(&self) {
        self.db.update(
            "migrations_lock",
            doc! {},
            doc! { "$set": { "expiresAt": DateTime::from_millis(0) } },
        );
    }

    pub fn temporary_files(&self) -> Vec<PathBuf> {
        files_under(&self.beside("tmp"))
    }

    /// Without what differs from run to run.
    pub fn scrubbed(&self, ran: &Ran) -> String {
        let stderr =
            if ran.stderr.is_empty() { String::new() } else { format!("--- stderr\n{}", ran.stderr) };
        let text = format!("{}{stderr}--- exit {}\n", ran.stdout, ran.code.unwrap());
        text.replace(&format!(":{}", self.port), ":27017")
            .replace(self.db.name(), "app")
            .replace(self.root.to_str().unwrap(), ".")
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        // Thousands of collections would run the shared servers out of file descriptors.
        let dropping =
            async { tokio::time::timeout(std::time::Duration::from_secs(2), self.db.0.drop()).await };
        let _ = super::database::block_on(dropping);
    }
}

pub fn summarise(status: &Value) -> String {
    let rows = status["patches"].as_array().unwrap().iter();
    let each = rows.map(|row| {
        format!(
            "{} {}",
            row["name"].as_str().unwrap().trim_end_matches(".js"),
            row["status"].as_str().unwrap()
        )
    });
    each.collect::<Vec<_>>().join(", ")
}

/// Folders too.
pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| files_under(&path).into_iter().chain([path])).collect()
}
