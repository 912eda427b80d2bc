//! Performs the steps of a plan that work on scripts.

use std::time::Instant;

use mongodb::bson::doc;

use super::{Purpose, Runner, Session, scripts::Request};
use crate::{
    error::{Error, ErrorKind, Result},
    event::{self, Action, Event, Subject},
    plan::{Plan, Step, Task, When},
    project::Kind,
    script::{Difference, Export, Script},
    shell::Fault,
    state::{
        journal::{Attempt, Direction, Outcome},
        records::source_from_bson,
    },
};

/// Looks on while patches are applied.
pub trait Observer: Send {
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

impl Observer for () {}

impl Runner {
    /// The steps that will do something. A dry run takes the tests that decide the others, as they are now.
    pub(super) async fn outline(&mut self, plan: &Plan) -> Result<Vec<event::Step>> {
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

    pub(super) async fn perform(&mut self, steps: &[Step], observer: &mut impl Observer) -> Result<()> {
        for step in steps {
            self.session.context.stop.check()?;
            self.session.context.emit(Event::Started(step.id.to_string()));
            match &step.task {
                Task::Apply(script, when) => {
                    let Some(before) = self.has_work(script, *when).await? else { continue };
                    self.start_work().await?;
                    observer.before(&mut self.session, script).await?;
                    let done = self.apply(step, script, *when, before).await?;
                    observer.after(&mut self.session, script, &done).await?;
                }
                Task::Revert { script, then_up } => {
                    self.start_work().await?;
                    self.revert(step, script, *then_up).await?;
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

    async fn apply(
        &mut self,
        step: &Step,
        script: &Script,
        when: When,
        counted: Option<u64>,
    ) -> Result<event::Step> {
        let (session, ledger) = self.parts()?;
        session.prepare(script, Purpose::Apply).await?;
        let (started, deadline, is_patch) =
            (Instant::now(), session.deadline(), script.id.kind() == Kind::Patch);
        let test = |fresh| Request { export: Export::Test, fresh, resume: None, deadline };
        let mut attempt = ledger.attempt(session, &step.id, Direction::Up, &step.reason).await;
        attempt.description = script.description.clone();
        let mut done = event::Step { before: counted, ..step.outline() };

        let tests_first = is_patch && counted.is_none();
        if tests_first {
            match session.call(script, Purpose::Apply, test(true)).await {
                Ok(reply) => done.before = reply.count,
                Err(fault) => return Err(self.fail(attempt, started, fault, false).with_hint(FIX_TEST)),
            }
        }
        attempt.before = done.before.map(|count| count as i64);
        if when == When::Needed && done.before == Some(0) {
            (done.action, done.reason) = (Action::Record, "test() is 0, so up() was not needed".into());
            (attempt.direction, attempt.reason) = (Direction::Record, done.reason.clone());
            ledger.record(session, script).await?;
            return Ok(self.succeed(attempt, done, started));
        }

        let resume = resume_token(session, ledger.earlier(&step.id), &attempt, script);
        attempt.resume = Some(resume.clone());
        session.context.stop.check()?;
        ledger.begin(session, &mut attempt, script).await?;
        let up = Request { export: Export::Up, fresh: !tests_first, resume: Some(&resume), deadline };
        let checkpointed = match session.call(script, Purpose::Apply, up).await {
            Ok(reply) => reply.checkpointed,
            Err(fault) => {
                let hint = if fault.uncertain { REPAIR } else { FIX_UP };
                return Err(self.fail(attempt, started, fault, true).with_hint(hint));
            }
        };

        // `up` is done whatever `test` says now, so the record does not wait for it.
        let (record, document) = ledger.draft_record(session, script, Some(&attempt))?;
        let (records, fence) = (session.store.records.clone(), ledger.fence.clone());
        let testing = async {
            if is_patch { Some(session.call(script, Purpose::Apply, test(false)).await) } else { None }
        };
        let (stored, tested) = tokio::join!(fence.put(&records, std::slice::from_ref(&document)), testing);
        stored.map_err(|error| {
            error
                .with_detail(format!("{} ran to its end, and may not be recorded", step.id))
                .with_hint(REPAIR)
        })?;
        ledger.remember(record);
        if checkpointed {
            clear_checkpoints(session, &resume).await;
        }
        let (after, error) = match tested.transpose() {
            Ok(reply) => (reply.and_then(|reply| reply.count), None),
            Err(fault) => (
                None,
                Some(
                    fault
                        .error
                        .with_hint("up() is done and recorded; only the test() after it did not finish"),
                ),
            ),
        };
        (done.after, attempt.after, attempt.error) =
            (after, after.map(|count| count as i64), error.as_ref().map(journal_text));
        let done = self.succeed(attempt, done, started);
        match (error, after) {
            (Some(error), _) => Err(error),
            (None, Some(left @ 1..)) if self.verify => {
                Err(Error::new(ErrorKind::Script, format!("{}: test() is still {left} after up()", step.id))
                    .with_hint("it is recorded and Degraded; --verify stopped the run"))
            }
            _ => Ok(done),
        }
    }

    async fn revert(&mut self, step: &Step, script: &Script, then_up: bool) -> Result<()> {
        let (session, ledger) = self.parts()?;
        session.prepare(script, Purpose::Revert).await?;
        let (started, mut attempt) =
            (Instant::now(), ledger.attempt(session, &step.id, Direction::Down, &step.reason).await);
        let earlier = ledger.earlier(&step.id);
        let first_error = earlier
            .filter(|earlier| earlier.direction == Direction::Up)
            .and_then(|earlier| earlier.error.clone());
        let resume = resume_token(session, earlier, &attempt, script);
        (attempt.had_record, attempt.then_up) = (ledger.is_recorded(&step.id), then_up);
        (attempt.resume, attempt.description) = (Some(resume.clone()), script.description.clone());
        ledger.begin(session, &mut attempt, script).await?;

        let down = Request {
            export: Export::Down,
            fresh: true,
            resume: Some(&resume),
            deadline: session.deadline(),
        };
        let checkpointed = match session.call(script, Purpose::Revert, down).await {
            Ok(reply) => reply.checkpointed,
            Err(mut fault) => {
                fault.error =
                    fault.error.with_details(first_error.map(|error| format!("before that: {error}")));
                return Err(self.fail(attempt, started, fault, true).with_hint(REPAIR));
            }
        };
        let forgotten = ledger.forget(session, &step.id).await;
        forgotten.map_err(|error| {
            error.with_detail(format!("down() of {} ran to its end", step.id)).with_hint(REPAIR)
        })?;
        conclude(session, &mut attempt, started);
        let is_proved = attempt.had_record;
        ledger.end(attempt, Outcome::Ok, then_up);
        if !is_proved {
            ledger.flush(session).await?;
        }
        if checkpointed {
            clear_checkpoints(session, &resume).await;
        }
        self.done(step.outline().took(started));
        Ok(())
    }

    /// The steps that change a record and run nothing.
    async fn amend(&mut self, step: &Step) -> Result<()> {
        let ((session, ledger), started) = (self.parts()?, Instant::now());
        let (direction, script) = match &step.task {
            Task::Refresh(script) => (Direction::Refresh, Some(script)),
            Task::Move { script, from } => {
                ledger.rename(from, &step.id);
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

    fn succeed(&mut self, mut attempt: Attempt, step: event::Step, started: Instant) -> event::Step {
        if let Ok((session, ledger)) = self.parts() {
            conclude(session, &mut attempt, started);
            ledger.end(attempt, Outcome::Ok, false);
        }
        let step = step.took(started);
        self.done(step.clone());
        step
    }

    /// With `began`, the script may have written, and its entry stays open.
    fn fail(&mut self, mut attempt: Attempt, started: Instant, fault: Fault, began: bool) -> Error {
        if let Ok((session, ledger)) = self.parts() {
            conclude(session, &mut attempt, started);
            attempt.error = Some(journal_text(&fault.error));
            ledger.end(attempt, if fault.uncertain { Outcome::Interrupted } else { Outcome::Failed }, began);
        }
        fault.error
    }
}

const FIX_TEST: &str = "its up() did not run; fix the cause and run miri again";
const FIX_UP: &str = "what it wrote before the error stays; fix the cause, and the next sync runs it again";
const REPAIR: &str = "any part of it may have happened; `miri repair` shows the choices";

pub(super) fn hook_outline(hook: &Script) -> event::Step {
    event::Step::new(Subject::Script, &hook.id.group, &hook.id.name, Action::Apply, "hook")
}

fn conclude(session: &mut Session, attempt: &mut Attempt, started: Instant) {
    attempt.duration_ms = Some(started.elapsed().as_millis() as i64);
    attempt.output = session.scripts.take_output();
}

fn journal_text(error: &Error) -> String {
    std::iter::once(error.message())
        .chain(error.details().iter().map(String::as_str))
        .collect::<Vec<_>>()
        .join("\n")
}

/// A retry of the same code goes on from its checkpoints; edited code starts afresh.
fn resume_token(session: &Session, earlier: Option<&Attempt>, attempt: &Attempt, script: &Script) -> String {
    let same_code = |earlier: &&Attempt| {
        let ran = earlier
            .source
            .as_ref()
            .and_then(source_from_bson)
            .and_then(|bundle| session.analyzer.restore(&script.id, bundle).ok());
        match ran.and_then(|ran| session.analyzer.difference(&ran, script).ok()) {
            Some(Difference::None) => true,
            Some(Difference::Beside) => attempt.direction == Direction::Up,
            _ => false,
        }
    };
    let retried = earlier.filter(|earlier| earlier.direction == attempt.direction).filter(same_code);
    retried.and_then(|earlier| earlier.resume.clone()).unwrap_or_else(|| attempt.key.to_hex())
}

/// Best effort: nothing reads a finished step's checkpoints.
async fn clear_checkpoints(session: &Session, resume: &str) {
    let _ = session.store.checkpoints.delete_many(doc! { "resume": resume }).await;
}
