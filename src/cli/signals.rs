//! The first signal stops the run in good order; the second ends the process at once.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use futures_util::future::select_all;
use nix::sys::signal::{SigHandler, Signal};
use tokio::signal::unix::{SignalKind, signal};

use super::ui::Ui;
use crate::{
    context::Stop,
    error::{Error, ErrorKind},
};

/// A signal to a process group arrives twice within this time, since package managers pass it on too.
const ECHO: Duration = Duration::from_millis(100);
const GRACE_FOR_OUTPUT: Duration = Duration::from_millis(300);

/// Turns Ctrl-C, SIGTERM and SIGHUP into a stop of the run.
#[derive(Clone)]
pub struct Signals {
    pub stop: Stop,
    ignores_ctrl_c: Arc<AtomicBool>,
}

impl Signals {
    pub fn listen(ui: Arc<Ui>) -> Self {
        let (stop, ignores_ctrl_c) = (Stop::default(), Arc::new(AtomicBool::new(false)));
        let signals = Self { stop: stop.clone(), ignores_ctrl_c: ignores_ctrl_c.clone() };
        let mut kinds = vec![("Ctrl-C", SignalKind::interrupt()), ("SIGTERM", SignalKind::terminate())];
        // SAFETY: ignoring a signal runs no code. Under `nohup` it was ignored already, and stays so.
        if !matches!(
            unsafe { nix::sys::signal::signal(Signal::SIGHUP, SigHandler::SigIgn) },
            Ok(SigHandler::SigIgn)
        ) {
            kinds.push(("SIGHUP", SignalKind::hangup()));
        }
        let mut streams: Vec<_> =
            kinds.into_iter().filter_map(|(name, kind)| Some((name, signal(kind).ok()?))).collect();
        tokio::spawn(async move {
            let mut first_signal: Option<Instant> = None;
            while !streams.is_empty() {
                let next = streams
                    .iter_mut()
                    .map(|(name, stream)| Box::pin(async { stream.recv().await.map(|()| *name) }));
                let Some(name) = select_all(next).await.0 else { return };
                if name == "Ctrl-C" && ignores_ctrl_c.load(Ordering::Relaxed) {
                    continue;
                }
                let stopped = Error::new(ErrorKind::Stopped, format!("stopped by {name}"));
                if first_signal.get_or_insert_with(Instant::now).elapsed() > ECHO {
                    // A stalled reader could block the final output, so another thread exits after a short
                    // wait.
                    let code = stopped.kind().exit_code().into();
                    std::thread::spawn(move || {
                        std::thread::sleep(GRACE_FOR_OUTPUT);
                        std::process::exit(code)
                    });
                    std::process::exit(ui.conclude(Err(stopped)).into());
                }
                stop.trigger(stopped);
            }
        });
        signals
    }

    /// Ignores Ctrl-C from here on, because in an interactive mongosh it only stops the current query.
    pub fn leave_ctrl_c_to_the_child(&self) {
        self.ignores_ctrl_c.store(true, Ordering::Relaxed);
    }
}
