//! The changes to indexes and schemas that leave the usual order of a sync, each with its moment.

use std::collections::{BTreeMap, BTreeSet};

use super::upcoming::Moment;
use crate::definitions::schema::SchemaFix;
use crate::{
    definitions::{
        comparison::{Comparison, DefinitionChange, Limits, Part},
        indexes::IndexDiff,
        selection::{Lapse, Piece, Selection},
    },
    event::Step,
    plan::PlanStep,
};

#[derive(Default)]
pub struct Timetable {
    /// For each piece that has moved, its new moment and the reason in words.
    moved: BTreeMap<Piece, (Moment, String)>,
    /// The pieces that no recheck carries out, most often because a `Loosen` step does.
    left_out: BTreeSet<Piece>,
    loosenings: Vec<(Moment, DefinitionChange, Vec<Lapse>)>,
    /// The rows that a comparison will show once the planned stand-ins exist.
    stand_in_drops: Vec<IndexDiff>,
}

impl Timetable {
    pub fn move_to(&mut self, piece: Piece, moment: Moment, why: String) {
        if moment != Moment::Usual {
            self.moved.insert(piece, (moment, why));
        }
    }

    /// Plans `change` for `moment`. `pieces` are those of the files' own changes that it includes.
    pub fn loosen(
        &mut self,
        moment: Moment,
        change: DefinitionChange,
        pieces: Vec<Piece>,
        lapses: Vec<Lapse>,
    ) {
        self.left_out.extend(pieces);
        self.loosenings.push((moment, change, lapses));
    }

    pub fn leave_out(&mut self, pieces: Vec<Piece>) {
        self.left_out.extend(pieces);
    }

    pub fn expect_stand_in(&mut self, drop: IndexDiff) {
        self.stand_in_drops.push(drop);
    }

    /// What the rechecks of the usual order may do.
    pub fn usual(&self) -> Selection {
        Selection::AllBut(self.moved.keys().chain(&self.left_out).cloned().collect())
    }

    /// The steps before the script at `position`: what has waited for the previous script, and then what makes way.
    pub fn steps_before(&self, position: usize, catalog: &Comparison, limits: &Limits) -> Vec<PlanStep> {
        let moment = Moment::Before(position);
        let recheck = self.selection_at(moment).map(|selection| {
            let limits = Limits { selection, ..limits.clone() };
            let expected = self.annotated(catalog, moment).within(&limits).0.changes(Part::Indexes);
            PlanStep::Recheck { part: Part::Indexes, limits, expected }
        });
        let due = self.loosenings.iter().filter(|(at, ..)| *at == moment);
        let loosenings = due
            .map(|(_, change, lapses)| PlanStep::Loosen { change: change.clone(), lapses: lapses.clone() });
        recheck.into_iter().chain(loosenings).collect()
    }

    /// The steps that this command leaves for a later one.
    pub fn left_for_later(&self, catalog: &Comparison) -> Vec<Step> {
        let Some(selection) = self.selection_at(Moment::Later) else { return vec![] };
        let (mut later, _) =
            self.annotated(catalog, Moment::Later).within(&Limits { selection, ..Limits::default() });
        later.indexes.retain(|row| !row.drops_stand_in());
        for row in later
            .schemas
            .iter_mut()
            .filter(|row| row.is_missing_collection() && row.declared.contains_key("validator"))
        {
            // By then the collection exists, without its validator.
            (row.fix, row.differences) = (SchemaFix::Modify(<_>::default()), vec!["validator".into()]);
        }
        later
            .schemas
            .retain(|row| row.differences.iter().any(|option| self.moved.contains_key(&row.piece(option))));
        let changes = Part::ALL.into_iter().flat_map(|part| later.changes(part));
        changes.flat_map(|change| change.outline()).collect()
    }

    fn selection_at(&self, moment: Moment) -> Option<Selection> {
        let pieces: BTreeSet<Piece> =
            self.moved.iter().filter(|(_, (at, _))| *at == moment).map(|(piece, _)| piece.clone()).collect();
        (!pieces.is_empty()).then_some(Selection::Only(pieces))
    }

    /// The comparison with the planned stand-ins, and with the reasons for `moment` added to its rows.
    fn annotated(&self, catalog: &Comparison, moment: Moment) -> Comparison {
        let mut catalog = catalog.clone();
        for drop in &self.stand_in_drops {
            let end = catalog.indexes.iter().rposition(|row| row.collection == drop.collection);
            catalog.indexes.insert(end.map_or(0, |last| last + 1), drop.clone());
        }
        for row in &mut catalog.indexes {
            let pieces = [row.build_piece(), row.removal_piece()];
            let mut reasons = pieces.iter().flatten().filter_map(|piece| self.moved.get(piece));
            if let Some((_, why)) = reasons.find(|(at, why)| *at == moment && !why.is_empty()) {
                row.reason += &format!("; {why}");
            }
        }
        catalog
    }
}
