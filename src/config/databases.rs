//! Names of databases, with `*` and `?` for wildcards.

use super::Settings;
use crate::{
    error::{Error, Result},
    model::SERVER_DATABASES,
};

pub fn is_pattern(name: &str) -> bool {
    name.contains(['*', '?'])
}

pub fn matches(pattern: &str, name: &str) -> bool {
    let parts = pattern.chars().map(|c| match c {
        '*' => ".*".into(),
        '?' => ".".into(),
        c => regress::escape(&c.to_string()),
    });
    let whole = regress::Regex::new(&format!("^{}$", parts.collect::<String>()));
    !SERVER_DATABASES.contains(&name) && whole.is_ok_and(|whole| whole.find(name).is_some())
}

/// The databases in `existing` that match both `databases` and `only`: the canaries first, then the others by
/// name.
pub fn choose(settings: &Settings, only: Option<&str>, mut existing: Vec<String>) -> Result<Vec<String>> {
    let require =
        |what: &str, pattern: &str, among: &[String]| match among.iter().any(|name| matches(pattern, name)) {
            true => Ok(()),
            false => Err(Error::input(format!("{what}: `{pattern}` matches no database")).with_hint(
                "check the name, and that the user may see it; a new one exists once it has a collection, \
             as after `miri --database <name> exec --eval 'db.createCollection(\"migrations\")'`",
            )),
        };
    // With `--database`, it does not matter that another pattern matches nothing.
    for pattern in settings.databases.iter().filter(|_| only.is_none()) {
        require("`databases`", pattern, &existing)?;
    }
    existing.retain(|name| settings.databases.iter().any(|pattern| matches(pattern, name)));
    if let Some(only) = only {
        require("--database, among `databases`", only, &existing)?;
        existing.retain(|name| matches(only, name));
    }
    for pattern in settings.canaries.iter().filter(|_| only.is_none()) {
        require("`canary`, among `databases`", pattern, &existing)?;
    }
    alphanumeric_sort::sort_str_slice(&mut existing);
    existing.sort_by_cached_key(|name| {
        settings.canaries.iter().position(|canary| matches(canary, name)).unwrap_or(usize::MAX)
    });
    Ok(existing)
}

/// The settings for working on `name`, which must be one of `databases`.
pub fn narrowed(settings: &Settings, name: &str) -> Result<Settings> {
    if is_pattern(name) || !settings.databases.iter().any(|pattern| matches(pattern, name)) {
        let hint = match settings.databases.is_empty() {
            true => "it narrows `databases` in .mirirc; without that key, the URI or `databaseName` names the database".into(),
            false => format!("name one of {}", settings.databases.join(", ")),
        };
        return Err(Error::input(format!("--database: `{name}` is not one of `databases`")).with_hint(hint));
    }
    Ok(Settings { uri: settings.uri.clone().with_database(name)?, databases: vec![], ..settings.clone() })
}
