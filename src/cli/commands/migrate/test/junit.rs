//! The report of `miri test` in the XML that CI systems read.

use crate::commands::test::{CaseReport, Problem, TestReport};

pub fn render(report: &TestReport) -> String {
    let history = report.history.iter().map(|problem| CaseReport {
        patch: "history".into(),
        name: problem.message.clone(),
        file: String::new(),
        line: 0,
        passed: !problem.fails,
        problems: vec![problem.clone()],
        duration_ms: 0,
    });
    let cases: Vec<CaseReport> = report.cases.iter().cloned().chain(history).collect();
    let mut lines = vec![
        r#"<?xml version="1.0" encoding="UTF-8"?>"#.to_owned(),
        format!(r#"<testsuites name="miri" {}>"#, counts(&cases)),
    ];
    for suite in cases.chunk_by(|a, b| a.patch == b.patch) {
        lines.push(format!(r#"  <testsuite name="{}" {}>"#, escaped(&suite[0].patch), counts(suite)));
        lines.extend(suite.iter().flat_map(of_case));
        lines.push("  </testsuite>".into());
    }
    lines.join("\n") + "\n</testsuites>"
}

fn counts(cases: &[CaseReport]) -> String {
    format!(r#"tests="{}" failures="{}""#, cases.len(), cases.iter().filter(|case| !case.passed).count())
}

fn of_case(case: &CaseReport) -> Vec<String> {
    let (failures, notes): (Vec<&Problem>, Vec<&Problem>) =
        case.problems.iter().partition(|problem| problem.fails);
    let text = |problems: &[&Problem]| {
        let each = problems
            .iter()
            .map(|problem| format!("[{}] {}\n{}", problem.code, problem.message, problem.details.join("\n")));
        escaped(&each.collect::<Vec<_>>().join("\n"))
    };
    let [patch, name, file] = [&case.patch, &case.name, &case.file].map(|text| escaped(text));
    let seconds = case.duration_ms as f64 / 1000.0;
    let lines = [
        Some(format!(
            r#"    <testcase classname="{patch}" name="{name}" file="{file}" line="{}" time="{seconds}">"#,
            case.line
        )),
        failures.first().map(|first| {
            format!(
                r#"      <failure type="{}" message="{}">{}</failure>"#,
                first.code,
                escaped(&first.message),
                text(&failures)
            )
        }),
        (!notes.is_empty()).then(|| format!("      <system-out>{}</system-out>", text(&notes))),
        Some("    </testcase>".into()),
    ];
    lines.into_iter().flatten().collect()
}

/// XML has no way to write most control characters.
fn escaped(text: &str) -> String {
    let printable = text.replace(
        |letter: char| (letter.is_control() && letter != '\n') || ['\u{fffe}', '\u{ffff}'].contains(&letter),
        " ",
    );
    printable.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
