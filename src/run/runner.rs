//! The frame of every command that writes: lock, plan, consent, report, and clean-up however it ends.

use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::{Needs, Session, Sources, Survey, ledger::Ledger};
use crate::{
    context::Context,
    error::{Error, ErrorKind, Result},
    event::{Event, Report, Step},
    plan::{Entry, Plan},
    script::Script,
    state::{
        Fence,
        lock::{self, Lock, Patience},
    },
};

pub struct Runner {
    pub session: Session,
    /// `None` in a dry run.
    held: Option<(Lock, Ledger)>,
    pub(super) report: Report,
    /// The destructive steps that a person has agreed to.
    approved: Vec<String>,
    /// Still to run, before the first step that touches data.
    pub(super) before_hooks: Vec<Script>,
    /// A script has run or a definition has changed.
    pub(super) has_worked: bool,
    pub(super) verify: bool,
}

/// Runs a command whose steps are all on scripts.
pub async fn execute(
    context: &Context,
    needs: Needs,
    dry_run: bool,
    verify: bool,
    planner: impl FnOnce(&[Entry]) -> Result<Plan>,
) -> Result<Report> {
    let sources = if needs.remote { Sources::none(context) } else { Sources::load(context)? };
    let mut runner = Runner::begin(context, &sources, dry_run, false).await?;
    runner.verify = verify;
    let outcome = async {
        let survey = runner.survey(&sources, needs).await?;
        let mut plan = planner(&survey.entries)?;
        super::sync::refuse_unimported(&runner.session, &plan).await?;
        let outline = runner.outline(&mut plan).await?;
        if runner.announce(outline, plan.steps.len()).await? {
            runner.perform(&plan.steps, &mut ()).await?;
        }
        Ok(())
    };
    let outcome = outcome.await;
    runner.finish(outcome).await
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
        let report = Report { dry_run, ..Report::default() };
        Ok(Self {
            session,
            held,
            report,
            approved: vec![],
            before_hooks: vec![],
            has_worked: false,
            verify: false,
        })
    }

    /// Read under the lock, so a run that waited plans from what the other one left.
    pub async fn survey(&mut self, sources: &Sources, needs: Needs) -> Result<Survey> {
        let survey = Survey::take(&self.session, sources, needs).await?;
        self.adopt(&survey).map(|()| survey)
    }

    pub(super) fn adopt(&mut self, survey: &Survey) -> Result<()> {
        survey.refuse_newer_format()?;
        if let Some((_, ledger)) = &mut self.held {
            ledger.start_from(survey);
        }
        Ok(())
    }

    pub(super) fn parts(&mut self) -> Result<(&mut Session, &mut Ledger)> {
        let (_, ledger) = self.held.as_mut().ok_or_else(|| Error::input("a dry run writes nothing"))?;
        Ok((&mut self.session, ledger))
    }

    pub fn fence(&mut self) -> Result<Fence> {
        self.parts().map(|(_, ledger)| ledger.fence.clone())
    }

    /// Takes note of the plan and gets consent for it. False in a dry run, which ends here.
    pub async fn announce(&mut self, outline: Vec<Step>, to_consider: usize) -> Result<bool> {
        if self.report.dry_run {
            self.report.steps = outline;
            return Ok(false);
        }
        self.consent(&outline).await?;
        self.session.context.emit(Event::Planned(to_consider));
        self.report.not_done = outline;
        Ok(true)
    }

    /// In a protected environment, asks before destructive steps that nobody has agreed to yet.
    pub(super) async fn consent(&mut self, steps: &[Step]) -> Result<()> {
        let context = &self.session.context;
        let destructive = steps.iter().filter(|step| step.action.is_destructive());
        let unapproved: Vec<String> = destructive
            .map(|step| format!("{} {step}", step.action.words().0))
            .filter(|step| !self.approved.contains(step))
            .collect();
        if !context.settings.protected || unapproved.is_empty() {
            return Ok(());
        }
        let Some(confirm) = context.confirm.clone() else {
            return Err(Error::input(
                "this environment is protected, and the plan runs down() or drops an index",
            )
            .with_details(unapproved)
            .with_hint("review it with --dry-run, then pass --yes"));
        };
        let shown = steps.to_vec();
        let asked =
            async { Ok(tokio::task::spawn_blocking(move || confirm(&shown)).await.unwrap_or_default()) };
        if !context.stop.or(asked).await? {
            return Err(Error::input("the plan was declined"));
        }
        self.approved.extend(unapproved);
        Ok(())
    }

    pub fn done(&mut self, step: Step) {
        self.session.context.emit(Event::Finished(step.clone()));
        self.note_done(step);
    }

    pub(super) fn note_done(&mut self, step: Step) {
        let is_it = |planned: &Step| {
            (planned.subject, &planned.group, &planned.name) == (step.subject, &step.group, &step.name)
        };
        if let Some(position) = self.report.not_done.iter().position(is_it) {
            self.report.not_done.remove(position);
        }
        self.report.steps.push(step);
    }

    /// Ends the server's operations, closes the journal, frees the lock and closes the tunnel.
    pub async fn finish(mut self, mut outcome: Result<()>) -> Result<Report> {
        if let Some((mut lock, mut ledger)) = self.held.take() {
            if outcome.is_err() {
                lock.has_orphans = !self.session.end_operations().await;
            }
            if *lock.lease.borrow() <= Instant::now() {
                outcome = outcome.map_err(|error| match error.kind() {
                    ErrorKind::Connection => lock::lost().with_detail(error.message()),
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
            lock.release().await;
        }
        self.session.disconnect().await;
        match outcome {
            Ok(()) => Ok(Report { not_done: vec![], ..self.report }),
            Err(error) if self.report.steps.is_empty() && self.report.not_done.is_empty() => Err(error),
            Err(error) => Err(error.with_report(self.report)),
        }
    }
}
