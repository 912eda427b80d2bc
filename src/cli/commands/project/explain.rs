use clap::Args;
use console::style;
use serde_json::json;

use crate::{
    cli::{app::App, done::Done},
    commands::explain::{self, Explanation},
    error::Result,
};

/// Say what a status, a finding or an exit code means, and what to do next
#[derive(Args)]
#[command(after_help = "Example:\n  miri explain Degraded\n  miri explain held\n  miri explain 5")]
pub struct Explain {
    /// The word that miri printed [default: list all]
    word: Vec<String>,
}

impl Explain {
    pub fn run(self, app: &App) -> Result<Done> {
        if self.word.is_empty() {
            let all = explain::all();
            for kin in all.chunk_by(|a, b| a.kind == b.kind) {
                let words: Vec<&str> = kin.iter().map(|known| known.word).collect();
                app.ui.say(format!(
                    "{} {}\n",
                    style(format!("Each {}:", kin[0].kind)).bold(),
                    words.join(", ")
                ));
            }
            app.ui.say("`miri explain <word>` says what one means.");
            return Ok(json!({ "words": all }).into());
        }
        let found = explain::explain(&self.word.join(" "))?;
        let Explanation { word, kind, meaning, next_step } = found;
        app.ui.say(format!(
            "{} ({kind})\n\n{meaning}\n\n{} {next_step}",
            style(word).bold(),
            style("Next step:").bold()
        ));
        Ok(json!(found).into())
    }
}
