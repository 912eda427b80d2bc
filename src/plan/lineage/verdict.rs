//! Why a patch must not run again.

use mongodb::bson::Document;

use crate::{error::Error, footprint::Namespace, project::ScriptId};

#[derive(Clone)]
pub struct Verdict {
    pub by: Option<ScriptId>,
    /// Otherwise it is held, since miri cannot tell.
    pub is_superseded: bool,
    pub why: String,
    /// The line that settles it, where the code does not.
    pub advice: Option<String>,
    /// Other documents need the patch before the next one runs, so passing it by would lose them.
    pub stops_the_run: bool,
}

/// A verdict that holds outright, or if a document matches.
pub struct Obstacle {
    pub verdict: Verdict,
    pub proof: Option<(Namespace, Document)>,
    /// In the proof's collection, the documents for whose sake it stops the run.
    pub in_need: Option<Document>,
}

impl Verdict {
    pub fn new(by: Option<&ScriptId>, is_superseded: bool, why: String) -> Self {
        Self { by: by.cloned(), is_superseded, why, advice: None, stops_the_run: false }
    }

    pub fn advising(self, advice: Option<String>) -> Self {
        Self { advice, ..self }
    }

    pub fn given(self, proof: Option<(Namespace, Document)>) -> Obstacle {
        Obstacle { verdict: self, proof, in_need: None }
    }

    pub fn sentence(&self, id: &ScriptId) -> String {
        format!("{id} is {}: {}", if self.is_superseded { "Superseded" } else { "held" }, self.why)
    }

    pub fn refusal(&self, id: &ScriptId) -> Error {
        let hint = match self.stops_the_run {
            true => {
                "let its filter exclude the former, and if it is applied, store that with `miri patch accept`"
            }
            false => "--force runs up() all the same",
        };
        Error::input(self.sentence(id)).with_details(self.advice.clone()).with_hint(hint)
    }
}
