//! `miri shell` and `miri exec`: mongosh on the chosen environment, with nothing locked or recorded.

use crate::{
    context::Context,
    engine::{Invocation, Session, Sources},
    error::Result,
    worker::console::{self, Input},
};

/// How mongosh ended in `miri shell` or `miri exec`.
pub struct ConsoleReport {
    pub has_succeeded: bool,
    /// What mongosh printed, if that was captured.
    pub output: String,
}

/// `on_start` is called once miri is connected and mongosh is about to get the terminal.
pub async fn open(
    context: &Context,
    input: Input,
    captures_output: bool,
    on_start: impl FnOnce(),
) -> Result<ConsoleReport> {
    let arguments = input.into_arguments()?;
    let session = Session::open(&Invocation::new(context), &Sources::none(context)).await?;
    on_start();
    let ended = console::run(context, &session.connection, &arguments, captures_output).await;
    let (has_succeeded, output) = session.close(ended).await?;
    Ok(ConsoleReport { has_succeeded, output })
}
