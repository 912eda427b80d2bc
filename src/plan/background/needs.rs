//! Whether a later step needs a background patch to be finished, so that the data ends as if all had run in order.

use std::collections::BTreeSet;

use mongodb::bson::Document;

use crate::{
    definitions::{
        comparison::DefinitionChange,
        indexes::IndexDiff,
        schema::{SchemaDiff, enforced_validator, rules, transition::fields_of},
    },
    model::{
        footprint::{CollectionUse, Effect, Fields, Footprint, Namespace, may_share},
        values::comparable,
    },
    plan::history::overlap::{must_stay_in_order, pairs},
    script::Script,
};

/// What a script's `test()` and `up()` read and write, apart from the `_id`s, which never change.
pub fn whole_footprint(script: &Script, database: &str) -> Footprint {
    let mut whole = script.effective_up(database);
    whole.add(&script.footprints.test.seen_from(database));
    whole.0.iter_mut().for_each(|touch| _ = touch.reads.remove("_id"));
    whole
}

/// Whether `later` must not run before `patch` has ended, nor beside it.
pub fn must_follow(patch: &Footprint, later: &Footprint) -> bool {
    let copies_from = |code: &Footprint, source: &CollectionUse| {
        let origins = code.0.iter().flat_map(|target| &target.whole_documents_of);
        source.is_write() && origins.into_iter().any(|origin| origin.may_be(&source.at))
    };
    let meets = |(first, second): (&CollectionUse, &CollectionUse)| {
        let counts_what_goes =
            first.does(Effect::Deletes) && later.writes().any(|target| target.at != second.at);
        second.does(Effect::Inserts)
            || counts_what_goes
            || copies_from(later, first)
            || copies_from(patch, second)
    };
    must_stay_in_order(patch, later)
        || pairs(patch, later).filter(|(first, second)| first.may_meet(second)).any(meets)
}

/// Whether a change of indexes or options constrains what `patch` writes, or deletes what it reads.
pub fn constrains(change: &DefinitionChange, patch: &Footprint) -> bool {
    let at = Namespace { database: String::new(), collection: change.collection().into() };
    patch.0.iter().filter(|touch| touch.at.may_be(&at)).any(|touch| match change {
        DefinitionChange::Indexes(rows) => rows.iter().any(|row| row.has_change() && index_minds(row, touch)),
        DefinitionChange::Schema(row) => schema_minds(row, touch),
        DefinitionChange::SearchIndex(_) => false,
    })
}

fn index_minds(row: &IndexDiff, touch: &CollectionUse) -> bool {
    let changes_documents = touch.does(Effect::Deletes) || touch.does(Effect::Inserts);
    row.wanted().into_iter().chain(&row.existing).any(|index| {
        let mut fields = fields_of(&index.keys());
        fields.extend(index.spec.get_document("partialFilterExpression").map(fields_of).unwrap_or_default());
        index.lifetime().is_some()
            || may_share(&fields, &(&touch.changes() | &touch.reads))
            || (changes_documents && index.shape.has("unique"))
    })
}

fn schema_minds(row: &SchemaDiff, touch: &CollectionUse) -> bool {
    let rules_of = |options: &Document| enforced_validator(options).map(rules::split).unwrap_or_default();
    let old: BTreeSet<String> =
        rules_of(&row.live).iter().map(|rule| comparable(&(&rule.filter).into())).collect();
    let new =
        rules_of(&row.declared).into_iter().filter(|rule| !old.contains(&comparable(&(&rule.filter).into())));
    let checked: Fields = new.flat_map(|rule| fields_of(&rule.filter)).collect();
    row.stake.deletes_documents
        || may_share(&checked, &touch.changes())
        || (touch.does(Effect::Inserts) && !checked.is_empty())
}
