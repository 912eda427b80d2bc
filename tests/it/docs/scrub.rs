//! Replaces what differs from run to run by values that a reader could have seen.

use std::time::Duration;

use mongodb::bson::DateTime;
use regress::Regex;

const DURATION: &str = r"(\d+ ms|\d+\.\d s|\d+ min \d+ s)";

pub fn scrub(output: &str) -> String {
    let rules = [
        // Only a slow machine prints progress, or expects a small step to take long.
        (r"^.*: (\d+ s so far|\d+/\d+(, \d+/s, .* left)?)\n", ""),
        (r"; about \d+ (s|min) in the target", ""),
        (&format!(r"\b{DURATION}(?=$|[;)])"), "14 ms"),
        (&format!(r"(?<=steps? in ){DURATION}"), "1.2 s"),
        (r"\bby [^\s@]+@[^\s,;]+", "by deploy@ci-1"),
        (r"\b[0-9a-f]{24}\b", "69a5590c8f1b2c3d4e5f6a7b"),
        (r"\d+\.\d\d KiB", "20.00 KiB"),
        (r"MongoDB \d+\.\d+\.\d+", "MongoDB 8.0.23"),
        (r"\d+\.\d+\.\d+ at /.*mongosh$", "2.12.0 at /usr/local/bin/mongosh"),
    ];
    let text = rules.iter().fold(output.to_owned(), |text, (pattern, stable)| {
        Regex::with_flags(pattern, "m").unwrap().replace_all(&text, stable)
    });
    Regex::new(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ").unwrap().replace_all_with(&text, |found| {
        let time = DateTime::parse_rfc3339_str(&text[found.range()]).unwrap();
        // A time from long ago is part of the example.
        let is_of_the_replay = DateTime::now().saturating_duration_since(time) < Duration::from_secs(3600);
        if is_of_the_replay { "2026-03-02T09:30:00Z" } else { &text[found.range()] }.into()
    })
}
