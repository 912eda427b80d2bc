//! `miri background run`, `pause` and `resume`.

use std::time::Duration;

use mongodb::bson::doc;
use tokio::time::Instant;

use crate::{
    engine::{Command, Invocation, Session, Shift, Sources, work_through_queue},
    error::Result,
    event::{Report, Step},
    model::stored::BackgroundPace,
    state::background,
};

/// The flags of `miri background run`. Start from `BackgroundOptions::default()` and set fields.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct BackgroundOptions {
    /// Stop cleanly after this time, and leave the rest in the queue.
    pub time_limit: Option<Duration>,
    /// Only report the queue.
    pub dry_run: bool,
}

pub struct RunQueueCommand {
    /// The time limit is shared by all databases.
    shift: Shift,
    dry_run: bool,
}

impl RunQueueCommand {
    pub fn new(BackgroundOptions { time_limit, dry_run }: BackgroundOptions) -> Self {
        Self {
            shift: Shift { ends_at: time_limit.and_then(|limit| Instant::now().checked_add(limit)) },
            dry_run,
        }
    }
}

impl Command for RunQueueCommand {
    type Report = Report;

    async fn run(&self, invocation: &Invocation) -> Result<Report> {
        work_through_queue(invocation, self.shift, self.dry_run).await
    }

    fn as_dry_run(&self) -> Option<Self> {
        (!self.dry_run).then_some(Self { dry_run: true, ..*self })
    }

    fn planned_steps(report: Report) -> Vec<Step> {
        report.steps
    }
}

/// What `miri background pause` or `resume` asks for.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum PaceChange {
    /// No background patch writes until it is resumed.
    Pause,
    /// Goes on at the rate that was set before.
    Resume,
    /// Goes on with at most this many documents a second. With 0, each patch has its own limit again.
    ResumeAt(u64),
}

/// Changes the pace. It takes no lock, so that it works while a deploy or a runner is busy.
#[derive(Clone, Copy)]
pub struct PaceCommand {
    pub change: PaceChange,
    pub dry_run: bool,
}

impl Command for PaceCommand {
    type Report = BackgroundPace;

    async fn run(&self, invocation: &Invocation) -> Result<BackgroundPace> {
        let session = Session::open(invocation, &Sources::none(&invocation.context)).await?;
        let pace = invocation.context.stop.or(self.change_pace(&session)).await;
        session.close(pace).await
    }

    fn as_dry_run(&self) -> Option<Self> {
        (!self.dry_run).then_some(Self { dry_run: true, ..*self })
    }
}

impl PaceCommand {
    async fn change_pace(&self, session: &Session) -> Result<BackgroundPace> {
        let mut pace = background::orders(&session.store).await?.pace;
        pace.is_paused = matches!(self.change, PaceChange::Pause);
        let mut fields = doc! { "isPaused": pace.is_paused };
        if let PaceChange::ResumeAt(rate) = self.change {
            pace.max_rate = Some(rate.min(i64::MAX as u64)).filter(|rate| *rate > 0);
            fields.insert("maxRate", pace.max_rate.map(|rate| rate as i64));
        }
        if self.dry_run { Ok(pace) } else { background::change_pace(&session.store, fields).await }
    }
}
