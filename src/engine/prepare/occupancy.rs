//! Whether a database is fresh enough for a squash to run.

use mongodb::bson::{Document, doc};

use crate::{
    catalog,
    engine::Sources,
    error::Result,
    model::{
        Kind,
        footprint::{Footprint, Namespace},
        stored::Origin,
    },
    plan::{ScriptEntry, squash},
    state::Store,
};

/// Sets `Squashed::occupied` of a squash that is due, if a collection has documents that no init script or
/// hook explains.
pub async fn note(store: &Store, sources: &Sources, entries: &mut [ScriptEntry]) -> Result<()> {
    let Some(due) = entries.iter().position(squash::is_due) else { return Ok(()) };
    let mut explained = Footprint::default();
    for entry in entries.iter().filter(|entry| entry.id.kind() == Kind::Init) {
        let past = entry.record().and_then(|record| record.past.as_ref());
        past.inspect(|past| explained.add(&past.seen));
        if entry.unfinished.is_some()
            || entry.record().is_some_and(|record| record.origin() != Origin::Baseline)
        {
            entry.local.iter().for_each(|script| explained.add(&script.footprints.up));
        }
    }
    sources.of_kind(Kind::BeforeHook).for_each(|hook| explained.add(&hook.footprints.up));
    let explained = explained.seen_from(store.database.name());
    for (name, collection) in catalog::collections(&store.database).await? {
        let at = Namespace { database: String::new(), collection: name };
        let is_filled = explained.get(&at).is_some_and(|touch| touch.fills());
        if collection.is_view() || is_filled || store.owns(&at.collection) {
            continue;
        }
        let documents = store.database.collection::<Document>(&at.collection);
        if documents.count_documents(doc! {}).limit(1).await? > 0 {
            entries[due].squash.iter_mut().for_each(|squash| squash.occupied = Some(at.collection.clone()));
            break;
        }
    }
    Ok(())
}
