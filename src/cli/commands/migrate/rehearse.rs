mod markdown;
mod text;
mod words;

use std::{
    sync::{Arc, mpsc},
    time::Duration,
};

use clap::{Args, ValueEnum};
use serde_json::json;

use super::sync::Selection;
use crate::{
    cli::{app::App, done::Done},
    commands::rehearse::{Gate, RehearseOptions, rehearse},
    config::Uri,
    error::{Error, Result},
    event::Event,
};

/// Run the pending plan on a sampled copy, and report what each patch does and whether it can be undone
#[derive(Args)]
#[command(
    after_help = "Example:\n  miri -e production rehearse --sample 5000\n  miri -e production rehearse --format markdown --deny unknown"
)]
pub struct Rehearse {
    /// Random documents to copy from each collection; 0 copies all
    #[arg(long, value_name = "N", default_value_t = 1000)]
    sample: u32,
    /// The most time to spend searching the target for rare documents, look-ups and duplicates
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    scan_time: u32,
    /// An empty database on another deployment, instead of a throwaway mongod
    #[arg(long, value_name = "URI")]
    scratch_db: Option<String>,
    /// Make these codes findings, which exit 3
    #[arg(long, value_name = "CODE", value_delimiter = ',')]
    deny: Vec<String>,
    /// Make these codes notes, which do not affect the exit code
    #[arg(long, value_name = "CODE", value_delimiter = ',')]
    allow: Vec<String>,
    /// `markdown` is a report for a pull request
    #[arg(long, value_enum, default_value_t = Format::Text, ignore_case = true)]
    format: Format,
    /// Keep the values of documents out of the output
    #[arg(long)]
    no_examples: bool,
    #[command(flatten)]
    selection: Selection,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Text,
    #[value(alias = "md")]
    Markdown,
}

impl Rehearse {
    pub async fn run(self, app: &App) -> Result<Done> {
        let scratch = self
            .scratch_db
            .map(|uri| Uri::parse(&uri).map_err(|error| error.within("--scratch-db")))
            .transpose()?;
        let options = RehearseOptions {
            sample: self.sample.into(),
            scan_time: Duration::from_secs(self.scan_time.into()),
            scratch,
            examples: !self.no_examples,
            gate: Gate::new(&self.deny, &self.allow)?,
            sync: self.selection.options(false, false),
        };
        if self.format != Format::Text {
            if app.ui.json {
                return Err(Error::input("--json and --format markdown both want stdout")
                    .with_hint("pass one of them"));
            }
            // The line with the target's address goes to stderr, because it does not belong in a pull
            // request.
            app.ui.lend_stdout();
        }
        let (mut context, (sender, warnings)) = (app.context()?, mpsc::channel());
        let listener = context.listener.clone();
        context.listener = Arc::new(move |event: &Event| {
            if let Event::Warning(warning) = event {
                let _ = sender.send(warning.clone());
            }
            listener(event);
        });
        let rehearsal = rehearse(&context, &options).await?;
        app.ui.end_progress();
        app.ui.say(match self.format {
            Format::Text => text::render(&rehearsal),
            Format::Markdown => markdown::render(&rehearsal, warnings.try_iter().collect()),
        });
        let mut fields = json!(rehearsal);
        fields["findings"] = rehearsal.findings().into();
        Ok(Done::from(fields).found_something(rehearsal.findings() > 0))
    }
}
