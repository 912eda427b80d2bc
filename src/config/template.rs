//! `${…}` in the strings of `.mirirc`.

use std::path::{Path, PathBuf};

use super::{Variables, uri::encode, variables::read_value};
use crate::error::{Error, Result};

pub(super) const MAX_NESTING: isize = 100;

/// Replaces `${VAR}`, `${VAR:-default}`, `${VAR:+text}`, `${encoded:VAR}` and `${file:path}`. `$${` stands
/// for a literal `${`.
pub fn expand(template: &str, variables: &Variables, folder: &Path) -> Result<String> {
    if depths(template).any(|(_, depth)| depth > MAX_NESTING) {
        return Err(Error::input(format!("`${{…}}` is nested more than {MAX_NESTING} deep"))
            .with_hint("compute the value in your shell, and pass it in one variable"));
    }
    let mut expanded = String::new();
    let mut rest = template;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.extend([before, "${"]);
            rest = after;
            continue;
        }
        let (reference, tail) = until_closed(after).ok_or_else(malformed)?;
        expanded.push_str(before);
        rest = tail;
        let prefixed =
            |prefix: &str| reference.strip_prefix(prefix).filter(|rest| !rest.starts_with(['-', '+']));
        if let Some(path) = prefixed("file:").filter(|path| !path.contains("${")) {
            let value = read_value(&locate(path, folder))?;
            let is_in_login = expanded.contains("://") && !expanded.contains('@') && tail.contains('@');
            expanded += &if is_in_login { encode(&value) } else { value };
            continue;
        }
        let encoded = prefixed("encoded:");
        expanded += &variable(encoded.unwrap_or(reference), encoded.is_some(), variables, folder)?;
    }
    Ok(expanded + rest)
}

fn variable(reference: &str, is_encoded: bool, variables: &Variables, folder: &Path) -> Result<String> {
    let is_in_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let (name, rest) = reference.split_at(reference.find(|c| !is_in_name(c)).unwrap_or(reference.len()));
    let (operator, operand) = rest.split_at_checked(2).unwrap_or((rest, ""));
    let set = variables.get(name);
    match (operator, set.filter(|value| !value.is_empty())) {
        _ if name.is_empty() => Err(malformed()),
        ("" | ":-", Some(value)) => Ok(if is_encoded { encode(value) } else { value.clone() }),
        (":-", None) | (":+", Some(_)) => expand(operand, variables, folder),
        (":+", None) => Ok(String::new()),
        ("", None) => {
            Err(Error::input(format!("the variable {name} is {}", set.map_or("not set", |_| "empty")))
                .with_hint(format!("set it, pass --env-file, or give a default: ${{{name}:-…}}")))
        }
        _ => Err(malformed()),
    }
}

/// The position of each `${` and `}`, with the number of references that are open after it.
fn depths(text: &str) -> impl Iterator<Item = (usize, isize)> {
    let marks =
        text.match_indices(['$', '}']).filter(|(at, mark)| *mark == "}" || text[at + 1..].starts_with('{'));
    marks.scan(0, |depth, (at, mark)| {
        *depth += if mark == "}" { -1 } else { 1 };
        Some((at, *depth))
    })
}

/// Splits the text after a `${` at the matching `}`.
pub(super) fn until_closed(text: &str) -> Option<(&str, &str)> {
    let (end, _) = depths(text).find(|(_, depth)| *depth < 0)?;
    Some((&text[..end], &text[end + 1..]))
}

fn malformed() -> Error {
    Error::input("malformed `${…}`")
        .with_hint("write ${NAME}, ${NAME:-default}, ${file:path}, or $${ for `${` itself")
}

/// Resolves a path from a setting: `~/` is the home folder, and a relative path starts at `folder`.
pub(super) fn locate(path: &str, folder: &Path) -> PathBuf {
    let in_home = path.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    in_home.unwrap_or_else(|| folder.join(path))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expands_once_with_defaults_and_escapes() {
        let variables = Variables::from([("A".into(), "${B}".into()), ("EMPTY".into(), String::new())]);
        let expanded = |template| expand(template, &variables, Path::new(""));
        assert_eq!(expanded("${A}/${B:-b}/${EMPTY:-e}/${B:-}/$${A}/$A").unwrap(), "${B}/b/e//${A}/$A");
        assert_eq!(expanded("${X:-${Y:-y}/${A}}.${A:-${X}}").unwrap(), "y/${B}.${B}");
        assert_eq!(expanded("${X:+${X}@}${A:+${encoded:A}@}").unwrap(), "%24%7BB%7D@");
        for (template, message) in [
            ("${B}", "the variable B is not set"),
            ("${X:-${B}}", "the variable B is not set"),
            ("${EMPTY}", "the variable EMPTY is empty"),
            ("${A", "malformed `${…}`"),
            ("${A:é}", "malformed `${…}`"),
            ("${X:-${A}", "malformed `${…}`"),
        ] {
            assert_eq!(expanded(template).unwrap_err().message(), message);
        }
    }
}
