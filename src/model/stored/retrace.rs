//! Reconstructs from the journal the `past` that miri's first release did not store in its records.

use std::collections::HashMap;

use mongodb::bson::DateTime;

use super::{Origin, Past, Record, attempt::*};
use crate::model::ScriptId;

struct JournalAccount {
    /// This is `None` between the `down` and the `up` of an edit.
    past: Option<Past>,
    first_applied: DateTime,
    was_edited: bool,
}

/// Fills in the `past` of each record that has none. `journal` is oldest first.
pub fn retrace(records: &mut HashMap<ScriptId, Record>, journal: &[Attempt]) {
    let mut traces: HashMap<String, JournalAccount> = HashMap::new();
    let has_ended = |attempt: &&Attempt| {
        attempt.outcome == Outcome::Ok
            || records.get(&attempt.id()).is_some_and(|record| record.attempt == Some(attempt.key))
    };
    for attempt in journal.iter().filter(has_ended) {
        let name = attempt.id().to_string();
        let known = traces.remove(attempt.reason.strip_prefix(MOVED_FROM).unwrap_or(&name));
        let mut trace = known.unwrap_or(JournalAccount {
            past: None,
            first_applied: attempt.started_at,
            was_edited: false,
        });
        let origin = match attempt.direction {
            Direction::Down if attempt.then_up => {
                traces.insert(name, JournalAccount { past: None, was_edited: true, ..trace });
                continue;
            }
            Direction::Down | Direction::Forget => continue,
            Direction::Record if attempt.reason == NOT_NEEDED => Origin::NotNeeded,
            Direction::Record if attempt.reason != MARKED_APPLIED => Origin::Baseline,
            _ => Origin::Ran,
        };
        let has_run = attempt.direction == Direction::Up || attempt.reason == MARKED_APPLIED;
        if trace.past.as_ref().is_none_or(|past| past.origin == Origin::NotNeeded && has_run) {
            let migrated = attempt.before.zip(attempt.after).map(|(before, after)| before - after);
            trace.past = Some(Past {
                origin,
                migrated,
                changed_data: migrated.map(|fell| fell > 0),
                ..Past::default()
            });
        }
        traces.insert(name, trace);
    }

    let applied: Vec<(Option<DateTime>, i64)> =
        records.values().map(|record| (record.applied_at, record.order)).collect();
    for record in records.values_mut().filter(|record| record.past.is_none()) {
        let trace = traces.remove(&record.id.to_string());
        let first_order = trace.as_ref().filter(|trace| trace.was_edited).map(|trace| {
            let earlier = applied.iter().filter(|(at, _)| *at <= Some(trace.first_applied));
            earlier.map(|(_, order)| *order).max().unwrap_or_default()
        });
        let origin =
            if record.attempt.is_some() || record.is_legacy() { Origin::Ran } else { Origin::Unknown };
        let past = trace.and_then(|trace| trace.past).unwrap_or(Past { origin, ..Past::default() });
        record.past = Some(Past { first_order, ..past });
    }
}
