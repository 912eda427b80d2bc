//! The commands that carry a plan out.

use mongodb::bson::DateTime;

use crate::{
    context::Context,
    error::Result,
    event::Report,
    plan::{
        Plan, Situation,
        sync::{self, Scope, SyncOptions},
    },
    project::Kind,
    run::{Files, Job, Needs, Observer, Sources, execute},
    state::{Store, journal, projects, records},
    stored::Direction,
};

/// `only` names the one collection of `indexes sync` or `schema sync`.
pub async fn sync(
    context: &Context,
    options: &SyncOptions,
    scope: Scope,
    only: Option<&str>,
) -> Result<Report> {
    let sources = if scope == Scope::Remote { Sources::none(context) } else { Sources::load(context)? };
    sync_sources(context, &sources, options, scope, only, &mut ()).await
}

pub async fn sync_sources(
    context: &Context,
    sources: &Sources,
    options: &SyncOptions,
    scope: Scope,
    only: Option<&str>,
    observer: &mut impl Observer,
) -> Result<Report> {
    let mut files = Files::default();
    match scope {
        Scope::Everything | Scope::Indexes => {
            files = Files { indexes: sources.index_files(only)?, schemas: sources.schema_files(None)? };
            let is_indexed = |name: &str| files.indexes.iter().any(|file| file.collection == name);
            files.schemas.retain(|schema| scope == Scope::Everything || is_indexed(&schema.name));
        }
        Scope::Schemas => {
            files.schemas = sources.schema_files(only)?;
            files.schemas.sort_by_key(|file| file.options.contains_key("viewOn"));
        }
        _ => {}
    }
    let job = Job {
        files,
        needs: Needs {
            whole_history: options.prune || options.degraded || options.all,
            remote: scope == Scope::Remote,
        },
        dry_run: options.dry_run,
        verify: options.verify,
        is_deploy: true,
        takes_tests: options.degraded && sources.of_kind(Kind::Patch).next().is_some(),
    };
    execute(context, sources, job, observer, |situation| sync::plan(situation, options, scope)).await
}

/// Runs a command whose steps are all on scripts.
pub async fn on_scripts(
    context: &Context,
    dry_run: bool,
    verify: bool,
    planner: impl Fn(&Situation) -> Result<Plan>,
) -> Result<Report> {
    let job = Job { needs: Needs { whole_history: true, remote: false }, dry_run, verify, ..Job::default() };
    execute(context, &Sources::load(context)?, job, &mut (), planner).await
}

/// The run that `rollback --last-run` means, and its time.
pub async fn last_run(store: &Store) -> Result<Option<(DateTime, String)>> {
    let (records, open, (project, _)) =
        tokio::try_join!(records::list(store), journal::open(store), projects::read(store))?;
    let versioned = records.into_values().filter(|record| record.id.kind().is_versioned());
    let applied = versioned.filter_map(|record| record.applied_at.zip(record.run));
    let ups = open.into_iter().filter(|attempt| attempt.direction == Direction::Up);
    let failed = project.failed_run.map(|failed| (failed.at, failed.run));
    Ok(applied.chain(ups.map(|attempt| (attempt.started_at, attempt.run))).chain(failed).max())
}
