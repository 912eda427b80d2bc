//! Decides which of a script's single writes may wait for a bulk write, because the script cannot tell. The
//! worker sees no more than the method's name, so one call that must not wait rules its method out.

mod finder;
#[cfg(test)]
mod tests;

use self::finder::{Finder, Functions, Write};
use super::surroundings::Surroundings;
use crate::{
    error::Result,
    model::Kind,
    script::{Analyzer, Code, Export, Script},
};

const SINGLE_WRITES: [&str; 4] = ["insertOne", "updateOne", "replaceOne", "deleteOne"];
/// These make single writes of their own, and use the results.
const HIDDEN_WRITERS: [&str; 6] = ["sh", "rs", "GridFSBucket", "getKeyVault", "ClientEncryption", "Reflect"];

#[derive(Default)]
pub struct Batching {
    /// The methods whose calls may wait.
    pub methods: Vec<&'static str>,
    /// The single writes that stand in loops.
    pub loops: Vec<LoopWrite>,
}

pub struct LoopWrite {
    /// The file and line of the call, with its method.
    pub place: String,
    /// Why each call still takes a round trip of its own.
    pub why_slow: Option<String>,
    /// Its filter is written out, and has no `_id`.
    pub lacks_id: bool,
}

impl Batching {
    pub fn of(analyzer: &Analyzer, script: &Script, export: Export) -> Result<Self> {
        let is_named = |method: &&str| script.bundle.files.iter().any(|file| file.text.contains(method));
        if !SINGLE_WRITES.iter().any(is_named) {
            return Ok(Self::default());
        }
        let (writes, mut for_all) =
            analyzer.with(&script.bundle, |code| find(code, script.id.kind(), export))?;
        if writes.len() < 2 && !writes.iter().any(|write| write.is_repeated) {
            return Ok(Self::default());
        }
        for_all = match () {
            () if script.is_transactional => Some("the patch runs in a transaction".into()),
            () if script.background.is_some() => Some("a background patch is paced".into()),
            () => for_all.or(doubt_about(&Surroundings::of(analyzer, script, &[export])?)),
        };

        let obstacle = |method: &str| {
            let other = writes.iter().find(|write| write.method == method && write.obstacle.is_some());
            for_all
                .clone()
                .or(other.map(|other| format!("at {}, {}", other.line, other.obstacle.unwrap_or_default())))
        };
        let is_called = |method: &&str| writes.iter().any(|write| write.method == *method);
        let loops = writes.iter().filter(|write| write.is_repeated).map(|write| LoopWrite {
            place: format!("{} at {}", write.method, write.line),
            why_slow: (write.obstacle.map(String::from).or_else(|| obstacle(write.method))).or(write
                .beside
                .as_ref()
                .map(|other| format!("the loop also calls {other}, which must wait for it"))),
            lacks_id: write.lacks_id,
        });
        let methods = SINGLE_WRITES.into_iter().filter(is_called).filter(|method| obstacle(method).is_none());
        Ok(Self { methods: methods.collect(), loops: loops.collect() })
    }
}

/// Returns the single writes, and the reason if none of them may wait.
fn find(code: &Code<'_>, kind: Kind, export: Export) -> (Vec<Write>, Option<String>) {
    let is_whole = !kind.is_versioned() || code.modules[0].has_computed_exports();
    let spots = if is_whole { code.spots(0, |_| true) } else { code.roots(export.name()) };
    let (spots, mut functions) = (code.reach(&spots), Functions::default());
    // What one pass learns about a function's callers applies to its body in the next.
    for _ in 0..Functions::DEEPEST {
        let known = functions.facts();
        let found = Finder::search(code, &spots, kind, export, &mut functions);
        if functions.facts() == known {
            return found;
        }
    }
    (vec![], None)
}

fn doubt_about(surroundings: &Surroundings) -> Option<String> {
    let is_used = |name: &&str| {
        surroundings.globals.iter().any(|(global, _)| global == name)
            || (name.len() > 2 && surroundings.words.contains(*name))
    };
    // Many commands at once could take every connection, and leave none for the waiting writes.
    let is_concurrent =
        surroundings.globals.iter().any(|(name, member)| name == "Promise" && member.is_some());
    let name = surroundings
        .way_outside()
        .or(HIDDEN_WRITERS.into_iter().find(is_used))
        .or(is_concurrent.then_some("Promise"));
    match name {
        Some(name) => Some(format!("the script uses `{name}`")),
        None => {
            surroundings.has_unbundled_code.then(|| "the script imports other files of the project".into())
        }
    }
}
