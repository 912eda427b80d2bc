//! The report for a terminal.

use console::style;

use super::words::{self, printable};
use crate::{
    cli::{table, ui::step_line},
    commands::rehearse::{Finding, Rehearsal, Severity, StepResult},
    event::Action,
};

pub fn render(rehearsal: &Rehearsal) -> String {
    let mut lines = vec![words::copied(rehearsal)];
    lines.extend(rehearsal.definitions.iter().map(|definition| step_line(&definition.step, true)));
    let mut section = |heading: String, body: Vec<String>| {
        if !body.is_empty() {
            lines.push(format!("\n{heading}"));
            lines.extend(body.iter().map(|line| format!("  {line}")));
        }
    };
    rehearsal.patches.iter().for_each(|verdict| section(heading(verdict), body(verdict)));
    if let Some(failure) = &rehearsal.failure {
        section(format!("{}:", words::stop(failure)), finding(failure));
    }
    section(
        "Not rehearsed to their end:".into(),
        rehearsal
            .not_done
            .iter()
            .map(|step| printable(&format!("{} {step}", step.action.words().0)))
            .collect(),
    );
    let losses = rehearsal.losses.iter().map(|loss| printable(&format!("{}: {loss}", loss.step)));
    section("Values that the plan loses:".into(), losses.collect());
    section(
        "Checked in the whole target:".into(),
        rehearsal.checked.iter().map(|line| printable(line)).collect(),
    );
    section("On the whole plan:".into(), rehearsal.overall.iter().flat_map(finding).collect());
    lines.push(format!("\nRehearsed {}. miri only read the target.", words::tally(rehearsal)));
    lines.join("\n")
}

fn heading(verdict: &StepResult) -> String {
    let (counts, time) =
        (table::counts(verdict.before, verdict.after), verdict.duration_ms.map(table::duration));
    let in_target = verdict.estimated_ms.filter(|time| verdict.exercised && *time >= 1000);
    let in_target = in_target.map(|time| format!("{} in the target", words::rough_time(time)));
    let stored = (verdict.action == Action::Revert).then_some("the stored down()");
    let notes = table::notes([stored, counts.as_deref(), time.as_deref(), in_target.as_deref()]);
    format!("{}  ({notes})", style(verdict.label()).bold())
}

fn body(verdict: &StepResult) -> Vec<String> {
    let checks = [
        ("converges", verdict.converges),
        ("repeatable", verdict.repeatable),
        ("reversible", verdict.reversible),
    ];
    let checks = checks.into_iter().filter_map(|(name, holds)| {
        let answer = match holds {
            None if name == "converges" && verdict.after > Some(0) => style("unknown").yellow(),
            None => return None,
            Some(true) => style("yes").green(),
            Some(false) if name == "reversible" && verdict.irreversible => style("no, as declared"),
            Some(false) => style("NO").red(),
        };
        Some(format!("{name}: {answer}"))
    });
    let checks = Some(checks.collect::<Vec<_>>().join(", ")).filter(|checks| !checks.is_empty());
    verdict
        .changes
        .iter()
        .flat_map(words::change)
        .chain(checks)
        .chain(verdict.remarks.iter().flat_map(finding))
        .collect()
}

fn finding(finding: &Finding) -> Vec<String> {
    let code = format!("[{}]", finding.code.name());
    let label = match finding.severity {
        Severity::Finding => style(code).red(),
        _ => style(format!("{} {code}", words::severity(finding))).cyan(),
    };
    let evidence = words::evidence(finding).into_iter().map(|line| format!("  {line}"));
    std::iter::once(format!("{label} {}", printable(&finding.message))).chain(evidence).collect()
}
