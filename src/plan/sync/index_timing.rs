//! When each index of one collection is built or removed, given the patches that have yet to run.

use std::collections::BTreeMap;

use super::{
    index_facts::{
        asks_for_absence, becomes_unique, covers, declared, expires_more, fields, filtered_by, is_blocked_by,
        keys, passes_over_missing,
    },
    timetable::Timetable,
    upcoming::{CollectionWork, Moment, Work, adds_documents},
};
use crate::model::Status;
use crate::{
    definitions::{
        comparison::DefinitionChange,
        indexes::{
            Index, IndexDiff, IndexFix,
            diff::STAND_IN_REASON,
            stand_in::{partial_stand_in, partial_stand_in_name},
        },
        selection::{Lapse, Selection},
    },
    model::footprint::{CollectionUse, Effect, Fields, Hint, may_share, shared},
};

const AFTER_THE_DEPLOY: &str = "the old version may need it as it is";

/// A moment, and the reason for it in words.
type Timing = (Moment, String);

pub fn plan(rows: &[IndexDiff], work: &CollectionWork<'_>, before_deploy: bool, timetable: &mut Timetable) {
    let mut timer = IndexTimer {
        rows,
        work,
        before_deploy,
        builds: vec![],
        loosenings: BTreeMap::new(),
        stand_in_drops: vec![],
    };
    timer.builds = rows.iter().map(|row| timer.build_timing(row)).collect();
    (0..rows.len()).for_each(|position| timer.enforce_while_waiting(position));
    let mut removals: Vec<Option<Timing>> =
        (0..rows.len()).map(|position| timer.removal_timing(position)).collect();
    timer.keep_swaps_together(&mut removals);

    for ((row, build), removal) in rows.iter().zip(timer.builds).zip(removals) {
        let timed = [row.build_piece().zip(Some(build)), row.removal_piece().zip(removal)];
        timed.into_iter().flatten().for_each(|(piece, (moment, why))| timetable.move_to(piece, moment, why));
    }
    for (drop, moment) in timer.stand_in_drops {
        drop.removal_piece().into_iter().for_each(|piece| timetable.move_to(piece, moment, String::new()));
        timetable.expect_stand_in(drop);
    }
    for (moment, (changed, lapses)) in timer.loosenings {
        let pieces = changed.iter().filter_map(IndexDiff::removal_piece).collect();
        timetable.loosen(moment, DefinitionChange::Indexes(changed), pieces, lapses);
    }
}

/// Warns of each unique index that stays although a patch takes its field. The second document without it will fail.
pub fn clashes(rows: &[IndexDiff], work: &CollectionWork<'_>) -> Vec<String> {
    let staying = rows.iter().filter(|row| matches!(row.fix, IndexFix::None | IndexFix::Hide));
    let each = staying.filter_map(|row| {
        let index = row.existing.as_ref().filter(|index| index.shape.has("unique"))?;
        let taken = |touch: &CollectionUse| shared(&keys(index), &touch.removed_fields());
        let taker =
            work.first(|touch| !taken(touch).is_empty() && !passes_over_missing(index, &taken(touch)))?;
        let remedy = match row.status {
            Status::Removed => "let `sync` drop that index, without --no-drop or --hide".into(),
            _ => format!("change or remove it in indexes/{}.json", row.collection),
        };
        Some(format!(
            "{} takes a field of the unique index {}.{}, and is likely to fail on it; {remedy}",
            taker.id, row.collection, row.name
        ))
    });
    each.collect()
}

struct IndexTimer<'a> {
    rows: &'a [IndexDiff],
    work: &'a CollectionWork<'a>,
    before_deploy: bool,
    /// One for each row.
    builds: Vec<Timing>,
    loosenings: BTreeMap<Moment, (Vec<IndexDiff>, Vec<Lapse>)>,
    /// The row that drops each planned stand-in again, and its moment.
    stand_in_drops: Vec<(IndexDiff, Moment)>,
}

impl<'a> IndexTimer<'a> {
    fn build_timing(&self, row: &IndexDiff) -> Timing {
        let usual = (Moment::Usual, String::new());
        let Some(wanted) = row.wanted() else { return usual };
        let hides_it = matches!(&row.fix, IndexFix::Modify { options, .. } if options == &["hidden"])
            && wanted.shape.has("hidden");
        let last = match () {
            () if expires_more(row) => self.work.uses.last().map(|(work, _)| *work),
            () if becomes_unique(row) && !self.starts_empty(wanted) => {
                self.awaited_by(wanted).last().copied()
            }
            () => None,
        };
        let timing = match last {
            _ if self.before_deploy && hides_it => (Moment::Later, AFTER_THE_DEPLOY.into()),
            _ if self.before_deploy && self.is_lacked_by_old_version(row) => {
                (Moment::Later, "the old version does not write its fields".into())
            }
            Some(last) => (last.after, format!("after {}", last.id)),
            None => usual,
        };
        let hints = [Hint::Keys(keys(wanted)), Hint::Name(row.name.clone())];
        let needs_it = |work: &Work, touch: &CollectionUse| {
            (wanted.shape.has("unique") && touch.merge_keys.contains(&keys(wanted)))
                || hints.iter().any(|hint| work.script.hints.contains(hint))
        };
        match self.work.uses.iter().find(|(work, touch)| needs_it(work, touch) && work.before < timing.0) {
            Some((work, _)) => (work.before, format!("{} needs it", work.id)),
            None => timing,
        }
    }

    /// The work that must be done before the documents can be expected to fit this unique index, in its order.
    fn awaited_by(&self, index: &Index) -> Vec<&'a Work> {
        let fields = fields(index);
        let is_taker = |work: &Work| {
            self.work
                .renames
                .iter()
                .any(|rename| std::ptr::eq(rename.taker, work) && covers(&fields, &rename.to))
        };
        let matters = |work: &Work, touch: &CollectionUse| {
            may_share(&touch.changes(), &fields)
                || touch.does(Effect::Deletes)
                || touch.does(Effect::Drops)
                || touch.rebuilds_documents()
                || is_taker(work)
        };
        self.work.uses.iter().filter(|(work, touch)| matters(work, touch)).map(|(work, _)| *work).collect()
    }

    /// The keys of `index` that a pending patch gives to documents which lack them.
    fn added_keys(&self, index: &Index) -> Fields {
        let adds = |touch: &CollectionUse, field: &String| {
            let is_absent = || touch.filters.iter().any(|filter| asks_for_absence(filter, field));
            touch.writes.contains(field) && (!touch.reads.contains(field) || is_absent())
        };
        keys(index)
            .into_iter()
            .filter(|field| self.work.first(|touch| adds(touch, field)).is_some())
            .collect()
    }

    /// Whether the index covers only documents that one patch is about to fill. That patch may rely on its duplicate errors.
    fn starts_empty(&self, index: &Index) -> bool {
        passes_over_missing(index, &self.added_keys(index))
            && self.awaited_by(index).len() == 1
            && !self.work.deletes_documents()
            && self.work.renames.is_empty()
    }

    /// Whether the row builds a unique index on a field that a patch adds, and that the old version's inserts will lack.
    fn is_lacked_by_old_version(&self, row: &IndexDiff) -> bool {
        let Some(wanted) = row.wanted().filter(|_| becomes_unique(row)) else { return false };
        let added = self.added_keys(wanted);
        // The stand-in of an earlier run before the deploy says the same.
        self.has_stand_in(wanted) || (!added.is_empty() && !passes_over_missing(wanted, &added))
    }

    fn has_stand_in(&self, index: &Index) -> bool {
        self.rows.iter().any(|row| row.name == partial_stand_in_name(index))
    }

    /// While a unique index waits, enforces it on the documents that have its fields already, where that is safe.
    fn enforce_while_waiting(&mut self, position: usize) {
        let (row, built_at) = (&self.rows[position], self.builds[position].0);
        let Some(wanted) = row.wanted().filter(|_| becomes_unique(row) && built_at > Moment::Usual) else {
            return;
        };
        let (awaited, own) = (self.awaited_by(wanted), keys(wanted));
        let renames = || self.work.renames.iter().filter(|rename| covers(&own, &rename.to));
        let old_uniques =
            || self.rows.iter().filter_map(|row| row.existing.as_ref()).filter(|old| old.shape.has("unique"));
        // If no patch deletes documents, a duplicate would fail the final build anyway, so the stand-in may reject it now.
        let was_unique = renames().any(|rename| old_uniques().any(|old| covers(&keys(old), &rename.from)));
        let first = awaited.iter().find(|work| !work.is_repair && work.before < Moment::Later);
        let may_have_duplicates = self
            .work
            .without_repairs()
            .any(|(work, touch)| work.before == Moment::Later && touch.does(Effect::Deletes));
        let moment = match first {
            Some(first) if was_unique && !self.work.deletes_documents() => first.before,
            _ if self.before_deploy && built_at == Moment::Later && !may_have_duplicates => self.work.end,
            _ => return,
        };
        let changed: Fields = self
            .work
            .without_repairs()
            .flat_map(|(_, touch)| touch.changes())
            .chain(renames().map(|rename| rename.to.clone()))
            .collect();
        let unsure = shared(&own, &changed);
        if unsure.is_empty() || self.has_stand_in(wanted) || moment >= built_at {
            return;
        }
        match passes_over_missing(wanted, &unsure)
            && renames().next().is_some()
            && wanted.lifetime().is_none()
        {
            true => self.builds[position] = (moment, String::new()),
            false => _ = self.add_stand_in(row, wanted, &unsure, moment, built_at),
        }
    }

    /// Plans a partial twin of `index` from one moment until another. Returns false if the server can have none.
    fn add_stand_in(
        &mut self,
        row: &IndexDiff,
        index: &Index,
        fields: &Fields,
        from: Moment,
        until: Moment,
    ) -> bool {
        if self.has_stand_in(index) {
            return true;
        }
        let Some(stand_in) = partial_stand_in(index, fields, self.rows) else { return false };
        let reason = format!(
            "unique among the documents that have {}, during the migration",
            Vec::from_iter(fields.iter().cloned()).join(", ")
        );
        let (name, definition, stake) = (stand_in.name.clone(), stand_in.name.clone(), Default::default());
        let create = IndexDiff {
            name,
            definition,
            stake,
            reason,
            existing: None,
            fix: IndexFix::Create(stand_in.clone()),
            ..row.clone()
        };
        let drop = IndexDiff {
            existing: Some(stand_in),
            fix: IndexFix::Drop,
            reason: STAND_IN_REASON.into(),
            ..create.clone()
        };
        let (changed, lapses) = self.loosenings.entry(from).or_default();
        changed.push(create);
        lapses.extend(drop.lapse());
        self.stand_in_drops.push((drop, until));
        true
    }

    /// Returns `None` if the row removes nothing, or if this call has planned the drop as a `Loosen` step.
    fn removal_timing(&mut self, position: usize) -> Option<Timing> {
        let row = &self.rows[position];
        let old = row.to_remove()?;
        let own_build = self.builds[position].0;
        if old.is_partial_stand_in() {
            // A stand-in may be all that is left of an old index, so it outlasts every unique build of the collection.
            let unique_builds = self
                .rows
                .iter()
                .zip(&self.builds)
                .filter(|(row, _)| becomes_unique(row))
                .map(|(_, build)| build.0);
            return Some((
                unique_builds.chain(self.renamed_away_at(old)).max().unwrap_or(Moment::Usual),
                String::new(),
            ));
        }
        let mut removed_at = own_build;
        if old.shape.has("unique") && !matches!(row.fix, IndexFix::Hide) {
            removed_at = self.successors(old).map(|(_, moment)| moment).chain([own_build]).max()?;
            let swapped_at = self
                .rows
                .iter()
                .zip(&self.builds)
                .filter(|(other, _)| is_blocked_by(other, row))
                .map(|(_, build)| build.0)
                .min();
            match self.first_rejected_by(old) {
                // Its successor needs its place before that patch runs anyway.
                Some(breaker)
                    if swapped_at.is_some_and(|moment| moment <= breaker.before)
                        && breaker.before < Moment::Later =>
                {
                    return Some((swapped_at?, String::new()));
                }
                Some(breaker) if breaker.before < Moment::Later => {
                    self.remove_before(position, breaker, removed_at);
                    return None;
                }
                Some(breaker) => return Some((Moment::Later, format!("until {}", breaker.id))),
                None => removed_at = removed_at.max(self.renamed_away_at(old).unwrap_or(Moment::Usual)),
            }
        }
        // An old lifetime would go on deleting, so it does not wait for the deploy.
        Some(match self.before_deploy && old.lifetime().is_none() {
            true => (Moment::Later, AFTER_THE_DEPLOY.into()),
            false => (removed_at, String::new()),
        })
    }

    /// The declared unique indexes that take over from `old`, each with the moment from which it exists.
    fn successors(&self, old: &Index) -> impl Iterator<Item = (&'a IndexDiff, Moment)> {
        let related = self.keys_under_any_name(old);
        let takes_over = move |row: &IndexDiff| {
            declared(row)
                .is_some_and(|index| index.shape.has("unique") && !shared(&keys(index), &related).is_empty())
        };
        self.rows
            .iter()
            .zip(&self.builds)
            .filter(move |(row, _)| takes_over(row))
            .map(|(row, (moment, _))| (row, *moment))
    }

    /// The moment from which no document has the keys of `old` any more, if a patch renames them.
    fn renamed_away_at(&self, old: &Index) -> Option<Moment> {
        self.work
            .renames
            .iter()
            .filter(|rename| covers(&keys(old), &rename.from))
            .map(|rename| rename.taker.after)
            .max()
    }

    /// The first pending work that the unique index `old` might reject.
    fn first_rejected_by(&self, old: &Index) -> Option<&'a Work> {
        let stays_unique = self.has_stricter_successor(old);
        self.work.first(|touch| {
            let taken = shared(&keys(old), &touch.takes);
            let makes_nulls = may_share(&touch.takes, &keys(old)) && !passes_over_missing(old, &taken);
            let changes_its_documents = may_share(&touch.changes(), &(&filtered_by(old) - &keys(old)));
            let may_make_duplicates =
                adds_documents(touch) || may_share(&touch.writes, &keys(old)) || changes_its_documents;
            makes_nulls || (may_make_duplicates && !stays_unique)
        })
    }

    /// Whether the files will reject every duplicate that `old` does, so that `old` may as well reject it now.
    fn has_stricter_successor(&self, old: &Index) -> bool {
        let related = self.keys_under_any_name(old);
        let is_stricter = |new: &Index| {
            let has_fewer_documents = new.shape.has("sparse") || new.shape.has("partialFilterExpression");
            let tells_more_apart =
                old.shape.has("collation") && new.shape.differences(&old.shape).contains(&"collation".into());
            keys(new).is_subset(&related) && !has_fewer_documents && !tells_more_apart
        };
        !self.work.deletes_documents()
            && self.successors(old).any(|(row, _)| declared(row).is_some_and(is_stricter))
    }

    /// The keys of `index`, and the fields that pending patches rename them to.
    fn keys_under_any_name(&self, index: &Index) -> Fields {
        let mut all = keys(index);
        for rename in &self.work.renames {
            all.extend(covers(&all, &rename.from).then(|| rename.to.clone()));
        }
        all
    }

    /// Drops a unique index just before `breaker`. For a rename, a partial twin takes its place until `replaced_at`.
    fn remove_before(&mut self, position: usize, breaker: &Work, replaced_at: Moment) {
        let row = &self.rows[position];
        let (Some(old), Some(piece)) = (row.to_remove(), row.removal_piece()) else { return };
        let sources: Fields = self.work.renames.iter().map(|rename| rename.from.clone()).collect();
        let (renamed, successor) =
            (shared(&keys(old), &sources), self.successors(old).max_by_key(|(_, moment)| *moment));
        let rewrites = |touch: &CollectionUse| {
            may_share(&touch.writes, &keys(old))
                || may_share(&touch.changes(), &(&filtered_by(old) - &keys(old)))
        };
        let is_rewritten = self.work.first(rewrites).is_some() && !self.has_stricter_successor(old);
        let until = replaced_at.max(self.renamed_away_at(old).unwrap_or(Moment::Usual));
        let has_partial_twin = successor.is_some()
            && !renamed.is_empty()
            && !is_rewritten
            && self.add_stand_in(row, old, &renamed, breaker.before, until);

        let mut drop = row.clone();
        drop.select(&Selection::Only([piece].into()));
        drop.reason += &format!("; {} would break it", breaker.id);
        let unguarded = successor.filter(|(next, moment)| {
            *moment > breaker.before && !(has_partial_twin && self.will_have_stand_in(next))
        });
        let (changed, lapses) = self.loosenings.entry(breaker.before).or_default();
        if let Some((next, ends_with)) = unguarded.and_then(|(next, _)| Some((next, next.build_piece()?))) {
            let scope = if has_partial_twin { " in the migrated documents" } else { "" };
            let gap = format!("nothing enforces uniqueness{scope} until {} is built", next.name);
            drop.reason += &format!("; {gap}");
            lapses.push(Lapse {
                what: format!("the index {}.{} is dropped, and {gap}", row.collection, old.name),
                ends_with,
            });
        }
        changed.push(drop);
    }

    fn will_have_stand_in(&self, row: &IndexDiff) -> bool {
        row.wanted().is_some_and(|index| {
            self.has_stand_in(index)
                || self.stand_in_drops.iter().any(|(drop, _)| drop.name == partial_stand_in_name(index))
        })
    }

    /// An index that the server will not hold beside an old one is built when that one goes.
    fn keep_swaps_together(&mut self, removals: &mut [Option<Timing>]) {
        for (row, build) in self.rows.iter().zip(&mut self.builds) {
            let blocking =
                self.rows.iter().zip(&mut *removals).filter(|(other, _)| is_blocked_by(row, other));
            for removal in blocking.filter_map(|(_, removal)| removal.as_mut()) {
                let later = if removal.0 > build.0 { removal.clone() } else { build.clone() };
                (*build, *removal) = (later.clone(), later);
            }
        }
    }
}
