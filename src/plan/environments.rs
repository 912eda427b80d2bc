//! The `environments` export: where a script is Skipped, and which names the export may hold.

use super::ScriptEntry;
use crate::{
    config::FILE_NAME,
    error::{Error, Result},
    script::Script,
    text::did_you_mean,
};

/// Whether the script is Skipped in the `chosen` environment. If none is chosen, every script that exports
/// `environments` is Skipped.
pub fn skips(script: &Script, chosen: Option<&str>) -> bool {
    script.environments.as_ref().is_some_and(|names| names.iter().all(|name| Some(name.as_str()) != chosen))
}

/// Why a script is Skipped.
pub fn limit(script: &Script) -> String {
    match script.environments.as_deref().unwrap_or_default() {
        [] => "for no environment".into(),
        names => format!("only for {}", names.join(", ")),
    }
}

/// Fails if a script that the command names is Skipped in this environment.
pub fn refuse_skipped(entry: &ScriptEntry) -> Result<()> {
    entry.local.as_ref().filter(|_| entry.is_skipped).map_or(Ok(()), |script| {
        Err(Error::input(format!("{} is Skipped: it is {}", entry.id, limit(script)))
            .with_hint("choose the environment with -e, or add this one to its `environments`"))
    })
}

/// The errors in the `environments` exports. They do not depend on the chosen environment, so production is
/// not the first to see them.
pub fn mistakes(scripts: &[Script], known: &[String]) -> Vec<Error> {
    let mut errors = vec![];
    for script in scripts.iter().filter(|script| script.environments.is_some()) {
        let (id, names) = (&script.id, script.environments.as_deref().unwrap_or_default());
        for name in names.iter().filter(|name| !known.contains(name)) {
            let otherwise = match known {
                [] => format!("add it under `environments` in {FILE_NAME}"),
                known => format!("{FILE_NAME} has {}", known.join(", ")),
            };
            errors.push(
                Error::input(format!("{id}: `environments` names `{name}`, which {FILE_NAME} does not know"))
                    .with_hint(did_you_mean(name, known.iter().map(String::as_str), &otherwise)),
            );
        }
        let needs_it = |other: &&Script| other.depends_on.iter().any(|name| id.is_named(name));
        let is_wider = |other: &&Script| {
            other.environments.as_ref().is_none_or(|others| others.iter().any(|name| !names.contains(name)))
        };
        errors.extend(scripts.iter().filter(needs_it).filter(is_wider).map(|other| {
            Error::input(format!("{} depends on {id}, which is {}", other.id, limit(script)))
                .with_hint("give it the same `environments`, or take the dependency out")
        }));
    }
    errors
}
