//! What the scripts that have yet to run are going to do to each collection, and when.

use std::collections::BTreeSet;

use super::SyncScope;
use crate::script::Script;
use crate::{
    definitions::schema::transition::FieldGroup,
    model::{
        Kind, ScriptId,
        footprint::{ANY, CollectionUse, Effect, Fields, Footprint, Namespace, overlap, shared},
    },
    plan::{PlanInput, ScriptStep, Task, after_deploy::Waiting, history::overlap::removed_by},
};

/// A point in a sync, in the order of time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Moment {
    /// Where the usual order has it, which for an index is before all patches.
    Usual,
    /// Before the script step at this position, or after the last one.
    Before(usize),
    /// In a later command.
    Later,
}

/// One run of an `up()` or a `down()`.
pub struct Work {
    pub id: ScriptId,
    pub before: Moment,
    pub after: Moment,
    /// A repair most often has nothing to do, so nothing is loosened for it.
    pub is_repair: bool,
    pub script: Script,
    footprint: Footprint,
}

/// The work to come, in its order.
pub struct Upcoming<'a> {
    input: &'a PlanInput,
    all: Vec<Work>,
    /// The moment after the last script of this command.
    pub end: Moment,
}

/// The part of the work to come that may concern one collection.
pub struct CollectionWork<'a> {
    pub uses: Vec<(&'a Work, &'a CollectionUse)>,
    pub renames: Vec<Rename<'a>>,
    pub end: Moment,
}

/// A field that goes away, and one that has or gets its values.
pub struct Rename<'a> {
    pub from: String,
    pub to: String,
    pub taker: &'a Work,
}

impl<'a> Upcoming<'a> {
    /// `steps` are the script steps after the init scripts.
    pub fn new(input: &'a PlanInput, steps: &[&ScriptStep], waiting: &[Waiting], scope: SyncScope) -> Self {
        // Reading the footprints of all applied patches takes time, and only an index or a lifetime waits for a repair.
        let needs_repairs = input.catalog.indexes.iter().any(|row| row.has_change());
        let begins_an_edit =
            |position: usize| matches!(steps[position].task, Task::Revert { then_up: true, .. });
        let planned = steps.iter().enumerate().filter_map(|(position, step)| {
            let (script, footprint) = match &step.task {
                Task::Apply(script, _) if needs_repairs || step.repair().is_none() => {
                    (script, script.effective_up(&input.database))
                }
                Task::Revert { script, .. } => (script, script.footprints.down.seen_from(&input.database)),
                _ => return None,
            };
            // Nothing comes between the `down()` and the `up()` of an edit.
            let first = position - usize::from(position > 0 && begins_an_edit(position - 1));
            let last = position + usize::from(begins_an_edit(position));
            let (before, after) = (Moment::Before(first), Moment::Before(steps.len().min(last + 1)));
            Some(Work {
                id: step.id.clone(),
                before,
                after,
                is_repair: step.repair().is_some(),
                script: script.clone(),
                footprint,
            })
        });
        let planned_ids: BTreeSet<&ScriptId> = steps.iter().map(|step| &step.id).collect();
        let left = input.entries.iter().filter(|entry| {
            let is_pending = entry.applied.is_none() || waiting.iter().any(|waiting| waiting.id == entry.id);
            let is_planned = planned_ids.contains(&entry.id)
                || (entry.id.kind() == Kind::Init && scope == SyncScope::Everything);
            is_pending && !entry.is_skipped && !is_planned
        });
        let later = left.filter_map(|entry| entry.local.as_ref()).map(|script| Work {
            id: script.id.clone(),
            before: Moment::Later,
            after: Moment::Later,
            is_repair: false,
            script: script.clone(),
            footprint: script.effective_up(&input.database),
        });
        Self { input, all: planned.chain(later).collect(), end: Moment::Before(steps.len()) }
    }

    pub fn on(&self, collection: &str) -> CollectionWork<'_> {
        let at = Namespace { database: String::new(), collection: collection.into() };
        let all = self.all.iter().flat_map(|work| work.footprint.0.iter().map(move |touch| (work, touch)));
        let uses: Vec<_> = all.filter(|(_, touch)| touch.at.may_be(&at)).collect();
        let mut renames = vec![];
        for (position, (taker, taking)) in uses.iter().enumerate().filter(|(_, (work, _))| !work.is_repair) {
            for from in taking.removed_fields().into_iter().filter(|field| field != ANY) {
                // With expand and contract, an applied patch may have made the copy long before.
                let applied =
                    self.input.history.applied().filter_map(|(_, _, applied)| applied.ran.up.get(&at));
                let moves = applied
                    .chain(uses[..=position].iter().map(|(_, touch)| *touch))
                    .flat_map(|touch| &touch.moves);
                let targets =
                    moves.filter(|(source, to)| overlap(source, &from) && to != ANY && !overlap(to, &from));
                let targets: Fields = targets.map(|(_, to)| to.clone()).collect();
                renames.extend(targets.into_iter().map(|to| Rename { from: from.clone(), to, taker }));
            }
        }
        CollectionWork { uses, renames, end: self.end }
    }

    /// The scripts of this command that remove a field, and say nothing about the deploy.
    pub fn unmarked_removals(&self) -> impl Iterator<Item = (&ScriptId, String)> {
        let running = self.all.iter().filter(|work| {
            work.before < Moment::Later && !work.is_repair && work.script.after_deploy.is_none()
        });
        running.filter_map(|work| Some((&work.id, removed_by(&work.footprint)?)))
    }

    /// The missing collections that no script is going to write to.
    pub fn untouched(&self) -> BTreeSet<String> {
        let is_touched = |name: &str| self.on(name).without_repairs().any(|(_, touch)| touch.is_write());
        let missing = self.input.catalog.schemas.iter().filter(|row| row.is_missing_collection());
        missing.map(|row| row.name.clone()).filter(|name| !is_touched(name)).collect()
    }

    /// The collections that scripts rename others to from the moment `since` on. They must not exist before.
    pub fn arrivals(&self, since: Moment) -> BTreeSet<String> {
        let works = self
            .all
            .iter()
            .filter(|work| work.before >= since && !work.is_repair && work.id.kind() != Kind::Init);
        let touches = works.flat_map(|work| &work.footprint.0);
        let arriving = touches.filter(|touch| touch.does(Effect::Arrives) && touch.at.database.is_empty());
        arriving.map(|touch| touch.at.collection.clone()).collect()
    }
}

impl<'a> CollectionWork<'a> {
    pub fn without_repairs(&self) -> impl DoubleEndedIterator<Item = (&'a Work, &'a CollectionUse)> {
        self.uses.iter().copied().filter(|(work, _)| !work.is_repair)
    }

    /// The first pending work whose use of the collection passes `test`.
    pub fn first(&self, test: impl Fn(&CollectionUse) -> bool) -> Option<&'a Work> {
        self.without_repairs().find(|(_, touch)| test(touch)).map(|(work, _)| work)
    }

    pub fn deletes_documents(&self) -> bool {
        self.first(|touch| touch.does(Effect::Deletes)).is_some()
    }

    /// The fields that pending work changes, each together with those that a rename ties it to.
    pub fn field_groups(&self) -> Vec<FieldGroup> {
        let changed =
            self.without_repairs().flat_map(|(_, touch)| touch.changes()).filter(|field| field != ANY);
        let ties = self.renames.iter().map(|rename| Fields::from([rename.from.clone(), rename.to.clone()]));
        let mut groups: Vec<Fields> = vec![];
        for mut fields in changed.map(|field| Fields::from([field])).chain(ties) {
            let joined: Vec<Fields> =
                groups.extract_if(.., |group| !shared(group, &fields).is_empty()).collect();
            fields.extend(joined.into_iter().flatten());
            groups.push(fields);
        }
        groups.sort();
        let is_direct = |fields: &Fields| fields.iter().all(|field| self.changes_in_one_go(field));
        groups.into_iter().map(|fields| FieldGroup { is_direct: is_direct(&fields), fields }).collect()
    }

    /// False for a field that gets a value which later work changes or takes again.
    fn changes_in_one_go(&self, field: &String) -> bool {
        let writers: Vec<_> =
            self.without_repairs().filter(|(_, touch)| touch.writes.contains(field)).collect();
        let is_renamed_to_it =
            |from: &String| self.renames.iter().any(|rename| rename.from == *from && rename.to == *field);
        let only_copies = |touch: &CollectionUse| {
            let sources =
                Vec::from_iter(touch.moves.iter().filter(|(_, to)| to == field).map(|(from, _)| from));
            !sources.is_empty() && sources.into_iter().all(is_renamed_to_it)
        };
        let is_taken = self.without_repairs().any(|(_, touch)| touch.takes.contains(field));
        let is_passed_on = self.renames.iter().any(|rename| rename.from == *field);
        let are_all_copies = writers.iter().all(|(_, touch)| only_copies(touch));
        writers.is_empty() || (!is_passed_on && (are_all_copies || (writers.len() == 1 && !is_taken)))
    }
}

/// Whether the code may put documents into the collection that were not there before.
pub fn adds_documents(touch: &CollectionUse) -> bool {
    [Effect::Inserts, Effect::Arrives, Effect::Overwrites].into_iter().any(|effect| touch.does(effect))
}
