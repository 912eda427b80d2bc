use clap::{Args, Subcommand};
use console::style;
use serde_json::json;

use super::sync::{Behaviour, Selection, idle};
use crate::{
    cli::{App, Done, arguments::DryRun, table},
    error::Result,
    plan::{
        Entry, select,
        single::{self, Flags},
        sync::{self, Scope},
    },
    run::{self, Needs, Session, Sources, inspect::PatchDiff},
};

#[derive(Subcommand)]
pub enum Patch {
    /// Show how the local code differs from the applied code, export by export
    #[command(after_help = "Example:\n  miri patch diff")]
    Diff,
    /// Apply the pending patches, without init scripts, indexes, schema or hooks
    #[command(after_help = "Example:\n  miri patch sync\n  miri patch sync --remote --degraded")]
    Sync {
        /// Work from the code stored in the database; no migrations folder is needed
        #[arg(long, conflicts_with = "prune")]
        remote: bool,
        #[command(flatten)]
        selection: Selection,
        #[command(flatten)]
        behaviour: Behaviour,
    },
    /// Apply one patch, as `sync --degraded` would
    #[command(after_help = "Example:\n  miri patch apply version-1 01-add-full-name")]
    Apply {
        #[command(flatten)]
        named: Named,
        /// Only store its record
        #[arg(long)]
        no_exec: bool,
        /// Run up() whatever test() says
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        behaviour: Behaviour,
    },
    /// Run one patch's stored down(), and delete its record
    #[command(after_help = "Example:\n  miri patch remove version-1 01-add-full-name")]
    Remove {
        #[command(flatten)]
        named: Named,
        /// Only delete its record
        #[arg(long)]
        no_exec: bool,
        #[command(flatten)]
        preview: DryRun,
    },
}

#[derive(Args)]
pub struct Named {
    /// The patch's folder, or . for a driver-style script
    group: String,
    /// The patch's name, with or without its extension
    patch: String,
}

impl Named {
    fn among<'a>(&self, entries: &'a [Entry]) -> Result<&'a Entry> {
        select::named(entries, &self.group, &self.patch)
    }
}

impl Patch {
    pub(super) async fn run(self, app: &App) -> Result<Done> {
        let context = app.context()?;
        let rerun_drivers = context.settings.use_file_hash;
        let (report, idle) = match self {
            Self::Diff => {
                let sources = Sources::load(&context)?;
                let session = Session::open(&context, &sources, false).await?;
                let diffs = session.diff(&sources).await;
                return Ok(show_diffs(app, &session.close(diffs).await?));
            }
            Self::Sync { remote, selection, behaviour } => {
                let options = selection.options(behaviour.verify, behaviour.preview.dry_run);
                let (needs, scope) = (
                    Needs { removed_code: options.prune, remote },
                    if remote { Scope::Remote } else { Scope::Patches },
                );
                let planner = |entries: &[_]| sync::plan(entries, &options, scope, rerun_drivers);
                (
                    run::execute(&context, needs, options.dry_run, options.verify, planner).await?,
                    idle(&options),
                )
            }
            Self::Apply { named, no_exec, force, behaviour } => {
                let planner = |entries: &[_]| {
                    single::apply(entries, &[named.among(entries)?], Flags { no_exec, force, rerun_drivers })
                };
                let report = run::execute(
                    &context,
                    Needs::default(),
                    behaviour.preview.dry_run,
                    behaviour.verify,
                    planner,
                );
                (report.await?, "it is applied; --force runs up() again")
            }
            Self::Remove { named, no_exec, preview } => {
                let planner = |entries: &[_]| single::remove(entries, named.among(entries)?, no_exec);
                let needs = Needs { removed_code: true, remote: false };
                (run::execute(&context, needs, preview.dry_run, false, planner).await?, "it is not applied")
            }
        };
        Ok(app.ui.report(&report, idle))
    }
}

fn show_diffs(app: &App, patches: &[PatchDiff]) -> Done {
    for patch in patches {
        app.ui.say(format!(
            "\n{}  {}",
            style(format!("{}/{}", patch.group, patch.name)).bold(),
            table::status(patch.status)
        ));
        for line in patch.diffs.iter().flat_map(|export| export.diff.lines()) {
            app.ui.say(match line.chars().next() {
                Some('+') => style(line).green(),
                Some('-') => style(line).red(),
                _ => style(line),
            });
        }
    }
    if patches.is_empty() {
        app.ui.say("The local patches are the applied ones.");
    }
    json!({ "patches": patches }).into()
}
