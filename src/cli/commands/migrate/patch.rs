use clap::{Args, Subcommand};
use console::style;
use serde_json::json;

use super::sync::{Behaviour, Selection, idle};
use crate::{
    cli::{App, Done, arguments::DryRun, table},
    command::{
        diff::{PatchDiff, diff},
        sync::{on_scripts, sync},
    },
    error::Result,
    plan::{
        Entry, Situation, select,
        single::{self, Flags},
        sync::Scope,
    },
    run::{Session, Sources},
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
        /// Run up() whatever test() says, and although the patch is Superseded
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        behaviour: Behaviour,
    },
    /// Store the new code of Changed patches, and run nothing
    #[command(after_help = "Example:\n  miri patch accept\n  miri patch accept version-1 01-add-full-name")]
    Accept {
        /// Only this group
        group: Option<String>,
        /// Only this patch, with or without its extension
        patch: Option<String>,
        #[command(flatten)]
        preview: DryRun,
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
    /// Delete the records of Removed scripts, and run nothing
    #[command(after_help = "Example:\n  miri patch forget\n  miri patch forget version-1 version-2/01-name")]
    Forget {
        /// Only these; they are needed where the database is ahead of the checkout
        #[arg(value_name = "GROUP[/PATCH]")]
        names: Vec<String>,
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
    fn among<'a>(&self, now: &'a Situation) -> Result<&'a Entry> {
        select::named(&now.entries, &self.group, &self.patch)
    }
}

impl Patch {
    pub async fn run(self, app: &App) -> Result<Done> {
        let context = app.context()?;
        let (report, idle) = match self {
            Self::Diff => {
                let sources = Sources::load(&context)?;
                let session = Session::open(&context, &sources, false).await?;
                let diffs = diff(&session, &sources).await;
                return Ok(show_diffs(app, &session.close(diffs).await?));
            }
            Self::Sync { remote, selection, behaviour } => {
                let options = selection.options(behaviour.verify, behaviour.preview.dry_run);
                let scope = if remote { Scope::Remote } else { Scope::Patches };
                (sync(&context, &options, scope, None).await?, idle(&options))
            }
            Self::Apply { named, no_exec, force, behaviour } => {
                let planner = |now: &_| single::apply(now, &[named.among(now)?], Flags { no_exec, force });
                let report = on_scripts(&context, behaviour.preview.dry_run, behaviour.verify, planner);
                (report.await?, "it is applied; --force runs up() again")
            }
            Self::Accept { group, patch, preview } => {
                let planner = |now: &Situation| {
                    let chosen = match (&group, &patch) {
                        (Some(group), Some(patch)) => vec![select::named(&now.entries, group, patch)?],
                        (Some(group), None) => select::members(&now.entries, group)?,
                        _ => now.entries.iter().filter(|entry| entry.id.kind().is_versioned()).collect(),
                    };
                    single::accept(now, &chosen)
                };
                (on_scripts(&context, preview.dry_run, false, planner).await?, "no such patch is Changed")
            }
            Self::Remove { named, no_exec, preview } => {
                let planner = |now: &_| single::remove(now, named.among(now)?, no_exec);
                (on_scripts(&context, preview.dry_run, false, planner).await?, "it is not applied")
            }
            Self::Forget { names, preview } => {
                let planner = |now: &_| single::forget(now, &names);
                (on_scripts(&context, preview.dry_run, false, planner).await?, "no script is Removed")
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
