//! Takes one step's changes back: definitions, documents, names, and then what it dropped.

use mongodb::{Database, bson::doc};
use serde::Serialize;

use super::{
    definitions::{self, Refusal, Versions, attempt, database_of, describe, locate, rename},
    documents::{Documents, Outcome},
    images::Trails,
    merge::{Changed, Knowledge},
    raw::Value,
    timeline::outline,
};
use crate::{
    catalog::values::to_json,
    context::Context,
    error::Result,
    event::{Event, Progress},
    state::{Fence, Store, kept},
    stored::{Definition, Ending, Kept, Place},
};

/// Something that stays as it is now.
#[derive(Clone, Serialize)]
pub struct Conflict {
    pub step: String,
    pub collection: String,
    /// `None` for the collection itself, one of its options or an index.
    pub id: Option<serde_json::Value>,
    /// `None` for the whole document or collection.
    pub field: Option<String>,
    pub reason: String,
    /// Left out where there is no such value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub before: Option<serde_json::Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub now: Option<serde_json::Value>,
}

#[derive(Clone, Default)]
pub struct Tally {
    pub restored: u64,
    pub unverified: u64,
    pub conflicts: u64,
    /// Some are of collections, indexes or options.
    pub has_refusals: bool,
    pub listed: Vec<Conflict>,
}

pub struct Restorer<'a> {
    pub context: &'a Context,
    pub store: &'a Store,
    pub fence: &'a Fence,
    pub force: bool,
    /// The most conflicts to list.
    pub most_listed: usize,
    pub step: &'a mut Kept,
    pub tally: Tally,
}

impl Restorer<'_> {
    /// The options and indexes of the collections that still exist. What is refused now is tried again by `run`.
    pub async fn loosen(&mut self) -> Result<()> {
        for number in 0..self.step.places.len() {
            self.definitions(number).await?;
        }
        self.tally = Tally::default();
        Ok(())
    }

    pub async fn run(&mut self) -> Result<()> {
        self.loosen().await?;
        // Older steps may have been undone since, so the documents that stood then are left as they are.
        let is_retry = self.step.is_undone;
        let mut dropped = vec![];
        for number in 0..self.step.places.len() {
            let place = self.step.places[number].clone();
            let database = database_of(self.store, &place);
            match self.present(&place).await? {
                _ if place.is_done => {}
                Some(now) => {
                    if !is_retry {
                        self.documents(number, &database, &now, false).await?;
                    }
                    self.definitions(number).await?;
                    if place.before.is_none() && self.tally.unverified == 0 {
                        definitions::drop_if_empty(
                            &database,
                            &now,
                            &format!("{}_aside", self.store.undo.name()),
                        )
                        .await?;
                        let has_stayed = describe(&database, &now.name).await?.is_some();
                        self.mark(number, |place| (place.is_done, place.has_stayed) = (true, has_stayed))
                            .await?;
                    }
                }
                None if place.is_dropped && !(is_retry && place.is_returning) => dropped.push(number),
                None => {}
            }
        }
        if !is_retry {
            self.rename_back().await?;
        }
        for number in dropped {
            self.bring_back(number).await?;
        }
        Ok(())
    }

    async fn present(&self, place: &Place) -> Result<Option<Definition>> {
        if place.is_done { Ok(None) } else { locate(&database_of(self.store, place), place).await }
    }

    /// Notes how far the undo has come with a collection, for one that is killed and run again.
    async fn mark(&mut self, number: usize, change: impl FnOnce(&mut Place)) -> Result<()> {
        change(&mut self.step.places[number]);
        self.fence.check().await?;
        kept::write(self.store, self.step, false).await
    }

    async fn definitions(&mut self, number: usize) -> Result<()> {
        let place = self.step.places[number].clone();
        let is_known = self.step.ending != Ending::Unknown;
        if is_known && !place.has_other_definition() {
            return Ok(());
        }
        let Some(now) = self.present(&place).await? else { return Ok(()) };
        let after = place.after.clone().unwrap_or(now.clone());
        // A collection that the step made keeps its options for as long as it has to stay.
        let before = place.before.clone().unwrap_or(Definition { indexes: vec![], ..after.clone() });
        if !is_known && !self.force {
            self.tally.unverified +=
                u64::from(before.options != now.options || before.indexes != now.indexes);
            return Ok(());
        }
        self.fence.check().await?;
        let database = database_of(self.store, &place);
        let mut versions =
            Versions { database: &database, before: &before, after: &after, now, force: self.force };
        let refusals = [versions.restore_options().await?, versions.restore_indexes().await?].concat();
        self.refused(&place, refusals);
        Ok(())
    }

    async fn documents(
        &mut self,
        number: usize,
        database: &Database,
        now: &Definition,
        skips_validation: bool,
    ) -> Result<()> {
        if now.is_time_series() || now.is_view() {
            return Ok(());
        }
        let knowledge = match self.step.ending {
            Ending::Unknown => Knowledge::Killed { force: self.force },
            ending => Knowledge::Sealed { has_failed: ending == Ending::Failed },
        };
        let (fence, place) = (self.fence, self.step.places[number].clone());
        let documents = Documents { fence, database, collection: &now.name, knowledge, skips_validation };
        let (mut at_first, mut last_duplicates) = (self.tally.clone(), u64::MAX);
        // Each pass frees unique keys for the next.
        loop {
            (at_first.restored, self.tally) = (self.tally.restored, at_first.clone());
            self.tally.restored = at_first.restored;
            let (trails, mut done, mut duplicates) =
                (Trails::open(self.store, self.step, number, true).await?, 0, 0);
            let note = |outcome: Outcome| {
                (done, duplicates) = (done + outcome.seen, duplicates + outcome.duplicates);
                let (label, total) = (format!("undo {}", place.label()), done.max(place.documents as u64));
                self.context.emit(Event::Progress(Progress { label, done, total }));
                self.tally.restored += outcome.restored;
                self.tally.unverified += outcome.unverified;
                outcome.kept.into_iter().for_each(|(id, changed, why)| self.kept(&place, &id, changed, why));
            };
            documents.restore(trails, note).await?;
            if duplicates == 0 || duplicates >= std::mem::replace(&mut last_duplicates, duplicates) {
                break;
            }
        }
        Ok(())
    }

    async fn rename_back(&mut self) -> Result<()> {
        let mut moved = vec![];
        for (number, place) in self.step.places.iter().enumerate() {
            let was_renamed =
                |before: &&Definition| self.step.ending == Ending::Unknown || before.name != place.name;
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
            // Where names were swapped, one steps aside.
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
                    let why = match self.is_successor(&place, &old).await? {
                        true => self.copy_into_successor(&place, &now, &old).await?,
                        false => why,
                    };
                    self.refused(&place, vec![(String::new(), format!("it keeps the name {now}: {why}"))])
                }
            }
        }
        Ok(())
    }

    async fn bring_back(&mut self, number: usize) -> Result<()> {
        let place = self.step.places[number].clone();
        let Some(before) = place.before.as_ref().filter(|before| !before.is_time_series()) else {
            return Ok(());
        };
        let database = database_of(self.store, &place);
        let exists = describe(&database, &before.name).await?.is_some();
        if exists && !place.is_returning && !self.force && !self.is_successor(&place, &before.name).await? {
            self.refused(
                &place,
                vec![(
                    String::new(),
                    "it exists again, so the dropped one does not return; --force adds its documents".into(),
                )],
            );
            return Ok(());
        }
        self.mark(number, |place| place.is_returning = true).await?;
        let mut create = doc! { "create": &before.name };
        create.extend(before.options.clone());
        if !exists && let Err(why) = attempt(&database, create).await? {
            self.refused(&place, vec![(String::new(), why)]);
            return Ok(());
        }
        let Some(now) = describe(&database, &before.name).await?.filter(|now| !now.is_view()) else {
            return Ok(());
        };
        let skips_validation = Documents::may_skip_validation(&database, &now.name).await;
        self.documents(number, &database, &now, skips_validation).await?;
        self.define_as_before(&place, &database, now).await
    }

    /// For a collection that has taken the place of the one that the step found.
    async fn define_as_before(&mut self, place: &Place, database: &Database, now: Definition) -> Result<()> {
        let (before, after) =
            (place.before.clone().unwrap_or_default(), Definition { indexes: vec![], ..now.clone() });
        let mut versions = Versions { database, before: &before, after: &after, now, force: true };
        let refusals = [versions.restore_options().await?, versions.restore_indexes().await?].concat();
        self.refused(place, refusals);
        Ok(())
    }

    /// Whether this step or a later one made the collection of that name, which has stayed for the application's documents.
    async fn is_successor(&self, place: &Place, name: &str) -> Result<bool> {
        let steps = kept::list(self.store).await?;
        let mut later =
            steps.iter().filter(|step| step.started_at >= self.step.started_at).flat_map(|step| &step.places);
        Ok(later.any(|made| made.has_stayed && made.database == place.database && made.name == name))
    }

    /// The old documents join the application's in the successor, and stay under the new name too.
    async fn copy_into_successor(&mut self, place: &Place, from: &str, to: &str) -> Result<String> {
        let database = database_of(self.store, place);
        let copy = doc! { "aggregate": from, "pipeline": [{ "$merge": { "into": to, "whenMatched": "keepExisting" } }], "cursor": {} };
        let copied = attempt(&database, copy).await?;
        if let Some(now) = describe(&database, to).await? {
            self.define_as_before(place, &database, now).await?;
        }
        Ok(copied.map_or_else(
            |why| why,
            |()| format!("the application has written to the new {to}, to which its documents were copied"),
        ))
    }

    fn refused(&mut self, place: &Place, refusals: Vec<Refusal>) {
        for (what, reason) in refusals {
            self.tally.has_refusals = true;
            self.conflict(place, |conflict| Conflict {
                field: Some(what).filter(|what| !what.is_empty()),
                reason,
                ..conflict
            });
        }
    }

    fn kept(
        &mut self,
        place: &Place,
        id: &Value,
        Changed { path, old, now }: Changed,
        refusal: Option<String>,
    ) {
        let shown = |value: &Value| value.to_bson().map_or("(unreadable)".into(), |value| to_json(&value));
        let reason = refusal.map_or_else(
            || match (path.is_empty(), &old) {
                (true, None) => "the step inserted it, and it has been edited since".into(),
                (true, Some(_)) => "the step deleted it, and its _id is in use again".into(),
                (false, _) => "it has changed since".into(),
            },
            |why| format!("the server refused its old values: {why}"),
        );
        self.conflict(place, |conflict| Conflict {
            id: Some(shown(id)),
            field: Some(path).filter(|path| !path.is_empty()),
            reason,
            before: old.as_ref().map(shown),
            now: now.as_ref().map(shown),
            ..conflict
        });
    }

    fn conflict(&mut self, place: &Place, fill: impl FnOnce(Conflict) -> Conflict) {
        self.tally.conflicts += 1;
        if self.tally.listed.len() < self.most_listed {
            let (step, collection) = (outline(self.step).to_string(), place.label());
            let (id, field, reason, before, now) = Default::default();
            self.tally.listed.push(fill(Conflict { step, collection, id, field, reason, before, now }));
        }
    }
}
