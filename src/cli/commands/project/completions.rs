use clap::{Args, CommandFactory};
use serde_json::json;

use crate::{
    cli::{App, Done, arguments::Arguments},
    error::Result,
};

/// Print a completion script for a shell
#[derive(Args)]
#[command(after_help = "Example:\n  miri completions bash > ~/.local/share/bash-completion/completions/miri")]
pub struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn run(self, app: &App) -> Result<Done> {
        let mut script = vec![];
        clap_complete::generate(self.shell, &mut Arguments::command(), "miri", &mut script);
        let script = String::from_utf8_lossy(&script);
        app.ui.say(script.trim_end());
        Ok(json!({ "script": script }).into())
    }
}
