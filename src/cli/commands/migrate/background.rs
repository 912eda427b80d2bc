use std::time::Duration;

use clap::Subcommand;
use serde_json::json;

use crate::{
    cli::{app::App, done::Done, global::DryRun, ui::Ui},
    commands::background::{BackgroundOptions, PaceChange, PaceCommand, RunQueueCommand},
    config,
    error::Result,
    model::stored::BackgroundPace,
};

#[derive(Subcommand)]
pub enum Background {
    /// Run the queued patches in order, beside any deploys, until the queue is empty
    #[command(after_help = "Example:\n  miri background run\n  miri background run --for 2h")]
    Run {
        /// Stop cleanly after this time, such as 90s, 30m or 2h
        #[arg(long = "for", value_name = "TIME", value_parser = config::parse_period)]
        time_limit: Option<Duration>,
        #[command(flatten)]
        preview: DryRun,
    },
    /// Make the background patches wait, wherever they run
    #[command(after_help = "Example:\n  miri -e production background pause")]
    Pause {
        #[command(flatten)]
        preview: DryRun,
    },
    /// Let the background patches go on, or change their rate
    #[command(after_help = "Example:\n  miri background resume --max-rate 2000")]
    Resume {
        /// Write at most this many documents a second; 0 gives each patch its own limit again
        #[arg(long, value_name = "N")]
        max_rate: Option<u64>,
        #[command(flatten)]
        preview: DryRun,
    },
}

impl Background {
    pub async fn run(self, app: &App) -> Result<Done> {
        let (change, DryRun { dry_run }) = match self {
            Self::Run { time_limit, preview } => {
                let command =
                    RunQueueCommand::new(BackgroundOptions { time_limit, dry_run: preview.dry_run });
                return app.run(command, |ui, report| ui.report(&report, "no patch is queued")).await;
            }
            Self::Pause { preview } => (PaceChange::Pause, preview),
            Self::Resume { max_rate, preview } => {
                (max_rate.map_or(PaceChange::Resume, PaceChange::ResumeAt), preview)
            }
        };
        app.run(PaceCommand { change, dry_run }, |ui, pace| show(ui, pace, dry_run)).await
    }
}

fn show(ui: &Ui, pace: BackgroundPace, dry_run: bool) -> Done {
    let state = match pace {
        BackgroundPace { is_paused: true, .. } => "wait until `miri background resume`".into(),
        BackgroundPace { max_rate: Some(rate), .. } => format!("run at up to {rate} documents a second"),
        _ => "run at their own pace".to_owned(),
    };
    let line = format!("Background patches {} {state}", if dry_run { "would" } else { "now" });
    ui.say(format!("{line}."));
    Done {
        brief: Some(line.into()),
        ..json!({ "dryRun": dry_run, "isPaused": pace.is_paused, "maxRate": pace.max_rate }).into()
    }
}
