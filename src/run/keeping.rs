//! Opens and closes the before-images of a run's steps.

use futures_util::TryStreamExt;
use mongodb::bson::{DateTime, Document, doc, oid::ObjectId};

use super::{Session, ledger::Ledger};
use crate::{
    error::Result,
    script::Script,
    state::kept,
    stored::{Attempt, Direction, Ending, Kept, State, Work},
    undo::Keeper,
};

async fn start(session: &Session, ledger: &mut Ledger, step: Kept) -> Result<Keeper> {
    let Session { context, store, connection, .. } = session;
    let used = match ledger.image_bytes {
        Some(used) => used,
        None => *ledger.image_bytes.insert(context.stop.or(kept::prepare(store)).await?),
    };
    context.stop.or(Keeper::start(context, store, step, used, connection.is_sharded())).await
}

fn entry(session: &Session, work: Work, group: &str, name: &str, started_at: DateTime) -> Kept {
    Kept {
        key: ObjectId::new(),
        run: session.actor.run.clone(),
        group: group.into(),
        name: name.into(),
        work,
        started_at,
        expires_at: started_at.saturating_add_duration(session.context.settings.undo.keep),
        ending: Ending::Unknown,
        is_undone: false,
        has_refusals: false,
        count: 0,
        bytes: 0,
        gaps: vec![],
        places: vec![],
        state: State::default(),
    }
}

/// Before the attempt's intent, which takes the place of the script's earlier attempts.
pub async fn of_script(
    session: &Session,
    ledger: &mut Ledger,
    attempt: &Attempt,
    script: &Script,
) -> Result<Option<Keeper>> {
    if !session.context.settings.undo.is_on {
        return Ok(None);
    }
    if !script.may_keep_images {
        session
            .context
            .note(format!("{} exports `undo = false`, so `miri undo` will not pass it", script.id));
        return Ok(None);
    }
    let (store, earlier) = (&session.store, ledger.unsettled(&script.id));
    let mut state = State {
        attempts: earlier.iter().map(Attempt::to_document).collect(),
        resume: attempt.resume.clone(),
        ..State::default()
    };
    let all = async |collection: &mongodb::Collection<Document>, filter| {
        collection.find(filter).await?.try_collect().await
    };
    if let Some(record) = ledger.record_of(&script.id) {
        state.records = all(&store.records, doc! { "_id": &record.key }).await?;
    }
    if let Some(resume) = earlier.last().and_then(|earlier| earlier.resume.as_ref()) {
        state.checkpoints = all(&store.checkpoints, doc! { "resume": resume }).await?;
    }
    let work = match attempt.direction {
        _ if script.id.kind().is_hook() => Work::Hook,
        Direction::Down => Work::Down,
        _ => Work::Up,
    };
    let step = Kept {
        key: attempt.key,
        state,
        ..entry(session, work, &attempt.group, &attempt.name, attempt.started_at)
    };
    start(session, ledger, step).await.map(Some)
}

/// For the steps that change one collection's indexes or options.
pub async fn of_definitions(
    session: &Session,
    ledger: &mut Ledger,
    work: Work,
    steps: &[crate::Step],
) -> Result<Option<Keeper>> {
    let Some(first) = steps.first().filter(|_| session.context.settings.undo.is_on) else { return Ok(None) };
    let names: Vec<&str> = steps.iter().map(|step| step.name.as_str()).collect();
    let mut keeper =
        start(session, ledger, entry(session, work, &first.group, &names.join(", "), DateTime::now()))
            .await?;
    if steps.iter().any(|step| step.deletes_documents) {
        keeper.gap("the documents that the server deletes for the new lifetime or cap".into());
    }
    keeper.touch("", &first.group, false).await?;
    Ok(Some(keeper))
}

/// For a step that no longer writes. Returns what was not kept. One that cannot be closed counts as killed.
pub async fn close(
    session: &Session,
    ledger: &mut Ledger,
    keeper: Option<Keeper>,
    has_failed: bool,
) -> Vec<String> {
    let Some(keeper) = keeper.filter(|_| !session.scripts.may_still_write()) else { return vec![] };
    let sealed = async {
        ledger.fence.check().await?;
        keeper.seal(has_failed).await
    };
    match session.context.stop.or(sealed).await {
        Ok(step) => {
            ledger.image_bytes.iter_mut().for_each(|used| *used += step.bytes as u64);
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
