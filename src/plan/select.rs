//! Finds the scripts that a command line names.

use super::{ScriptEntry, squash::refuse_replaced};
use crate::{
    error::{Error, Result},
    model::{Kind, ScriptId, script_id::ROOT},
    text::{did_you_mean, nfc},
};

/// Finds the script `name` in `group`. The name may lack its extension.
pub fn named<'a>(entries: &'a [ScriptEntry], group: &str, name: &str) -> Result<&'a ScriptEntry> {
    let is_it = |id: &ScriptId| id.group == nfc(group.trim_end_matches('/')) && id.answers_to(name);
    if !entries.iter().any(|entry| is_it(&entry.id)) {
        refuse_replaced(entries, is_it)?;
    }
    let in_group = members(entries, group)?;
    let mut matching: Vec<_> = in_group.iter().copied().filter(|entry| entry.id.answers_to(name)).collect();
    if matching.len() > 1 && matching.iter().any(|entry| entry.id.name == nfc(name)) {
        matching.retain(|entry| entry.id.name == nfc(name));
    }
    match matching[..] {
        [only] => Ok(only),
        [] => {
            let known = in_group.iter().flat_map(|entry| [entry.id.stem(), &entry.id.name]);
            let hint = did_you_mean(name, known, "`miri status --all` lists the scripts");
            Err(Error::input(format!("there is no {group}/{name}")).with_hint(hint))
        }
        _ => {
            Err(Error::input(format!("{group}/{name} names more than one script"))
                .with_hint("add the extension"))
        }
    }
}

pub fn members<'a>(entries: &'a [ScriptEntry], group: &str) -> Result<Vec<&'a ScriptEntry>> {
    let wanted = nfc(group.trim_end_matches('/'));
    let found: Vec<_> = entries.iter().filter(|entry| entry.id.group == wanted).collect();
    if found.is_empty() {
        refuse_replaced(entries, |id| id.group == wanted || (id.group == ROOT && id.answers_to(group)))?;
        let known = entries.iter().map(|entry| entry.id.group.as_str());
        let hint = did_you_mean(group, known, "`miri status --all` lists the groups");
        return Err(Error::input(format!("there are no scripts in the group `{group}`")).with_hint(hint));
    }
    Ok(found)
}

/// The scripts that `<group>[/<name>]` names, in order.
pub fn by_path<'a>(entries: &'a [ScriptEntry], path: &str) -> Result<Vec<&'a ScriptEntry>> {
    let is_driver_script = |entry: &ScriptEntry| entry.id.kind() == Kind::Driver && entry.id.answers_to(path);
    match path.split_once('/').filter(|(_, name)| !name.is_empty()) {
        Some((group, name)) => Ok(vec![named(entries, group, name)?]),
        None if entries.iter().any(is_driver_script) => Ok(vec![named(entries, ROOT, path)?]),
        None => members(entries, path),
    }
}

/// The one versioned script that `path` names: as `<group>/<name>`, or by a name that no other group has.
pub fn one<'a>(entries: &'a [ScriptEntry], path: &str) -> Result<&'a ScriptEntry> {
    let mut found: Vec<_> = entries.iter().filter(|entry| entry.id.answers_to(path)).collect();
    if found.is_empty() {
        found = by_path(entries, path)?;
    }
    match found[..] {
        [only] if only.id.kind().is_versioned() => Ok(only),
        _ => {
            Err(Error::input(format!("`{path}` does not name one patch"))
                .with_hint("name it as <group>/<patch>"))
        }
    }
}

/// The versioned patches that `--to` names.
pub fn target<'a>(entries: &'a [ScriptEntry], target: &str) -> Result<Vec<&'a ScriptEntry>> {
    let found = by_path(entries, target)?;
    if found.iter().any(|entry| !entry.id.kind().is_versioned()) {
        return Err(Error::input(format!("`--to {target}` names no versioned patch"))
            .with_hint("name a group of patches"));
    }
    Ok(found)
}
