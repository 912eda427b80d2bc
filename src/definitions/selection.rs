//! Names the parts of a comparison, so that a plan can make each at its own moment.

use std::collections::BTreeSet;

/// The smallest part of a difference that can be carried out by itself.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Piece {
    /// Builds or modifies a declared index. It is known by its definition, since its name may depend on which other
    /// indexes exist at that moment.
    Build { collection: String, definition: String },
    /// Drops or hides an index that exists.
    Removal { collection: String, name: String },
    /// Sets one option of a collection, such as its validator.
    Option { collection: String, option: String },
    /// Makes, changes or drops a search index.
    SearchIndex { collection: String, name: String },
}

/// The pieces that one step of a plan may carry out.
#[derive(Debug, Clone)]
pub enum Selection {
    AllBut(BTreeSet<Piece>),
    Only(BTreeSet<Piece>),
}

impl Default for Selection {
    fn default() -> Self {
        Self::AllBut(BTreeSet::new())
    }
}

impl Selection {
    pub fn includes(&self, piece: &Piece) -> bool {
        match self {
            Self::AllBut(excluded) => !excluded.contains(piece),
            Self::Only(included) => included.contains(piece),
        }
    }
}

/// A constraint that is loosened or missing for a while.
#[derive(Debug, Clone, PartialEq)]
pub struct Lapse {
    /// A sentence that says what is not enforced.
    pub what: String,
    /// The lapse is over once this piece has been carried out.
    pub ends_with: Piece,
}
