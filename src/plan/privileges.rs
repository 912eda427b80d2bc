//! The privileges that a plan needs, as far as its steps and their footprints tell.

use std::collections::BTreeSet;

use super::{Plan, PlanStep, Task};
use crate::model::footprint::{Effect, Footprint, Namespace};

/// A set of MongoDB privilege actions, each with the collection on which it is needed.
pub type Privileges = BTreeSet<(&'static str, Namespace)>;

pub fn of(plan: &Plan) -> Privileges {
    let mut needs = Privileges::new();
    for step in &plan.steps {
        match step {
            PlanStep::Script(step) => match &step.task {
                Task::Apply(script, _) if step.repair().is_none() => {
                    needs.extend(of_code(&script.footprints.up))
                }
                Task::Revert { script, .. } => needs.extend(of_code(&script.footprints.down)),
                _ => {}
            },
            PlanStep::Recheck { .. } | PlanStep::Loosen { .. } => {
                for change in step.definition_changes() {
                    let at = Namespace { database: String::new(), collection: change.collection().into() };
                    needs.extend(change.privileges().into_iter().map(|action| (action, at.clone())));
                }
            }
            PlanStep::BeforeWork(_) | PlanStep::AfterWork(_) | PlanStep::Undo(_) => {}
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
