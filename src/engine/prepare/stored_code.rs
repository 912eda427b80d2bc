//! Compares the code that records and journal entries hold with the files.

use std::collections::{BTreeMap, HashMap};

use crate::{
    error::Result,
    model::{
        Kind, ScriptId,
        stored::{Attempt, COMPARISON_RULES, Direction, Record},
    },
    plan::{Applied, ScriptEntry, Trouble, Unfinished},
    script::{
        Analyzer, Difference, Export, Script,
        compare::{self, ComparisonRules, npm_record},
    },
    state::records::{Stored, source_from_bson},
};

pub fn applied(
    analyzer: &Analyzer,
    entry: &mut ScriptEntry,
    stored: Option<Stored>,
    mut record: Record,
    remote: bool,
) -> Result<Applied> {
    record.id = entry.id.clone();
    if let Some(local) = entry.local.as_ref().filter(|local| record.hash.as_ref() == Some(&local.hash)) {
        return Ok(Applied {
            record,
            script: Some(local.clone()),
            difference: Some(Difference::None),
            is_newly_changed: false,
        });
    }
    let script = match stored {
        Some(Stored::Source(bundle)) => analyzer.restore(&entry.id, bundle).ok(),
        Some(Stored::Legacy(bodies)) => npm_record::restore(analyzer, &entry.id, &bodies),
        None => None,
    };
    if remote {
        entry.local = script.clone();
    }
    let difference = match (&script, &entry.local) {
        (Some(_), Some(_)) if remote => Some(Difference::None),
        (Some(stored), Some(local)) if record.is_legacy() => {
            Some(npm_record::difference(analyzer, stored, local)?)
        }
        (Some(stored), Some(local)) if local.bundle.only_adds_aliases_to(&stored.bundle) => {
            Some(Difference::TestOrDown)
        }
        (Some(stored), Some(local)) => Some(compare::difference(analyzer, stored, local)?),
        // The npm tool tracks init scripts by name alone.
        (None, Some(_)) if record.is_legacy() && !entry.id.kind().is_versioned() => Some(Difference::None),
        _ => None,
    };
    let mut is_newly_changed = false;
    if let (Some(stored), Some(local), Some(Difference::Up)) = (&script, &entry.local, difference)
        && record.comparison_rules < COMPARISON_RULES
        && !record.is_legacy()
    {
        is_newly_changed =
            !compare::differing(analyzer, stored, local, ComparisonRules::First)?.contains(&Export::Up);
    }
    Ok(Applied { record, script, difference, is_newly_changed })
}

pub fn unfinished(
    analyzer: &Analyzer,
    entry: &mut ScriptEntry,
    attempt: &Attempt,
    trouble: Trouble,
    remote: bool,
) -> Result<Unfinished> {
    let bundle = attempt.source.as_ref().and_then(source_from_bson);
    let script = bundle.and_then(|bundle| analyzer.restore(&entry.id, bundle).ok());
    // The source of a `down` is the old code, which must not be applied again.
    if remote {
        entry.local = script.clone().filter(|_| attempt.direction == Direction::Up);
    }
    let difference = script
        .as_ref()
        .zip(entry.local.as_ref())
        .map(|(ran, local)| compare::difference(analyzer, ran, local))
        .transpose()?;
    Ok(Unfinished { trouble, attempt: attempt.clone(), script, difference, backfills: vec![] })
}

/// Gives the record of a Removed script to the one New script with the same code, or to the one driver-style script
/// with the same name. Those have no `test()` that would keep them from running twice.
pub fn follow_renames(analyzer: &Analyzer, entries: &mut BTreeMap<ScriptId, ScriptEntry>) -> Result<()> {
    follow_code(analyzer, entries)?;
    let mut by_name = HashMap::<String, [Vec<ScriptId>; 2]>::new();
    for entry in
        entries.values().filter(|entry| entry.id.kind() == Kind::Driver && entry.unfinished.is_none())
    {
        if entry.local.is_some() != entry.applied.is_some() {
            by_name.entry(entry.id.bare_name().into()).or_default()[usize::from(entry.local.is_some())]
                .push(entry.id.clone());
        }
    }
    move_records(entries, by_name.into_values());
    Ok(())
}

fn follow_code(analyzer: &Analyzer, entries: &mut BTreeMap<ScriptId, ScriptEntry>) -> Result<()> {
    let settled = || entries.values().filter(|entry| entry.unfinished.is_none());
    let removed: Vec<&Script> = settled()
        .filter(|entry| entry.local.is_none())
        .filter_map(|entry| entry.applied.as_ref()?.script.as_ref())
        .collect();
    let new: Vec<&Script> =
        settled().filter(|entry| entry.applied.is_none()).filter_map(|entry| entry.local.as_ref()).collect();
    if removed.is_empty() || new.is_empty() {
        return Ok(());
    }
    let mut by_code = HashMap::<_, [Vec<ScriptId>; 2]>::new();
    for (side, scripts) in [removed, new].into_iter().enumerate() {
        for script in scripts {
            by_code.entry((script.id.kind() as u8, compare::fingerprints(analyzer, script)?)).or_default()
                [side]
                .push(script.id.clone());
        }
    }
    move_records(entries, by_code.into_values());
    Ok(())
}

/// Each pair has the Removed and the New scripts that are alike.
fn move_records(
    entries: &mut BTreeMap<ScriptId, ScriptEntry>,
    pairs: impl Iterator<Item = [Vec<ScriptId>; 2]>,
) {
    for [removed, new] in pairs {
        if let ([from], [to]) = (removed.as_slice(), new.as_slice()) {
            let applied = entries.remove(from).and_then(|entry| entry.applied);
            let applied = applied.map(|applied| Applied { difference: Some(Difference::None), ..applied });
            entries.entry(to.clone()).and_modify(|entry| entry.applied = applied);
        }
    }
}
