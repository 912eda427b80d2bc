//! Index and schema files that create again, empty, a collection that a script has moved away.

use super::{FindingCode, accepted};
use crate::{
    commands::check::lints,
    engine::Sources,
    model::{
        Kind,
        footprint::{CollectionUse, Effect},
    },
    project::{INDEXES, SCHEMA},
    script::Script,
    text::Place,
};

pub const REMEDY: &str = "rename or delete the file; if the collection is meant to start anew, \
                          add `export const accepts = ['recreates-collection']`";

/// A collection that a script moves away, although an index or schema file still declares it.
pub struct Leftover<'a> {
    pub script: &'a Script,
    pub collection: &'a str,
    pub message: String,
}

/// The message to report if an index or schema file still declares `collection`, which a script has removed.
pub fn message(sources: &Sources, collection: &str) -> Option<String> {
    let index = sources.indexes.iter().any(|file| file.collection == collection && !file.specs.is_empty());
    // A view may well take the old name.
    let schema =
        sources.schemas.iter().any(|file| file.name == collection && !file.options.contains_key("viewOn"));
    let folders = [index.then_some(INDEXES), schema.then_some(SCHEMA)].into_iter().flatten();
    let files: Vec<String> = folders.map(|folder| format!("{folder}/{collection}.json")).collect();
    (!files.is_empty()).then(|| {
        format!("it takes {collection} away, and {} will create it again, empty", files.join(" and "))
    })
}

/// Finds leftovers from the footprints alone. A plain drop is ignored, since it may only be a way to empty
/// the collection.
pub fn in_code(sources: &Sources) -> Vec<Leftover<'_>> {
    let is_filled = |touch: &CollectionUse| {
        [Effect::Arrives, Effect::Overwrites, Effect::Inserts].into_iter().any(|effect| touch.does(effect))
    };
    let mut moved: Vec<(&Script, &CollectionUse)> = vec![];
    for script in sources
        .scripts
        .iter()
        .filter(|script| script.id.kind().is_versioned() || script.id.kind() == Kind::Init)
    {
        let touches = &script.footprints.up.0;
        let is_made = |touch: &CollectionUse| is_filled(touch) || touch.does(Effect::Defines);
        moved.retain(|(_, gone)| !touches.iter().any(|touch| touch.at == gone.at && is_made(touch)));
        let gone = touches
            .iter()
            .filter(|touch| touch.at.database.is_empty() && touch.does(Effect::Drops) && !is_made(touch));
        moved.extend(gone.filter(|_| touches.iter().any(is_filled)).map(|touch| (script, touch)));
    }
    let each = moved.into_iter().filter_map(|(script, touch)| {
        let message = message(sources, &touch.at.collection)?;
        let is_accepted = accepted(&sources.analyzer, script)
            .is_ok_and(|codes| codes.contains(&FindingCode::RecreatesCollection));
        (!is_accepted).then_some(Leftover { script, collection: &touch.at.collection, message })
    });
    each.collect()
}

/// The leftovers as findings of `miri check`.
pub fn findings(sources: &Sources) -> Vec<lints::LintFinding> {
    let each = in_code(sources).into_iter().map(|Leftover { script, message, .. }| {
        let place = Place::new(sources.analyzer.shown(&script.bundle.files[0].path), "", 0);
        let place = Place { excerpt: String::new(), ..place };
        lints::LintFinding { code: FindingCode::RecreatesCollection.name(), place, message, remedy: REMEDY }
    });
    each.collect()
}
