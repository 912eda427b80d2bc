use clap::Args;
use indicatif::DecimalBytes;
use serde_json::json;

use crate::{
    cli::{App, Done, FOUND_SOMETHING, arguments::DryRun, table},
    command::undo::{self, Options},
    context::Context,
    error::Result,
    run::{Session, Sources},
    text::count,
};

/// Take back what the newest run did to the data, and keep what the application wrote since
#[derive(Args)]
#[command(after_help = "Example:\n  miri undo --list\n  miri undo --steps 1 --dry-run")]
pub struct Undo {
    /// Take back only this many of its scripts, newest first
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    steps: Option<u32>,
    /// Also restore what cannot be verified; after an undo that left something out, try that again
    #[arg(long)]
    force: bool,
    /// Show what can be undone, its size and its expiry
    #[arg(long, conflicts_with_all = ["steps", "force", "forget"])]
    list: bool,
    /// Delete all images now
    #[arg(long, conflicts_with_all = ["steps", "force"])]
    forget: bool,
    #[command(flatten)]
    preview: DryRun,
}

impl Undo {
    pub async fn run(self, app: &App) -> Result<Done> {
        let (context, dry_run) = (app.context()?, self.preview.dry_run);
        if self.list {
            return list(app, &context).await;
        }
        if self.forget {
            let (steps, bytes) = undo::forget(&context, dry_run).await?;
            let verb = if dry_run { "Would delete" } else { "Deleted" };
            app.ui.say(format!("{verb} the images of {} ({}).", count(steps, "step"), DecimalBytes(bytes)));
            return Ok(json!({ "dryRun": dry_run, "forgotten": steps, "bytes": bytes }).into());
        }
        let steps = self.steps.map(|steps| steps as usize);
        let undone =
            undo::undo(&context, Options { steps, force: self.force, dry_run, lists_all: app.ui.json })
                .await?;
        app.ui.end_progress();
        if undone.unverified > 0 {
            app.ui.say(format!(
                "Unfinished: {} restored. The step was killed, so {} may be its doing or the application's; `miri undo --force` restores those too.",
                count(undone.restored, "document"),
                count(undone.unverified, "more change"),
            ));
        } else {
            let idle = if undone.left.is_empty() {
                "no run has left anything to undo"
            } else {
                "nothing was undone"
            };
            app.ui.report(&undone.report, idle);
        }
        if undone.conflict_count > 0 {
            app.ui.say(format!(
                "{} kept; the old values stay in the images until those expire.",
                count(undone.conflict_count, "conflict")
            ));
        }
        if !dry_run && undone.not_kept.len() + undone.left.len() > 0 {
            app.ui.say("Not all of it is back; the warnings say what stays.");
        }
        if undone.can_retry {
            app.ui.say("Once the cause is gone, `miri undo --force` tries what was refused again; with --steps it goes further back instead.");
        }
        let code = if undone.is_exact() || dry_run { 0 } else { FOUND_SOMETHING };
        Ok(Done { fields: json!(undone), code })
    }
}

async fn list(app: &App, context: &Context) -> Result<Done> {
    let session = Session::open(context, &Sources::none(context), false).await?;
    let steps = context.stop.or(undo::list(&session)).await;
    let steps = session.close(steps).await?;
    let (mut runs, mut rows) = (vec![], vec![]);
    for listed in &steps {
        runs.extend((runs.last() != Some(&&listed.run)).then_some(&listed.run));
        let not_kept =
            (!listed.not_kept.is_empty()).then(|| format!("not kept: {}", listed.not_kept.join(", ")));
        let notes = [
            Some(listed.step.reason.as_str()),
            listed.step.effect.as_deref(),
            not_kept.as_deref(),
            listed.blocked.as_deref(),
        ];
        let size = DecimalBytes(listed.bytes).to_string();
        rows.push(vec![
            runs.len().to_string(),
            listed.step.to_string(),
            size,
            listed.expires_at.clone(),
            table::notes(notes),
        ]);
    }
    app.ui.say(match (rows.is_empty(), context.settings.undo.is_on) {
        (false, _) => table::render(&["RUN", "STEP", "SIZE", "EXPIRES", "NOTE"], &rows),
        (true, true) => "Nothing can be undone.".into(),
        (true, false) => r#"Nothing can be undone; "undo": true in .mirirc keeps images from now on."#.into(),
    });
    Ok(json!({ "steps": steps }).into())
}
