use std::io::IsTerminal;

use clap::Subcommand;
use serde_json::json;

use crate::{
    cli::{app::App, commands::catalog::pull::show_files, done::Done, global::DryRun, table, ui::Ui},
    commands::models::{self, DraftOptions, ModelDifference, ModelsPullOptions, ModelsStatusOptions},
    engine::{Command, Invocation},
    error::Result,
    model::values::inline,
    text::count,
};

#[derive(Subcommand)]
pub enum Models {
    /// Show how the index files and the data differ from the models
    #[command(after_help = "Example:\n  miri models status\n  miri models status --offline --check")]
    Status {
        /// Exit 3 if anything differs
        #[arg(long)]
        check: bool,
        /// Compare the models with the files alone, and do not connect
        #[arg(long)]
        offline: bool,
    },
    /// Write the index files from the models, and keep your own entries
    #[command(after_help = "Example:\n  miri models pull --validators")]
    Pull {
        /// Write the validators in _schema/ too
        #[arg(long)]
        validators: bool,
        #[command(flatten)]
        preview: DryRun,
    },
    /// Write patches and their examples for what the data lacks
    #[command(
        after_help = "Example:\n  miri models draft\n  miri models draft --rename users.nick=nickname --remove users.legacy"
    )]
    Draft {
        /// Move a field that is in no model to its new name
        #[arg(long, value_name = "COLLECTION.OLD=NEW")]
        rename: Vec<String>,
        /// Unset a field that is in no model
        #[arg(long, value_name = "COLLECTION.FIELD")]
        remove: Vec<String>,
        /// The folder for the patches [default: the last group]
        #[arg(long)]
        group: Option<String>,
        #[command(flatten)]
        preview: DryRun,
    },
}

impl Models {
    pub async fn run(self, app: &App) -> Result<Done> {
        match self {
            Self::Status { check, offline } => {
                let (options, show) =
                    (ModelsStatusOptions { offline }, |ui: &Ui, all| show_status(ui, all, check));
                match offline {
                    true => Ok(show(&app.ui, options.run(&Invocation::new(&app.context_offline()?)).await?)),
                    false => app.run(options, show).await,
                }
            }
            Self::Pull { validators, preview: DryRun { dry_run } } => {
                let files =
                    models::pull(&app.context_offline()?, ModelsPullOptions { validators, dry_run }).await?;
                Ok(show_files(&app.ui, &files, dry_run, "the models declare no index"))
            }
            Self::Draft { rename, remove, group, preview: DryRun { dry_run } } => {
                draft(app, &DraftOptions { renames: rename, removals: remove, group, dry_run }).await
            }
        }
    }
}

async fn draft(app: &App, options: &DraftOptions) -> Result<Done> {
    let ui = &app.ui;
    let can_ask = std::io::stdin().is_terminal() && std::io::stderr().is_terminal() && !ui.json;
    let ask =
        |old: &str, new: &str| can_ask && ui.ask_yes_or_no(&format!("Has {old} been renamed to `{new}`?"));
    let report = models::draft(&app.context()?, options, &ask).await?;
    ui.end_progress();
    let verb = if options.dry_run { "create" } else { "created" };
    report.paths.iter().for_each(|path| ui.say(format!("{verb} {}", path.display())));
    if !report.undecided.is_empty() {
        ui.say("These need your decision:");
        show_table(ui, &report.undecided);
    }
    ui.say(match report.paths.is_empty() {
        true => "Nothing to draft.",
        false => "Next: read the drafts, then run `miri test` and `miri rehearse`.",
    });
    Ok(json!({ "dryRun": options.dry_run, "paths": report.paths, "undecided": report.undecided }).into())
}

fn show_status(ui: &Ui, differences: Vec<ModelDifference>, is_check: bool) -> Done {
    ui.end_progress();
    show_table(ui, &differences);
    let summary = if differences.is_empty() {
        "No difference from the models".into()
    } else {
        count(differences.len(), "difference")
    };
    ui.say(format!("{summary}."));
    Done { brief: Some(summary.into()), ..json!({ "differences": differences }).into() }
        .found_something(is_check && !differences.is_empty())
}

fn show_table(ui: &Ui, differences: &[ModelDifference]) {
    let row = |difference: &ModelDifference| {
        let model = difference.model.as_ref().map(|model| format!(" ({model})")).unwrap_or_default();
        vec![
            format!("{}{model}", difference.collection),
            format!("{} {}", difference.path, difference.message),
            table::optional(difference.count),
            difference
                .examples
                .iter()
                .map(|id| id["$oid"].as_str().map_or_else(|| inline(id), String::from))
                .collect::<Vec<_>>()
                .join(", "),
            difference.command.clone().unwrap_or_default(),
        ]
    };
    if !differences.is_empty() {
        ui.say(table::render(
            &["COLLECTION", "DIFFERENCE", "DOCUMENTS", "_ID", "NEXT"],
            &Vec::from_iter(differences.iter().map(row)),
        ));
    }
}
