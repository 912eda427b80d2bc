//! The loops of a step that wait for the server once for each document.

use super::Rules;
use crate::{
    commands::rehearse::{Finding, FindingCode},
    script::{Export, Script, analysis::batching::Batching},
};

/// Fewer round trips than this take a moment, even through a bastion.
const FEW: u64 = 100;

/// `documents` is how many the step is expected to change in the target.
pub fn finding(rules: &Rules<'_>, script: &Script, export: Export, documents: u64) -> Option<Finding> {
    let loops =
        Batching::of(&rules.sources.analyzer, script, export).ok().filter(|_| documents >= FEW)?.loops;
    let slow = loops.into_iter().filter_map(|write| {
        let why = match write.why_slow {
            Some(why) => why,
            None if !rules.batches_writes => {
                r#"`"batchWrites": true` in .mirirc would send these in bulk"#.into()
            }
            None if rules.keeps_images && write.lacks_id => {
                "with undo on, its filter must name the `_id`".into()
            }
            None => return None,
        };
        Some(format!("{}: {why}", write.place))
    });
    let slow = Vec::from_iter(slow);
    (!slow.is_empty()).then(|| {
        Finding::new(FindingCode::SlowLoop, "a loop waits for the server at each write")
            .with_details(slow)
            .with_details(["`miri.backfill` does such work in batches, and resumes after a kill".into()])
    })
}
