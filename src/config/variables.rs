//! Environment variables: `--env-file`, and `${VAR}` in `.mirirc`.

use std::{collections::BTreeMap, path::Path};

use crate::{
    error::{Error, Result},
    text,
};

pub type Variables = BTreeMap<String, String>;

/// The process's variables win over the file's, as with dotenv.
pub fn collect(env_file: Option<&Path>) -> Result<Variables> {
    let mut variables = Variables::new();
    if let Some(path) = env_file {
        // The line is not quoted, since it may hold a secret.
        variables.extend(super::dotenv::parse(&text::read(path)?).map_err(|line| {
            Error::input(format!("{}:{line}: this is not NAME=value", path.display()))
                .with_hint("check the name, and that quotes are closed")
        })?);
    }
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
    Ok(variables)
}

/// A file that holds one value, as a mounted secret does.
pub fn read_value(path: &Path) -> Result<String> {
    let text = text::read(path)?;
    match text.strip_suffix('\n').unwrap_or(&text) {
        "" => Err(Error::input(format!("{} is empty", path.display())).with_hint("put the value in it")),
        value => Ok(value.into()),
    }
}

/// Replaces `${VAR}`, `${VAR:-default}` and `${file:path}`. `$${` stands for a literal `${`.
pub fn expand(template: &str, variables: &Variables, folder: &Path) -> Result<String> {
    let mut expanded = String::new();
    let mut rest = template;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.extend([before, "${"]);
            rest = after;
            continue;
        }
        let malformed = || {
            Error::input("malformed `${…}`")
                .with_hint("write ${NAME}, ${NAME:-default}, ${file:path}, or $${ for `${` itself")
        };
        let (reference, tail) = after.split_once('}').ok_or_else(malformed)?;
        expanded.push_str(before);
        rest = tail;
        let file =
            reference.strip_prefix("file:").filter(|path| !path.starts_with('-') && !path.contains("${"));
        if let Some(path) = file {
            let value = read_value(&super::resolve::locate(path, folder))?;
            let is_in_login = expanded.contains("://") && !expanded.contains('@') && tail.contains('@');
            expanded += &if is_in_login { super::uri::encode(&value) } else { value };
            continue;
        }
        let (name, default) = reference.split_once(":-").map_or((reference, None), |(n, d)| (n, Some(d)));
        let is_name = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if !is_name || reference.contains("${") {
            return Err(malformed());
        }
        let set = variables.get(name).map(String::as_str);
        let value = set.filter(|value| !value.is_empty()).or(default).ok_or_else(|| {
            Error::input(format!("the variable {name} is {}", set.map_or("not set", |_| "empty")))
                .with_hint(format!("set it, pass --env-file, or give a default: ${{{name}:-…}}"))
        })?;
        expanded.push_str(value);
    }
    Ok(expanded + rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expands_once_with_defaults_and_escapes() {
        let variables = Variables::from([("A".into(), "${B}".into()), ("EMPTY".into(), String::new())]);
        let expanded = expand("${A}/${B:-b}/${EMPTY:-e}/${B:-}/$${A}/$A", &variables, Path::new("")).unwrap();
        assert_eq!(expanded, "${B}/b/e//${A}/$A");
        for (template, message) in [
            ("${B}", "the variable B is not set"),
            ("${EMPTY}", "the variable EMPTY is empty"),
            ("${A", "malformed `${…}`"),
            ("${X:-${A}}", "malformed `${…}`"),
        ] {
            assert_eq!(expand(template, &variables, Path::new("")).unwrap_err().message(), message);
        }
    }
}
