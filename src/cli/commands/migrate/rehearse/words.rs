//! The phrases that both forms of the report use.

use crate::{
    commands::rehearse::{Finding, FindingCode, Rehearsal, Severity},
    scratch::compare::CollectionChange,
    text::count,
};

/// Escapes control characters, since names and messages come from documents, and must not control a terminal
/// or start a line.
pub fn printable(text: &str) -> String {
    let is_hidden =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(|c| if is_hidden(c) { c.escape_default().collect() } else { c.to_string() }).collect()
}

pub fn copied(rehearsal: &Rehearsal) -> String {
    let (documents, collections) =
        (count(rehearsal.copied_documents, "document"), count(rehearsal.copied_collections, "collection"));
    format!("Copied {documents} from {collections} to a scratch server.")
}

/// Sums the rehearsal up, as in "2 scripts, 1 not exercised: 0 findings, 3 notes".
pub fn tally(rehearsal: &Rehearsal) -> String {
    let some = |number: usize, text: String| if number > 0 { format!(", {text}") } else { String::new() };
    let idle = rehearsal.patches.iter().filter(|verdict| !verdict.exercised).count();
    let unknown = rehearsal.remarks().filter(|finding| finding.code == FindingCode::Unknown).count();
    let notes = rehearsal.remarks().count() - rehearsal.findings();
    format!(
        "{}{}{}: {}{}",
        count(rehearsal.patches.len(), "script"),
        some(idle, format!("{idle} not exercised")),
        some(unknown, format!("{unknown} with an unknown result")),
        count(rehearsal.findings(), "finding"),
        some(notes, count(notes, "note")),
    )
}

pub fn stop(failure: &Finding) -> &'static str {
    if failure.code == FindingCode::Unknown {
        "The rehearsal stopped here"
    } else {
        "The sync would stop here"
    }
}

pub fn severity(finding: &Finding) -> &'static str {
    match finding.severity {
        Severity::Finding => "finding",
        Severity::Note => "note",
        Severity::Accepted => "accepted",
    }
}

pub fn fields(change: &CollectionChange) -> String {
    Vec::from_iter(change.fields.iter().map(String::as_str)).join(", ")
}

/// The number of documents that would change in the target, rounded to two digits if it is scaled up from the
/// sample.
pub fn in_target(change: &CollectionChange) -> Option<String> {
    let number = change.in_target?;
    let unit = 10u64.pow(number.max(1).ilog10().saturating_sub(1));
    Some(if number == change.documents() {
        number.to_string()
    } else {
        format!("about {}", (number + unit / 2) / unit * unit)
    })
}

pub fn rough_time(milliseconds: u64) -> String {
    match milliseconds {
        0..1_000 => "under 1 s".into(),
        1_000..120_000 => format!("about {} s", milliseconds.div_ceil(1_000)),
        120_000..7_200_000 => format!("about {} min", milliseconds.div_ceil(60_000)),
        _ => format!("about {} h", milliseconds.div_ceil(3_600_000)),
    }
}

/// What happened to the collection, and below it the example.
pub fn change(change: &CollectionChange) -> Vec<String> {
    let counts = [(change.inserted, "inserted"), (change.changed, "changed"), (change.deleted, "deleted")];
    let counts =
        counts.iter().filter(|(number, _)| *number > 0).map(|(number, verb)| format!("{number} {verb}"));
    let mut parts: Vec<String> = counts.collect();
    parts.extend((!change.fields.is_empty()).then(|| format!("fields {}", fields(change))));
    parts.extend(change.definitions.iter().cloned());
    let scaled = in_target(change).filter(|_| change.in_target != Some(change.documents()));
    parts.extend(scaled.map(|number| format!("{number} in the target")));
    let mut lines = vec![format!("{}: {}", change.collection, parts.join("; "))];
    if let Some(example) = &change.example {
        lines.extend([format!("  - {}", example.before), format!("  + {}", example.after)]);
    }
    lines.iter().map(|line| printable(line)).collect()
}

/// The lines below a finding's message.
pub fn evidence(finding: &Finding) -> Vec<String> {
    let details = finding.details.iter().flat_map(|detail| detail.lines()).map(printable);
    details.chain(finding.changes.iter().flat_map(change)).collect()
}
