//! Holds the lock for a command that writes, and cleans up however the command ends.

use std::time::Duration;

use mongodb::bson::DateTime;
use tokio::time::{Instant, timeout};

use super::{
    Invocation, Job, Session, Sources, consent::Consent, prepare::StateSnapshot, reporter::Reporter,
    state_writer::StateWriter,
};
use crate::{
    error::{Error, ErrorKind, Result},
    event::{Event, Report, Step},
    model::stored::{Attempt, FailedRun, ProjectState},
    plan::ScriptEntry,
    state::{
        Fence, Lane, background,
        lock::{Lock, Patience},
        lost, projects,
    },
};

/// One run of a command that writes, with its session, its lock and its report.
pub struct LockedRun {
    pub session: Session,
    /// The lock and the state writer. A dry run has neither.
    held: Option<(Lock, StateWriter)>,
    /// The lock of the background queue, in a deploy that has taken it over from the runner.
    queue_lock: Option<Lock>,
    pub consent: Consent,
    pub reporter: Reporter,
    /// The project's state once a deploy has begun. A failure of the run is added to it.
    pub deploying: Option<ProjectState>,
}

impl LockedRun {
    /// Connects, and waits for the lock.
    pub async fn begin(invocation: &Invocation, sources: &Sources, job: &Job<'_>) -> Result<Self> {
        let mut run = Self::connect(invocation, sources, job).await?;
        match if job.dry_run { Ok(()) } else { run.lock(Lane::Deploy).await } {
            Ok(()) => Ok(run),
            Err(error) => run.session.close(Err(error)).await,
        }
    }

    pub(super) async fn connect(invocation: &Invocation, sources: &Sources, job: &Job<'_>) -> Result<Self> {
        let (session, context) =
            (Session::connect(invocation, sources, job.takes_tests).await?, &invocation.context);
        let (consent, reporter) =
            (Consent::new(context, job.undo.is_some()), Reporter::new(context, job.dry_run));
        Ok(Self { session, held: None, queue_lock: None, consent, reporter, deploying: None })
    }

    async fn acquire(&self, lane: Lane) -> Result<Lock> {
        let Session { context, store, actor, connection, .. } = &self.session;
        Lock::acquire(context, store, actor, &connection.app_name, lane, Patience::Wait).await
    }

    /// Waits for the lock under which the run writes its state.
    pub(super) async fn lock(&mut self, lane: Lane) -> Result<()> {
        let lock = self.acquire(lane).await?;
        self.session.workers.lease = Some(lock.lease.clone());
        let writer = StateWriter::new(lock.fence.clone());
        self.held = Some((lock, writer));
        Ok(())
    }

    /// Asks the background runner to stop, and takes its lock too. Returns false if there is no need, since this is
    /// that runner or a dry run.
    pub(super) async fn take_over_queue(&mut self) -> Result<bool> {
        if self.held.is_none() || self.session.shift.is_some() {
            return Ok(false);
        }
        background::ask_for_queue(&self.session.store, &self.session.actor.run).await?;
        self.queue_lock = Some(self.acquire(Lane::Background).await?);
        Ok(true)
    }

    /// Gives the state writer the stored records and attempts, or fails if their format is too new. `commit`
    /// goes into the run's journal entries.
    pub fn start_from(
        &mut self,
        entries: &[ScriptEntry],
        snapshot: &StateSnapshot,
        commit: Option<String>,
    ) -> Result<()> {
        snapshot.newer_format.clone().map_or(Ok(()), Err)?;
        if let Some((_, writer)) = &mut self.held {
            // A runner must leave the entries of a deploy alone, since that may be under way.
            let is_own =
                |(attempt, _): &&(Attempt, bool)| self.session.shift.is_none() || attempt.queue.is_some();
            writer.start_from(entries, snapshot.open.iter().filter(is_own), commit);
        }
        Ok(())
    }

    /// Notes the plan, and fails unless its steps may begin. A dry run asks nobody.
    pub async fn ask_consent(&mut self, outline: &[Step], steps_to_consider: usize) -> Result<()> {
        if !self.reporter.report.dry_run {
            self.consent.require(outline).await?;
            if !outline.is_empty() {
                self.session.wait_for_turn().await?;
            }
            self.session.context.emit(Event::Planned(steps_to_consider));
        }
        self.reporter.planned(outline);
        Ok(())
    }

    /// The parts that a step writes with.
    pub(super) fn parts(&mut self) -> Result<(&mut Session, &mut StateWriter, &mut Reporter)> {
        let (_, writer) = self.held.as_mut().ok_or_else(|| Error::input("a dry run writes nothing"))?;
        Ok((&mut self.session, writer, &mut self.reporter))
    }

    pub fn fence(&mut self) -> Result<Fence> {
        self.parts().map(|(_, writer, _)| writer.fence.clone())
    }

    /// Ends the server's operations, closes the journal and frees the lock.
    pub(super) async fn unlock(&mut self, mut outcome: Result<()>) -> Result<()> {
        if let Some((mut lock, mut writer)) = self.held.take() {
            if let Err(error) = &outcome {
                // An operation that the server answered with an error is no longer running there.
                let was_answered =
                    matches!(error.kind(), ErrorKind::Input | ErrorKind::NeedsRepair | ErrorKind::Script);
                let has_ended = self.session.workers.end_operations().await;
                lock.has_orphans =
                    !has_ended && (!was_answered || writer.was_interrupted(&self.session.actor.run));
            }
            if *lock.lease.borrow() <= Instant::now() {
                outcome = outcome.map_err(|error| match error.kind() {
                    ErrorKind::Connection => lost().with_detail(error.message()),
                    _ => error,
                });
            }
            // If an outcome cannot be stored, the next run infers it from the record, or else finds the step
            // Interrupted.
            let patience = Duration::from_secs(if lock.has_orphans { 5 } else { 30 });
            let is_stored = matches!(timeout(patience, writer.flush(&self.session)).await, Ok(Ok(())));
            if !is_stored && !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::LockLost) {
                self.session
                    .context
                    .warn("the journal could not be completed; `miri status` shows where things stand");
            }
            if let Some(project) = self
                .deploying
                .take()
                .filter(|_| is_stored && outcome.is_err() && !self.session.was_turned_away())
            {
                let failed_run = Some(FailedRun { run: self.session.actor.run.clone(), at: DateTime::now() });
                let project = ProjectState { failed_run, ..project };
                // If this write fails, `rollback --last-run` still finds a failure inside an `up()` in the
                // journal.
                let _ =
                    timeout(patience, projects::write(&self.session.store, &writer.fence, &project)).await;
            }
            if let Some(mut queue_lock) = self.queue_lock.take() {
                queue_lock.has_orphans = lock.has_orphans;
                queue_lock.release().await;
            }
            lock.release().await;
        }
        outcome
    }

    /// Frees the lock, closes the tunnel, and returns the report.
    pub async fn finish(mut self, outcome: Result<()>) -> Result<Report> {
        let outcome = self.unlock(outcome).await;
        self.session.disconnect().await;
        let report = self.reporter.report;
        match outcome {
            Ok(()) => Ok(Report { not_done: vec![], partly_done: None, ..report }),
            Err(error)
                if report.steps.is_empty() && report.not_done.is_empty() && report.partly_done.is_none() =>
            {
                Err(error)
            }
            Err(error) => Err(error.with_report(report)),
        }
    }
}
