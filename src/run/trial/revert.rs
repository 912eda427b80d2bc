//! Beneath later patches, a revert must be one that can be redone: the stored `down()` and the stored `up()` must
//! bring every value back.

use mongodb::bson::Bson;

use super::Trial;
use crate::{
    copies::{
        Tried,
        changes::{Change, may_be_generated, without_generated},
    },
    error::Result,
    footprint::Footprint,
    run::Session,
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
    // A document with a generated `_id` returns as another one.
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
    // What a script that throws has lost says less than its error.
    explored.succeeded()?;
    Ok(lost.first().map(|loss| (*loss).clone()))
}
