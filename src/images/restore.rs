//! Takes one step's changes back: definitions, documents, names, and then what it dropped.

use mongodb::{Database, bson::doc};

use super::{
    LaterUndos, Tally,
    before_images::ImageCursor,
    definitions::{self, Versions, attempt, database_of, describe, locate, rename},
    documents::{BatchOutcome, DocumentRestorer, PathsById},
    merge::Knowledge,
};
use crate::{
    catalog::search,
    context::Context,
    error::Result,
    event::{Event, Progress},
    model::{
        Collection,
        stored::{StepEnding, TouchedCollection, UndoRecord, Unrestored},
    },
    state::{Fence, Store, undo_records},
};

const TAKEN: &str = "it exists again, so the dropped one does not return; --force adds its documents";
const WITHHELD: &str = "a later step dropped it, and it has not returned; --force restores both";

/// Undoes one step's changes to the data and the definitions.
pub struct Restorer<'a> {
    pub context: &'a Context,
    pub store: &'a Store,
    pub fence: &'a Fence,
    pub force: bool,
    pub is_sharded: bool,

    pub step: &'a mut UndoRecord,
    pub later: &'a mut LaterUndos,
    pub tally: Tally,
}

impl Restorer<'_> {
    /// Removes the options and indexes that might reject old values. `run` retries whatever the server
    /// refuses here.
    pub async fn loosen(&mut self) -> Result<()> {
        for number in 0..self.step.places.len() {
            self.definitions(number, true).await?;
        }
        self.tally = self.tally.emptied();
        Ok(())
    }

    pub async fn run(&mut self) -> Result<()> {
        self.loosen().await?;
        let (mut dropped, mut debts) = (vec![], vec![Unrestored::None; self.step.places.len()]);
        for (number, place) in self.step.places.clone().into_iter().enumerate() {
            let (database, inherited) =
                (database_of(self.store, &place), self.later.unrestored(self.step, &place));
            match self.present(&place).await? {
                _ if place.is_done => {}
                Some(now) => {
                    if self.is_due(&place) {
                        let own = self.documents(number, &database, &now, false).await?;
                        debts[number] = own.max(inherited.min(Unrestored::Documents));
                    }
                    self.definitions(number, false).await?;
                    if place.before.is_none() && self.tally.unverified == 0 {
                        let aside = format!("{}_aside", self.store.undo.name());
                        definitions::drop_if_empty(&database, &now, &aside).await?;
                        let has_stayed = describe(&database, &now.name).await?.is_some();
                        self.mark(number, |place| (place.is_done, place.has_stayed) = (true, has_stayed))
                            .await?;
                    }
                }
                None if place.is_dropped => dropped.push(number),
                None if inherited == Unrestored::Collection => {
                    debts[number] = inherited;
                    self.tally.refused(&place, vec![(String::new(), WITHHELD.into())]);
                }
                None => {}
            }
        }
        self.rename_back().await?;
        for number in dropped {
            debts[number] = self.bring_back(number).await?;
        }
        self.step.places.iter_mut().zip(debts).for_each(|(place, unrestored)| place.unrestored = unrestored);
        Ok(())
    }

    /// Whether the collection still needs restoring. A retry skips what is already restored, since older
    /// steps may have been undone in the meantime.
    fn is_due(&self, place: &TouchedCollection) -> bool {
        !self.step.is_undone || place.unrestored != Unrestored::None
    }

    async fn present(&self, place: &TouchedCollection) -> Result<Option<Collection>> {
        let database = database_of(self.store, place);
        if place.is_done {
            return Ok(None);
        }
        if self.later.was_copied(self.step, place) {
            return describe(&database, &place.name).await;
        }
        // While the dropped collection is not restored, a collection of its name is a different one.
        let is_missing = self.later.unrestored(self.step, place) == Unrestored::Collection;
        Ok(locate(&database, place).await?.filter(|now| !is_missing || now.uuid.as_ref() == place.uuid()))
    }

    /// Saves the undo's progress on a collection, so that an undo that is killed can be run again.
    async fn mark(&mut self, number: usize, change: impl FnOnce(&mut TouchedCollection)) -> Result<()> {
        change(&mut self.step.places[number]);
        self.fence.check().await?;
        undo_records::write_place(self.store, self.step, number).await
    }

    async fn definitions(&mut self, number: usize, is_early: bool) -> Result<()> {
        let place = self.step.places[number].clone();
        let is_known = self.step.ending != StepEnding::Unknown;
        if is_known && !place.has_other_definition() {
            return Ok(());
        }
        let Some(now) = self.present(&place).await? else { return Ok(()) };
        if let Some(change) = &place.search_change {
            if !is_early {
                self.fence.check().await?;
                let refusal =
                    search::take_back(&database_of(self.store, &place), &now.name, change, self.force)
                        .await?;
                self.tally.refused(
                    &place,
                    Vec::from_iter(refusal.map(|why| (format!("search index {}", change.name), why))),
                );
            }
            return Ok(());
        }
        let after = place.after.clone().unwrap_or(now.clone());
        // A collection that the step created keeps its options for as long as it exists.
        let before = place.before.clone().unwrap_or(Collection { indexes: vec![], ..after.clone() });
        if !is_known && !self.force {
            self.tally.unverified +=
                u64::from(before.options != now.options || before.indexes != now.indexes);
            return Ok(());
        }
        self.fence.check().await?;
        let database = database_of(self.store, &place);
        let mut versions = Versions {
            database: &database,
            before: &before,
            after: &after,
            now,
            force: self.force,
            is_early,
        };
        let refusals = [versions.restore_options().await?, versions.restore_indexes().await?].concat();
        self.tally.refused(&place, refusals);
        Ok(())
    }

    async fn documents(
        &mut self,
        number: usize,
        database: &Database,
        now: &Collection,
        skips_validation: bool,
    ) -> Result<Unrestored> {
        if now.is_time_series() || now.is_view() {
            return Ok(Unrestored::None);
        }
        let (fence, place) = (self.fence, self.step.places[number].clone());
        let knowledge = match self.step.ending {
            StepEnding::Unknown => Knowledge::Killed { force: self.force },
            ending => Knowledge::Ended { has_failed: ending == StepEnding::Failed || place.has_failed_write },
        };
        let mut is_first_look = !place.is_begun && self.step.ending != StepEnding::Unknown;
        if is_first_look {
            self.mark(number, |place| place.is_begun = true).await?;
        }
        let identity = format!("{} {:?}", database.name(), now.uuid);
        let (mut spared, mut written_back) =
            (self.later.written_back.remove(&identity).unwrap_or_default(), PathsById::new());
        let (mut at_first, mut last_duplicates) = (self.tally.clone(), u64::MAX);
        // Each pass frees unique keys for the next.
        let unrestored = loop {
            (at_first.restored, self.tally) = (self.tally.restored, at_first.clone());
            self.tally.restored = at_first.restored;
            let cursor = ImageCursor::open(self.store, self.step, number, true).await?;
            let (mut done, mut duplicates, mut unrestored) = (0, 0, Unrestored::None);
            let is_sharded = self.is_sharded;
            let note = |outcome: BatchOutcome| {
                (done, duplicates) = (done + outcome.seen, duplicates + outcome.duplicates);
                let (label, total) = (format!("undo {}", place.label()), done.max(place.documents as u64));
                self.context.emit(Event::Progress(Progress { label, done, total }));
                self.tally.restored += outcome.restored;
                self.tally.unverified += outcome.unverified;
                written_back.extend(outcome.written_back);
                outcome.twins.iter().for_each(|id| self.tally.ambiguous(&place, id));
                for (id, changed, refusal) in outcome.kept {
                    refusal.iter().for_each(|_| unrestored = Unrestored::Documents);
                    self.tally.kept(&place, &id, changed, refusal);
                }
            };
            let (collection, spared) = (&now.name, &spared);
            DocumentRestorer {
                fence,
                database,
                collection,
                knowledge,
                skips_validation,
                spared,
                is_first_look,
                is_sharded,
                is_capped: now.options.get_bool("capped") == Ok(true),
            }
            .restore(cursor, note)
            .await?;
            is_first_look = false;
            if duplicates == 0 || duplicates >= std::mem::replace(&mut last_duplicates, duplicates) {
                break unrestored;
            }
        };
        written_back.into_iter().for_each(|(id, paths)| spared.entry(id).or_default().extend(paths));
        self.later.written_back.insert(identity, spared);
        Ok(unrestored)
    }

    async fn rename_back(&mut self) -> Result<()> {
        let mut moved = vec![];
        for (number, place) in self.step.places.iter().enumerate().filter(|(_, place)| self.is_due(place)) {
            let was_renamed =
                |before: &&Collection| self.step.ending == StepEnding::Unknown || before.name != place.name;
            if let Some(before) = place.before.as_ref().filter(was_renamed)
                && let Some(now) = self.present(place).await?.filter(|now| now.name != before.name)
            {
                moved.push((number, now.name, before.name.clone()));
            }
        }
        let mut has_made_room = false;
        while !moved.is_empty() {
            let is_held = |number: usize, name: &str| {
                let database = &self.step.places[number].database;
                moved
                    .iter()
                    .any(|(other, now, _)| now == name && self.step.places[*other].database == *database)
            };
            let free = moved.iter().position(|(number, _, old)| !is_held(*number, old) || has_made_room);
            let (number, now, old) = moved.remove(free.unwrap_or(0));
            let place = self.step.places[number].clone();
            // If collections have swapped names, one of them takes a temporary name first.
            let next = if free.is_some() {
                old.clone()
            } else {
                format!("{}_aside_{number}", self.store.undo.name())
            };
            self.fence.check().await?;
            match rename(&database_of(self.store, &place), &now, &next).await? {
                Ok(()) if next != old => moved.push((number, next, old)),
                Ok(()) => self.mark(number, |place| place.name = old).await?,
                Err(why) => {
                    has_made_room = true;
                    let why = match self.later.is_successor(self.step, &place, &old) {
                        true => self.copy_into_successor(number, &now, &old).await?,
                        false => why,
                    };
                    self.tally
                        .refused(&place, vec![(String::new(), format!("it keeps the name {now}: {why}"))])
                }
            }
        }
        Ok(())
    }

    async fn bring_back(&mut self, number: usize) -> Result<Unrestored> {
        let place = self.step.places[number].clone();
        let Some(before) = place.before.as_ref().filter(|before| !before.is_time_series()) else {
            return Ok(Unrestored::None);
        };
        let database = database_of(self.store, &place);
        let exists = describe(&database, &before.name).await?.is_some();
        let may_join =
            place.is_returning || self.force || self.later.is_successor(self.step, &place, &before.name);
        if exists && !may_join {
            self.tally.refused(&place, vec![(String::new(), TAKEN.into())]);
            return Ok(Unrestored::Collection);
        }
        let has_returned =
            self.step.is_undone && place.is_returning && place.unrestored != Unrestored::Collection;
        if !has_returned {
            self.mark(number, |place| place.is_returning = true).await?;
            let mut create = doc! { "create": &before.name };
            create.extend(before.options.clone());
            if !exists && let Err(why) = attempt(&database, create).await? {
                self.tally.refused(&place, vec![(String::new(), why)]);
                return Ok(Unrestored::Collection);
            }
        }
        let Some(now) = describe(&database, &before.name).await?.filter(|now| !now.is_view()) else {
            return Ok(Unrestored::None);
        };
        let mut unrestored = Unrestored::None;
        if self.is_due(&place) {
            let skips_validation = DocumentRestorer::may_skip_validation(&database, &now.name).await;
            unrestored = self.documents(number, &database, &now, skips_validation).await?;
        }
        self.define_as_before(&place, &database, now).await.map(|()| unrestored)
    }

    /// Gives the old options and indexes to a collection that has replaced the one that the step found.
    async fn define_as_before(
        &mut self,
        place: &TouchedCollection,
        database: &Database,
        now: Collection,
    ) -> Result<()> {
        let (before, after) =
            (place.before.clone().unwrap_or_default(), Collection { indexes: vec![], ..now.clone() });
        let mut versions =
            Versions { database, before: &before, after: &after, now, force: self.force, is_early: false };
        let refusals = [versions.restore_options().await?, versions.restore_indexes().await?].concat();
        self.tally.refused(place, refusals);
        Ok(())
    }

    /// Copies the documents of `from` into the collection `to` that has taken its old name, and keeps `from`
    /// too. Returns the reason to report for the conflict.
    async fn copy_into_successor(&mut self, number: usize, from: &str, to: &str) -> Result<String> {
        let place = &self.step.places[number].clone();
        let database = database_of(self.store, place);
        let copy = doc! { "aggregate": from, "pipeline": [{ "$merge": { "into": to, "whenMatched": "keepExisting" } }], "cursor": {} };
        let copied = attempt(&database, copy).await?;
        self.step.places[number].was_copied = copied.is_ok();
        if let Some(now) = describe(&database, to).await? {
            self.define_as_before(place, &database, now).await?;
        }
        Ok(copied.map_or_else(
            |why| why,
            |()| format!("the application has written to the new {to}, to which its documents were copied"),
        ))
    }
}
