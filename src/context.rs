//! What every part of one call shares: the settings, the listener and the stop switch.

use std::{
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use tokio_util::sync::CancellationToken;

use crate::{
    config::Settings,
    error::{Error, Result},
    event::{Event, Progress, Step},
    model::agreement::Agreement,
};

/// A callback that gets each event of a call.
pub type Listener = Arc<dyn Fn(&Event) + Send + Sync>;
/// A callback that gets the steps of a plan, and returns whether they may run.
pub type Confirm = Arc<dyn Fn(&[Step]) -> bool + Send + Sync>;
/// A callback that reads the answer to ssh's question for a passphrase.
pub type ReadPassphrase = Arc<dyn Fn() -> Option<String> + Send + Sync>;

/// How ssh may ask for a passphrase.
#[derive(Clone, Default)]
pub enum Prompting {
    #[default]
    Never,
    /// ssh asks on the terminal itself.
    Terminal,
    /// ssh runs `program`, which passes the question back to this process.
    Relay { program: PathBuf, read: ReadPassphrase },
}

/// The settings, the callbacks and the stop switch of one call.
#[derive(Clone)]
pub struct Context {
    pub settings: Arc<Settings>,
    pub listener: Listener,
    /// The callback that is asked before destructive steps in a protected environment, and before an undo. It
    /// is `None` when nobody can answer.
    pub confirm: Option<Confirm>,
    /// The values of `--agree`, which allow destructive steps without a question.
    pub agreements: Vec<Agreement>,
    /// Messages may name documents by their `_id`s.
    pub shows_ids: bool,
    pub prompting: Prompting,
    pub stop: Stop,
}

impl Context {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings: Arc::new(settings),
            listener: Arc::new(|_| {}),
            confirm: None,
            agreements: vec![],
            shows_ids: true,
            prompting: Prompting::Never,
            stop: Stop::default(),
        }
    }

    /// Each call has a stop switch of its own, since a lock that one call lost must not stop the next. Outside a
    /// protected environment, the call itself is the consent that an undo needs.
    pub fn for_library_call(&self) -> Self {
        self.settings.warnings.iter().for_each(|warning| self.warn(warning));
        let implied = (!self.settings.protected).then(|| Arc::new(|_: &[Step]| true) as Confirm);
        Self { stop: Stop::default(), confirm: self.confirm.clone().or(implied), ..self.clone() }
    }

    pub fn obeying_read_preference(&self) -> Self {
        Self {
            settings: Arc::new(Settings { obeys_read_preference: true, ..(*self.settings).clone() }),
            ..self.clone()
        }
    }

    pub fn emit(&self, event: Event) {
        (self.listener)(&event);
    }

    pub fn warn(&self, message: impl Into<String>) {
        self.emit(Event::Warning(message.into()));
    }

    /// Emits the elapsed seconds as progress until the future is dropped. This is for work of unknown size.
    pub async fn show_time(&self, label: String) -> std::convert::Infallible {
        let mut done = 0;
        loop {
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
            done += 1;
            self.emit(Event::Progress(Progress { label: label.clone(), done, total: 0 }));
        }
    }

    /// A document's `_id`, as a message may show it.
    pub fn shown_id(&self, id: &str) -> String {
        if self.shows_ids { self.settings.mask().apply(id) } else { "…".into() }
    }

    pub fn note(&self, message: impl Into<String>) {
        self.emit(Event::Note(message.into()));
    }
}

/// Ends a call early, for the first reason given: a signal or a lost lock.
#[derive(Clone, Default)]
pub struct Stop {
    token: CancellationToken,
    reason: Arc<OnceLock<Error>>,
    parent: Option<Arc<Stop>>,
}

impl Stop {
    /// A switch for one of many databases. Stopping the whole command stops it too, but not the other way round.
    pub fn child(&self) -> Self {
        Self { token: self.token.child_token(), reason: Arc::default(), parent: Some(self.clone().into()) }
    }

    fn reason(&self) -> Option<&Error> {
        self.reason.get().or_else(|| self.parent.as_ref()?.reason())
    }

    pub fn trigger(&self, reason: Error) {
        self.reason.get_or_init(|| reason);
        self.token.cancel();
    }

    pub fn check(&self) -> Result<()> {
        self.reason().cloned().map_or(Ok(()), Err)
    }

    pub async fn triggered(&self) -> Error {
        self.token.cancelled().await;
        self.reason().unwrap_or_else(|| self.reason.wait()).clone()
    }

    /// Runs `work` unless the switch is thrown first.
    pub async fn or<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            reason = self.triggered() => Err(reason),
            outcome = work => outcome,
        }
    }
}
