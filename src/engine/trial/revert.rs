//! Judges the revert of a patch. Beneath later patches, the stored `down()` followed by the stored `up()` must bring
//! every value back. In any case `down()` must spare the documents that `up()` has not reached.

use mongodb::bson::Bson;

use super::Trial;
use crate::{
    copies::{
        Tried,
        changes::{Change, Snapshot, may_be_generated, without_generated},
    },
    engine::Session,
    error::Result,
    model::footprint::Footprint,
    script::{Export, Script},
};

/// Why the patch must not be reverted, if it must not. The plan reverts the scripts `first` before it.
pub async fn judge(
    session: &mut Session,
    stored: &Script,
    first: &[&Script],
    later: &[Footprint],
) -> Result<Option<String>> {
    let (own, first) = footprint_and_predecessors(session, stored, first);
    let mut trial = Trial::begin(session, [&[own][..], later].concat()).await?;
    let outcome = lost_for_good(&mut trial, stored, &first).await;
    Ok(match trial.end(outcome).await? {
        Ok(loss) => loss.map(|loss| {
            format!(
                "its down() and its up() do not bring back {}",
                loss.place(&session.context.shown_id(&loss.key))
            )
        }),
        Err(cause) => {
            Some(format!("miri cannot try whether its up() would bring the values back, since {cause}"))
        }
    })
}

/// The footprint of the stored `up()` and `down()`, and those of the scripts `first` whose `down()` may affect it.
fn footprint_and_predecessors<'a>(
    session: &Session,
    stored: &Script,
    first: &[&'a Script],
) -> (Footprint, Vec<&'a Script>) {
    let database = session.store.database.name();
    let mut own = stored.footprints.up.seen_from(database);
    own.add(&stored.footprints.down.seen_from(database));
    let meets = |other: &&Script| {
        let down = other.footprints.down.seen_from(database);
        down.writes().any(|touch| own.0.iter().any(|own| own.at.may_be(&touch.at)))
    };
    let first = first.iter().copied().filter(meets).collect();
    (own, first)
}

async fn lost_for_good(trial: &mut Trial<'_>, stored: &Script, first: &[&Script]) -> Tried<Option<Change>> {
    trial.require_inside(stored, &[Export::Down, Export::Up])?;
    first.iter().try_for_each(|script| trial.require_inside(script, &[Export::Down]))?;
    let calls: Vec<_> = first
        .iter()
        .map(|script| (*script, Export::Down))
        .chain([(stored, Export::Down), (stored, Export::Up)])
        .collect();
    let explored = trial.explore(&calls).await?;
    let mut start = explored.before.clone();
    for script in first {
        start = trial.run_on(&start, script, Export::Down).await?.succeeded()?.after;
    }
    let changes = start.changes_to(&explored.after);
    // A document with a generated `_id` comes back under another `_id`.
    let mut made: Vec<String> = changes
        .iter()
        .filter(|new| new.is_of_whole_document())
        .filter_map(|new| new.new.as_ref().map(without_generated))
        .collect();
    let mut is_back = |old: &Bson| {
        made.iter()
            .position(|new| *new == without_generated(old))
            .map(|twin| made.swap_remove(twin))
            .is_some()
    };
    let mut lost: Vec<&Change> = changes.iter().filter(|change| change.is_loss()).collect();
    lost.retain(|loss| !(loss.is_of_whole_document() && loss.old.as_ref().is_some_and(&mut is_back)));
    if lost.iter().any(|loss| loss.new.as_ref().is_some_and(may_be_generated)) {
        let reverted = trial.run_on(&start, stored, Export::Down).await?.after;
        let varying = explored.after.changes_to(&trial.run_on(&reverted, stored, Export::Up).await?.after);
        lost.retain(|loss| {
            !(loss.new.as_ref().is_some_and(may_be_generated)
                && varying.iter().any(|other| other.overlaps(loss)))
        });
    }
    // If a script threw, its error is more useful than the values that it lost.
    explored.succeeded()?;
    Ok(lost.first().map(|loss| (*loss).clone()))
}

/// Why the patch must not be reverted while its `test()` counts documents, if it must not. An old version of the
/// application may have written those since `up()` ran. Without proof of a loss, the revert goes ahead.
pub async fn judge_unmigrated(
    session: &mut Session,
    stored: &Script,
    first: &[&Script],
) -> Result<Option<String>> {
    if !session.remaining(stored).await?.is_ok_and(|count| count > 0) {
        return Ok(None);
    }
    let (own, first) = footprint_and_predecessors(session, stored, first);
    let mut trial = Trial::begin(session, vec![own]).await?;
    let outcome = lost_before_migration(&mut trial, stored, &first).await;
    Ok(trial.end(outcome).await?.ok().flatten().map(|loss| {
        let place = loss.place(&session.context.shown_id(&loss.key));
        format!("its down() would replace {place}, which its up() has not reached yet")
    }))
}

/// A value that `down()` replaces in a counted document, so that `up()` then gives another result than it would now.
async fn lost_before_migration(
    trial: &mut Trial<'_>,
    stored: &Script,
    first: &[&Script],
) -> Tried<Option<Change>> {
    trial.require_inside(stored, &Export::ALL)?;
    first.iter().try_for_each(|script| trial.require_inside(script, &[Export::Down]))?;
    trial.sample_for(stored).await?;
    let calls: Vec<_> = first.iter().chain([&stored]).map(|script| (*script, Export::Down)).collect();
    let mut start = trial.explore(&calls).await?.before;
    for script in first {
        start = trial.run_on(&start, script, Export::Down).await?.succeeded()?.after;
    }

    trial.count_on(&start, stored).await?;
    let counted = trial.router.matched_by_test().await?;
    let reverted = trial.run_on(&start, stored, Export::Down).await?;
    let is_counted = |loss: &Change| counted.iter().any(|(at, key)| *at == loss.at && *key == loss.key);
    let replaced: Vec<&Change> =
        reverted.losses().filter(|loss| loss.new.is_some() && is_counted(loss)).collect();
    if replaced.is_empty() {
        return Ok(None);
    }

    let migrated = trial.run_on(&start, stored, Export::Up).await?.after;
    let mut differences =
        migrated.changes_to(&trial.run_on(&reverted.after, stored, Export::Up).await?.after);
    differences.retain(|other| other.is_loss() && !other.new.as_ref().is_some_and(may_be_generated));
    Ok(replaced
        .into_iter()
        .find(|loss| differences.iter().any(|other| other.is_in_document_of(loss)))
        .cloned())
}

/// Why the patch must not run again before the `pending` ones, if it must not. A new version of the application may
/// have written documents in their shape already. Without proof of a loss, the edit goes ahead.
pub async fn judge_before(
    session: &mut Session,
    stored: &Script,
    pending: &[Script],
) -> Result<Option<String>> {
    let database = session.store.database.name();
    let aims =
        [stored].into_iter().chain(pending).map(|script| script.footprints.up.seen_from(database)).collect();
    let mut trial = Trial::begin(session, aims).await?;
    pending.iter().for_each(|later| trial.router.copies.expect_pending(&later.footprints.up));
    let outcome = lost_to_pending(&mut trial, stored, pending).await;
    Ok(trial.end(outcome).await?.ok().flatten().map(|loss| {
        let place = loss.place(&session.context.shown_id(&loss.key));
        match is_gone(&loss) {
            true => format!(
                "its down() and its up() do not bring back {place}, which may be ahead of a pending patch"
            ),
            false => format!("what its up() adds would make a pending patch replace {place}"),
        }
    }))
}

async fn lost_to_pending(
    trial: &mut Trial<'_>,
    stored: &Script,
    pending: &[Script],
) -> Tried<Option<Change>> {
    let mut calls = vec![(stored, Export::Down), (stored, Export::Up)];
    calls.extend(pending.iter().map(|script| (script, Export::Up)));
    calls.iter().try_for_each(|(script, export)| trial.require_inside(script, &[*export]))?;
    let with_edit = trial.explore(&calls).await?.succeeded()?;
    let reverted = trial.run_on(&with_edit.before, stored, Export::Down).await?.after;
    let redone = trial.run_on(&reverted, stored, Export::Up).await?.after;
    let mut without_edit = with_edit.before.clone();
    for script in pending {
        without_edit = trial.run_on(&without_edit, script, Export::Up).await?.succeeded()?.after;
    }
    let is_kept_in = |other: &Snapshot, loss: &Change| other.value_of(loss) == loss.old.as_ref();
    let is_due_to_both = |loss: &&Change| {
        !loss.is_of_whole_document() && is_kept_in(&redone, loss) && is_kept_in(&without_edit, loss)
    };
    // A document that is ahead of a pending patch may lack the input from which `up()` would make the value anew.
    let behind = with_edit.before.changes_to(&without_edit);
    let is_beyond_redoing = |loss: &&Change| {
        !loss.is_of_whole_document()
            && is_gone(loss)
            && !behind.iter().any(|change| change.is_in_document_of(loss))
    };
    Ok(with_edit.losses().find(|loss| is_due_to_both(loss) || is_beyond_redoing(loss)).cloned())
}

fn is_gone(loss: &Change) -> bool {
    loss.new.as_ref().is_none_or(|new| *new == Bson::Null)
}
