//! Takes over another tool's state, so that nothing runs twice. That tool's own state is only read.

mod config;
mod evaluation;
mod template;

use std::path::Path;

use mongodb::bson::Document;

use crate::{
    context::Context,
    engine::{Invocation, Job, LockedRun, ReadOptions, Sources, prepare::StateSnapshot},
    error::Result,
    event::{Action, Report, Step, Subject},
    model::{
        Kind, ScriptId,
        script_id::ROOT,
        stored::{Attempt, Direction, Record},
    },
    plan::ScriptEntry,
    state::{
        foreign::{self, Tool},
        records::to_document,
    },
    text::sha256,
};

pub use self::config::ImportedSettings;

pub async fn import(
    context: &Context,
    tool: Tool,
    collection: Option<&str>,
    dry_run: bool,
) -> Result<Report> {
    let sources = Sources::load(context)?;
    let collection = collection.unwrap_or(tool.default_collection(&context.settings));
    let mut run =
        LockedRun::begin(&Invocation::new(context), &sources, &Job { dry_run, ..Job::default() }).await?;
    let outcome = copy_state(&mut run, &sources, tool, collection).await;
    run.finish(outcome).await
}

async fn copy_state(run: &mut LockedRun, sources: &Sources, tool: Tool, collection: &str) -> Result<()> {
    let snapshot = StateSnapshot::take(&run.session, sources, ReadOptions::default()).await?;
    run.start_from(&snapshot.entries, &snapshot, None)?;
    let (entries, session) = (snapshot.entries, &run.session);
    let foreign = tool.unimported(&session.store, collection).await?;
    let mut order =
        entries.iter().filter_map(ScriptEntry::record).map(|record| record.order).max().unwrap_or_default();
    let (mut steps, mut records, mut journal): (_, Vec<Document>, Vec<Document>) = (vec![], vec![], vec![]);
    for (position, applied) in foreign.iter().enumerate() {
        let entry = entries
            .iter()
            .find(|entry| entry.id.kind() == Kind::Driver && entry.id.answers_to(&applied.name));
        let is_superseded = foreign[position + 1..].iter().any(|later| later.name == applied.name);
        if is_superseded || entry.is_some_and(|entry| entry.applied.is_some()) {
            continue;
        }
        let id = entry.map_or_else(|| ScriptId::new(ROOT, &applied.name), |entry| entry.id.clone());
        let script = entry.and_then(|entry| entry.local.as_ref());
        let settings = &session.context.settings;
        let reason = if settings.use_file_hash
            && script.is_some_and(|script| {
                is_edited(&settings.migrations.join(&script.bundle.files[0].path), applied, &foreign)
            }) {
            session.context.warn(format!(
                "{id} was edited since it ran; `useFileHash` makes the next sync run it again"
            ));
            "edited since it ran, and left pending".into()
        } else {
            order += 1;
            let run = applied.block.map(|block| format!("{}-{block}", tool.name()));
            let record = Record { run, applied_at: applied.applied_at, ..Record::new(&id, order, "") };
            records.push(to_document(&record, script, &session.analyzer)?);
            let reason = format!(
                "applied by {}{}",
                tool.name(),
                if script.is_none() { "; its file is gone" } else { "" }
            );
            steps.push(Step::new(Subject::Script, &id.group, &id.name, Action::Record, &reason));
            reason
        };
        // The journal entry must not be older than the other tool's entry, even if the two machines' clocks
        // differ.
        let mut attempt = Attempt::new(&id, Direction::Import, &reason, &session.actor);
        attempt.started_at = attempt.started_at.max(applied.applied_at.unwrap_or(attempt.started_at));
        journal.push(attempt.to_document());
    }
    run.ask_consent(&steps, steps.len()).await?;
    if !run.reporter.report.dry_run {
        let fence = run.fence()?;
        // Records first: a journal entry without its record would mean "rolled back".
        fence.put(&run.session.store.records, &records).await?;
        fence.put(&run.session.store.journal, &journal).await?;
        steps.into_iter().for_each(|step| run.reporter.done(step));
    }
    Ok(())
}

/// Whether migrate-mongo would count the file as edited: no entry of this name has the hash of its bytes.
fn is_edited(file: &Path, applied: &foreign::ChangelogEntry, all: &[foreign::ChangelogEntry]) -> bool {
    let hash = std::fs::read(file).ok().map(sha256);
    all.iter().all(|entry| entry.name != applied.name || entry.file_hash != hash)
}
