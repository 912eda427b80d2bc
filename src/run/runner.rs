//! The frame of every command that writes: the lock, and clean-up however it ends.

use std::time::Duration;

use mongodb::bson::DateTime;
use tokio::time::{Instant, timeout};

use super::{
    Job, Session, Sources, Survey, attempts::Attempts, checkout::Checkout, ledger::Ledger, look::look,
    reporter::Reporter,
};
use crate::{
    context::Context,
    error::{Error, ErrorKind, Result},
    event::Report,
    plan::Situation,
    state::{
        Fence,
        lock::{Lock, Patience},
        lost, projects,
    },
    stored::{FailedRun, ProjectState},
};

pub struct Runner {
    pub session: Session,
    /// `None` in a dry run.
    held: Option<(Lock, Ledger)>,
    pub reporter: Reporter,
    /// For a deploy that has begun: the project's state, to which a failure is added.
    pub deploying: Option<ProjectState>,
}

impl Runner {
    pub async fn begin(
        context: &Context,
        sources: &Sources,
        dry_run: bool,
        expects_scripts: bool,
    ) -> Result<Self> {
        let mut session = Session::open(context, sources, expects_scripts).await?;
        let mut held = None;
        if !dry_run {
            match Lock::acquire(
                context,
                &session.store,
                &session.actor,
                &session.connection.app_name,
                Patience::Wait,
            )
            .await
            {
                Ok(lock) => {
                    session.scripts.lease = Some(lock.lease.clone());
                    let ledger = Ledger::new(lock.fence.clone());
                    held = Some((lock, ledger));
                }
                Err(error) => return session.close(Err(error)).await,
            }
        }
        Ok(Self { session, held, reporter: Reporter::new(context, dry_run), deploying: None })
    }

    /// Under the lock, so a run that waited plans from what the other one left.
    pub async fn look(&mut self, sources: &Sources, job: &Job<'_>) -> Result<(Situation, Checkout, Survey)> {
        let held = &mut self.held;
        look(&self.session, sources, job, |survey, checkout| adopt(held, survey, checkout.head.clone())).await
    }

    pub fn adopt(&mut self, survey: &Survey, commit: Option<String>) -> Result<()> {
        adopt(&mut self.held, survey, commit)
    }

    pub(super) fn attempts(&mut self) -> Result<Attempts<'_>> {
        let (_, ledger) = self.held.as_mut().ok_or_else(|| Error::input("a dry run writes nothing"))?;
        Ok(Attempts { session: &mut self.session, ledger, reporter: &mut self.reporter })
    }

    pub fn fence(&mut self) -> Result<Fence> {
        self.attempts().map(|attempts| attempts.ledger.fence.clone())
    }

    /// Ends the server's operations, closes the journal, frees the lock and closes the tunnel.
    pub async fn finish(mut self, mut outcome: Result<()>) -> Result<Report> {
        if let Some((mut lock, mut ledger)) = self.held.take() {
            if let Err(error) = &outcome {
                // What failed with an answer has nothing left on the server.
                let was_answered =
                    matches!(error.kind(), ErrorKind::Input | ErrorKind::NeedsRepair | ErrorKind::Script);
                let has_ended = self.session.scripts.end_operations().await;
                lock.has_orphans =
                    !has_ended && (!was_answered || ledger.was_interrupted(&self.session.actor.run));
            }
            if *lock.lease.borrow() <= Instant::now() {
                outcome = outcome.map_err(|error| match error.kind() {
                    ErrorKind::Connection => lost().with_detail(error.message()),
                    _ => error,
                });
            }
            // An outcome that is not stored is read from the record, or else as Interrupted.
            let patience = Duration::from_secs(if lock.has_orphans { 5 } else { 30 });
            let is_stored = matches!(timeout(patience, ledger.flush(&self.session)).await, Ok(Ok(())));
            if !is_stored && !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::LockLost) {
                self.session
                    .context
                    .warn("the journal could not be completed; `miri status` shows where things stand");
            }
            if let Some(project) = self
                .deploying
                .take()
                .filter(|_| is_stored && outcome.is_err() && !super::Tenant::is_held_back())
            {
                let failed_run = Some(FailedRun { run: self.session.actor.run.clone(), at: DateTime::now() });
                let project = ProjectState { failed_run, ..project };
                // Without it, `rollback --last-run` still knows of a failure inside an `up()`.
                let _ =
                    timeout(patience, projects::write(&self.session.store, &ledger.fence, &project)).await;
            }
            lock.release().await;
        }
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

fn adopt(held: &mut Option<(Lock, Ledger)>, survey: &Survey, commit: Option<String>) -> Result<()> {
    survey.refuse_newer_format()?;
    held.iter_mut().for_each(|(_, ledger)| ledger.start_from(survey, commit.clone()));
    Ok(())
}
