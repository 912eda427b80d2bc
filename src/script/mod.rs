//! Everything that reads JavaScript, in stages: syntax, analysis, then comparison or emitted source.

pub mod analysis;
pub mod compare;
pub mod draft;
pub mod emit;
mod exports;
pub mod imports;
mod load;
pub mod locate;
mod source;
mod syntax;
#[cfg(test)]
mod tests;
mod tsconfig;

pub use self::{
    analysis::{Analyzer, Code, Role},
    compare::Difference,
    emit::Program,
    exports::Mistyped,
    load::Loader,
    source::{Bundle, Export, Script},
    syntax::{plain_strings, with_deep_stack},
};
