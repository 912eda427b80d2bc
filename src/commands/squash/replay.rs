//! Runs a whole `sync` on a fresh database, and takes `DatabaseContents`s of it on the way.

use std::{collections::HashMap, ops::RangeInclusive, sync::Arc};

use mongodb::bson::DateTime;

use super::{
    contents::{self, DatabaseContents},
    outside,
};
use crate::{
    commands::sync::SyncCommand,
    config::Uri,
    connect::Connection,
    context::Context,
    engine::{Invocation, Observer, Session, Sources},
    error::{Error, ErrorKind, Result},
    event::{Event, Step},
    model::{ScriptId, footprint::Footprint},
    plan::sync::{SyncOptions, SyncScope},
    scratch::Scratch,
    script::Script,
    state::records,
};

/// A range of times, in milliseconds since 1970.
pub type TimeSpan = RangeInclusive<i64>;

pub struct Replay {
    /// The database before the first squashed script, as the init scripts and the index and schema files made
    /// it.
    pub before: DatabaseContents,
    /// The database after the last squashed script.
    pub after: DatabaseContents,
    pub end: DatabaseContents,
    pub window: TimeSpan,
    /// The footprint of each squashed `up()`, from both its code and what the worker saw.
    pub footprints: HashMap<ScriptId, Footprint>,
}

/// What a replay needs in order to open a scratch server.
pub struct Stage<'a> {
    pub context: &'a Context,
    pub target: &'a Connection,
    pub scratch: Option<&'a Uri>,
}

impl Stage<'_> {
    /// Each replay opens its own scratch server, since an init script may create something that outlives a
    /// database, such as a user.
    pub async fn replay(&self, sources: &Sources, squashed: &[Script]) -> Result<Replay> {
        let listener = self.context.listener.clone();
        // The scripts' output is dropped, since the three replays would each print it.
        let listener = Arc::new(move |event: &Event| match event {
            Event::Output(_) | Event::Warning(_) | Event::Note(_) => {}
            other => listener(other),
        });
        let context = Context { listener, ..self.context.clone() };
        let mut scratch = Scratch::open(&context, self.target, self.scratch).await?;
        let replayed = run(&mut scratch, sources, squashed).await;
        scratch.context = self.context.clone();
        scratch.close().await;
        replayed
    }
}

async fn run(scratch: &mut Scratch, sources: &Sources, squashed: &[Script]) -> Result<Replay> {
    let database = scratch.store.database.name().to_owned();
    for script in &sources.scripts {
        for name in outside::siblings(&script.footprints.up.seen_from(&database), true) {
            if !scratch.claim(name) {
                return Err(Error::input(format!(
                    "{} writes to the database {name}, which the scratch server has already",
                    script.id
                ))
                .with_hint(
                    "a replay would change it for real; name a server without it, or leave --scratch-db out",
                ));
            }
        }
    }
    let began = DateTime::now().timestamp_millis();
    let mut reader =
        ContentsReader { scratch, squashed, before: DatabaseContents::new(), after: DatabaseContents::new() };
    SyncCommand::new(SyncOptions::default(), SyncScope::Everything)
        .run_with(&Invocation::new(&scratch.context), sources, &mut reader)
        .await?;
    // A script may round the time down to the second.
    let window = began - 1000..=DateTime::now().timestamp_millis();

    let (records, mut footprints) = (records::list(&scratch.store).await?, HashMap::new());
    let mut reasons = vec![];
    for script in squashed {
        let mut footprint = script.footprints.up.seen_from(&database);
        records
            .get(&script.id)
            .and_then(|record| record.past.as_ref())
            .inspect(|past| footprint.add(&past.seen));
        reasons.extend(outside::other_databases(&script.id, &footprint));
        footprints.insert(script.id.clone(), footprint);
    }
    outside::cannot_freeze(reasons)?;
    let end = contents::take(scratch).await?;
    Ok(Replay { before: reader.before, after: reader.after, end, window, footprints })
}

/// Rewords a replay's error, whose own hint and report would be about the scratch database.
pub fn explain(error: Error, what: &str) -> Error {
    match error.kind() {
        ErrorKind::Script | ErrorKind::Database => error
            .without_report()
            .within(what)
            .with_hint("it ran on a scratch server, and no file was changed"),
        ErrorKind::Stopped => error.without_report().with_hint("no file was changed"),
        _ => error.without_report(),
    }
}

struct ContentsReader<'a> {
    scratch: &'a Scratch,
    squashed: &'a [Script],
    before: DatabaseContents,
    after: DatabaseContents,
}

impl Observer for ContentsReader<'_> {
    async fn before(&mut self, _: &mut Session, script: &Script) -> Result<()> {
        if self.squashed.first().is_some_and(|first| first.id == script.id) {
            self.before = contents::take(self.scratch).await?;
        }
        Ok(())
    }

    async fn after(&mut self, _: &mut Session, script: &Script, _: &Step) -> Result<()> {
        if self.squashed.last().is_some_and(|last| last.id == script.id) {
            self.after = contents::take(self.scratch).await?;
        }
        Ok(())
    }
}
