//! Aligned columns, and the values that go in them.

use console::{measure_text_width, style};

use crate::model::Status;

/// The note on a row that `status --check --before-deploy` accepts.
pub const WAITS: &str = "left to the sync after the deploy";

/// Lays the rows out in aligned columns. A column in which every cell is empty is left out.
pub fn render(headings: &[&str], rows: &[Vec<String>]) -> String {
    let width =
        |column: usize| rows.iter().map(|row| measure_text_width(&row[column])).max().unwrap_or_default();
    let used = (0..headings.len()).filter(|column| width(*column) > 0);
    let columns: Vec<(usize, usize)> =
        used.map(|column| (column, width(column).max(headings[column].len()))).collect();
    let line = |cells: &[String]| {
        let padded = columns
            .iter()
            .map(|(column, width)| console::pad_str(&cells[*column], *width, console::Alignment::Left, None));
        padded.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    let headings: Vec<String> = headings.iter().map(|heading| style(heading).bold().to_string()).collect();
    std::iter::once(line(&headings)).chain(rows.iter().map(|row| line(row))).collect::<Vec<_>>().join("\n")
}

pub fn status(status: Status) -> String {
    let styled = style(status);
    match status {
        Status::Ok | Status::Superseded => styled.green(),
        Status::Skipped => styled.dim(),
        Status::New | Status::Updated | Status::Renamed | Status::Running | Status::Queued => styled.cyan(),
        Status::Changed | Status::Degraded | Status::Removed | Status::Paused => styled.yellow(),
        Status::Failed | Status::Interrupted | Status::Error => styled.red(),
    }
    .to_string()
}

/// Counts the statuses, as in "2 Ok, 1 New".
pub fn tally(statuses: impl Iterator<Item = Status>) -> String {
    let mut counts = std::collections::BTreeMap::new();
    statuses.for_each(|status| *counts.entry(status).or_insert(0) += 1);
    counts.iter().map(|(status, count)| format!("{count} {status}")).collect::<Vec<_>>().join(", ")
}

pub fn optional(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// Joins the first line of each part, so that a cell stays on its row.
pub fn notes<'a>(parts: impl IntoIterator<Item = Option<&'a str>>) -> String {
    parts.into_iter().flatten().filter_map(|part| part.lines().next()).collect::<Vec<_>>().join("; ")
}

pub fn duration(milliseconds: u64) -> String {
    match milliseconds {
        0..1_000 => format!("{milliseconds} ms"),
        1_000..60_000 => format!("{:.1} s", milliseconds as f64 / 1000.0),
        _ => format!("{} min {} s", milliseconds / 60_000, milliseconds / 1000 % 60),
    }
}

/// Shows the counts before and after `up()`, as in "test() 3 → 0".
pub fn counts(before: Option<impl ToString>, after: Option<impl ToString>) -> Option<String> {
    let after = after.map(|after| format!(" → {}", after.to_string())).unwrap_or_default();
    before.map(|before| format!("test() {}{after}", before.to_string()))
}
