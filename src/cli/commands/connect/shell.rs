use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use crate::{
    cli::{app::App, done::Done},
    commands::console::{self, ConsoleReport},
    error::{Error, ErrorKind, Result},
    worker::console::Input,
};

/// Open mongosh on the chosen environment, through the same tunnel and with __env
#[derive(Args)]
#[command(after_help = "Example:\n  miri -e staging shell")]
pub struct Shell {}

/// Run a file or some code in mongosh on the chosen environment; nothing is locked or recorded
#[derive(Args)]
#[command(after_help = "Example:\n  miri exec report.js\n  miri exec --eval 'db.users.countDocuments()'")]
pub struct Exec {
    /// A mongosh script
    #[arg(required_unless_present = "eval")]
    file: Option<PathBuf>,
    /// Code to run instead; its value is printed
    #[arg(long, value_name = "CODE", conflicts_with = "file", allow_hyphen_values = true)]
    eval: Option<String>,
}

impl Shell {
    pub async fn run(self, app: &App) -> Result<Done> {
        open(app, Input::Interactive).await
    }
}

impl Exec {
    pub async fn run(self, app: &App) -> Result<Done> {
        open(app, self.file.map_or_else(|| Input::Code(self.eval.unwrap_or_default()), Input::File)).await
    }
}

async fn open(app: &App, input: Input) -> Result<Done> {
    let (context, is_interactive) = (app.context()?, matches!(input, Input::Interactive));
    app.ui.lend_stdout();
    let on_start = || {
        if is_interactive {
            app.signals.leave_ctrl_c_to_the_child();
        }
    };
    let ConsoleReport { has_succeeded, output } =
        console::open(&context, input, app.ui.json, on_start).await?;
    let done = Done::from(json!({ "output": output }));
    // mongosh has printed its own error.
    Ok(if has_succeeded {
        done
    } else {
        done.failed_with(&Error::new(ErrorKind::Script, "mongosh ended with an error"))
    })
}
