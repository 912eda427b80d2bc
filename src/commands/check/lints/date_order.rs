//! Dated names that do not run in the order of their dates, as `04-05-2023` after `01-02-2024`.

use super::{LintFinding, start_of};
use crate::script::{Analyzer, Script};

type Date = (u32, u32, u32);

pub fn check(analyzer: &Analyzer, scripts: &[Script]) -> Vec<LintFinding> {
    let mut findings = vec![];
    for group in scripts.chunk_by(|a, b| a.id.group == b.id.group) {
        let dated: Vec<_> = group
            .iter()
            .map(|script| (script, readings(&script.id.name)))
            .filter(|(_, dates)| *dates != [None; 2])
            .collect();
        // 01-02-2023 is February or January. A reading holds only if it fits every name of the group.
        let mut sound: Vec<usize> =
            (0..2).filter(|reading| dated.iter().all(|(_, dates)| dates[*reading].is_some())).collect();
        if sound.is_empty() {
            sound = vec![0, 1];
        }
        for pair in dated.windows(2) {
            let [(earlier, first), (later, second)] = pair else { continue };
            if sound.iter().all(|reading| {
                first[*reading].zip(second[*reading]).is_some_and(|(first, second)| first > second)
            }) {
                findings.push(LintFinding {
                    code: "date-order",
                    place: start_of(analyzer, later),
                    message: format!("it runs after {}, although its date is earlier", earlier.id.name),
                    remedy: "start names with the year, as in 2024-01-31; miri moves the record of a renamed patch",
                });
            }
        }
    }
    findings
}

/// The date that a name starts with, read day first and month first.
fn readings(name: &str) -> [Option<Date>; 2] {
    let valid = |date: Date| {
        ((1990..2100).contains(&date.0) && (1..=12).contains(&date.1) && (1..=31).contains(&date.2))
            .then_some(date)
    };
    let parts =
        name.split(['-', '_', '.']).take(3).take_while(|part| part.bytes().all(|byte| byte.is_ascii_digit()));
    let parts: Vec<(usize, u64)> = parts.filter_map(|part| Some((part.len(), part.parse().ok()?))).collect();
    let date = |year: u64, month: u64, day: u64| valid((year as u32, month as u32, day as u32));
    match parts[..] {
        [(4, year), (1..=2, month), (1..=2, day)] => [date(year, month, day); 2],
        [(1..=2, first), (1..=2, second), (4, year)] => {
            [date(year, second, first), date(year, first, second)]
        }
        [(digits @ (8 | 12 | 14), stamp), ..] => {
            let day = stamp / 10u64.pow(digits as u32 - 8);
            [date(day / 10_000, day / 100 % 100, day % 100); 2]
        }
        _ => [None; 2],
    }
}
