use clap::Args;
use console::style;
use serde_json::json;

use crate::{
    cli::{app::App, done::Done, table, ui::Ui},
    commands::history::{HistoryCommand, HistoryEntry},
    error::Result,
};

/// Show every attempt, oldest first: when, who, how it went, and what the script printed
#[derive(Args)]
#[command(after_help = "Example:\n  miri history version-1 01-add-full-name")]
pub struct History {
    /// Only this group
    group: Option<String>,
    /// Only this patch, with or without its extension
    patch: Option<String>,
}

impl History {
    pub async fn run(self, app: &App) -> Result<Done> {
        let if_none = if self.group.is_some() {
            "The journal has nothing under that name."
        } else {
            "The journal is empty."
        };
        app.run(HistoryCommand { group: self.group, patch: self.patch }, |ui, history| {
            history.iter().for_each(|entry| show(ui, entry));
            if history.is_empty() {
                ui.say(if_none);
            }
            // As JSON values, a long journal takes several times its size.
            json!({ "history": if ui.json { history } else { vec![] } }).into()
        })
        .await
    }
}

pub fn show(ui: &Ui, entry: &HistoryEntry) {
    let outcome =
        if entry.outcome == "ok" { style(entry.outcome).green() } else { style(entry.outcome).red() };
    ui.say(format!(
        "{}  {:<7} {}/{}  {outcome}",
        entry.started_at,
        entry.direction.as_str().unwrap_or_default(),
        entry.group,
        entry.name
    ));
    let commit = entry.commit.as_ref().map(|commit| format!(", commit {commit:.10}")).unwrap_or_default();
    let who = format!("by {}@{}{commit}", entry.user, entry.host);
    let (counts, time) = (
        table::counts(entry.before, entry.after),
        entry.duration_ms.map(|time| table::duration(time as u64)),
    );
    ui.say(format!(
        "  {}",
        table::notes([
            entry.description.as_deref(),
            Some(&entry.reason),
            counts.as_deref(),
            time.as_deref(),
            Some(&who)
        ])
    ));
    entry.warnings.iter().for_each(|warning| ui.say(format!("  warning: {warning}")));
    for (mark, text) in [("!", &entry.error), ("|", &entry.output)] {
        text.iter().flat_map(|text| text.lines()).for_each(|line| ui.say(format!("  {mark} {line}")));
    }
}
