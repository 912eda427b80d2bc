//! Judges the revert of a patch that later patches have built on. The stored `down()` followed by the stored
//! `up()` must bring every value back.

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
    let database = session.store.database.name().to_owned();
    let mut own = stored.footprints.up.seen_from(&database);
    own.add(&stored.footprints.down.seen_from(&database));
    let meets = |other: &&Script| {
        other
            .footprints
            .down
            .seen_from(&database)
            .writes()
            .any(|touch| own.0.iter().any(|own| own.at.may_be(&touch.at)))
    };
    let first: Vec<&Script> = first.iter().copied().filter(meets).collect();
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
        format!("what its up() adds would make a pending patch replace {place}")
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
    Ok(with_edit.losses().find(is_due_to_both).cloned())
}
