//! The resolved keys, checked and put into `Settings`.

use std::{path::PathBuf, time::Duration};

use serde_json::Value;

use super::{
    Background, OnChange, Settings, ShownSetting, Ssh, Undeclared, Undo, Uri, Variables,
    keys::{PERIOD, SIZE},
    variables::read_value,
};
use crate::{
    error::{Error, Result},
    text::Mask,
};

pub fn parse_uri(text: &str, source: &str) -> Result<Uri> {
    Uri::parse_partial(text).map_err(|error| error.within(format!("{source}: `db`")))
}

pub struct Values(pub Vec<ShownSetting>);

impl Values {
    fn find(&self, key: &str) -> Option<&ShownSetting> {
        self.0.iter().find(|shown| shown.key == key)
    }

    fn get(&self, key: &str) -> &Value {
        self.find(key).map_or(&Value::Null, |shown| &shown.value)
    }

    fn source(&self, key: &str) -> &str {
        self.find(key).map_or("default", |shown| &shown.source)
    }

    /// The precedence of the key's source. A later source has a higher rank.
    fn rank(&self, key: &str) -> Option<usize> {
        self.find(key).map(|shown| shown.rank)
    }

    /// Drops an `sshHost` from an earlier source than `sshProfile`, since the profile names its own bastion.
    fn drop_earlier_bastion(&mut self) {
        let profile = self.text("sshProfile").and(self.rank("sshProfile"));
        if self.text("sshHost").is_some() && self.rank("sshHost") < profile {
            let is_its = |shown: &&mut ShownSetting| {
                ["sshHost", "sshPort"].contains(&shown.key) && Some(shown.rank) < profile
            };
            self.0.iter_mut().filter(is_its).for_each(|shown| shown.value = Value::Null);
        }
    }

    fn text(&self, key: &str) -> Option<String> {
        self.get(key).as_str().map(String::from)
    }

    fn names(&self, key: &str) -> Vec<String> {
        self.get(key)
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|name| name.as_str().map(String::from))
            .collect()
    }

    fn path(&self, key: &str) -> Option<PathBuf> {
        self.text(key).map(PathBuf::from)
    }

    fn flag(&self, key: &str) -> bool {
        self.get(key) == true
    }

    fn seconds(&self, key: &str) -> Option<Duration> {
        self.get(key).as_f64().map(Duration::from_secs_f64)
    }

    fn refuse(&self, key: &str, problem: &str, hint: &str) -> Error {
        Error::input(format!("{}: `{key}` {problem}", self.source(key))).with_hint(hint)
    }

    fn collection(&self, key: &str) -> Result<String> {
        let name = self.text(key).unwrap_or_default();
        if name.contains('$') || name.starts_with("system.") || name.len() > 100 {
            return Err(self.refuse(key, "is not a collection name", "use a short name without `$`"));
        }
        Ok(name)
    }

    /// Applies the user and password keys. The URI's own credentials override keys from an earlier source.
    fn log_in(&self, mut uri: Uri) -> Result<Uri> {
        let is_current = |key: &str| self.text(key).is_some() && self.rank(key) >= self.rank("db");
        if uri.user.is_none() || is_current("username") {
            uri.user = self.text("username");
        }
        let given = ["password", "passwordFile"].into_iter().filter(|key| self.text(key).is_some());
        let key = match given.collect::<Vec<_>>()[..] {
            [one, other] if self.rank(one) == self.rank(other) => {
                return Err(self.refuse(one, "stands beside `passwordFile`", "keep one of the two"));
            }
            ref given => given.iter().copied().max_by_key(|key| self.rank(key)),
        };
        if let Some(key) = key.filter(|key| uri.password.is_none() || is_current(key)) {
            if uri.user.is_none() {
                return Err(self.refuse(key, "has no user", "set `username`, or name the user in the URI"));
            }
            let from_file = self.path(key).filter(|_| key == "passwordFile").map(|path| read_value(&path));
            let from_file = from_file
                .transpose()
                .map_err(|error| error.within(format!("{}: `{key}`", self.source(key))))?;
            uri.password = from_file.or(self.text(key));
        }
        uri.complete().map_err(|error| error.within(format!("{}: `db`", self.source("db"))))
    }

    /// The final URI. A database in the URI overrides a `databaseName` from an earlier source.
    fn uri(&self, is_offline: bool) -> Result<Uri> {
        let mut uri = parse_uri(&self.text("db").unwrap_or_default(), self.source("db"))?;
        if let Some(options) = self.text("uriOptions") {
            // They are read as a URI's, so that the same checks hold.
            let own = uri.options.clone();
            let stated = Uri::parse_partial(&format!("mongodb://localhost/?{options}"));
            let stated = stated
                .map_err(|error| error.within(format!("{}: `uriOptions`", self.source("uriOptions"))))?;
            uri.options.extend(
                stated.options.into_iter().filter(|(name, _)| own.iter().all(|(other, _)| other != name)),
            );
        }
        let uri = match self.log_in(uri.clone()) {
            Err(_) if is_offline => Uri { user: None, password: None, ..uri },
            logged_in => logged_in?,
        };
        match self
            .text("databaseName")
            .filter(|_| uri.path.is_none() || self.rank("databaseName") >= self.rank("db"))
        {
            Some(name) => {
                let client_path = self.flag("clientUsesUriDatabase").then(|| uri.database().into());
                let moved = uri.with_database(&name).map(|uri| Uri { client_path, ..uri });
                moved
                    .map_err(|error| error.within(format!("{}: `databaseName`", self.source("databaseName"))))
            }
            None => Ok(uri),
        }
    }

    fn ssh(&self) -> Result<Option<Ssh>> {
        for key in ["sshProfile", "sshHost", "sshUser"] {
            let name = self.text(key).unwrap_or_default();
            if name.starts_with('-') {
                return Err(self.refuse(
                    key,
                    "starts with `-`",
                    "ssh would read it as an option; give a plain name",
                ));
            }
            // ssh puts these names into ProxyCommand lines, which a shell reads.
            if name.contains(|c: char| c.is_whitespace() || c.is_control() || "'\"`$;&|<>(){}".contains(c)) {
                return Err(self.refuse(key, "holds a space or a shell character", "give a plain name"));
            }
        }
        let (profile, host) = (self.text("sshProfile"), self.text("sshHost"));
        Ok(profile.clone().or(host.clone()).map(|destination| Ssh {
            destination,
            host_name: profile.and(host),
            port: self.get("sshPort").as_u64().and_then(|port| port.try_into().ok()),
            user: self.text("sshUser"),
            key: self.path("sshKey"),
            config: self.path("sshConfig"),
            ask_pass: self.flag("sshAskPass"),
        }))
    }

    pub fn into_settings(
        mut self,
        config_file: Option<PathBuf>,
        environment: Option<String>,
        variables: Variables,
        mut warnings: Vec<String>,
        is_offline: bool,
    ) -> Result<Settings> {
        self.drop_earlier_bastion();
        let uri = self.uri(is_offline)?;
        warnings.extend(uri.option("timeoutMS").map(|_| {
            "the URI option `timeoutMS` does not limit a script; use --timeout <seconds> for that".into()
        }));
        let mut shown = self.0.clone();
        for shown in shown.iter_mut().filter(|shown| !shown.value.is_null()) {
            match shown.key {
                "db" => shown.value = uri.masked().into(),
                "password" => shown.value = "***".into(),
                "uriOptions" => {
                    shown.value =
                        Mask::new(uri.secrets()).apply(shown.value.as_str().unwrap_or_default()).into()
                }
                _ => {}
            }
        }
        Ok(Settings {
            config_file,
            environment,
            environment_names: vec![],
            uri,
            databases: self.names("databases"),
            canaries: self.names("canary"),
            obeys_read_preference: false,
            direct_connection: self.flag("directConnection"),
            migrations: self.path("migrations").unwrap_or_default(),
            models: self.names("models"),
            ssh: self.ssh()?,
            mongosh: self.path("mongosh"),
            node: self.path("node"),
            mongod: self.path("mongod"),
            collection: self.collection("collection")?,
            unlisted_collections: vec![],
            project: self.text("project"),
            wait: self.seconds("wait").unwrap_or_default(),
            lock_lease: self.seconds("lockLease").unwrap_or_default(),
            lock_timeout: self.seconds("lockTimeout").unwrap_or_default(),
            step_timeout: self.seconds("timeout"),
            protected: self.flag("protected"),
            on_change: if self.get("onChange") == "refuse" { OnChange::Refuse } else { OnChange::Revert },
            undo: Undo {
                is_on: self.flag("undo"),
                keep: Duration::from_secs_f64(
                    PERIOD.amount(self.get("undoKeep")).unwrap_or_default().min(1e10),
                ),
                limit: SIZE.amount(self.get("undoLimit")).unwrap_or_default() as u64,
            },
            background: Background {
                max_rate: self.get("maxRate").as_f64(),
                max_lag_seconds: self.get("maxLagSeconds").as_f64().unwrap_or_default(),
                is_immediate: false,
            },
            undeclared_indexes: match (self.flag("hideIndexes"), self.flag("dropIndexes")) {
                (true, _) => Undeclared::Hide,
                (false, true) => Undeclared::Drop,
                (false, false) => Undeclared::Keep,
            },
            skips_search_indexes: self.get("searchIndexes") == "skip",
            batches_writes: self.flag("batchWrites"),
            use_file_hash: self.flag("useFileHash"),
            driver_scripts_in_folders: self.flag("driverScriptsInFolders"),
            changelog_collection: self.collection("changelogCollection")?,
            migration_file_extension: self.text("migrationFileExtension"),
            variables,
            shown,
            warnings,
        })
    }
}
