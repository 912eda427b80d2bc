//! The privileges that a plan needs, as far as its steps and their footprints tell.

use std::collections::BTreeSet;

use super::{
    Plan, Situation, Step, Task,
    catalog::{Change, Part},
};
use crate::{
    catalog::{indexes, schema},
    footprint::{Effect, Footprint, Namespace},
};

pub type Needs = BTreeSet<(&'static str, Namespace)>;

pub fn of(plan: &Plan, situation: &Situation) -> Needs {
    let mut needs = Needs::new();
    for step in &plan.steps {
        match step {
            Step::Script(step) => match &step.task {
                Task::Apply(script, _) if step.repair().is_none() => {
                    needs.extend(of_code(&script.footprints.up))
                }
                Task::Revert { script, .. } => needs.extend(of_code(&script.footprints.down)),
                _ => {}
            },
            Step::Recheck { part, expected, .. } => {
                for change in expected {
                    let (collection, actions) = of_change(change, *part, situation);
                    let at = Namespace { database: String::new(), collection: collection.into() };
                    needs.extend(actions.into_iter().map(|action| (action, at.clone())));
                }
            }
            Step::BeforeWork(_) | Step::AfterWork(_) => {}
        }
    }
    needs
}

fn of_code(footprint: &Footprint) -> impl Iterator<Item = (&'static str, Namespace)> {
    footprint.0.iter().filter(|touch| touch.at.is_known()).flat_map(|touch| {
        let actions = [
            ("find", !touch.is_write()),
            ("update", !touch.changes().is_empty()),
            ("insert", touch.does(Effect::Inserts)),
            ("remove", touch.does(Effect::Deletes)),
            ("dropCollection", touch.does(Effect::Drops)),
        ];
        actions.into_iter().filter(|(_, is_needed)| *is_needed).map(|(action, _)| (action, touch.at.clone()))
    })
}

fn of_change<'a>(change: &'a Change, part: Part, situation: &Situation) -> (&'a str, Vec<&'static str>) {
    match change {
        Change::Schema(row) if matches!(row.fix, schema::Fix::Create) => {
            let in_full = situation.catalog.schemas.iter().find(|full| full.name == row.name);
            let is_bare =
                part != Part::Schemas && in_full.is_some_and(|full| full.declared.len() > row.declared.len());
            (&row.name, ["createCollection"].into_iter().chain(is_bare.then_some("collMod")).collect())
        }
        Change::Schema(row) => (&row.name, vec!["collMod"]),
        Change::Indexes(rows) => {
            let actions = rows.iter().flat_map(|row| match &row.fix {
                indexes::Fix::None => &[][..],
                indexes::Fix::Create(_) => &["createIndex"],
                // Without collMod, an index becomes unique by being built again.
                indexes::Fix::Modify { options, .. } if options.iter().any(|option| option == "unique") => {
                    &[]
                }
                indexes::Fix::Modify { .. } | indexes::Fix::Hide => &["collMod"],
                indexes::Fix::Replace(_) => &["createIndex", "dropIndex"],
                indexes::Fix::Drop => &["dropIndex"],
            });
            (&rows[0].collection, actions.copied().collect())
        }
    }
}
