//! The shape of `.mirirc`: a top level and named environments.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value};

use super::keys;
use crate::{
    error::{Error, Result},
    text::{closest, json},
};

pub type Block = Map<String, Value>;

#[derive(Default)]
pub struct ConfigFile {
    pub path: Option<PathBuf>,
    pub top: Block,
    pub environments: Vec<(String, Block)>,
}

impl ConfigFile {
    pub fn read(path: &Path) -> Result<Self> {
        let object = |value: Value, what: &str| match value {
            Value::Object(block) => Ok(block),
            _ => Err(Error::input(format!("{}: {what} must be a JSON object", path.display())).with_hint(
                r#"for example {"db": "mongodb://…", "environments": {"dev": {"db": "mongodb://…"}}}"#,
            )),
        };
        let mut top = object(json::read_private(path)?, "the file")?;
        let mut environments = vec![];
        if let Some(listed) = top.shift_remove("environments").filter(|listed| !listed.is_null()) {
            for (name, block) in object(listed, "`environments`")? {
                environments.push((name.clone(), object(block, &format!("the environment `{name}`"))?));
            }
        }
        Ok(Self { path: Some(path.into()), top, environments })
    }

    pub fn name(&self) -> String {
        self.path.as_deref().unwrap_or(Path::new(super::FILE_NAME)).display().to_string()
    }

    /// Finds the environment `name`. Only `default` may be absent, because any other name must never fall
    /// back to another database.
    pub fn choose(&self, name: &str) -> Result<Option<&(String, Block)>> {
        let known: Vec<&str> = self.environments.iter().map(|(name, _)| name.as_str()).collect();
        let chosen = self.environments.iter().find(|(known, _)| known == name);
        let similar = closest(name, known.iter().copied());
        match (chosen, similar) {
            (Some(_), _) => Ok(chosen),
            (None, None) if name == "default" => Ok(None),
            (None, Some(slip)) if name == "default" => {
                Err(Error::input(format!("{}: the environment `{slip}` looks misspelt", self.name()))
                    .with_hint(format!("did you mean `default`? Otherwise choose it with `-e {slip}`")))
            }
            (None, _) => {
                let listed = match (&self.path, known.is_empty()) {
                    (None, _) => format!("there is no {} in this folder", self.name()),
                    (_, true) => format!("{} defines no environments", self.name()),
                    (_, false) => format!("{} defines: {}", self.name(), known.join(", ")),
                };
                let guess = similar.map(|word| format!("did you mean `{word}`? ")).unwrap_or_default();
                Err(Error::input(format!("unknown environment `{name}`")).with_hint(guess + &listed))
            }
        }
    }
}

/// Refuses keys that look like typos, and returns warnings about other unknown keys. An unknown key is also
/// refused if it holds a URI or if `db` is unset, since it may be an attempt to set `db`.
pub fn check_keys(block: &Block, source: &str, db_is_set: bool) -> Result<Vec<String>> {
    let mut warnings = vec![];
    let is_comment = |name: &str| name.starts_with(['$', '_', '/', '#']);
    for name in block.keys().filter(|name| keys::find(name).is_none() && !is_comment(name)) {
        let unknown = format!("{source}: unknown key `{name}`");
        let hint = match keys::meant(name) {
            Some("environments") if name == "environments" => "environments cannot be nested".into(),
            Some(meant) => format!("did you mean `{meant}`?"),
            None if block[name].is_object() => "an environment belongs inside `environments`".into(),
            None if !db_is_set
                || block[name]
                    .as_str()
                    .is_some_and(|value| value.contains("://") || value.contains("${")) =>
            {
                "the database's URI goes in `db`; `miri config` lists the keys".into()
            }
            None => {
                warnings.push(unknown + " is ignored");
                continue;
            }
        };
        return Err(Error::input(unknown).with_hint(hint));
    }
    Ok(warnings)
}
