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
}

/// A verdict that holds outright, or if a document matches.
pub struct Obstacle {
    pub verdict: Verdict,
    pub proof: Option<(Namespace, Document)>,
}

impl Verdict {
    pub fn sentence(&self, id: &ScriptId) -> String {
        format!("{id} is {}: {}", if self.is_superseded { "Superseded" } else { "held" }, self.why)
    }

    pub fn refusal(&self, id: &ScriptId) -> Error {
        Error::input(self.sentence(id))
            .with_details(self.advice.clone())
            .with_hint("--force runs up() all the same")
    }
}
