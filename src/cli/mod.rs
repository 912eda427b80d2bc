//! The command line: the only place that prints, prompts or exits.

mod app;
mod arguments;
mod brief;
mod commands;
mod databases;
mod done;
mod embedded;
mod global;
mod help;
mod logins;
#[cfg(test)]
mod node_typings;
#[cfg(test)]
mod reference;
mod signals;
mod table;
mod ui;

use std::{ffi::OsString, io::Write, process::ExitCode, sync::Arc};

use clap::{CommandFactory, FromArgMatches};
use serde_json::json;

use self::{app::App, arguments::Arguments, logins::Logins, signals::Signals, ui::Ui};
use crate::{connect::askpass, error::Error};

/// Runs the `miri` command with this process's arguments.
pub fn run_cli() -> ExitCode {
    let words: Vec<OsString> = std::env::args_os().collect();
    if let Some(socket) = std::env::var_os(askpass::SOCKET_VARIABLE) {
        let answer = askpass::ask(
            socket.as_ref(),
            &words.get(1).map(|question| question.to_string_lossy()).unwrap_or_default(),
        );
        let is_answered =
            answer.is_ok_and(|answer| !answer.is_empty() && writeln!(std::io::stdout(), "{answer}").is_ok());
        return ExitCode::from(u8::from(!is_answered));
    }
    let from_stdin = embedded::arguments(&words);
    let (is_embedded, words) = (from_stdin.is_some(), from_stdin.unwrap_or(words));
    let mut miri = help::grouped(Arguments::command());
    if help::is_asked_briefly(&miri, &words) {
        miri = help::without_global_options(miri);
    }
    let parsed = miri.try_get_matches_from(&words).and_then(|matches| {
        refuse_misplaced_uri(&words)?;
        Arguments::from_arg_matches(&matches)
    });
    let Arguments { global, command } = match parsed {
        Ok(arguments) => arguments,
        Err(refusal) => return refuse_usage(&refusal, &words),
    };
    let mut ui = Ui::new(global.json, Logins::among(&words));
    ui.is_embedded = is_embedded;
    let ui = Arc::new(ui);
    // There are two worker threads, so that the lock is renewed while the main thread parses or waits on a
    // full pipe.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
    let outcome =
        runtime.map_err(|cause| Error::connection(format!("cannot start: {cause}"))).and_then(|runtime| {
            let outcome = runtime.block_on(async {
                let signals = Signals::listen(ui.clone());
                if is_embedded {
                    embedded::stop_at_end_of_input(signals.stop.clone());
                }
                command.run(&App { global, ui: ui.clone(), signals }).await
            });
            // The runtime is never shut down, because a prompt may still be waiting on stdin, and the
            // driver's tasks can panic when they are dropped in the wrong order.
            std::mem::forget(runtime);
            outcome
        });
    ExitCode::from(ui.conclude(outcome))
}

/// Refuses a URI that follows no URI flag. If it were taken for a folder or a name, an error would quote it
/// with its password.
fn refuse_misplaced_uri(words: &[OsString]) -> std::result::Result<(), clap::Error> {
    // `-d` may end a cluster of short flags.
    let takes_a_uri = |flag: &str| match flag.strip_prefix("--") {
        Some(long) => ["db", "scratch-db"].contains(&long),
        None => flag.starts_with('-') && flag.ends_with('d'),
    };
    let is_misplaced = |pair: &[OsString]| {
        let is_uri =
            ["mongodb://", "mongodb+srv://"].iter().any(|start| pair[1].to_string_lossy().starts_with(start));
        is_uri && !takes_a_uri(&pair[0].to_string_lossy())
    };
    match words.windows(2).any(is_misplaced) {
        true => Err(clap::Error::raw(clap::error::ErrorKind::InvalidValue, "a URI goes after --db\n")),
        false => Ok(()),
    }
}

fn refuse_usage(refusal: &clap::Error, words: &[OsString]) -> ExitCode {
    if !refusal.use_stderr() {
        let _ = refusal.print();
        return ExitCode::SUCCESS;
    }
    // clap quotes a misplaced word, which may be a URI.
    let text = Logins::among(words).mask(refusal.render().to_string());
    let _ = write!(std::io::stderr(), "{text}");
    if words.iter().any(|word| word == "--json") {
        let error = Error::input(
            text.lines().find_map(|line| line.strip_prefix("error: ")).unwrap_or("a command is missing"),
        )
        .with_hint("see `miri --help`");
        let _ = writeln!(std::io::stdout(), "{:#}", json!({ "error": error }));
    }
    ExitCode::from(2)
}
