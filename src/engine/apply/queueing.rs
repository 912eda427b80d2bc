//! What the step of a background patch does before its `up()`.

use crate::{
    engine::{
        Session,
        background::{Supervisor, estimate},
        state_writer::StateWriter,
    },
    error::{Error, Result},
    model::stored::{Attempt, Direction},
    plan::{Queueing, ScriptStep},
    script::Script,
};

/// The count of `test()` from before a queued patch began, which saves each runner a scan.
pub fn count_at_first_run(writer: &StateWriter, step: &ScriptStep) -> Option<u64> {
    let earlier = writer.earlier(&step.id)?;
    earlier.queue.as_ref().filter(|place| place.has_begun).and(earlier.before).map(|count| count as u64)
}

/// Gives the attempt its place in the queue, if the step has to do with that.
pub async fn join(
    session: &Session,
    writer: &mut StateWriter,
    step: &ScriptStep,
    script: &Script,
    attempt: &mut Attempt,
) -> Result<()> {
    if step.queueing == Queueing::None {
        return Ok(());
    }
    let has_begun = writer
        .earlier(&step.id)
        .and_then(|earlier| earlier.queue.as_ref())
        .is_some_and(|place| place.has_begun);
    let runs_script = step.queueing != Queueing::Enqueue;
    if let Some(documents) = attempt.before.filter(|_| !has_begun) {
        match estimate::require_room(session, script, documents as u64).await {
            // The runner may have other settings, and the rest of the deploy need not wait for that.
            Err(error) if !runs_script => {
                session.context.warn(format!("{}; {}", error.message(), error.hint().unwrap_or_default()))
            }
            outcome => outcome?,
        }
    }
    if has_begun && runs_script && !session.connection.has_transactions() {
        return Err(Error::input(format!(
            "{} is half done, and can go on only where there are transactions",
            step.id
        ))
        .with_hint("run the server as a replica set, which may have one member"));
    }
    writer.join_queue(attempt, runs_script);
    Ok(())
}

/// The supervisor for the attempt, if that is the `up()` of a background patch on a server that can run one.
pub async fn supervisor(session: &Session, script: &Script, attempt: &Attempt) -> Result<Option<Supervisor>> {
    if script.background.is_none() || attempt.direction != Direction::Up {
        return Ok(None);
    }
    if !session.connection.has_transactions() {
        session.context.note(format!(
            "{} runs as an ordinary patch, since a standalone server has no transactions",
            script.id
        ));
        return Ok(None);
    }
    Supervisor::of(session, script, attempt.before.unwrap_or_default() as u64).await
}
