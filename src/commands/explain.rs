//! `miri explain`, which prints sections of the reference. The pages are its only source, so the two cannot differ.

use serde::Serialize;

use crate::{
    error::{Error, Result},
    text::did_you_mean,
};

const PAGES: [(&str, &str); 3] = [
    ("status", include_str!("../../docs/reference/statuses.md")),
    ("finding", include_str!("../../docs/reference/findings.md")),
    ("exit code", include_str!("../../docs/reference/exit-codes.md")),
];

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Explanation {
    pub word: &'static str,
    /// `status`, `finding` or `exit code`.
    pub kind: &'static str,
    pub meaning: &'static str,
    pub next_step: &'static str,
}

/// Every word that miri can explain, in the order of the reference.
pub fn all() -> Vec<Explanation> {
    let sections = PAGES
        .into_iter()
        .flat_map(|(kind, page)| page.split("\n### ").skip(1).map(move |section| (kind, section)));
    let each = sections.filter_map(|(kind, section)| {
        let (word, text) = section.split("\n## ").next()?.split_once('\n')?;
        let (meaning, next_step) = text.rsplit_once("Next step:")?;
        Some(Explanation { word: word.trim(), kind, meaning: meaning.trim(), next_step: next_step.trim() })
    });
    each.collect()
}

/// The word may be typed as it was printed, as in `[test-writes]` or `exit 3`, and in any case.
pub fn explain(typed: &str) -> Result<Explanation> {
    let lower = typed.to_lowercase();
    let words: Vec<&str> = lower
        .split(|letter: char| !letter.is_alphanumeric())
        .filter(|word| !["", "exit", "code"].contains(word))
        .collect();
    all().into_iter().find(|known| known.word.eq_ignore_ascii_case(&words.join("-"))).ok_or_else(|| {
        let known = all().into_iter().map(|known| known.word);
        Error::input(format!("`{typed}` is no status, finding or exit code")).with_hint(did_you_mean(
            typed,
            known,
            "`miri explain` lists them",
        ))
    })
}

#[test]
fn a_word_is_found_as_it_was_printed() {
    for (typed, word) in [
        ("degraded", "Degraded"),
        ("[test-writes]", "test-writes"),
        ("exit code 5", "5"),
        ("not reversible", "not-reversible"),
    ] {
        assert_eq!(explain(typed).unwrap().word, word);
    }
    assert!(explain("Degarded").err().unwrap().hint().unwrap().contains("Degraded"));
    let sections: usize = PAGES.iter().map(|(_, page)| page.matches("\n### ").count()).sum();
    assert_eq!(all().len(), sections);
}
