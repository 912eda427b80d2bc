//! The outcome of many databases, for a person: those in the same state are one line, and failures are in full.

use std::collections::{BTreeMap, HashSet};

use console::style;
use serde_json::{Value, json};

use super::rows;
use crate::{
    cli::{Done, FOUND_SOMETHING, ui::Ui},
    error::Result,
    text::count,
};

/// A stop by a signal is graver still.
const GRAVEST_FIRST: [u8; 5] = [5, 1, 2, 4, FOUND_SOMETHING];
const NAMED: usize = 3;

#[derive(Default)]
pub struct Outcome {
    /// `None` for a database that was not started.
    code: Option<u8>,
    /// Equal for databases in the same state.
    state: String,
    /// As its own command would have printed it, where the state does not say enough.
    text: String,
    warnings: Vec<String>,
    fields: Value,
    pub destructive: HashSet<String>,
}

fn some_of(names: &[impl AsRef<str>]) -> String {
    let shown: Vec<&str> = names.iter().take(NAMED).map(AsRef::as_ref).collect();
    let more = (names.len() > NAMED).then(|| format!(" and {} more", names.len() - NAMED));
    shown.join(", ") + &more.unwrap_or_default()
}

fn label(row: &Value) -> String {
    let text = |field: &str| row[field].as_str().filter(|text| !text.is_empty());
    let owner = text("group").or(text("collection"));
    let separator = if text("collection").is_some() || row["subject"] == "index" { "." } else { "/" };
    owner.into_iter().chain(text("name")).collect::<Vec<_>>().join(separator)
}

pub fn step_words(step: &Value) -> String {
    format!("{} {}", step["action"].as_str().unwrap_or_default(), label(step))
}

/// `None` for a result that has no short form.
fn state_of(fields: &Value) -> Option<String> {
    if fields["dryRun"].is_boolean() && fields["steps"].is_array() {
        let mut steps: Vec<String> = rows(fields, "steps").map(step_words).collect();
        // Only the first few are shown, and those that run something say more.
        steps.sort_by_key(|words| words.starts_with("record "));
        let verb = if fields["dryRun"] == true { "would" } else { "did" };
        let degraded = rows(fields, "steps").any(|step| step["after"].as_u64() > Some(0));
        let degraded = if degraded { "; still Degraded" } else { "" };
        return Some(if steps.is_empty() {
            "nothing to do".into()
        } else {
            format!("{verb} {}{degraded}", some_of(&steps))
        });
    }
    let mut by_status = BTreeMap::<&str, Vec<String>>::new();
    for row in ["patches", "indexes", "schemas"].into_iter().flat_map(|list| rows(fields, list)) {
        by_status
            .entry(row["status"].as_str().filter(|_| row["attempt"].is_null())?)
            .or_default()
            .push(label(row));
    }
    let ok = by_status.remove("Ok").map(|all| format!("{} Ok", all.len()));
    let others = by_status.iter().map(|(status, all)| format!("{} {status} ({})", all.len(), some_of(all)));
    Some(ok.into_iter().chain(others).collect::<Vec<_>>().join(", ")).filter(|state| !state.is_empty())
}

impl Outcome {
    pub fn new(ui: &Ui, done: Result<Done>, keeps_fields: bool, in_full: bool) -> Self {
        let Done { fields, code } = ui.settle(done);
        let (text, warnings) = ui.take_captured();
        let destructive: HashSet<String> =
            rows(&fields, "steps").filter(|step| step["destructive"] == true).map(step_words).collect();
        let has_failed = ![0, FOUND_SOMETHING].contains(&code);
        let state =
            state_of(&fields).filter(|_| !has_failed && !in_full && fields["unverified"].as_u64() <= Some(0));
        Self {
            code: Some(code),
            text: if state.is_none() || !destructive.is_empty() { text } else { String::new() },
            state: state.unwrap_or_default(),
            fields: if keeps_fields { fields } else { Value::Null },
            warnings,
            destructive,
        }
    }

    pub fn has_failed(&self) -> bool {
        self.code.is_some_and(|code| code != 0 && code != FOUND_SOMETHING)
    }
}

/// The databases with each value, in the order in which the values first appear.
fn grouped<'a, T: PartialEq>(each: impl Iterator<Item = (&'a String, T)>) -> Vec<(T, Vec<&'a String>)> {
    let mut groups: Vec<(T, Vec<&String>)> = vec![];
    for (name, value) in each {
        match groups.iter_mut().find(|(known, _)| *known == value) {
            Some((_, names)) => names.push(name),
            None => groups.push((value, vec![name])),
        }
    }
    groups
}

fn heading(names: &[&String]) -> String {
    if let [only] = names {
        only.to_string()
    } else {
        format!("{} ({})", count(names.len(), "database"), some_of(names))
    }
}

fn indented(text: &str) -> String {
    text.lines().filter(|line| !line.is_empty()).map(|line| format!("\n  {line}")).collect()
}

/// Before the one question: each destructive plan in full, by the first database that has it.
pub fn plans(names: &[String], plans: &[Outcome]) -> String {
    let alike = grouped(names.iter().zip(plans.iter().map(|plan| (&plan.state, &plan.destructive))));
    let each = alike.iter().map(|((state, _), group)| {
        let first = names.iter().position(|name| name == group[0]).map(|position| &plans[position].text);
        let lines =
            first.into_iter().flat_map(|text| text.lines()).filter(|line| !line.starts_with("Dry run"));
        format!("{}: {state}{}\n", heading(group), indented(&lines.collect::<Vec<_>>().join("\n")))
    });
    each.collect()
}

pub fn conclude(ui: &Ui, names: &[String], outcomes: Vec<Outcome>) -> Done {
    let all = || names.iter().zip(&outcomes);
    for (warning, names) in
        grouped(all().flat_map(|(name, outcome)| outcome.warnings.iter().map(move |warning| (name, warning))))
    {
        ui.show(&crate::Event::Warning(format!("{}: {warning}", heading(&names))));
    }
    let sound = all().filter(|(_, outcome)| outcome.code.is_some() && !outcome.has_failed());
    let shown = |outcome: &Outcome| {
        if outcome.state.is_empty() { indented(&outcome.text) } else { format!(" {}", outcome.state) }
    };
    for (state, names) in grouped(sound.map(|(name, outcome)| (name, shown(outcome)))) {
        ui.say(format!("{}:{state}", style(heading(&names)).bold()));
    }
    let failed: Vec<_> = all()
        .filter(|(_, outcome)| outcome.has_failed())
        .map(|(name, outcome)| (name, &outcome.text))
        .collect();
    for (text, names) in grouped(failed.iter().copied()) {
        let names = names.iter().map(|name| name.as_str()).collect::<Vec<_>>().join(", ");
        ui.aside(format!("{} {names}:{}\n", style("failed in").for_stderr().red().bold(), indented(text)));
    }
    let waiting: Vec<&String> =
        all().filter(|(_, outcome)| outcome.code.is_none()).map(|(name, _)| name).collect();
    if !waiting.is_empty() {
        ui.say(format!(
            "{}: not started; running it again finishes the rest, and --keep-going goes past failures",
            style(heading(&waiting)).bold()
        ));
    }
    let code =
        GRAVEST_FIRST.into_iter().find(|code| outcomes.iter().any(|outcome| outcome.code == Some(*code)));
    let error = outcomes
        .iter()
        .find(|outcome| outcome.has_failed() && outcome.code == code)
        .map(|outcome| outcome.fields["error"].clone());
    let each = names.iter().zip(outcomes).filter(|_| ui.json).map(|(name, mut outcome)| {
        let mut entry = json!({ "database": name, "exitCode": outcome.code, "warnings": outcome.warnings });
        outcome
            .fields
            .as_object_mut()
            .into_iter()
            .flat_map(std::mem::take)
            .for_each(|(field, value)| entry[field] = value);
        entry
    });
    let mut fields = json!({});
    fields["databases"] = each.collect();
    error.into_iter().for_each(|error| fields["error"] = error);
    Done { fields, code: code.unwrap_or(0) }
}
