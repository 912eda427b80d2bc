//! Runs the real plan on a copy, and reports what each patch does and whether it can be undone.
//! The target is only read.

mod compare;
mod copy;
mod probe;
mod scans;
mod scratch;

use std::sync::Arc;

use mongodb::bson::doc;
use serde::Serialize;

pub use self::{
    compare::Change,
    probe::{Finding, Verdict},
};
use self::{probe::Probe, scratch::Throwaway};
use crate::{
    catalog,
    command::sync::sync_sources,
    config::{Settings, Uri},
    context::Context,
    error::{Error, ErrorKind, Result},
    event::{Event, Step, Subject},
    plan::sync::{Scope, SyncOptions},
    run::{Session, Sources},
};

pub struct Options {
    /// Documents per collection; 0 for all.
    pub sample: u64,
    pub scratch: Option<Uri>,
    pub examples: bool,
    pub sync: SyncOptions,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Rehearsal {
    pub copied_collections: usize,
    pub copied_documents: u64,
    pub patches: Vec<Verdict>,
    /// The index and schema steps that passed.
    pub definitions: Vec<Step>,
    /// What stopped the sync, as it would stop the real one.
    pub failure: Option<Finding>,
}

impl Rehearsal {
    pub fn findings(&self) -> usize {
        self.patches.iter().map(|patch| patch.findings.len()).sum::<usize>()
            + usize::from(self.failure.is_some())
    }
}

pub async fn rehearse(context: &Context, options: &Options) -> Result<Rehearsal> {
    let sources = Sources::load(context)?;
    let target = Session::open(context, &sources, false).await?;
    let mut throwaway = None;
    let rehearsed = async {
        let uri = match &options.scratch {
            Some(uri) => {
                uri.clone().with_database(uri.path.as_deref().unwrap_or(target.store.database.name()))?
            }
            None => throwaway.insert(Throwaway::start(context, &target.connection).await?).uri.clone(),
        };
        let scratch = Session::open(&scratch_context(context, uri), &sources, false)
            .await
            .map_err(|error| error.within("the scratch server"))?;
        let rehearsed = on_scratch(&target, &scratch, &sources, options).await;
        scratch.close(rehearsed).await
    };
    let rehearsed = rehearsed.await;
    if let Some(throwaway) = throwaway {
        throwaway.remove().await;
    }
    target.close(rehearsed).await
}

fn scratch_context(context: &Context, uri: Uri) -> Context {
    // A script that opens its own connection usually takes the URI from a variable.
    let mut variables = context.settings.variables.clone();
    for value in variables.values_mut() {
        let (named, target) =
            (Uri::parse(value).ok().filter(|_| value.starts_with("mongodb")), &context.settings.uri);
        if let Some(named) = named.filter(|named| named.hosts == target.hosts) {
            let sibling = named.path.filter(|name| name != target.database());
            *value = Uri { path: sibling.or(uri.path.clone()), ..uri.clone() }.reveal();
        }
    }
    let settings = Settings {
        uri,
        variables,
        ssh: None,
        protected: false,
        direct_connection: true,
        ..(*context.settings).clone()
    };
    let listener = context.listener.clone();
    // A line that says "applied" must not be printed for a copy.
    let listener = Arc::new(move |event: &Event| match event {
        Event::Connecting(_) => {}
        Event::Finished(_) => listener(&Event::Passed),
        other => listener(other),
    });
    Context { settings: Arc::new(settings), listener, ..context.clone() }
}

async fn on_scratch(
    target: &Session,
    scratch: &Session,
    sources: &Sources,
    options: &Options,
) -> Result<Rehearsal> {
    scratch::refuse_same_deployment(&target.connection, &scratch.connection).await?;
    let mut probe = Probe::new(&scratch.store, options.examples, target.context.settings.mask());
    for database in probe.databases() {
        if !catalog::collections(database).await?.is_empty() {
            return Err(Error::input(format!("the scratch database {} is not empty", database.name()))
                .with_hint(
                    "name an unused database in --scratch-db; miri fills it, and empties it afterwards",
                ));
        }
    }
    let rehearsed = async {
        let (copied_collections, copied_documents) =
            target.context.stop.or(copy::sample(target, scratch, options.sample)).await?;
        let (steps, failure) =
            match sync_sources(&scratch.context, sources, &options.sync, Scope::Everything, None, &mut probe)
                .await
            {
                Ok(report) => (report.steps, None),
                Err(error)
                    if matches!(error.kind(), ErrorKind::Script | ErrorKind::Database)
                        && !probe.is_broken =>
                {
                    (
                        error.report().map(|report| report.steps.clone()).unwrap_or_default(),
                        Some(probe.failure("fails", &error)),
                    )
                }
                // Its report would list steps as done that were done on the copy alone.
                Err(error) => return Err(error.without_report()),
            };
        let definitions = steps.into_iter().filter(|step| step.subject != Subject::Script).collect();
        Ok(Rehearsal {
            copied_collections,
            copied_documents,
            patches: std::mem::take(&mut probe.verdicts),
            definitions,
            failure,
        })
    };
    let rehearsed = rehearsed.await;
    if options.scratch.is_some() {
        let _ = scratch.store.database.run_command(doc! { "profile": 0, "filter": "unset" }).await;
        for database in probe.databases() {
            if let Err(cause) = database.drop().await {
                target.context.warn(format!(
                    "the copy in {} could not be dropped: {}",
                    database.name(),
                    Error::from(cause).message()
                ));
            }
        }
    }
    rehearsed
}
