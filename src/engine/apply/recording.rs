//! Opens and closes the before-images of a run's steps.

use futures_util::TryStreamExt;
use mongodb::bson::{DateTime, Document, doc, oid::ObjectId};

use crate::{
    definitions::comparison::DefinitionChange,
    engine::{Session, state_writer::StateWriter},
    error::Result,
    images::ImageRecorder,
    model::stored::{Attempt, Direction, SavedState, StepEnding, StepKind, UndoRecord},
    script::Script,
    state::undo_records,
};

/// Why a definition changes.
#[derive(Clone, Copy, PartialEq)]
pub enum Timing {
    /// The change makes the server match the files.
    AsDeclared,
    /// The change loosens a constraint for the next patch.
    AheadOfPatch,
}

async fn start(session: &Session, writer: &mut StateWriter, step: UndoRecord) -> Result<ImageRecorder> {
    let Session { context, store, connection, .. } = session;
    let used = match writer.image_bytes {
        Some(used) => used,
        None => *writer.image_bytes.insert(context.stop.or(undo_records::prepare(store)).await?),
    };
    context.stop.or(ImageRecorder::start(context, store, step, used, connection.is_sharded())).await
}

fn entry(session: &Session, work: StepKind, group: &str, name: &str, started_at: DateTime) -> UndoRecord {
    UndoRecord {
        key: ObjectId::new(),
        run: session.actor.run.clone(),
        group: group.into(),
        name: name.into(),
        work,
        started_at,
        expires_at: started_at.saturating_add_duration(session.context.settings.undo.keep),
        ending: StepEnding::Unknown,
        is_undone: false,
        has_refusals: false,
        is_loosening: false,
        count: 0,
        bytes: 0,
        gaps: vec![],
        places: vec![],
        state: SavedState::default(),
    }
}

/// Starts the before-images of a script's step. Call this before the intent is journalled, because the intent
/// closes the earlier attempts that are saved here.
pub async fn of_script(
    session: &Session,
    writer: &mut StateWriter,
    attempt: &Attempt,
    script: &Script,
) -> Result<Option<ImageRecorder>> {
    if !session.context.settings.undo.is_on {
        return Ok(None);
    }
    if !script.may_keep_images {
        session
            .context
            .note(format!("{} exports `undo = false`, so `miri undo` will not pass it", script.id));
        return Ok(None);
    }
    let (store, earlier) = (&session.store, writer.unsettled(&script.id));
    let mut state = SavedState {
        // A patch whose first run is undone is New, and does not go back into the queue.
        attempts: earlier
            .iter()
            .filter(|attempt| attempt.queue.as_ref().is_none_or(|place| place.has_begun))
            .map(Attempt::to_document)
            .collect(),
        resume: attempt.resume.clone(),
        ..SavedState::default()
    };
    let all = async |collection: &mongodb::Collection<Document>, filter| {
        collection.find(filter).hint(crate::state::along_ids()).await?.try_collect().await
    };
    if let Some(record) = writer.record_of(&script.id) {
        state.records = all(&store.records, doc! { "_id": &record.key }).await?;
    }
    if let Some(resume) = earlier.last().and_then(|earlier| earlier.resume.as_ref()) {
        state.checkpoints = all(&store.checkpoints, doc! { "resume": resume }).await?;
    }
    let work = match attempt.direction {
        _ if script.id.kind().is_hook() => StepKind::Hook,
        Direction::Down => StepKind::Down,
        _ => StepKind::Up,
    };
    let step = UndoRecord {
        key: attempt.key,
        state,
        ..entry(session, work, &attempt.group, &attempt.name, attempt.started_at)
    };
    start(session, writer, step).await.map(Some)
}

/// Starts the before-images of the steps that change one collection's indexes or options.
pub async fn of_definitions(
    session: &Session,
    writer: &mut StateWriter,
    change: &DefinitionChange,
    timing: Timing,
) -> Result<Option<ImageRecorder>> {
    let steps = change.outline();
    let Some(first) = steps.first().filter(|_| session.context.settings.undo.is_on) else { return Ok(None) };
    let names: Vec<&str> = steps.iter().map(|step| step.name.as_str()).collect();
    let step = entry(session, change.kind(), &first.group, &names.join(", "), DateTime::now());
    let mut recorder =
        start(session, writer, UndoRecord { is_loosening: timing == Timing::AheadOfPatch, ..step }).await?;
    if steps.iter().any(|step| step.deletes_documents) {
        recorder.gap("the documents that the server deletes for the new lifetime or cap".into());
    }
    recorder.touch("", &first.group, false).await?;
    if let DefinitionChange::SearchIndex(row) = change {
        recorder.expect(row.change()).await?;
    }
    Ok(Some(recorder))
}

/// Seals the before-images of a step that no longer writes, and returns warnings about what was not kept. A
/// step that cannot be sealed counts as killed.
pub async fn close(
    session: &Session,
    writer: &mut StateWriter,
    recorder: Option<ImageRecorder>,
    has_failed: bool,
) -> Vec<String> {
    let Some(recorder) = recorder.filter(|_| !session.workers.may_still_write()) else { return vec![] };
    let sealed = async {
        writer.fence.check().await?;
        recorder.seal(has_failed).await
    };
    match session.context.stop.or(sealed).await {
        Ok(step) => {
            writer.image_bytes.iter_mut().for_each(|used| *used += step.bytes as u64);
            step.gaps.iter().map(|what| format!("not kept for undo: {what}")).collect()
        }
        Err(_) if session.context.stop.check().is_err() => vec![],
        Err(error) => {
            let warning = format!(
                "what the step left could not be noted, so undoing it may need --force: {}",
                error.message()
            );
            session.context.warn(&warning);
            vec![warning]
        }
    }
}
