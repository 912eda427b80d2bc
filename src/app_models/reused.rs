//! The fields of a model that an old patch would take away again, were it repaired.

use super::{Model, differences::all_places};
use crate::{
    model::{
        Kind, ScriptId,
        footprint::{Namespace, overlap},
    },
    script::Script,
};

/// Each such field, with its patch. A later patch that writes the field tells miri of its new use.
pub fn taken_by_patches<'a>(
    model: &Model,
    scripts: &'a [Script],
    database: &str,
) -> Vec<(String, &'a ScriptId)> {
    let at = Namespace { database: String::new(), collection: model.collection.clone() };
    let patches = scripts.iter().filter(|script| script.id.kind() == Kind::Patch);
    let uses = patches
        .filter_map(|script| Some((script, script.footprints.up.seen_from(database).get(&at)?.clone())));
    let uses = Vec::from_iter(uses);
    let shape = model.shared_shape();
    let each = all_places(&shape).into_iter().filter(|(place, _)| place.last_key().is_some()).filter_map(
        |(place, _)| {
            let field = place.dotted();
            let (script, last) = uses
                .iter()
                .rfind(|(_, touch)| touch.changes().iter().any(|changed| overlap(changed, &field)))?;
            (!script.retired && last.removed_fields().contains(&field)).then_some((place.path(), &script.id))
        },
    );
    each.collect()
}
