//! Layers the sources of settings and checks the result.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::{
    Settings, ShownSetting, Variables, expand,
    file::{Block, ConfigFile, check_keys},
    keys::{self, KEYS, Key, KeyType},
    template::locate,
    values::{Values, parse_uri},
    variables,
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
    /// The keys of a config file that is not written yet, and the variables that the user will be told to
    /// set.
    unwritten: Option<(Block, Variables)>,
}

impl SettingsBuilder {
    /// Reads this file instead of `.mirirc`. Relative paths in it start at its folder.
    pub fn config_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.config_file = Some(path.into());
        self
    }

    /// Reads variables from a dotenv file. The process's own variables override the file's.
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

    /// Allows unset variables in the connection's keys, for a command that does not connect.
    pub(crate) fn offline(mut self) -> Self {
        self.is_offline = true;
        self
    }

    /// Allows the config file to be missing, for the commands that write it.
    pub(crate) fn config_may_be_missing(mut self) -> Self {
        self.config_may_be_missing = true;
        self
    }

    /// A builder for the settings that a later command would load once the file has `keys`. It keeps the
    /// paths of the config and dotenv files, and no other flag.
    pub(crate) fn once_written(&self, keys: Block, assumed: Variables) -> Self {
        let (config_file, env_file) = (self.config_file.clone(), self.env_file.clone());
        Self { config_file, env_file, unwritten: Some((keys, assumed)), ..Self::default() }
    }

    /// Reads the files and checks every value. It contacts nothing.
    pub fn load(&self) -> Result<Settings> {
        if let Some(unknown) = self.overrides.keys().find(|name| keys::find(name).is_none()) {
            let known = KEYS.iter().map(|key| key.name);
            let hint = crate::text::did_you_mean(unknown, known, "use a key of .mirirc");
            return Err(Error::input(format!("unknown setting `{unknown}`")).with_hint(hint));
        }
        let file = self.read_file()?;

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
        // The environment's error comes after the check of the keys, so that a misspelt `environments` is
        // reported as the cause.
        let environment = chosen?.map(|(name, _)| name.clone());

        let folder = file.path.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
        // The dotenv file that `.mirirc` names may be absent, since servers set their variables in other
        // ways.
        let mut variables = variables::collect(None, false)?;
        let early = |name: &str| {
            let resolved = keys::find(name).map(|key| self.resolve(key, &layers, folder, &variables));
            resolved.transpose().map(|shown| shown.map(|shown| shown.value).unwrap_or_default())
        };
        let env_file = match &self.env_file {
            Some(given) => Some(given.clone()),
            None => early("envFile")?.as_str().map(PathBuf::from).filter(|path| path.is_file()),
        };
        if env_file.is_some() {
            variables = variables::collect(env_file.as_deref(), early("expandEnvFile")? == true)?;
        }
        variables.extend(self.unwritten.iter().flat_map(|(_, assumed)| assumed.clone()));
        let resolved = KEYS.iter().map(|key| self.resolve(key, &layers, folder, &variables));
        warnings.extend(
            empty_database_name(&layers, &variables, folder)
                .filter(|_| !self.overrides.contains_key("databaseName")),
        );
        let values = Values(resolved.collect::<Result<_>>()?);
        let environment_names = file.environments.iter().map(|(name, _)| name.clone()).collect();
        Ok(Settings {
            environment_names,
            ..values.into_settings(file.path, environment, variables, warnings, self.is_offline)?
        })
    }

    /// Checks the keys and types of every environment, and not only of the chosen one.
    pub(crate) fn check_environments(&self) -> Vec<Error> {
        let Ok(file) = self.read_file() else { return vec![] };
        let mut errors = vec![];
        for (name, block) in &file.environments {
            let source = format!("{} ({name})", file.name());
            errors.extend(check_keys(block, &source, true).err());
            // A value with variables can only be checked where the variables are set.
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
        if let Some((keys, _)) = &self.unwritten {
            Ok(ConfigFile { path: Some(path.into()), top: keys.clone(), environments: vec![] })
        } else if is_optional && path.symlink_metadata().is_err() {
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
    ) -> Result<ShownSetting> {
        let in_file = layers.iter().rev().find_map(|(source, block)| Some((source, block.get(key.name)?)));
        let (source, value, folder) = match (self.overrides.get(key.name), in_file) {
            (Some(value), _) => ("command line", value.clone(), Path::new("")),
            (None, Some((source, Value::String(template)))) => match expand(template, set, folder) {
                Ok(expanded) => (source.as_str(), expanded.into(), folder),
                Err(_) if self.is_offline && key.is_for_connecting() => {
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
            (KeyType::Path, Some(path)) => locate(path, folder).to_string_lossy().into(),
            (KeyType::Program, Some(path)) if path.contains('/') => {
                locate(path, folder).to_string_lossy().into()
            }
            _ => value,
        };
        let rank = if self.overrides.contains_key(key.name) {
            usize::MAX
        } else {
            layers.iter().rposition(|(_, block)| block.contains_key(key.name)).unwrap_or(0)
        };
        Ok(ShownSetting { key: key.name, value, source: source.into(), rank })
    }
}

fn coerce(key: &Key, value: &Value, source: &str) -> Result<Value> {
    key.kind.coerce(value).map_err(|expected| {
        Error::input(format!("{source}: `{}` has a value that miri cannot use", key.name))
            .with_hint(format!("give {expected}"))
    })
}

/// Warns of an empty `databaseName` that has no inherited value to turn off, which suggests a forgotten name
/// or variable.
fn empty_database_name(layers: &[(String, &Block)], set: &Variables, folder: &Path) -> Option<String> {
    let mut stated =
        layers.iter().rev().filter_map(|(source, block)| Some((source, block.get("databaseName")?)));
    let (source, value) = stated.next()?;
    let is_empty = expand(value.as_str()?, set, folder).is_ok_and(|name| name.is_empty());
    (is_empty && stated.next().is_none())
        .then(|| format!("{source}: `databaseName` is empty, so the URI decides the database"))
}
