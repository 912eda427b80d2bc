//! Layers the sources of settings and checks the result.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use serde_json::Value;

use super::{
    Settings, Shown, Ssh, Undeclared, Uri,
    file::{Block, ConfigFile, check_keys},
    keys::{self, KEYS, Key, Type},
    variables::{self, Variables},
};
use crate::error::{Error, Result};

/// Collects what the command line would give, then loads [`Settings`].
#[derive(Clone, Default)]
pub struct SettingsBuilder {
    config_file: Option<PathBuf>,
    env_file: Option<PathBuf>,
    environment: Option<String>,
    overrides: Block,
    config_may_be_missing: bool,
    is_offline: bool,
}

impl SettingsBuilder {
    /// Reads this file instead of `.mirirc`. Relative paths in it start at its folder.
    pub fn config_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.config_file = Some(path.into());
        self
    }

    /// Reads variables from a dotenv file. Those of the process win.
    pub fn env_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.env_file = Some(path.into());
        self
    }

    /// Chooses an environment, as `-e` does.
    pub fn environment(mut self, name: impl Into<String>) -> Self {
        self.environment = Some(name.into());
        self
    }

    /// Overrides a key of `.mirirc`, such as `db` or `migrations`, as a flag does.
    pub fn set(mut self, key: &str, value: impl ToString) -> Self {
        self.overrides.insert(key.into(), value.to_string().into());
        self
    }

    /// Lets the variables of the connection's keys be unset.
    pub(crate) fn offline(mut self) -> Self {
        self.is_offline = true;
        self
    }

    /// For the commands that write the file.
    pub(crate) fn config_may_be_missing(mut self) -> Self {
        self.config_may_be_missing = true;
        self
    }

    /// Reads the files and checks every value. It contacts nothing.
    pub fn load(&self) -> Result<Settings> {
        if let Some(unknown) = self.overrides.keys().find(|name| keys::find(name).is_none()) {
            let known = KEYS.iter().map(|key| key.name);
            let hint = crate::text::did_you_mean(unknown, known, "use a key of .mirirc");
            return Err(Error::input(format!("unknown setting `{unknown}`")).with_hint(hint));
        }
        let file = self.read_file()?;
        let variables = variables::collect(self.env_file.as_deref())?;
        let chosen = file.choose(self.environment.as_deref().unwrap_or("default"));

        let mut layers = vec![(file.name(), &file.top)];
        if let Ok(Some((name, block))) = &chosen {
            layers.push((format!("{} ({name})", file.name()), block));
        }
        let db_is_set =
            self.overrides.contains_key("db") || layers.iter().any(|(_, block)| block.contains_key("db"));
        let mut warnings = vec![];
        for (source, block) in &layers {
            warnings.extend(check_keys(block, source, db_is_set)?);
        }
        // After the keys, so that a misspelt `environments` is named as the cause.
        let environment = chosen?.map(|(name, _)| name.clone());

        let folder = file.path.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
        let resolved = KEYS.iter().map(|key| self.resolve(key, &layers, folder, &variables));
        let values = Values(resolved.collect::<Result<_>>()?);
        values.into_settings(file.path, environment, variables, warnings)
    }

    /// What is wrong with the keys and types of every environment, whichever is chosen.
    pub(crate) fn check_environments(&self) -> Vec<Error> {
        let Ok(file) = self.read_file() else { return vec![] };
        let mut errors = vec![];
        for (name, block) in &file.environments {
            let source = format!("{} ({name})", file.name());
            errors.extend(check_keys(block, &source, true).err());
            // A value with variables can only be judged where they are set.
            let literal =
                |value: &Value| !value.is_null() && !value.as_str().is_some_and(|v| v.contains("${"));
            for (key, value) in KEYS.iter().filter_map(|key| Some((key, block.get(key.name)?))) {
                let checked = literal(value).then(|| coerce(key, value, &source));
                errors.extend(match checked {
                    Some(Ok(Value::String(uri))) if key.name == "db" => parse_uri(&uri, &source).err(),
                    other => other.and_then(Result::err),
                });
            }
        }
        errors
    }

    fn read_file(&self) -> Result<ConfigFile> {
        let path = self.config_file.as_deref().unwrap_or(Path::new(super::FILE_NAME));
        let is_optional = self.config_file.is_none() || self.config_may_be_missing;
        if is_optional && path.symlink_metadata().is_err() {
            Ok(ConfigFile::default())
        } else {
            ConfigFile::read(path)
        }
    }

    fn resolve(
        &self,
        key: &Key,
        layers: &[(String, &Block)],
        folder: &Path,
        set: &Variables,
    ) -> Result<Shown> {
        let in_file = layers.iter().rev().find_map(|(source, block)| Some((source, block.get(key.name)?)));
        let (source, value, folder) = match (self.overrides.get(key.name), in_file) {
            (Some(value), _) => ("command line", value.clone(), Path::new("")),
            (None, Some((source, Value::String(template)))) => match variables::expand(template, set) {
                Ok(expanded) => (source.as_str(), expanded.into(), folder),
                Err(_) if self.is_offline && (key.name == "db" || key.name.starts_with("ssh")) => {
                    ("default", key.default.into(), folder)
                }
                Err(error) => return Err(error.within(format!("{source}: `{}`", key.name))),
            },
            (None, Some((source, value))) => (source.as_str(), value.clone(), folder),
            (None, None) => ("default", key.default.into(), folder),
        };
        // An environment turns off an inherited optional key, such as `sshHost`, with null or "".
        let unset = key.default.is_none() && (value.is_null() || value == "");
        let value = if unset { Value::Null } else { coerce(key, &value, source)? };
        let value = match (key.kind, value.as_str()) {
            (Type::Path, Some(path)) => locate(path, folder),
            (Type::Program, Some(path)) if path.contains('/') => locate(path, folder),
            _ => value,
        };
        Ok(Shown { key: key.name, value, source: source.into() })
    }
}

fn coerce(key: &Key, value: &Value, source: &str) -> Result<Value> {
    key.kind.coerce(value).map_err(|expected| {
        Error::input(format!("{source}: `{}` has a value that miri cannot use", key.name))
            .with_hint(format!("give {expected}"))
    })
}

fn parse_uri(text: &str, source: &str) -> Result<Uri> {
    Uri::parse(text).map_err(|error| error.within(format!("{source}: `db`")))
}

fn locate(path: &str, folder: &Path) -> Value {
    let in_home = path.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    in_home.unwrap_or_else(|| folder.join(path)).to_string_lossy().into()
}

struct Values(Vec<Shown>);

impl Values {
    fn get(&self, key: &str) -> &Value {
        self.0.iter().find(|shown| shown.key == key).map_or(&Value::Null, |shown| &shown.value)
    }

    fn source(&self, key: &str) -> &str {
        self.0.iter().find(|shown| shown.key == key).map_or("default", |shown| &shown.source)
    }

    fn text(&self, key: &str) -> Option<String> {
        self.get(key).as_str().map(String::from)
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

    fn into_settings(
        self,
        config_file: Option<PathBuf>,
        environment: Option<String>,
        variables: Variables,
        warnings: Vec<String>,
    ) -> Result<Settings> {
        let uri = parse_uri(&self.text("db").unwrap_or_default(), self.source("db"))?;
        let mut shown = self.0.clone();
        shown.iter_mut().filter(|shown| shown.key == "db").for_each(|db| db.value = uri.masked().into());
        Ok(Settings {
            config_file,
            environment,
            uri,
            direct_connection: self.flag("directConnection"),
            migrations: self.path("migrations").unwrap_or_default(),
            ssh: self.ssh()?,
            mongosh: self.path("mongosh"),
            mongod: self.path("mongod"),
            collection: self.collection("collection")?,
            lock_lease: self.seconds("lockLease").unwrap_or_default(),
            lock_timeout: self.seconds("lockTimeout").unwrap_or_default(),
            step_timeout: self.seconds("timeout"),
            protected: self.flag("protected"),
            undeclared_indexes: match (self.flag("hideIndexes"), self.flag("dropIndexes")) {
                (true, _) => Undeclared::Hide,
                (false, true) => Undeclared::Drop,
                (false, false) => Undeclared::Keep,
            },
            use_file_hash: self.flag("useFileHash"),
            changelog_collection: self.collection("changelogCollection")?,
            migration_file_extension: self.text("migrationFileExtension"),
            variables,
            shown,
            warnings,
        })
    }
}
