//! Goes through the steps of a plan that work on scripts, and notes how each ended.

use std::{collections::HashSet, time::Instant};

use super::{Purpose, Runner, Session, scripts::Request};
use crate::{
    error::{Error, Result},
    event::{self, Action, Event, Subject},
    plan::{Plan, Step, Task, When},
    script::{Export, Script},
    shell::Fault,
    state::journal::{Attempt, Direction, Outcome},
};

/// Looks on while patches are applied and reverted.
pub trait Observer: Send {
    /// Whether it does anything between two steps.
    const INTERVENES: bool = true;

    fn before(
        &mut self,
        _session: &mut Session,
        _script: &Script,
    ) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }

    fn after(
        &mut self,
        _session: &mut Session,
        _script: &Script,
        _step: &event::Step,
    ) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }
}

impl Observer for () {
    const INTERVENES: bool = false;
}

impl Runner {
    /// The steps that will do something. A dry run takes the tests that decide the others, as they are now.
    pub(super) async fn outline(&mut self, plan: &mut Plan) -> Result<Vec<event::Step>> {
        self.settle_limit(plan).await?;
        plan.warnings.iter().for_each(|warning| self.session.context.warn(warning));
        let dry_run = self.report.dry_run;
        self.session.expect(plan.steps.iter().filter_map(|step| match &step.task {
            Task::Apply(script, When::Degraded) => Some((script.clone(), Purpose::Test)),
            Task::Apply(script, _) if !dry_run => Some((script.clone(), Purpose::Apply)),
            Task::Revert { script, .. } if !dry_run => Some((script.clone(), Purpose::Revert)),
            _ => None,
        }));
        let mut outline = vec![];
        for step in &plan.steps {
            match &step.task {
                Task::Apply(script, When::Degraded) if dry_run => {
                    let before = Some(self.session.remaining(script).await??).filter(|count| *count > 0);
                    outline.extend(before.map(|_| event::Step { before, ..step.outline() }));
                }
                Task::Apply(_, When::Degraded) => {}
                _ => outline.push(step.outline()),
            }
        }
        // Better to learn now that mongosh is missing than after the indexes have changed.
        if !dry_run && plan.steps.iter().any(Step::runs_a_script) {
            crate::shell::find(&self.session.context.settings)?;
        }
        Ok(outline)
    }

    /// `--degraded --steps N` counts the patches that are degraded now.
    async fn settle_limit(&mut self, plan: &mut Plan) -> Result<()> {
        let Some(limit) = plan.unsettled_limit.take() else { return Ok(()) };
        let candidates: Vec<Script> = plan
            .steps
            .iter()
            .filter_map(|step| match &step.task {
                Task::Apply(script, When::Degraded) => Some(script.clone()),
                _ => None,
            })
            .collect();
        self.session.expect(candidates.iter().map(|script| (script.clone(), Purpose::Test)));
        let mut degraded = HashSet::new();
        for script in candidates {
            if degraded.len() < limit && self.session.remaining(&script).await?? > 0 {
                degraded.insert(script.id);
            }
        }
        plan.cut_after(limit, &degraded);
        Ok(())
    }

    pub(super) async fn perform<O: Observer>(&mut self, steps: &[Step], observer: &mut O) -> Result<()> {
        for (position, step) in steps.iter().enumerate() {
            self.session.context.stop.check()?;
            self.session.context.emit(Event::Started(step.id.to_string()));
            match &step.task {
                Task::Apply(script, when) => {
                    let Some(before) = self.has_work(script, *when).await? else { continue };
                    self.start_work().await?;
                    observer.before(&mut self.session, script).await?;
                    let next =
                        steps.get(position + 1).and_then(Step::patch_to_apply).filter(|_| !O::INTERVENES);
                    let done = self.apply(step, script, *when, before, next).await?;
                    observer.after(&mut self.session, script, &done).await?;
                }
                Task::Revert { script, then_up } => {
                    self.session.prepare(script, Purpose::Revert).await?;
                    // The old version must not go for a new one that cannot even be loaded.
                    if let Some(Step { task: Task::Apply(successor, _), .. }) =
                        steps.get(position + 1).filter(|_| *then_up)
                    {
                        self.session.require_loadable(successor).await?;
                    }
                    self.start_work().await?;
                    observer.before(&mut self.session, script).await?;
                    let done = self.revert(step, script, *then_up).await?;
                    observer.after(&mut self.session, script, &done).await?;
                }
                _ => self.amend(step).await?,
            }
        }
        Ok(())
    }

    /// `None` for a patch that is not degraded; else its count, if that was taken.
    async fn has_work(&mut self, script: &Script, when: When) -> Result<Option<Option<u64>>> {
        if when != When::Degraded {
            return Ok(Some(None));
        }
        let count = self.session.remaining(script).await?.map_err(|error| error.with_hint(FIX_TEST))?;
        if count == 0 {
            self.session.scripts.take_output();
            self.session.context.emit(Event::Passed);
        }
        Ok((count > 0).then_some(Some(count)))
    }

    /// Called before anything that touches data.
    pub(super) async fn start_work(&mut self) -> Result<()> {
        self.has_worked = true;
        let hooks = std::mem::take(&mut self.before_hooks);
        self.run_hooks(&hooks).await
    }

    /// Hooks have no record, and one that fails or is cut short blocks nothing.
    pub(super) async fn run_hooks(&mut self, hooks: &[Script]) -> Result<()> {
        for hook in hooks {
            self.session.context.emit(Event::Started(hook.id.to_string()));
            let (session, ledger) = self.parts()?;
            session.prepare(hook, Purpose::Apply).await?;
            let (started, mut attempt) =
                (Instant::now(), ledger.attempt(session, &hook.id, Direction::Up, "hook").await);
            ledger.fence.check().await?;
            let resume = attempt.key.to_hex();
            let request = Request {
                export: Export::Up,
                fresh: true,
                resume: Some(&resume),
                deadline: session.deadline(),
            };
            if let Err(fault) = session.call(hook, Purpose::Apply, request).await {
                return Err(self.fail(attempt, started, fault, false));
            }
            conclude(session, &mut attempt, started);
            ledger.end(attempt, Outcome::Ok, false);
            self.done(hook_outline(hook).took(started));
        }
        Ok(())
    }

    /// The steps that change a record and run nothing.
    async fn amend(&mut self, step: &Step) -> Result<()> {
        let ((session, ledger), started) = (self.parts()?, Instant::now());
        let (direction, script) = match &step.task {
            Task::Refresh(script) => (Direction::Refresh, Some(script)),
            Task::Move { script, from } => {
                ledger.rename(session, from, &step.id).await?;
                (Direction::Move, Some(script))
            }
            Task::Record(script) => (Direction::Record, Some(script)),
            _ => (Direction::Forget, None),
        };
        let mut attempt = ledger.attempt(session, &step.id, direction, &step.reason).await;
        match script {
            Some(script) => {
                attempt.description = script.description.clone();
                ledger.record(session, script).await?;
            }
            None => {
                // First, or an open `down` beside no record would read as one that ran through.
                ledger.settle(&step.id);
                ledger.flush(session).await?;
                ledger.forget(session, &step.id).await?;
            }
        }
        self.succeed(attempt, step.outline(), started);
        Ok(())
    }

    pub(super) fn succeed(
        &mut self,
        mut attempt: Attempt,
        step: event::Step,
        started: Instant,
    ) -> event::Step {
        if let Ok((session, ledger)) = self.parts() {
            conclude(session, &mut attempt, started);
            ledger.end(attempt, Outcome::Ok, false);
        }
        let step = step.took(started);
        self.done(step.clone());
        step
    }

    /// With `began`, the script may have written, and its entry stays open.
    pub(super) fn fail(
        &mut self,
        mut attempt: Attempt,
        started: Instant,
        fault: Fault,
        began: bool,
    ) -> Error {
        if let Ok((session, ledger)) = self.parts() {
            conclude(session, &mut attempt, started);
            attempt.error = Some(journal_text(&fault.error));
            ledger.end(attempt, if fault.uncertain { Outcome::Interrupted } else { Outcome::Failed }, began);
        }
        fault.error
    }
}

pub(super) const FIX_TEST: &str = "its up() did not run; fix the cause and run miri again";
pub(super) fn hook_outline(hook: &Script) -> event::Step {
    event::Step::new(Subject::Script, &hook.id.group, &hook.id.name, Action::Apply, "hook")
}

pub(super) fn conclude(session: &mut Session, attempt: &mut Attempt, started: Instant) {
    attempt.duration_ms = Some(started.elapsed().as_millis() as i64);
    attempt.output = session.scripts.take_output();
}

pub(super) fn journal_text(error: &Error) -> String {
    std::iter::once(error.message())
        .chain(error.details().iter().map(String::as_str))
        .collect::<Vec<_>>()
        .join("\n")
}
