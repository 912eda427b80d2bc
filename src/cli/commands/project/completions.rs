use std::path::PathBuf;

use clap::{Args, CommandFactory};
use serde_json::json;

use crate::{
    cli::{app::App, arguments::Arguments, done::Done},
    error::{Error, Result},
};

/// Print a completion script for a shell, or write the man pages
#[derive(Args)]
#[command(after_help = "Example:\n  miri completions bash > ~/.local/share/bash-completion/completions/miri")]
pub struct Completions {
    /// The shell
    #[arg(required_unless_present = "man_pages")]
    shell: Option<clap_complete::Shell>,
    /// Write a man page for each command into this folder
    #[arg(long, value_name = "FOLDER", conflicts_with = "shell")]
    man_pages: Option<PathBuf>,
}

impl Completions {
    pub fn run(self, app: &App) -> Result<Done> {
        let Some(shell) = self.shell else {
            let folder = self.man_pages.unwrap_or_default();
            std::fs::create_dir_all(&folder)
                .and_then(|()| clap_mangen::generate_to(Arguments::command(), &folder))
                .map_err(|cause| Error::file("write to", &folder, &cause))?;
            app.ui.say(format!("wrote the man pages to {}", folder.display()));
            return Ok(json!({ "folder": folder }).into());
        };
        let mut script = vec![];
        clap_complete::generate(shell, &mut Arguments::command(), "miri", &mut script);
        let script = String::from_utf8_lossy(&script);
        app.ui.say(script.trim_end());
        Ok(json!({ "script": script }).into())
    }
}
