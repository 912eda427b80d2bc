//! The private parts of mongosh and its driver that `js-prelude/adapter/parts.js` has found not to work.

use serde::Deserialize;

use crate::error::Error;

/// What a run may need a part for.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Feature {
    Scripts,
    Undo,
    Transaction,
    Background,
    Backfill,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct MissingPart {
    name: String,
    pub needed_for: Vec<Feature>,
    otherwise: String,
}

impl Feature {
    fn words(self) -> &'static str {
        match self {
            Self::Scripts => "any script",
            Self::Undo => "undo",
            Self::Transaction => "`transaction = true`",
            Self::Background => "a background patch",
            Self::Backfill => "`miri.backfill`",
        }
    }
}

impl MissingPart {
    /// What a run loses that can go on without the part.
    pub fn warning(&self) -> Option<String> {
        (!self.otherwise.is_empty())
            .then(|| format!("in this mongosh, miri cannot use {}, so {}", self.name, self.otherwise))
    }

    /// The error for a run that needs the part for these features.
    pub fn refusal(&self, features: &[Feature]) -> Error {
        let needs = Vec::from_iter(features.iter().map(|feature| feature.words())).join(" and for ");
        Error::connection(format!(
            "in this mongosh, miri cannot use {}, which it needs for {needs}",
            self.name
        ))
        .with_hint(
            "upgrade miri, or name another mongosh with `mongosh` in .mirirc; miri is tested with 2.12",
        )
    }
}
