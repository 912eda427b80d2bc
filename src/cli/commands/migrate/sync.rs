use clap::Args;

use crate::{
    cli::{app::App, commands::catalog::indexes::UndeclaredFlags, done::Done, global::DryRun},
    commands::sync::SyncCommand,
    error::Result,
    plan::sync::{SyncOptions, SyncScope},
};

/// Apply all that is pending: init scripts, indexes, patches, then validators and views
#[derive(Args)]
#[command(
    after_help = "Example:\n  miri sync --degraded\n  miri sync --to version-2 --dry-run\n  miri sync --before-deploy"
)]
pub struct SyncArgs {
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    behaviour: Behaviour,
    #[command(flatten)]
    undeclared: UndeclaredFlags,
    /// Run background patches to their end, and leave nothing queued
    #[arg(long)]
    finish: bool,
    /// Do not wait for the builds of search indexes
    #[arg(long)]
    no_wait_search: bool,
}

/// Which patches a sync takes on.
#[derive(Args)]
pub struct Selection {
    /// Also run up() of applied patches whose test() is above 0
    #[arg(long)]
    degraded: bool,
    /// Run up() of every patch, whatever test() says
    #[arg(long)]
    all: bool,
    /// Revert the patches whose files are gone, newest first
    #[arg(long)]
    prune: bool,
    /// Stop after this group or patch
    #[arg(long, value_name = "GROUP[/PATCH]")]
    to: Option<String>,
    /// Stop after this many pending patches
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    steps: Option<u32>,
    /// Run an Interrupted step again, or a Failed one that may repeat its changes
    #[arg(long)]
    retry: bool,
    /// Run a squash on a new database, although the application has written to it
    #[arg(long)]
    run_squash: bool,
    /// Leave afterDeploy patches, index drops and stricter validators for the sync after the deploy
    #[arg(long)]
    before_deploy: bool,
}

#[derive(Args)]
pub struct Behaviour {
    /// Fail if test() is still above 0 after up()
    #[arg(long)]
    pub verify: bool,
    #[command(flatten)]
    pub preview: DryRun,
}

impl Selection {
    pub fn options(self, verify: bool, dry_run: bool) -> SyncOptions {
        let Self { degraded, all, prune, to, steps, retry, run_squash, before_deploy } = self;
        SyncOptions {
            degraded,
            all,
            prune,
            verify,
            retry,
            run_squash,
            before_deploy,
            to,
            steps: steps.map(|steps| steps as usize),
            dry_run,
            ..SyncOptions::default()
        }
    }
}

impl SyncArgs {
    pub async fn run(self, app: &App) -> Result<Done> {
        let options = self.selection.options(self.behaviour.verify, self.behaviour.preview.dry_run);
        let options = SyncOptions { finish: self.finish, no_wait_search: self.no_wait_search, ..options };
        let (idle, command) = (idle(&options), SyncCommand::new(options, SyncScope::Everything));
        app.run_with(self.undeclared.apply(app.builder()), command, |ui, report| ui.report(&report, idle))
            .await
    }
}

pub fn idle(options: &SyncOptions) -> &'static str {
    match (options.degraded, &options.to) {
        (_, Some(_)) => "nothing is pending up to there",
        _ if options.before_deploy => "nothing is due before the deploy",
        (true, _) => "nothing is pending, and no repair is to run",
        (false, _) => "nothing is pending",
    }
}
