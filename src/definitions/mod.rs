//! What a project declares about its collections, and how that differs from the server. Each kind of definition
//! has a folder. Nothing here talks to a server; `catalog` does that.

mod collation;
pub mod comparison;
pub mod files;
pub mod indexes;
pub mod schema;
pub mod search;
pub mod selection;

pub use self::collation::Collations;
