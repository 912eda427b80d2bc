use clap::Args;
use indicatif::DecimalBytes;
use serde_json::json;

use crate::{
    cli::{app::App, done::Done, global::DryRun, table, ui::Ui},
    commands::{
        images::{ForgetImagesCommand, ForgottenImages, ImageList, ListImagesCommand},
        undo::UndoReport,
    },
    error::Result,
    plan::undo::{UndoCommand, UndoOptions},
    text::count,
};

/// Take back what the newest run did to the data, and keep what the application wrote since
#[derive(Args)]
#[command(
    after_help = "Example:\n  miri undo --list\n  miri undo --steps 1 --dry-run\n  miri undo version-2/01-slugs"
)]
pub struct UndoArgs {
    /// Take back this one patch instead, as <group>/<patch>, and leave later steps on other fields
    #[arg(conflicts_with_all = ["steps", "list", "forget"])]
    patch: Option<String>,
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

impl UndoArgs {
    pub async fn run(self, app: &App) -> Result<Done> {
        let (force, dry_run) = (self.force, self.preview.dry_run);
        if self.list {
            return app.run(ListImagesCommand, show_list).await;
        }
        if self.forget {
            return app
                .run(ForgetImagesCommand { dry_run }, |ui, forgotten| show_forgotten(ui, &forgotten, dry_run))
                .await;
        }
        let steps = self.steps.map(|steps| steps as usize);
        let options = UndoOptions { steps, force, dry_run, lists_all_conflicts: app.ui.json };
        app.run(UndoCommand { options, patch: self.patch }, show).await
    }
}

fn show(ui: &Ui, undone: UndoReport) -> Done {
    let (dry_run, mut brief) = (undone.report.dry_run, None);
    ui.end_progress();
    if undone.unverified > 0 {
        ui.say(format!(
                "Unfinished: {} restored. The step was killed, so {} may be its doing or the application's; `miri undo --force` restores those too.",
                count(undone.restored, "document"),
                count(undone.unverified, "more change"),
            ));
    } else {
        let idle =
            if undone.left.is_empty() { "no run has left anything to undo" } else { "nothing was undone" };
        brief = ui.report(&undone.report, idle).brief;
    }
    if undone.conflict_count > 0 {
        ui.say(format!(
            "{} kept; the old values stay in the images until those expire.",
            count(undone.conflict_count, "conflict")
        ));
    }
    if !dry_run && undone.not_kept.len() + undone.left.len() > 0 {
        ui.say("Not all of it is back; the warnings say what stays.");
    }
    if undone.can_retry {
        ui.say("Once the cause is gone, `miri undo --force` tries what was refused again. With --steps it undoes earlier scripts instead.");
    }
    Done { brief, ..json!(undone).into() }.found_something(!undone.is_exact() && !dry_run)
}

fn show_forgotten(ui: &Ui, ForgottenImages { steps, bytes, .. }: &ForgottenImages, dry_run: bool) -> Done {
    let verb = if dry_run { "Would delete" } else { "Deleted" };
    ui.say(format!("{verb} the images of {} ({}).", count(*steps, "step"), DecimalBytes(*bytes)));
    json!({ "dryRun": dry_run, "forgotten": steps, "bytes": bytes }).into()
}

fn show_list(ui: &Ui, ImageList { steps, is_undo_on }: ImageList) -> Done {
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
    ui.say(match (rows.is_empty(), is_undo_on) {
        (false, _) => table::render(&["RUN", "STEP", "SIZE", "EXPIRES", "NOTE"], &rows),
        (true, true) => "Nothing can be undone.".into(),
        (true, false) => r#"Nothing can be undone; "undo": true in .mirirc keeps images from now on."#.into(),
    });
    json!({ "steps": steps }).into()
}
