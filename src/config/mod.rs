//! Resolves `Settings` from `.mirirc`, its chosen environment and the flags, each overriding the one before.

pub mod databases;
mod dotenv;
mod file;
mod keys;
mod resolve;
mod schema;
mod template;
pub mod uri;
mod uri_options;
mod values;
mod variables;

use std::{collections::BTreeMap, fmt, path::PathBuf, time::Duration};

use serde::Serialize;

use crate::{event::Target, text::Mask};

pub use self::{
    keys::parse_period,
    resolve::SettingsBuilder,
    schema::schema,
    template::expand,
    uri::Uri,
    uri_options::{TakenBy, accept as accept_uri_option, audience},
    variables::Variables,
};

pub const FILE_NAME: &str = ".mirirc";

/// Everything that decides where and how miri runs. Made by [`Settings::builder`].
#[derive(Clone)]
pub struct Settings {
    pub(crate) config_file: Option<PathBuf>,
    pub(crate) environment: Option<String>,
    /// The names of all environments that `.mirirc` defines.
    pub(crate) environment_names: Vec<String>,
    pub(crate) uri: Uri,
    /// The names and patterns of the databases to migrate. If there are any, they replace the URI's database.
    pub(crate) databases: Vec<String>,
    pub(crate) canaries: Vec<String>,
    pub(crate) direct_connection: bool,
    /// The command only looks at the data, so a lagging secondary may answer if the URI asks for one.
    pub(crate) obeys_read_preference: bool,
    pub(crate) migrations: PathBuf,
    /// The patterns of the application's model files, from the folder of `.mirirc`.
    pub(crate) models: Vec<String>,
    pub(crate) ssh: Option<Ssh>,
    pub(crate) mongosh: Option<PathBuf>,
    /// The Node.js program that runs driver-style scripts instead of mongosh.
    pub(crate) node: Option<PathBuf>,
    pub(crate) mongod: Option<PathBuf>,
    pub(crate) collection: String,
    /// The collections, besides miri's own, that scripts do not see when they list collections.
    pub(crate) unlisted_collections: Vec<&'static str>,
    pub(crate) project: Option<String>,
    /// How long to wait for a database that is still starting.
    pub(crate) wait: Duration,
    pub(crate) lock_lease: Duration,
    pub(crate) lock_timeout: Duration,
    pub(crate) step_timeout: Option<Duration>,
    pub(crate) protected: bool,
    pub(crate) on_change: OnChange,
    pub(crate) undo: Undo,
    pub(crate) background: Background,
    pub(crate) undeclared_indexes: Undeclared,
    pub(crate) skips_search_indexes: bool,
    pub(crate) batches_writes: bool,
    pub(crate) use_file_hash: bool,
    pub(crate) driver_scripts_in_folders: bool,
    pub(crate) changelog_collection: String,
    pub(crate) migration_file_extension: Option<String>,
    /// The environment variables. Those of the process override those of the dotenv file.
    pub(crate) variables: BTreeMap<String, String>,
    pub(crate) shown: Vec<ShownSetting>,
    pub(crate) warnings: Vec<String>,
}

#[derive(Debug, Clone, Default)]
pub struct Ssh {
    /// The SSH profile if there is one, or else the host.
    pub destination: String,
    /// Replaces a profile's `HostName`.
    pub host_name: Option<String>,
    pub port: Option<u16>,
    pub user: Option<String>,
    pub key: Option<PathBuf>,
    pub config: Option<PathBuf>,
    pub ask_pass: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Undo {
    /// Whether runs keep before-images.
    pub is_on: bool,
    pub keep: Duration,
    /// The most bytes that all of a database's images may take.
    pub limit: u64,
}

/// How background patches run, unless they export limits of their own.
#[derive(Debug, Clone, Copy)]
pub struct Background {
    pub max_rate: Option<f64>,
    pub max_lag_seconds: f64,
    /// The database is a scratch copy, where nothing waits in a queue and no rate is kept.
    pub is_immediate: bool,
}

/// What `sync` does with an applied patch whose `up` was edited.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum OnChange {
    #[default]
    Revert,
    Refuse,
}

/// What happens to an index that its collection's file does not declare.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Undeclared {
    Drop,
    Hide,
    Keep,
}

/// One line of `miri config`.
#[derive(Debug, Clone, Serialize)]
pub struct ShownSetting {
    pub key: &'static str,
    pub value: serde_json::Value,
    pub source: String,
    /// The precedence of the source. A later source has a higher rank.
    #[serde(skip)]
    rank: usize,
}

impl Settings {
    /// Starts from `.mirirc` in the working directory, if there is one.
    pub fn builder() -> SettingsBuilder {
        SettingsBuilder::default()
    }

    /// The database that these settings reach.
    pub fn target(&self) -> Target {
        Target {
            uri: self.uri.masked(),
            database: self.uri.database().into(),
            environment: self.environment.clone(),
            ssh: self.ssh.as_ref().map(|ssh| ssh.destination.clone()),
        }
    }

    pub(crate) fn require_one_database(&self) -> crate::error::Result<()> {
        match self.databases.is_empty() {
            true => Ok(()),
            false => {
                Err(crate::error::Error::input("this works on one database, and `databases` names many")
                    .with_hint("choose one with `--database <name>`"))
            }
        }
    }

    /// The folder of `.mirirc`, where relative paths start.
    pub(crate) fn folder(&self) -> &std::path::Path {
        self.config_file.as_deref().and_then(std::path::Path::parent).unwrap_or("".as_ref())
    }

    /// Whether nothing has set this key.
    pub(crate) fn is_default(&self, key: &str) -> bool {
        self.shown.iter().any(|shown| shown.key == key && shown.source == "default")
    }

    /// What scripts see as `__env`.
    pub(crate) fn script_env(&self) -> BTreeMap<&str, &str> {
        let variables = self.variables.iter();
        variables.filter_map(|(name, value)| Some((name.strip_prefix("MIRI_")?, value.as_str()))).collect()
    }

    pub(crate) fn mask(&self) -> Mask {
        Mask::new(self.script_env().into_values().map(String::from).chain(self.uri.secrets()))
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.shown.iter().map(|shown| (shown.key, &shown.value))).finish()
    }
}
