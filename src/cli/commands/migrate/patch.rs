use clap::{Args, Subcommand};
use console::style;
use serde_json::json;

use super::sync::{Behaviour, Selection, idle};
use crate::{
    cli::{app::App, done::Done, global::DryRun, table, ui::Ui},
    commands::{
        diff::{PatchDiff, diff},
        scripts::{ScriptsAction, ScriptsCommand, TypedName},
        sync::SyncCommand,
    },
    error::Result,
    plan::{single::Flags, sync::SyncScope},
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

impl From<Named> for TypedName {
    fn from(Named { group, patch }: Named) -> Self {
        Self { group, name: patch }
    }
}

impl Patch {
    pub async fn run(self, app: &App) -> Result<Done> {
        let command = |action, preview: DryRun| ScriptsCommand::new(action, preview.dry_run);
        let (command, idle) = match self {
            Self::Diff => return Ok(show_diffs(&app.ui, &diff(&app.context()?).await?)),
            Self::Sync { remote, selection, behaviour } => {
                let options = selection.options(behaviour.verify, behaviour.preview.dry_run);
                let (idle, scope) =
                    (idle(&options), if remote { SyncScope::Remote } else { SyncScope::Patches });
                return app
                    .run(SyncCommand::new(options, scope), |ui, report| ui.report(&report, idle))
                    .await;
            }
            Self::Apply { named, no_exec, force, behaviour } => {
                let apply =
                    command(ScriptsAction::Apply(named.into(), Flags { no_exec, force }), behaviour.preview);
                (
                    ScriptsCommand { verify: behaviour.verify, ..apply },
                    "it is applied; --force runs up() again",
                )
            }
            Self::Accept { group, patch, preview } => {
                (command(ScriptsAction::Accept { group, patch }, preview), "no such patch is Changed")
            }
            Self::Remove { named, no_exec, preview } => (
                command(ScriptsAction::Remove { script: named.into(), no_exec }, preview),
                "it is not applied",
            ),
            Self::Forget { names, preview } => {
                (command(ScriptsAction::Forget(names), preview), "no script is Removed")
            }
        };
        app.run(command, |ui, report| ui.report(&report, idle)).await
    }
}

fn show_diffs(ui: &Ui, patches: &[PatchDiff]) -> Done {
    for patch in patches {
        ui.say(format!(
            "\n{}  {}",
            style(format!("{}/{}", patch.group, patch.name)).bold(),
            table::status(patch.status)
        ));
        for line in patch.diffs.iter().flat_map(|export| export.diff.lines()) {
            ui.say(match line.chars().next() {
                Some('+') => style(line).green(),
                Some('-') => style(line).red(),
                _ => style(line),
            });
        }
    }
    if patches.is_empty() {
        ui.say("The local patches are the applied ones.");
    }
    json!({ "patches": patches }).into()
}
