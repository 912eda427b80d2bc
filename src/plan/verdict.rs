//! Why a patch must not run again.

use mongodb::bson::Document;

use crate::{
    error::Error,
    model::{ScriptId, footprint::Namespace},
};

/// What a verdict rests on. `docs/concepts/repairs.md` has the rules.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rule {
    /// The verdict rests on `supersedes`, `retired`, the footprints, or an earlier trial.
    Known,
    /// The patch's `test()` counts its documents again once the later patches have run.
    DoesNotSettle,
    /// The patch would replace a value that a later patch may have put there.
    MayBeNewer,
    /// The patch would replace a value that its `test()` does not object to.
    Overwrites,
    /// The patch would remove the inputs of a patch that is skipped, or put a default in place of its result.
    Strands,
    /// The patch cannot be tried on copies, and may not be safe without a trial.
    Untried,
    /// A new patch computes from a field that no document has any more.
    TakenInput,
    /// A patch would take a field away before a held repair has carried its values over.
    AwaitsRepair,
    /// A background patch on the same fields has not ended.
    AwaitsQueue,
}

/// The reason why a patch's `up()` must not run, with advice for the user.
#[derive(Clone)]
pub struct Verdict {
    pub rule: Rule,
    pub by: Option<ScriptId>,
    /// Whether the patch is Superseded. Otherwise it is held until a person settles it.
    pub is_superseded: bool,
    pub why: String,
    /// The edit or the command that settles the verdict, if the user has to act.
    pub advice: Option<String>,
    /// Other documents need a patch before the next one runs, so going on would lose their values.
    pub stops_the_run: bool,
}

/// A collection, and a filter for the documents in it that would be harmed.
pub type Proof = (Namespace, Document);

/// A verdict that applies outright if it has no `proof`, and otherwise only if a document matches the proof.
pub struct Hazard {
    pub verdict: Verdict,
    pub proof: Option<Proof>,
    /// A filter for the documents in the proof's collection that still need the patch. If one matches, the
    /// verdict stops the run.
    pub in_need: Option<Document>,
    /// A document of the proof's collection that matches this filter shows that there is no hazard.
    pub disproof: Option<Document>,
}

impl Verdict {
    pub fn held(rule: Rule, why: String) -> Self {
        Self { rule, by: None, is_superseded: false, why, advice: None, stops_the_run: false }
    }

    pub fn superseded(rule: Rule, by: Option<&ScriptId>, why: String) -> Self {
        Self { by: by.cloned(), is_superseded: true, ..Self::held(rule, why) }
    }

    pub fn advising(self, advice: impl Into<Option<String>>) -> Self {
        Self { advice: advice.into(), ..self }
    }

    pub fn given(self, proof: Option<Proof>) -> Hazard {
        Hazard { verdict: self, proof, in_need: None, disproof: None }
    }

    pub fn sentence(&self, id: &ScriptId) -> String {
        format!("{id} is {}: {}", self.word(), self.why)
    }

    /// The word for this verdict in the output, the reference and `miri explain`.
    pub fn word(&self) -> &'static str {
        match self.rule {
            _ if self.is_superseded => "Superseded",
            Rule::TakenInput => "refused",
            _ => "held",
        }
    }

    pub fn refusal(&self, id: &ScriptId) -> Error {
        let hint = match (self.stops_the_run, self.rule) {
            (_, Rule::TakenInput) => format!(
                "rewrite it for the data as it is now, or insist with `miri patch apply {}`",
                id.as_arguments()
            ),
            (true, Rule::Strands | Rule::AwaitsRepair) => {
                format!(
                    "or run it on those documents all the same, with `miri patch apply --force {}`",
                    id.as_arguments()
                )
            }
            (true, _) => {
                "let its filter exclude the former, and if it is applied, store that with `miri patch accept`"
                    .into()
            }
            (false, _) => "--force runs up() all the same".into(),
        };
        let error = Error::input(self.sentence(id))
            .with_details(self.advice.clone())
            .with_hint(hint)
            .explained_by(self.word());
        error.with_field("group", &id.group).with_field("name", &id.name)
    }
}

/// Advises the two `supersedes` exports by which the user says whether `later` supersedes `earlier`.
pub fn declare_supersedes(earlier: &ScriptId, later: &ScriptId) -> String {
    format!(
        "if it must never run again, add `export const supersedes = [{}]` to {later}; if that patch leaves its documents repairable, add `export const supersedes = []`",
        earlier.as_literal()
    )
}

/// The advice for a repair whose `up()` changes more than its `test()` counts.
pub fn narrow_up(id: &ScriptId) -> String {
    format!(
        "let up() change only what test() counts, and store that edit with `miri patch accept {0}`; or, if this change is meant, run `miri patch apply --force {0}`",
        id.as_arguments()
    )
}
