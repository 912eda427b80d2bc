//! `miri sync`, and the commands that sync one part of a project.

use crate::{
    definitions::comparison::DefinitionFiles,
    engine::{Command, Invocation, Job, Observer, ReadOptions, Sources, execute},
    error::Result,
    event::{Report, Step},
    model::Kind,
    plan::sync::{self, SyncOptions, SyncScope},
};

pub struct SyncCommand {
    pub options: SyncOptions,
    pub scope: SyncScope,
    /// The one collection of `indexes sync` or `schema sync`.
    pub only: Option<String>,
}

impl SyncCommand {
    pub fn new(options: SyncOptions, scope: SyncScope) -> Self {
        Self { options, scope, only: None }
    }

    /// Runs the sync with the given `sources` and `observer`. `rehearse` and `squash` bring their own files,
    /// and watch the run.
    pub async fn run_with(
        &self,
        invocation: &Invocation,
        sources: &Sources,
        observer: &mut impl Observer,
    ) -> Result<Report> {
        let (options, scope, only) = (&self.options, self.scope, self.only.as_deref());
        let mut files = DefinitionFiles::default();
        match scope {
            SyncScope::Everything | SyncScope::Indexes => {
                files = sources.index_files(only)?;
                let (indexed, mut schemas) = (files.indexed_collections(), sources.schema_files(None)?);
                schemas.retain(|schema| {
                    scope == SyncScope::Everything || indexed.contains(&schema.name.as_str())
                });
                files.schemas = schemas;
            }
            SyncScope::Schemas => {
                files.schemas = sources.schema_files(only)?;
                files.schemas.sort_by_key(|file| file.options.contains_key("viewOn"));
            }
            _ => {}
        }
        let job = Job {
            files,
            reads: ReadOptions {
                whole_history: options.prune || options.degraded || options.all,
                remote: scope == SyncScope::Remote,
            },
            dry_run: options.dry_run,
            verify: options.verify,
            is_deploy: true,
            waits_for_search: !options.no_wait_search,
            undo: None,
            takes_tests: options.degraded && sources.of_kind(Kind::Patch).next().is_some(),
        };
        execute(invocation, sources, job, observer, |input| sync::plan(input, options, scope)).await
    }
}

impl Command for SyncCommand {
    type Report = Report;

    async fn run(&self, invocation: &Invocation) -> Result<Report> {
        let sources = if self.scope == SyncScope::Remote {
            Sources::none(&invocation.context)
        } else {
            invocation.sources()?
        };
        self.run_with(invocation, &sources, &mut ()).await
    }

    fn as_dry_run(&self) -> Option<Self> {
        let options = SyncOptions { dry_run: true, ..self.options.clone() };
        (!self.options.dry_run).then(|| Self { options, scope: self.scope, only: self.only.clone() })
    }

    fn planned_steps(report: Report) -> Vec<Step> {
        report.steps
    }
}
