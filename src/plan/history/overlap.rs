//! Compares two footprints, and turns them into filters and words.

use mongodb::bson::{Document, doc};

use crate::model::footprint::{ANY, CollectionUse, Effect, Fields, Footprint, Namespace, may_share};

pub fn pairs<'a>(
    these: &'a Footprint,
    those: &'a Footprint,
) -> impl Iterator<Item = (&'a CollectionUse, &'a CollectionUse)> {
    these.0.iter().flat_map(|this| those.0.iter().map(move |that| (this, that)))
}

/// Whether what `writer` does may change what `reader` counts.
pub fn may_affect(writer: &CollectionUse, reader: &CollectionUse) -> bool {
    let changes_documents = writer.effects.iter().any(|effect| *effect != Effect::Defines);
    writer.may_meet(reader)
        && (changes_documents
            || may_share(&writer.writes, &reader.reads)
            || may_share(&writer.takes, &reader.reads))
}

pub fn presence(fields: &Fields, exists: bool) -> Vec<Document> {
    fields.iter().filter(|field| *field != ANY).map(|field| doc! { field: { "$exists": exists } }).collect()
}

/// Matches the documents that `touch` works on, and maybe more.
pub fn scope(touch: &CollectionUse) -> Document {
    if touch.filters.is_empty() {
        doc! {}
    } else {
        doc! { "$or": &touch.filters }
    }
}

pub fn named(at: &Namespace, fields: &Fields) -> String {
    fields
        .iter()
        .filter(|field| *field != ANY)
        .map(|field| format!("{at}.{field}"))
        .collect::<Vec<_>>()
        .join(", ")
}

/// Names the fields that the code removes, if it names any.
pub fn removed_by(footprint: &Footprint) -> Option<String> {
    let each = footprint.0.iter().map(|touch| named(&touch.at, &touch.removed_fields()));
    each.filter(|fields| !fields.is_empty()).reduce(|all, more| format!("{all}, {more}"))
}

/// Whether the data might end otherwise if `later` ran first.
pub fn must_stay_in_order(earlier: &Footprint, later: &Footprint) -> bool {
    let replaces = |touch: &CollectionUse| {
        [Effect::Drops, Effect::Arrives, Effect::Overwrites].into_iter().any(|effect| touch.does(effect))
    };
    pairs(earlier, later).filter(|(first, second)| first.may_meet(second)).any(|(first, second)| {
        let uses_its_fields =
            may_share(&first.changes(), &(&(&second.reads | &second.seeds) | &second.changes()));
        let deletes_what_it_copies =
            second.does(Effect::Deletes) && earlier.writes().any(|target| target.at != first.at);
        let changes_its_input = may_share(&second.changes(), &first.reads) || deletes_what_it_copies;
        let meets_other_documents =
            first.does(Effect::Inserts) || (first.does(Effect::Deletes) && second.does(Effect::Inserts));
        replaces(first) || replaces(second) || uses_its_fields || changes_its_input || meets_other_documents
    })
}
