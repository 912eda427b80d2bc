//! The findings and notes of a rehearsal, and which of them fail the command.

use serde::{Serialize, Serializer};
use swc_common::Spanned;

use crate::{
    error::{Error, Result},
    model::ScriptId,
    plan::{Rule, Verdict},
    scratch::compare::CollectionChange,
    script::{Analyzer, Export, Script, plain_strings},
    text::did_you_mean,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FindingCode {
    Fails,
    DoesNotConverge,
    NotRepeatable,
    NotReversible,
    LosesValues,
    RejectsDocuments,
    RecreatesCollection,
    DoesNotSettle,
    ReplacesNewer,
    Overwrites,
    Strands,
    Untried,
    CollectionScan,
    NotExercised,
    Unknown,
    Unchecked,
    OtherVersion,
    ShardKey,
    Differs,
    NotCounted,
    ChangedBySync,
    WouldNotRepair,
    IncompleteExample,
    SlowLoop,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Severity {
    /// The command exits 3.
    Finding,
    Note,
    /// The script lists the code in its `accepts` export.
    Accepted,
}

const CODES: [(FindingCode, &str, Severity); 24] = [
    (FindingCode::Fails, "fails", Severity::Finding),
    (FindingCode::DoesNotConverge, "does-not-converge", Severity::Finding),
    (FindingCode::NotRepeatable, "not-repeatable", Severity::Finding),
    (FindingCode::NotReversible, "not-reversible", Severity::Finding),
    (FindingCode::LosesValues, "loses-values", Severity::Finding),
    (FindingCode::RejectsDocuments, "rejects-documents", Severity::Finding),
    (FindingCode::RecreatesCollection, "recreates-collection", Severity::Finding),
    (FindingCode::DoesNotSettle, "does-not-settle", Severity::Finding),
    (FindingCode::ReplacesNewer, "replaces-newer", Severity::Finding),
    (FindingCode::Overwrites, "overwrites", Severity::Finding),
    (FindingCode::Strands, "strands", Severity::Finding),
    (FindingCode::Untried, "untried", Severity::Note),
    (FindingCode::CollectionScan, "collection-scan", Severity::Note),
    (FindingCode::NotExercised, "not-exercised", Severity::Note),
    (FindingCode::Unknown, "unknown", Severity::Note),
    (FindingCode::Unchecked, "unchecked", Severity::Note),
    (FindingCode::OtherVersion, "other-version", Severity::Note),
    (FindingCode::ShardKey, "shard-key", Severity::Finding),
    (FindingCode::Differs, "differs", Severity::Finding),
    (FindingCode::NotCounted, "not-counted", Severity::Finding),
    (FindingCode::ChangedBySync, "changed-by-sync", Severity::Finding),
    (FindingCode::WouldNotRepair, "would-not-repair", Severity::Note),
    (FindingCode::IncompleteExample, "incomplete-example", Severity::Note),
    (FindingCode::SlowLoop, "slow-loop", Severity::Note),
];

impl FindingCode {
    pub fn name(self) -> &'static str {
        CODES[self as usize].1
    }

    pub fn named(name: &str) -> Result<Self> {
        let known = CODES.iter().find(|(_, known, _)| *known == name.trim());
        known.map(|(code, ..)| *code).ok_or_else(|| {
            let names = CODES.map(|(_, name, _)| name);
            Error::input(format!("a rehearsal has no code `{name}`")).with_hint(did_you_mean(
                name,
                names,
                &format!("the codes are {}", names.join(", ")),
            ))
        })
    }
}

impl Serialize for FindingCode {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

#[derive(Serialize)]
pub struct Finding {
    pub code: FindingCode,
    pub severity: Severity,
    pub message: String,
    pub details: Vec<String>,
    pub changes: Vec<CollectionChange>,
}

impl Finding {
    pub fn new(code: FindingCode, message: impl Into<String>) -> Self {
        Self {
            code,
            severity: CODES[code as usize].2,
            message: message.into(),
            details: vec![],
            changes: vec![],
        }
    }

    pub fn with_details(mut self, details: impl IntoIterator<Item = String>) -> Self {
        self.details.extend(details);
        self
    }

    /// The finding for a repair that a trial has stopped. Returns `None` for a patch already known to be
    /// Superseded or held.
    pub fn of_repair(id: &ScriptId, verdict: &Verdict) -> Option<Self> {
        let code = match verdict.rule {
            // The last two stop the run, which is a finding by itself.
            Rule::Known | Rule::AwaitsQueue | Rule::TakenInput | Rule::AwaitsRepair => return None,
            Rule::DoesNotSettle => FindingCode::DoesNotSettle,
            Rule::MayBeNewer => FindingCode::ReplacesNewer,
            Rule::Overwrites => FindingCode::Overwrites,
            Rule::Strands => FindingCode::Strands,
            Rule::Untried => FindingCode::Untried,
        };
        Some(Self::new(code, verdict.sentence(id)).with_details(verdict.advice.clone()))
    }

    /// The finding for a patch whose `test()` is `left` after its `up()`.
    pub fn unless_converged(left: Option<u64>) -> Option<Self> {
        let left = left.filter(|left| *left > 0)?;
        Some(Self::new(FindingCode::DoesNotConverge, format!("test() is still {left} after up()")))
    }

    /// The finding for a second `up()` or a `down()`, given how its result differs from what it should be.
    pub fn unless_harmless(
        export: Export,
        outcome: Result<Vec<CollectionChange>>,
        with_examples: bool,
    ) -> Option<Self> {
        let (code, message) = match export {
            Export::Down => {
                (FindingCode::NotReversible, "down() does not restore what was there before up()")
            }
            _ => (FindingCode::NotRepeatable, "a second up() changes the data again"),
        };
        match outcome {
            Err(error) => Some(Self::of_error(code, &error, with_examples)),
            Ok(mut changes) => {
                changes.retain(|change| !change.is_new_and_empty());
                (!changes.is_empty()).then(|| Self { changes, ..Self::new(code, message) })
            }
        }
    }

    pub fn without_down() -> Self {
        Self::new(FindingCode::NotReversible, "it has no down()")
    }

    /// Server errors quote keys and documents, so without examples only what failed and the code are kept.
    pub fn of_error(code: FindingCode, error: &Error, with_examples: bool) -> Self {
        let message = error.message();
        let message = if with_examples { message } else { message.split(": ").next().unwrap_or_default() };
        let details = error.details().iter().filter(|detail| with_examples || detail.starts_with("code: "));
        Self::new(code, message).with_details(details.cloned())
    }

    /// Turns the finding into an `unknown` note if `doubts` say that gaps in the sample may have caused it.
    pub fn doubted(self, doubts: &[String]) -> Self {
        if doubts.is_empty() {
            return self;
        }
        Self::new(
            FindingCode::Unknown,
            format!("the result is unknown, since the sample may be why {}", self.message),
        )
        .with_details(self.details)
        .with_details(doubts.iter().cloned())
        .with_details(["a larger --scan-time or --sample, or --sample 0, may settle it".into()])
    }
}

/// The codes given to `--deny` and `--allow`, which override a finding's severity.
#[derive(Default)]
pub struct Gate {
    denied: Vec<FindingCode>,
    allowed: Vec<FindingCode>,
}

impl Gate {
    pub fn new(denied: &[String], allowed: &[String]) -> Result<Self> {
        let read = |flag: &str, names: &[String]| {
            names
                .iter()
                .map(|name| FindingCode::named(name).map_err(|error| error.within(flag)))
                .collect::<Result<Vec<_>>>()
        };
        let gate = Self { denied: read("--deny", denied)?, allowed: read("--allow", allowed)? };
        match gate.denied.iter().find(|code| gate.allowed.contains(code)) {
            Some(code) => Err(Error::input(format!("`{}` is in both --deny and --allow", code.name()))
                .with_hint("name it in one of them")),
            None => Ok(gate),
        }
    }

    /// Sets a finding's severity. A script's `accepts` overrides the flags, which apply to all scripts.
    pub fn weigh(&self, finding: Finding, accepted: &[FindingCode]) -> Finding {
        let severity = match finding.code {
            code if accepted.contains(&code) => Severity::Accepted,
            code if self.denied.contains(&code) => Severity::Finding,
            code if self.allowed.contains(&code) => Severity::Note,
            _ => finding.severity,
        };
        Finding { severity, ..finding }
    }
}

/// The codes in the script's `export const accepts`.
pub fn accepted(analyzer: &Analyzer, script: &Script) -> Result<Vec<FindingCode>> {
    if !script.bundle.files[0].text.contains("accepts") {
        return Ok(vec![]);
    }
    analyzer.with(&script.bundle, |code| {
        let Some(value) = code.value("accepts") else { return Ok(vec![]) };
        let place = code.place(value.spot.0, value.expr.span());
        let names = plain_strings(&value.expr).ok_or_else(|| {
            place
                .error("the export `accepts` is not a list of plain strings")
                .with_hint("write it as ['not-repeatable']")
        })?;
        let misspelt =
            |error: Error| place.error(error.message()).with_hint(error.hint().unwrap_or_default());
        names.iter().map(|name| FindingCode::named(name).map_err(misspelt)).collect()
    })?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_code_has_its_own_row() {
        for (code, name, _) in CODES {
            assert_eq!((code.name(), FindingCode::named(name).unwrap()), (name, code));
        }
        assert_eq!(
            FindingCode::named("colection_scan").unwrap_err().hint(),
            Some("did you mean `collection-scan`?")
        );
    }

    #[test]
    fn flags_move_a_code_either_way_and_a_script_overrules_them() {
        let gate = Gate::new(&["collection-scan".into()], &["fails".into()]).unwrap();
        let weigh = |code, accepted: &[FindingCode]| gate.weigh(Finding::new(code, ""), accepted).severity;
        assert_eq!(weigh(FindingCode::CollectionScan, &[]), Severity::Finding);
        assert_eq!(weigh(FindingCode::Fails, &[]), Severity::Note);
        assert_eq!(weigh(FindingCode::NotRepeatable, &[FindingCode::Fails]), Severity::Finding);
        assert_eq!(weigh(FindingCode::CollectionScan, &[FindingCode::CollectionScan]), Severity::Accepted);
        assert!(Gate::new(&["fails".into()], &["fails".into()]).is_err());
    }
}
