use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use crate::{
    cli::{App, Done},
    error::{Error, ErrorKind, Result},
    run::{Session, Sources},
    shell::console::{self, Input},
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
    let arguments = input.into_arguments()?;
    app.ui.lend_stdout();
    let session = Session::open(&context, &Sources::none(&context), false).await?;
    if is_interactive {
        app.signals.leave_ctrl_c_to_the_child();
    }
    let ended = console::run(&context, &session.connection, &arguments, app.ui.json).await;
    let (succeeded, output) = session.close(ended).await?;
    let mut done = Done::from(json!({ "output": output }));
    if !succeeded {
        // mongosh has printed its own error.
        let error = Error::new(ErrorKind::Script, "mongosh ended with an error");
        (done.fields["error"], done.code) = (json!(error), error.kind().exit_code());
    }
    Ok(done)
}
