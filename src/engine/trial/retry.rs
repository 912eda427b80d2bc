//! An `up()` that has failed half-way runs again unasked only if it would leave alone what it has done. A trial
//! makes it fail on the copies after each kind of write, runs it again, and compares that with an undisturbed run.

use mongodb::bson::oid::ObjectId;

use super::Trial;
use crate::{
    copies::{
        Halt, Tried,
        changes::{Change, may_be_generated},
    },
    engine::Session,
    error::Result,
    model::Kind,
    script::{Export, Script},
};

/// The most kinds of write that are tried, since each costs two runs.
const MAX_KINDS_OF_WRITE: usize = 8;

/// Why `script` must not be retried without `--retry`, if it must not. `failed` is the code that failed, if
/// the file was edited since.
pub async fn judge(
    session: &mut Session,
    script: &Script,
    failed: Option<&Script>,
) -> Result<Option<String>> {
    let database = session.store.database.name().to_owned();
    let aims =
        [script].into_iter().chain(failed).map(|script| script.footprints.up.seen_from(&database)).collect();
    let mut trial = Trial::begin(session, aims).await?;
    let outcome = changed_twice(&mut trial, script, failed).await;
    Ok(match trial.end(outcome).await? {
        Ok(loss) => loss.map(|loss| {
            format!(
                "a retry may change values a second time, such as {}",
                loss.place(&session.context.shown_id(&loss.key))
            )
        }),
        Err(cause) => {
            Some(format!("miri cannot try whether a retry would change values a second time, since {cause}"))
        }
    })
}

async fn changed_twice(
    trial: &mut Trial<'_>,
    script: &Script,
    failed: Option<&Script>,
) -> Tried<Option<Change>> {
    let first = failed.unwrap_or(script);
    [script, first]
        .into_iter()
        .try_for_each(|script| trial.require_inside(script, &[Export::Test, Export::Up]))?;
    // The sample comes from the failed code's `test()`, which can tell in the whole collection which
    // documents that code has done.
    if script.id.kind() == Kind::Patch {
        trial.sample_for(first).await?;
    }
    let undisturbed = trial.explore(&[(script, Export::Up)]).await?;
    if trial.router.test_reads_documents() {
        if let Some(loss) = trial.loss_beyond_count(first, &undisturbed).await? {
            return Ok(Some(loss));
        }
        if let Some(at) = &trial.router.overexposed {
            return Err(Halt::CannotTell(format!(
                "it writes to many documents of {at} that its test() does not count"
            )));
        }
    }
    if !undisturbed.changes.iter().any(|change| change.is_loss() || undisturbed.is_append(change)) {
        return Ok(None);
    }

    let varying =
        undisturbed.after.changes_to(&trial.run_on(&undisturbed.before, script, Export::Up).await?.after);
    if failed.is_some() {
        trial.run_on(&undisturbed.before, first, Export::Up).await?;
    }
    let writes = trial.router.writes.clone();
    let mut cuts: Vec<usize> =
        (0..writes.len()).filter(|at| !writes[..*at].contains(&writes[*at])).map(|at| at + 1).collect();
    if cuts.len() > MAX_KINDS_OF_WRITE {
        return Err(Halt::CannotTell(format!("it has more than {MAX_KINDS_OF_WRITE} kinds of write")));
    }
    cuts.push(writes.len());
    cuts.dedup();
    for cut in cuts {
        let resume = ObjectId::new().to_hex();
        trial.router.fails_after = Some(cut);
        let partial = trial.resume_on(&undisturbed.before, first, Export::Up, &resume).await;
        trial.router.fails_after = None;
        let partial = partial?;
        let retried = trial.resume_on(&partial.after, script, Export::Up, &resume).await?;
        let wrong = undisturbed.after.changes_to(&retried.after);
        let is_done_twice = |loss: &&Change| {
            let is_generated = loss.new.as_ref().is_some_and(may_be_generated)
                && varying.iter().any(|other| other.overlaps(loss));
            partial.changes.iter().any(|done| done.is_in_document_of(loss) && !done.is_of_whole_document())
                && wrong.iter().any(|other| other.overlaps(loss))
                && !is_generated
        };
        if let Some(loss) = retried
            .changes
            .iter()
            .filter(|change| change.is_loss() || retried.is_append(change))
            .find(is_done_twice)
        {
            return Ok(Some(loss.clone()));
        }
    }
    Ok(None)
}
