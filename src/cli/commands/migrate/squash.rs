use std::io::{Write, stderr, stdin};

use clap::Args;
use serde_json::json;

use crate::{
    cli::{app::App, done::Done},
    commands::squash::prepare,
    config::Uri,
    context::Context,
    error::{Error, Result},
    text::count,
};

/// Replace the first scripts with one that leaves a fresh database the same
#[derive(Args)]
#[command(after_help = "Example:\n  miri squash --to version-3 --dry-run\n  miri squash --to version-3")]
pub struct SquashArgs {
    /// The last group or patch to replace
    #[arg(long, value_name = "GROUP[/PATCH]")]
    to: String,
    /// An empty database on another deployment, instead of a throwaway mongod
    #[arg(long, value_name = "URI")]
    scratch_db: Option<String>,
    /// Prove the new script and print it, and change no file
    #[arg(long)]
    dry_run: bool,
}

impl SquashArgs {
    pub async fn run(self, app: &App) -> Result<Done> {
        let scratch = self.scratch_db.as_deref().map(Uri::parse).transpose();
        let (scratch, context) = (scratch.map_err(|error| error.within("--scratch-db"))?, app.context()?);
        let squash = prepare(&context, &self.to, scratch.as_ref()).await?;
        app.ui.end_progress();
        if self.dry_run {
            app.ui.say(format!("\n{}", squash.script));
        }
        let contents =
            [(squash.collections, "collection"), (squash.indexes, "index"), (squash.documents, "document")];
        let contents = contents.map(|(number, noun)| count(number, noun)).join(", ");
        let mut lines = vec![format!("write     {}  ({contents})", squash.file.display())];
        lines.extend(squash.deletes.iter().map(|path| format!("delete    {}", path.display())));
        lines.push("A fresh database ends the same with the old files and with the new.".into());
        lines
            .push("Squashed patches are no longer repaired by --degraded, and cannot be rolled back.".into());
        app.ui.say(lines.join("\n"));

        let scripts = count(squash.deletes.len(), "script");
        if self.dry_run {
            app.ui.say("Dry run: no file changed.");
        } else {
            if !app.global.yes {
                ask(&context, &scripts, if app.ui.json { lines } else { vec![] }).await?;
            }
            squash.write()?;
            app.ui.say(format!(
                "Done: {scripts} squashed. Deploy this only where all of them are applied, or none."
            ));
        }
        for helper in &squash.unused_helpers {
            context.note(format!("only the squashed scripts import {}", helper.display()));
        }
        let mut fields = json!(squash);
        fields["dryRun"] = self.dry_run.into();
        Ok(fields.into())
    }
}

/// Asks whether to delete the scripts. `unseen` are the lines of the plan that were not printed, because of
/// `--json`.
async fn ask(context: &Context, scripts: &str, unseen: Vec<String>) -> Result<()> {
    if context.confirm.is_none() {
        return Err(Error::input(format!(
            "the squash deletes {scripts}, and there is no terminal to ask on"
        ))
        .with_details(unseen)
        .with_hint("review it with --dry-run, then pass --yes"));
    }
    let lines: String = unseen.into_iter().map(|line| line + "\n").collect();
    let _ = write!(stderr(), "{lines}Type `yes` to delete {scripts}: ");
    let answer = tokio::task::spawn_blocking(|| stdin().lines().next().and_then(std::io::Result::ok));
    match context.stop.or(async { Ok(answer.await.ok().flatten()) }).await? {
        Some(answer) if answer.trim() == "yes" => Ok(()),
        _ => Err(Error::input("the squash was declined, and no file was changed")),
    }
}
