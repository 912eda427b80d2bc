//! Reads the steps that have before-images, and makes sure that the chosen ones still have them all.

use std::collections::BTreeSet;

use mongodb::bson::DateTime;

use crate::{
    catalog,
    engine::Session,
    error::Result,
    images,
    plan::{
        PlanInput, select,
        undo::{UndoCommand, UndoInput, one_patch, queued, timeline},
    },
    state::{journal, undo_records},
};

pub async fn read(
    session: &Session,
    input: &PlanInput,
    UndoCommand { options, patch }: &UndoCommand,
) -> Result<UndoInput> {
    let store = &session.store;
    let (mut records, journal) = tokio::try_join!(undo_records::list(store), journal::outlines(store))?;
    let (in_effect, now) = (timeline::standing(&records, &journal), DateTime::now());
    let one = patch
        .as_ref()
        .map(|path| one_patch::choose(input, select::one(&input.entries, path)?, &in_effect, &journal, now));
    let (own_steps, taken_along) = one.transpose()?.map(|one| (one.steps, one.forgotten)).unzip();
    let newest = queued::newest_run(&input.entries, &in_effect, options.steps);
    let mut unqueued = vec![];
    let mut chosen = match timeline::refused(&records, &in_effect, now) {
        _ if patch.is_some() => own_steps.unwrap_or_default(),
        refused if options.force && options.steps.is_none() && !refused.is_empty() => refused,
        _ => {
            unqueued = newest.queued;
            match newest.scripts {
                Some(0) => vec![],
                most => timeline::choose(&in_effect, most, now)?,
            }
        }
    };
    for step in &mut chosen {
        session.context.stop.or(images::examine(store, step)).await?;
        records.iter_mut().filter(|record| record.key == step.key).for_each(|record| record.clone_from(step));
    }
    let mut collections = BTreeSet::new();
    if chosen.iter().flat_map(|step| &step.places).any(|place| place.is_dropped) {
        collections.extend(catalog::collections(&store.database).await?.into_keys());
    }
    Ok(UndoInput { options: *options, taken_along, unqueued, records, journal, chosen, collections })
}
