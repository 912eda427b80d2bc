//! Takes over another tool's state, so that nothing runs twice. That tool's own state is only read.

mod config;
mod evaluation;
mod template;

use std::path::Path;

use mongodb::bson::Document;

pub use self::config::Takeover;
use crate::{
    context::Context,
    error::Result,
    event::{Action, Report, Step, Subject},
    plan::Entry,
    project::{Kind, ROOT, ScriptId},
    run::{Needs, Runner, Sources, Survey},
    state::{
        foreign::{self, Tool},
        records::to_document,
    },
    stored::{Attempt, Direction, Record},
    text::sha256,
};

pub async fn import(
    context: &Context,
    tool: Tool,
    collection: Option<&str>,
    dry_run: bool,
) -> Result<Report> {
    let sources = Sources::load(context)?;
    let collection = collection.unwrap_or(tool.default_collection(&context.settings));
    let mut runner = Runner::begin(context, &sources, dry_run, false).await?;
    let outcome = copy_state(&mut runner, &sources, tool, collection).await;
    runner.finish(outcome).await
}

async fn copy_state(runner: &mut Runner, sources: &Sources, tool: Tool, collection: &str) -> Result<()> {
    let survey = Survey::take(&runner.session, sources, Needs::default()).await?;
    runner.adopt(&survey, None)?;
    let (entries, session) = (survey.entries, &runner.session);
    let foreign = tool.unimported(&session.store, collection).await?;
    let mut order =
        entries.iter().filter_map(Entry::record).map(|record| record.order).max().unwrap_or_default();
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
        // Never earlier than the entry that it answers, whatever the two machines' clocks said.
        let mut attempt = Attempt::new(&id, Direction::Import, &reason, &session.actor);
        attempt.started_at = attempt.started_at.max(applied.applied_at.unwrap_or(attempt.started_at));
        journal.push(attempt.to_document());
    }
    if runner.reporter.announce(steps.clone(), steps.len()).await? {
        let fence = runner.fence()?;
        // Records first: a journal entry without its record would mean "rolled back".
        fence.put(&runner.session.store.records, &records).await?;
        fence.put(&runner.session.store.journal, &journal).await?;
        steps.into_iter().for_each(|step| runner.reporter.done(step));
    }
    Ok(())
}

/// As migrate-mongo judges it: no entry of this name has the hash of the file's bytes.
fn is_edited(file: &Path, applied: &foreign::Entry, all: &[foreign::Entry]) -> bool {
    let hash = std::fs::read(file).ok().map(sha256);
    all.iter().all(|entry| entry.name != applied.name || entry.file_hash != hash)
}
