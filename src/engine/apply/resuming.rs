//! Decides which backfill checkpoints an attempt goes on from.

use crate::{
    engine::{Session, state_writer::StateWriter},
    error::Result,
    model::stored::{Attempt, Direction, Outcome},
    plan::Reason,
    script::{Difference, Script, compare},
    state::{checkpoints, records::source_from_bson},
};

/// Returns the key of the attempt's checkpoints. A retry of the same code keeps the earlier key, and edited
/// code starts afresh, unless the user chose `--resume` or `--restart`.
pub async fn resume_token(
    session: &Session,
    earlier: Option<&Attempt>,
    attempt: &Attempt,
    script: &Script,
    reason: &Reason,
) -> Result<String> {
    let same_code = |earlier: &&Attempt| {
        let ran = earlier
            .source
            .as_ref()
            .and_then(source_from_bson)
            .and_then(|bundle| session.analyzer.restore(&script.id, bundle).ok());
        match ran.and_then(|ran| compare::difference(&session.analyzer, &ran, script).ok()) {
            Some(Difference::None) => true,
            Some(Difference::TestOrDown) => attempt.direction == Direction::Up,
            _ => false,
        }
    };
    let retried = earlier.filter(|earlier| earlier.direction == attempt.direction);
    match retried.and_then(|earlier| Some((same_code(&earlier), earlier.resume.clone()?))) {
        Some((_, resume)) if *reason == Reason::Resumed => {
            checkpoints::hand_over(&session.store, &resume).await.map(|()| resume)
        }
        Some((true, resume)) if *reason != Reason::Restarted => Ok(resume),
        _ => Ok(attempt.key.to_hex()),
    }
}

/// Journals the intent, and then deletes the earlier checkpoints unless this attempt resumes from them.
pub async fn journal_intent(
    session: &Session,
    writer: &mut StateWriter,
    attempt: &mut Attempt,
    script: &Script,
) -> Result<()> {
    let unfinished = writer.earlier(&script.id).filter(|earlier| earlier.outcome != Outcome::Ok);
    let earlier = unfinished.and_then(|earlier| earlier.resume.clone());
    writer.begin(session, attempt, Some(script)).await?;
    if let Some(given_up) = earlier.filter(|earlier| Some(earlier) != attempt.resume.as_ref()) {
        checkpoints::clear(&session.store, &given_up).await;
    }
    Ok(())
}
