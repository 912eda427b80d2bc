//! When a collection's validator, lifetime and cap change, given the patches that have yet to run.

use std::collections::BTreeSet;

use mongodb::bson::{Document, doc};

use super::{
    timetable::Timetable,
    upcoming::{CollectionWork, Moment, adds_documents},
};
use crate::{
    definitions::{
        comparison::DefinitionChange,
        schema::{RETENTION_OPTIONS, SchemaDiff, SchemaFix, enforced_validator, is_validation, transition},
        selection::{Piece, Selection},
    },
    model::{
        footprint::{CollectionUse, may_share},
        values::{comparable, number},
    },
};

/// The usual moment of a schema is after all patches, so only a loosening or a wait for a later command is planned.
pub fn plan(row: &SchemaDiff, work: &CollectionWork<'_>, before_deploy: bool, timetable: &mut Timetable) {
    let has_later_work = work.without_repairs().any(|(work, _)| work.before == Moment::Later);
    if row.is_missing_collection() && has_later_work && before_deploy {
        timetable.move_to(row.piece("validator"), Moment::Later, String::new());
    }
    if !matches!(row.fix, SchemaFix::Modify(_)) {
        return;
    }
    if row.is_view && has_later_work {
        row.differences
            .iter()
            .for_each(|option| timetable.move_to(row.piece(option), Moment::Later, String::new()));
    }
    let (wider, narrower): (Vec<&String>, Vec<&String>) = row
        .differences
        .iter()
        .filter(|option| RETENTION_OPTIONS.contains(&option.as_str()))
        .partition(|option| keeps_more(row, option));
    for option in narrower.into_iter().filter(|_| has_later_work) {
        timetable.move_to(row.piece(option), Moment::Later, String::new());
    }
    if let Some(filler) = work.first(CollectionUse::fills).filter(|filler| filler.before < Moment::Later) {
        bring_forward(
            row,
            &wider,
            filler.before,
            format!("so that it keeps what {} writes", filler.id),
            timetable,
        );
    }
    time_validation(row, work, before_deploy, timetable);
}

/// Whether the declared lifetime or cap is larger than that on the server, or gone.
fn keeps_more(row: &SchemaDiff, option: &str) -> bool {
    let limit = |options: &Document| options.get(option).and_then(number).unwrap_or(f64::INFINITY);
    limit(&row.declared) > limit(&row.live)
}

/// Makes the file's own change to `options` at `moment`.
fn bring_forward(
    row: &SchemaDiff,
    options: &[&String],
    moment: Moment,
    why: String,
    timetable: &mut Timetable,
) {
    let pieces: BTreeSet<Piece> = options.iter().map(|option| row.piece(option)).collect();
    let mut part = row.clone();
    part.select(&Selection::Only(pieces.clone()));
    if let SchemaFix::Modify(change) = part.fix.clone() {
        let loosened = row.loosened(change, format!("{}; {why}", part.differences.join(", ")));
        timetable.loosen(
            moment,
            DefinitionChange::Schema(loosened.into()),
            pieces.into_iter().collect(),
            vec![],
        );
    }
}

fn time_validation(
    row: &SchemaDiff,
    work: &CollectionWork<'_>,
    before_deploy: bool,
    timetable: &mut Timetable,
) {
    let options: Vec<&String> = row.differences.iter().filter(|option| is_validation(option)).collect();
    let (old, new) = (enforced_validator(&row.live), enforced_validator(&row.declared));
    if before_deploy && new.is_some() {
        options.iter().for_each(|option| timetable.move_to(row.piece(option), Moment::Later, String::new()));
    }
    let Some(old) = old.filter(|_| !options.is_empty()) else { return };
    let checked = transition::fields_of(old);
    let breaker = work.first(|touch| adds_documents(touch) || may_share(&touch.changes(), &checked));
    let (moment, occasion) = match breaker.filter(|breaker| breaker.before < Moment::Later) {
        Some(breaker) => (breaker.before, format!("for {}", breaker.id)),
        // The new version of the application is about to write the new shape.
        None if before_deploy && new.is_some() => (work.end, "for the deploy".into()),
        None => return,
    };
    let Some(new) = new else { return bring_forward(row, &options, moment, occasion, timetable) };

    let groups = work.field_groups();
    let mut change = doc! {};
    if comparable(&old.into()) != comparable(&new.into()) {
        change.extend(
            transition::accepting_both(old, new, &groups).map(|both| ("validator".to_owned(), both.into())),
        );
    }
    let lapses = Vec::from_iter(change.contains_key("validator").then(|| row.validator_lapse()));
    if row.declared.get_str("validationLevel") == Ok("moderate")
        && options.iter().any(|option| *option == "validationLevel")
    {
        change.insert("validationLevel", "moderate");
    }
    if change.is_empty() {
        return;
    }
    let indirect = groups.iter().filter(|group| !group.is_direct && may_share(&group.fields, &checked));
    let unchecked = Vec::from_iter(indirect.flat_map(|group| group.fields.clone())).join(", ");
    let gap = if unchecked.is_empty() { String::new() } else { format!(", and does not check {unchecked}") };
    let reason = format!("loosened {occasion}: it accepts the old shape or the new{gap}");
    timetable.loosen(moment, DefinitionChange::Schema(row.loosened(change, reason).into()), vec![], lapses);
}
