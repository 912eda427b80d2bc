//! The report for a pull request. Text from a document, a file or a server is formatted as code, so that it
//! makes no link, mention or markup.

use super::words::{self, printable};
use crate::{
    commands::rehearse::{Definition, Finding, FindingCode, Rehearsal, StepResult},
    event::Action,
    scratch::compare::CollectionChange,
};

const HEADINGS: &str = "| Step | Documents in the target | Fields | Time | Can be taken back | Result |\n|---|---|---|---|---|---|";

/// Renders the report. It includes `warnings`, which name the scripts that will not run, because a reviewer
/// does not see stderr.
pub fn render(rehearsal: &Rehearsal, warnings: Vec<String>) -> String {
    let mut parts = vec![format!("## Rehearsal of {}", words::tally(rehearsal))];
    let not_done = rehearsal.not_done.iter().enumerate().map(|(position, step)| {
        format!(
            "| {} {} | | | | | {} |",
            step.action.words().0,
            cell(&step.to_string()),
            if position == 0 { "**stops**" } else { "not reached" }
        )
    });
    let rows =
        rehearsal.definitions.iter().map(definition_row).chain(rehearsal.patches.iter().map(script_row));
    let rows: Vec<String> = rows.chain(not_done).collect();
    if !rows.is_empty() {
        parts.push(format!("{HEADINGS}\n{}", rows.join("\n")));
    } else if rehearsal.failure.is_none() {
        parts.push("The plan has no steps.".into());
    }
    let mut section = |heading: &str, body: Vec<String>| {
        if !body.is_empty() {
            parts.push(format!("### {heading}"));
            parts.extend(body);
        }
    };
    section("Warnings", Vec::from_iter(block(warnings)));
    if let Some(failure) = &rehearsal.failure {
        section(words::stop(failure), vec![finding(failure)]);
    }
    for verdict in &rehearsal.patches {
        let changes = block(verdict.changes.iter().flat_map(words::change).collect());
        let changes = changes.map(|changes| format!("On the sample:\n\n{changes}"));
        section(
            &name(verdict, span),
            changes.into_iter().chain(verdict.remarks.iter().map(finding)).collect(),
        );
    }
    let losses = rehearsal.losses.iter().map(|loss| format!("{}: {loss}", loss.step));
    section("Values that the plan loses", Vec::from_iter(block(losses.collect())));
    section("Checked in the whole target", Vec::from_iter(block(rehearsal.checked.clone())));
    section("On the whole plan", rehearsal.overall.iter().map(finding).collect());
    parts.push(format!(
        "{} Times are scaled up from there, and rough. miri only read the target.",
        words::copied(rehearsal)
    ));
    parts.join("\n\n")
}

fn name(verdict: &StepResult, quote: fn(&str) -> String) -> String {
    quote(&verdict.label()) + if verdict.action == Action::Revert { ", the stored `down()`" } else { "" }
}

fn definition_row(Definition { step, in_target, estimated_ms }: &Definition) -> String {
    let documents = in_target.map_or("unknown".into(), |number| format!("{number} in {}", cell(&step.group)));
    let result = step.effect.as_deref().map_or("passes".into(), cell);
    let time = estimated_ms.map(words::rough_time).unwrap_or_default();
    format!("| {} {} | {documents} | | {time} | | {result} |", step.action.words().0, cell(&step.to_string()))
}

fn script_row(verdict: &StepResult) -> String {
    let touched = || verdict.changes.iter().filter(|change| change.documents() > 0);
    let documents = touched().map(|change| {
        format!(
            "{} in {}",
            words::in_target(change).unwrap_or("an unknown number".into()),
            cell(&change.collection)
        )
    });
    let fields = touched()
        .filter(|change| !change.fields.is_empty())
        .map(|change: &CollectionChange| cell(&words::fields(change)));
    let is_unknown =
        !verdict.exercised || verdict.remarks.iter().any(|finding| finding.code == FindingCode::Unknown);
    let way_back = match (verdict.reversible, verdict.undoable) {
        (None, false) if is_unknown => "unknown",
        (Some(true), true) => "by `down()` or `miri undo`",
        (Some(true), false) => "by `down()`",
        (_, true) => "by `miri undo`",
        (Some(false), false) if verdict.irreversible => "no, as declared",
        (Some(false), false) => "**no**",
        (None, false) => "no",
    };
    let findings = verdict.remarks.findings.iter().map(|finding| format!("**{}**", finding.code.name()));
    let notes =
        verdict.remarks.notes.iter().map(|note| format!("{}: {}", words::severity(note), note.code.name()));
    let passes = (!is_unknown && verdict.remarks.findings.is_empty() && verdict.after <= Some(0))
        .then(|| "passes".into());
    let cells = [
        name(verdict, cell),
        documents.collect::<Vec<_>>().join(", "),
        fields.collect::<Vec<_>>().join(", "),
        verdict.estimated_ms.filter(|_| verdict.exercised).map(words::rough_time).unwrap_or_default(),
        way_back.into(),
        passes.into_iter().chain(findings).chain(notes).collect::<Vec<_>>().join("; "),
    ];
    format!("| {} |", cells.join(" | "))
}

fn finding(finding: &Finding) -> String {
    let lines = std::iter::once(finding.message.clone()).chain(words::evidence(finding)).collect();
    format!(
        "**{}** ({})\n\n{}",
        finding.code.name(),
        words::severity(finding),
        block(lines).unwrap_or_default()
    )
}

/// A run of at least `least` backticks that is longer than any run in the text.
fn fence(text: &str, least: usize) -> String {
    let longest = text.split(|c| c != '`').map(str::len).max().unwrap_or_default();
    "`".repeat(least.max(longest + 1))
}

fn block(lines: Vec<String>) -> Option<String> {
    let text = lines.iter().map(|line| printable(line)).collect::<Vec<_>>().join("\n");
    (!lines.is_empty()).then(|| format!("{0}text\n{text}\n{0}", fence(&text, 3)))
}

fn span(text: &str) -> String {
    let (text, space) = (printable(text), if text.is_empty() || text.contains('`') { " " } else { "" });
    format!("{0}{space}{text}{space}{0}", fence(&text, 1))
}

/// Formats text as code in a table cell. A `|` ends a cell even inside code, and renderers disagree on a
/// backslash before an escaped one.
fn cell(text: &str) -> String {
    span(&text.replace("\\|", "\\ |")).replace('|', "\\|")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn markup_stays_text() {
        assert_eq!(cell("a|b"), r"`a\|b`");
        assert_eq!(span("`@all`\n# x"), r"`` `@all`\n# x ``");
        assert_eq!(
            block(vec!["```".into(), "<img>\u{1b}".into()]).unwrap(),
            "````text\n```\n<img>\\u{1b}\n````"
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(17), ..ProptestConfig::default() })]

        #[test]
        fn no_text_leaves_its_cell(text in "[`|\\\\\n\r a<]{0,12}") {
            let cell = cell(&text);
            let ticks = "`".repeat(cell.len() - cell.trim_start_matches('`').len());
            let inner = cell.strip_prefix(&ticks).and_then(|rest| rest.strip_suffix(&ticks)).unwrap();
            prop_assert!(!inner.contains(&ticks) && !inner.ends_with('`') && !inner.contains(['\n', '\r']));
            prop_assert!(!inner.replace("\\|", "").contains('|') && !inner.contains("\\\\|"));
        }
    }
}
