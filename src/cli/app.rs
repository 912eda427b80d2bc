//! Turns the global flags into a context, and runs a typed command with it.

use std::{io::IsTerminal, sync::Arc};

use super::{databases::run_on_all, done::Done, global::Global, signals::Signals, ui::Ui};
use crate::{
    config::{Settings, SettingsBuilder, databases},
    context::{Context, Prompting},
    engine::{Command, Invocation},
    error::Result,
};

/// The global flags, the output and the signal handling that every command gets.
pub struct App {
    pub global: Global,
    pub ui: Arc<Ui>,
    pub signals: Signals,
}

impl App {
    /// Runs `command` on the database, or on each database of the `databases` setting, and has `show` print
    /// each report.
    pub async fn run<C: Command>(
        &self,
        command: C,
        show: impl Fn(&Ui, C::Report) -> Done + Sync,
    ) -> Result<Done> {
        self.run_with(self.builder(), command, show).await
    }

    /// Like `run`, for a command whose own flags override settings through `builder`.
    pub async fn run_with<C: Command>(
        &self,
        builder: SettingsBuilder,
        command: C,
        show: impl Fn(&Ui, C::Report) -> Done + Sync,
    ) -> Result<Done> {
        let settings = builder.load()?;
        if settings.databases.is_empty() {
            let invocation = Invocation::new(&self.context_for(self.narrowed(settings)?));
            return Ok(show(&self.ui, command.run(&invocation).await?));
        }
        let context = self.context_for(settings);
        let can_ask = context.confirm.is_some() && !self.global.yes;
        run_on_all(&self.ui, &context, &self.global.databases_options(), can_ask, &command, &show).await
    }

    pub fn narrowed(&self, settings: Settings) -> Result<Settings> {
        self.global
            .database
            .as_ref()
            .map_or(Ok(settings.clone()), |name| databases::narrowed(&settings, name))
    }

    pub fn builder(&self) -> SettingsBuilder {
        self.global.builder()
    }

    pub fn context(&self) -> Result<Context> {
        Ok(self.context_for(self.narrowed(self.builder().load()?)?))
    }

    /// The context for a command that reaches no database, and so does not need the connection's variables to
    /// be set.
    pub fn context_offline(&self) -> Result<Context> {
        self.builder().offline().load().map(|settings| self.context_for(settings))
    }

    pub fn context_for(&self, settings: Settings) -> Context {
        let (ui, asker) = (self.ui.clone(), self.ui.clone());
        let has_terminal = std::io::stdin().is_terminal() && std::io::stderr().is_terminal();
        let mut context = Context {
            listener: Arc::new(move |event| ui.show(event)),
            stop: self.signals.stop.clone(),
            agreements: self.global.agree.clone(),
            ..Context::new(settings)
        };
        // As in the Rust library, a call is consent enough outside a protected environment.
        if self.global.yes || (self.ui.is_embedded && !context.settings.protected) {
            context.confirm = Some(Arc::new(|_| true));
        } else if has_terminal && self.global.agree.is_empty() {
            let is_protected = context.settings.protected;
            context.confirm = Some(Arc::new(move |steps| asker.confirm(steps, is_protected)));
        }
        context.prompting = match std::env::current_exe() {
            _ if self.ui.is_embedded => Prompting::Never,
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
