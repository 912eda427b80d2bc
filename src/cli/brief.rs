//! Describes a result in one line. The summary of many databases groups those whose lines are equal.

use std::collections::BTreeMap;

use crate::{
    commands::{
        definitions::{IndexStatus, SchemaStatus},
        status::ScriptStatus,
    },
    event::{Action, Step, Subject},
    model::Status,
};

const NAMED: usize = 3;

pub fn some_of(names: &[impl AsRef<str>]) -> String {
    let shown: Vec<&str> = names.iter().take(NAMED).map(AsRef::as_ref).collect();
    let more = (names.len() > NAMED).then(|| format!(" and {} more", names.len() - NAMED));
    shown.join(", ") + &more.unwrap_or_default()
}

/// A step's name without the word for its subject.
fn label(step: &Step) -> String {
    match step.subject {
        Subject::Script => step.to_string(),
        Subject::Index => format!("{}.{}", step.group, step.name),
        Subject::Schema => step.group.clone(),
    }
}

pub fn of_steps(steps: &[Step], is_planned: bool) -> String {
    // Only the first few steps are shown, so those that run something come before those that only record.
    let (recorded, others): (Vec<&Step>, Vec<&Step>) =
        steps.iter().partition(|step| step.action == Action::Record);
    let words: Vec<String> = others
        .iter()
        .chain(&recorded)
        .map(|step| format!("{} {}", step.action.words().0, label(step)))
        .collect();
    let degraded = if steps.iter().any(|step| step.after > Some(0)) { "; still Degraded" } else { "" };
    match (steps.is_empty(), is_planned) {
        (true, _) => "nothing to do".into(),
        (false, true) => format!("would {}{degraded}", some_of(&words)),
        (false, false) => format!("did {}{degraded}", some_of(&words)),
    }
}

pub fn of_statuses(
    scripts: &[ScriptStatus],
    indexes: &[IndexStatus],
    schemas: &[SchemaStatus],
) -> Option<String> {
    let all = (scripts.iter().map(|script| (script.status, format!("{}/{}", script.group, script.name))))
        .chain(indexes.iter().map(|index| (index.status, format!("{}.{}", index.collection, index.name))))
        .chain(schemas.iter().map(|schema| (schema.status, schema.name.clone())));
    let mut by_status = BTreeMap::<String, Vec<String>>::new();
    for (status, name) in all {
        by_status.entry(status.to_string()).or_default().push(name);
    }
    let ok = by_status.remove(&Status::Ok.to_string()).map(|all| format!("{} Ok", all.len()));
    let others = by_status.iter().map(|(status, all)| format!("{} {status} ({})", all.len(), some_of(all)));
    Some(ok.into_iter().chain(others).collect::<Vec<_>>().join(", ")).filter(|line| !line.is_empty())
}
