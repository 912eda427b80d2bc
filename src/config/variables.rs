//! Environment variables: those of the process, and of a dotenv file.

use std::{collections::BTreeMap, path::Path};

use crate::{
    error::{Error, Result},
    text,
};

pub type Variables = BTreeMap<String, String>;

/// The process's variables win over the file's, as with dotenv.
pub fn collect(env_file: Option<&Path>, expands: bool) -> Result<Variables> {
    let mut variables = Variables::new();
    for (name, value) in std::env::vars_os() {
        let name = name.to_string_lossy().into_owned();
        match value.into_string() {
            Ok(value) => drop(variables.insert(name, value)),
            Err(_) if name.starts_with("MIRI_") => {
                return Err(Error::input(format!("the variable {name} is not valid UTF-8"))
                    .with_hint("set it in a UTF-8 locale"));
            }
            Err(_) => {}
        }
    }
    let Some(path) = env_file else { return Ok(variables) };
    // The line is not quoted, since it may hold a secret.
    let mut pairs = super::dotenv::parse(&text::read(path)?).map_err(|line| {
        Error::input(format!("{}:{line}: this is not NAME=value", path.display()))
            .with_hint("check the name, and that quotes are closed")
    })?;
    if expands {
        super::dotenv::expand(&mut pairs, &variables).map_err(|error| error.within(path.display()))?;
    }
    Ok(pairs.into_iter().chain(variables).collect())
}

/// Reads a file that holds one value, such as a mounted secret.
pub fn read_value(path: &Path) -> Result<String> {
    let text = text::read(path)?;
    match text.strip_suffix('\n').unwrap_or(&text) {
        "" => Err(Error::input(format!("{} is empty", path.display())).with_hint("put the value in it")),
        value => Ok(value.into()),
    }
}
