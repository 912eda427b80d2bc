//! Watches the `up()` of a background patch. It passes the operator's pace on to the worker, publishes the
//! progress, and stops a runner between two batches when its time is up or a deploy needs the queue.

use std::{
    collections::VecDeque,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use serde_json::{Value, json};
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use crate::{
    context::Context,
    engine::Session,
    error::{Error, ErrorKind, Result},
    event::{Event, Progress},
    model::stored::BackgroundProgress,
    script::Script,
    state::{
        Store,
        background::{self, Orders},
    },
};

const POLL: Duration = Duration::from_millis(200);
const PUBLISH_EVERY: Duration = Duration::from_secs(1);

/// The rate is the average over this many of the last publications.
const RATE_SAMPLES: usize = 10;

/// A script that sends no write for this long is stopped wherever it is, which is safe too.
const PATIENCE: Duration = Duration::from_secs(3);

/// The working time of a runner.
#[derive(Clone, Copy)]
pub struct Shift {
    pub ends_at: Option<Instant>,
}

impl Shift {
    pub fn is_over(self) -> bool {
        self.ends_at.is_some_and(|end| Instant::now() >= end)
    }
}

pub struct Supervisor {
    context: Context,
    store: Store,
    run: String,
    /// This is `None` in a deploy, which never gives way.
    shift: Option<Shift>,
    is_idempotent: bool,
    max_rate: Option<f64>,
    max_lag_seconds: f64,
    /// The count of `test()`, which stands in for a total that the worker does not know.
    expected: u64,
    shared: Mutex<Shared>,
    is_between_batches: Notify,
}

#[derive(Default)]
struct Shared {
    orders: Orders,
    progress: BackgroundProgress,
    is_stopping: bool,
}

impl Supervisor {
    /// Returns `None` for a script that is no background patch.
    pub async fn of(session: &Session, script: &Script, expected: u64) -> Result<Option<Self>> {
        let (Some(own), settings) = (script.background, session.context.settings.background) else {
            return Ok(None);
        };
        let orders = background::orders(&session.store).await?;
        Ok(Some(Self {
            context: session.context.clone(),
            store: session.store.clone(),
            run: session.actor.run.clone(),
            shift: session.shift,
            is_idempotent: script.idempotent,
            max_rate: own.max_rate.or(settings.max_rate).filter(|_| !settings.is_immediate),
            max_lag_seconds: own.max_lag_seconds.unwrap_or(settings.max_lag_seconds),
            expected,
            shared: Mutex::new(Shared { orders, ..Shared::default() }),
            is_between_batches: Notify::new(),
        }))
    }

    fn shared(&self) -> MutexGuard<'_, Shared> {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// What the worker needs to know beforehand, which is sent as `Call::background`.
    pub fn terms(&self) -> Value {
        json!({ "isIdempotent": self.is_idempotent, "maxLagSeconds": self.max_lag_seconds })
    }

    /// Answers the worker, which asks before a batch. A worker that is to stop gets no answer.
    pub async fn answer(&self, report: Value) -> Value {
        let (Orders { pace, is_deploying, .. }, is_stopping) = {
            let mut shared = self.shared();
            shared.progress = serde_json::from_value(report).unwrap_or_default();
            (shared.orders, shared.is_stopping)
        };
        if is_stopping {
            self.is_between_batches.notify_one();
            return std::future::pending().await;
        }
        json!({
            "isPaused": pace.is_paused,
            "maxRate": pace.max_rate.map(|rate| rate as f64).or(self.max_rate),
            "isBesideDeploy": is_deploying && self.shift.is_some(),
        })
    }

    /// Returns once the runner has to give way, with the reason.
    pub async fn watch(&self) -> Error {
        let why = tokio::select! {
            why = self.follow_orders() => why,
            never = self.publish() => match never {},
        };
        self.context.note(why);
        self.shared().is_stopping = true;
        let _ = timeout(PATIENCE, self.is_between_batches.notified()).await;
        Error::new(ErrorKind::Stopped, why)
    }

    async fn follow_orders(&self) -> &'static str {
        loop {
            sleep(POLL).await;
            // During an election the last orders hold.
            if let Ok(orders) = background::orders(&self.store).await {
                let was_paused = std::mem::replace(&mut self.shared().orders, orders).pace.is_paused;
                if was_paused != orders.pace.is_paused {
                    self.context.note(if was_paused {
                        "resumed"
                    } else {
                        "paused; waiting for `miri background resume`"
                    });
                }
            }
            match self.shift {
                Some(shift) if shift.is_over() => return "the time is up; stopping at the checkpoint",
                Some(_) if self.shared().orders.deploy_needs_queue => {
                    return "a deploy needs the queue; stopping at the checkpoint";
                }
                _ => {}
            }
        }
    }

    async fn publish(&self) -> std::convert::Infallible {
        let (mut samples, mut last) = (VecDeque::<(Instant, u64)>::new(), BackgroundProgress::default());
        loop {
            sleep(PUBLISH_EVERY).await;
            let mut progress = self.shared().progress.clone();
            if progress.label.is_empty() {
                continue;
            }
            if progress.label != last.label || progress.done < last.done {
                samples.clear();
            }
            samples.push_back((Instant::now(), progress.done));
            samples.drain(..samples.len().saturating_sub(RATE_SAMPLES));
            if progress.total == 0 && progress.done <= self.expected {
                progress.total = self.expected;
            }
            if let Some((since, done)) = samples.front().filter(|_| samples.len() > 1) {
                let rate = (progress.done - done) as f64 / since.elapsed().as_secs_f64();
                progress.rate = Some(rate.round() as u64);
                let left = progress.total.checked_sub(progress.done).filter(|_| rate > 0.0);
                progress.seconds_left = left.map(|left| (left as f64 / rate).ceil() as u64);
            }

            if let Some(what) = progress.waits_for.as_ref().filter(|_| progress.waits_for != last.waits_for) {
                self.context.note(format!("waiting for {what}"));
            }
            let (label, done, total) =
                (progress.label.clone(), progress.done, progress.total.max(progress.done).max(1));
            self.context.emit(Event::Progress(Progress { label, done, total }));
            background::store_progress(&self.store, &self.run, &progress).await;
            last = progress;
        }
    }
}
