//! Describes a result in one line. The summary of many databases groups those whose lines are equal.

use std::collections::BTreeMap;

use crate::event::Report;
use crate::text::count;
use crate::{
    commands::{
        definitions::{IndexStatus, SchemaStatus},
        status::ScriptStatus,
    },
    event::{Action, Step, Subject},
    model::Status,
};

const NAMED: usize = 3;

/// The pieces of the line, each with the number of documents that it concerns, if it has one.
#[derive(Clone)]
pub struct Brief(Vec<(String, Option<u64>)>);

impl From<String> for Brief {
    fn from(line: String) -> Self {
        Self(vec![(line, None)])
    }
}

impl Brief {
    /// The line without its numbers. Databases for which it is equal are in the same state.
    pub fn words(&self) -> String {
        self.0.iter().map(|(words, _)| words.as_str()).collect()
    }

    /// One line for databases in the same state, with their numbers added up.
    pub fn total(alike: &[&Self]) -> String {
        let pieces = alike.first().into_iter().flat_map(|first| first.0.iter().enumerate());
        let each = pieces.map(|(position, (words, _))| {
            let sum = alike.iter().filter_map(|brief| brief.0.get(position)?.1).reduce(u64::saturating_add);
            let in_all = if alike.len() > 1 { " in all" } else { "" };
            sum.map_or(words.clone(), |sum| format!("{words} ({}{in_all})", count(sum, "document")))
        });
        each.collect()
    }
}

pub fn some_of(names: &[impl AsRef<str>]) -> String {
    let shown: Vec<&str> = names.iter().take(NAMED).map(AsRef::as_ref).collect();
    let more = (names.len() > NAMED).then(|| format!(" and {} more", names.len() - NAMED));
    shown.join(", ") + &more.unwrap_or_default()
}

/// A step's name without the word for its subject.
fn label(step: &Step) -> String {
    match step.subject {
        Subject::Script => step.to_string(),
        Subject::Index | Subject::SearchIndex => format!("{}.{}", step.group, step.name),
        Subject::Schema => step.group.clone(),
    }
}

pub fn of_report(report: &Report) -> Brief {
    let mut brief = of_steps(&report.steps, report.dry_run);
    let waiting: Vec<String> = report.waiting.iter().map(label).collect();
    brief.0.extend(
        (!waiting.is_empty()).then(|| (format!("; waiting for the deploy: {}", some_of(&waiting)), None)),
    );
    let queued: Vec<String> = report.queued.iter().map(label).collect();
    brief.0.extend((!queued.is_empty()).then(|| (format!("; in the queue: {}", some_of(&queued)), None)));
    brief
}

/// Names every repair and every destructive step, and a few of the others.
pub fn of_steps(steps: &[Step], is_planned: bool) -> Brief {
    if steps.is_empty() {
        return String::from("nothing to do").into();
    }
    let is_grave = |step: &Step| step.repair || step.destructive;
    let mut ranked: Vec<&Step> = steps.iter().collect();
    ranked.sort_by_key(|step| (!is_grave(step), step.action == Action::Record));
    ranked.truncate(NAMED.max(steps.iter().filter(|step| is_grave(step)).count()));
    // Those that are named stand in the order of the run, which a revert and its `up()` need.
    let named = steps.iter().filter(|step| ranked.iter().any(|chosen| std::ptr::eq(*chosen, *step)));
    let each = named.enumerate().map(|(position, step)| {
        let lead = match (position, is_planned) {
            (0, true) => "would ",
            (0, false) => "did ",
            _ => ", ",
        };
        let verb = if step.repair { "repair" } else { step.action.words().0 };
        let doubt = if step.uncertain { " if it gets work" } else { "" };
        (format!("{lead}{verb} {}{doubt}", label(step)), step.before.filter(|_| step.action == Action::Apply))
    });
    let more = (steps.len() > ranked.len()).then(|| format!(" and {} more", steps.len() - ranked.len()));
    let degraded = steps.iter().any(|step| step.after > Some(0)).then(|| "; still Degraded".to_owned());
    Brief(each.chain(more.into_iter().chain(degraded).map(|words| (words, None))).collect())
}

pub fn of_statuses(
    scripts: &[ScriptStatus],
    indexes: &[IndexStatus],
    schemas: &[SchemaStatus],
) -> Option<Brief> {
    let word =
        |status: Status, waits| if waits { "waiting for the deploy".into() } else { status.to_string() };
    let all = (scripts
        .iter()
        .map(|script| (word(script.status, script.waits), format!("{}/{}", script.group, script.name))))
    .chain(
        indexes
            .iter()
            .map(|index| (word(index.status, index.waits), format!("{}.{}", index.collection, index.name))),
    )
    .chain(schemas.iter().map(|schema| (word(schema.status, schema.waits), schema.name.clone())));
    let mut by_status = BTreeMap::<String, Vec<String>>::new();
    for (status, name) in all {
        by_status.entry(status).or_default().push(name);
    }
    let ok = by_status.remove(&Status::Ok.to_string()).map(|all| format!("{} Ok", all.len()));
    let others = by_status.iter().map(|(status, all)| format!("{} {status} ({})", all.len(), some_of(all)));
    Some(ok.into_iter().chain(others).collect::<Vec<_>>().join(", "))
        .filter(|line| !line.is_empty())
        .map(Brief::from)
}

#[test]
fn a_repair_is_always_named_with_the_sum_of_its_documents() {
    let brief = |repaired| {
        let step = |name: &str| Step {
            before: Some(1),
            ..Step::new(Subject::Script, "g", name, Action::Apply, "new")
        };
        let repair = Step { repair: true, before: Some(repaired), ..step("e.js") };
        of_steps(&[step("a.js"), step("b.js"), step("c.js"), step("d.js"), repair], false)
    };
    assert_eq!(brief(7).words(), brief(30).words());
    assert_eq!(
        Brief::total(&[&brief(7), &brief(30)]),
        "did apply g/a.js (2 documents in all), apply g/b.js (2 documents in all), repair g/e.js (37 documents in all) and 2 more"
    );
}
