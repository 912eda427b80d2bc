//! The command line: the only place that prints, prompts or exits.

mod arguments;
mod commands;
mod fleet;
mod help;
mod logins;
#[cfg(test)]
mod reference;
mod signals;
mod table;
mod ui;

use std::{
    ffi::OsString,
    io::{IsTerminal, Write},
    process::ExitCode,
    sync::Arc,
};

use clap::{ArgMatches, CommandFactory, FromArgMatches};
use serde_json::{Value, json};

use self::{
    arguments::{Arguments, Global},
    logins::Logins,
    signals::Signals,
    ui::Ui,
};
use crate::{
    config::{Settings, SettingsBuilder, databases},
    connect::askpass,
    context::{Context, Prompting},
    error::{Error, Result},
};

/// What a command has at hand.
#[derive(Clone)]
struct App {
    global: Global,
    ui: Arc<Ui>,
    signals: Signals,
    /// Where the settings are loaded already.
    context: Option<Context>,
}

/// A command that came to its end: its `--json` fields and its exit code.
struct Done {
    fields: Value,
    code: u8,
}

const FOUND_SOMETHING: u8 = 3;

impl From<Value> for Done {
    fn from(fields: Value) -> Self {
        Self { fields, code: 0 }
    }
}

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
    let parsed = help::grouped(Arguments::command()).try_get_matches_from(&words).and_then(|matches| {
        refuse_misplaced_uri(&words)?;
        Ok((Arguments::from_arg_matches(&matches)?, matches))
    });
    let (Arguments { global, command }, matches) = match parsed {
        Ok(arguments) => arguments,
        Err(refusal) => return refuse_usage(&refusal, &words),
    };
    let ui = Arc::new(Ui::new(global.json, Logins::among(&words)));
    // Two threads, so that the lock is renewed while the main one parses or waits on a full pipe.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
    let outcome =
        runtime.map_err(|cause| Error::connection(format!("cannot start: {cause}"))).and_then(|runtime| {
            let outcome = runtime.block_on(async {
                let signals = Signals::listen(ui.clone());
                App { global, ui: ui.clone(), signals, context: None }.run(command, &matches).await
            });
            // Never shut down: a prompt may still be waiting on stdin, and the driver's tasks can panic when
            // they are dropped in the wrong order.
            std::mem::forget(runtime);
            outcome
        });
    ExitCode::from(ui.conclude(outcome))
}

/// As a folder or a name, it would be quoted in an error, with its password.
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

impl App {
    async fn run(mut self, command: commands::Command, matches: &ArgMatches) -> Result<Done> {
        if fleet::takes_many(matches) {
            let settings = command.adjust(self.builder()).load()?;
            if !settings.databases.is_empty() {
                return fleet::run(&self, matches, self.context_for(settings)).await;
            }
            self.context = Some(self.context_for(self.narrowed(settings)?));
        }
        command.run(&self).await
    }

    fn narrowed(&self, settings: Settings) -> Result<Settings> {
        self.global
            .database
            .as_ref()
            .map_or(Ok(settings.clone()), |name| databases::narrowed(&settings, name))
    }

    fn builder(&self) -> SettingsBuilder {
        self.global.builder()
    }

    fn context(&self) -> Result<Context> {
        match &self.context {
            Some(context) => Ok(context.clone()),
            None => Ok(self.context_for(self.narrowed(self.builder().load()?)?)),
        }
    }

    /// For commands that reach no database, and so do not need its variables to be set.
    fn context_offline(&self) -> Result<Context> {
        self.builder().offline().load().map(|settings| self.context_for(settings))
    }

    fn context_for(&self, settings: Settings) -> Context {
        let (ui, asker) = (self.ui.clone(), self.ui.clone());
        let has_terminal = std::io::stdin().is_terminal() && std::io::stderr().is_terminal();
        let mut context = Context {
            listener: Arc::new(move |event| ui.show(event)),
            stop: self.signals.stop.clone(),
            agreements: self.global.agree.clone(),
            ..Context::new(settings)
        };
        if self.global.yes {
            context.confirm = Some(Arc::new(|_| true));
        } else if has_terminal && self.global.agree.is_empty() {
            let is_protected = context.settings.protected;
            context.confirm = Some(Arc::new(move |steps| asker.confirm(steps, is_protected)));
        }
        context.prompting = match std::env::current_exe() {
            // ssh asks on /dev/tty, so `2>&1 | tee log` does not hide its question.
            _ if std::io::stdin().is_terminal() => Prompting::Terminal,
            Ok(program) => Prompting::Relay { program, read: Arc::new(read_piped_line) },
            Err(_) => Prompting::Never,
        };
        context.settings.warnings.iter().for_each(|warning| context.warn(warning));
        context
    }
}

fn read_piped_line() -> Option<String> {
    let mut line = String::new();
    std::io::stdin().read_line(&mut line).ok()?;
    Some(line.trim_end_matches(['\r', '\n']).to_owned()).filter(|line| !line.is_empty())
}
