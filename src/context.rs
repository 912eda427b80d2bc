//! What every part of one call shares: the settings, the listener and the stop switch.

use std::{
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use tokio_util::sync::CancellationToken;

use crate::{
    config::Settings,
    error::{Error, Result},
    event::{Event, Step},
};

pub type Listener = Arc<dyn Fn(&Event) + Send + Sync>;
pub type Confirm = Arc<dyn Fn(&[Step]) -> bool + Send + Sync>;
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

#[derive(Clone)]
pub struct Context {
    pub settings: Arc<Settings>,
    pub listener: Listener,
    /// Asked before destructive steps in a protected environment. `None` when nobody can answer.
    pub confirm: Option<Confirm>,
    pub prompting: Prompting,
    pub stop: Stop,
}

impl Context {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings: Arc::new(settings),
            listener: Arc::new(|_| {}),
            confirm: None,
            prompting: Prompting::Never,
            stop: Stop::default(),
        }
    }

    pub fn emit(&self, event: Event) {
        (self.listener)(&event);
    }

    pub fn warn(&self, message: impl Into<String>) {
        self.emit(Event::Warning(message.into()));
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
}

impl Stop {
    pub fn trigger(&self, reason: Error) {
        self.reason.get_or_init(|| reason);
        self.token.cancel();
    }

    pub fn check(&self) -> Result<()> {
        self.reason.get().cloned().map_or(Ok(()), Err)
    }

    pub async fn triggered(&self) -> Error {
        self.token.cancelled().await;
        self.reason.wait().clone()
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
