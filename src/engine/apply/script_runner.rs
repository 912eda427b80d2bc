//! Runs one step on a script, and writes in the order that makes every crash readable: the intent in the journal,
//! then the script, then its record, and last the outcome.

use std::time::Instant;

use super::{
    queueing, recording,
    resuming::{journal_intent, resume_token},
};
use crate::{
    engine::{
        Purpose, Session,
        reporter::Reporter,
        state_writer::StateWriter,
        workers::{Safeguards, ScriptCall},
    },
    error::{Error, ErrorKind, Result},
    event::{self, Action, Event},
    images::ImageRecorder,
    model::{
        Kind,
        stored::{Attempt, Direction, NOT_NEEDED, Origin, Outcome, Past, Record, Transaction},
    },
    plan::{Queueing, Reason, ScriptStep, Task, When, hook_outline},
    script::{Export, Script, analysis::footprint::of_commands},
    state::checkpoints,
    worker::{Fault, Reply, Seen},
};

pub const FIX_TEST: &str = "its up() did not run; fix the cause and run miri again";
const FIX_UP: &str = "what it wrote before the error stays; fix the cause, and the next sync runs it again";
const FIX_CHANGING_UP: &str = "what it wrote before the error stays; fix the cause and run `miri sync`, which first checks that a retry is safe";
const REPAIR: &str = "any part of it may have happened; `miri repair` shows the choices";
const IN_QUEUE: &str =
    "it stays in the queue, and the next `miri background run` goes on from its checkpoint";
const NONE_OF_IT: &str = "it ran in a transaction, so nothing was written; fix the cause, and run miri again";
const ALL_OR_NOTHING: &str =
    "it ran in a transaction, so all of it has happened or nothing; `miri status` shows which";

/// Carries out the steps that run a script or change its record.
pub struct ScriptRunner<'a> {
    pub session: &'a mut Session,
    pub writer: &'a mut StateWriter,
    pub reporter: &'a mut Reporter,
}

impl ScriptRunner<'_> {
    /// Loads the patch afresh, and runs the `test()` that precedes its `up()`. A failure is journalled.
    async fn first_test(&mut self, step: &ScriptStep, script: &Script) -> Result<u64> {
        let workers = &mut self.session.workers;
        workers.prepare(script, Purpose::Apply).await?;
        let (started, deadline) = (Instant::now(), workers.deadline());
        match workers
            .call(
                script,
                Purpose::Apply,
                ScriptCall { export: Export::Test, fresh: true, resume: None, deadline },
            )
            .await
        {
            Ok(reply) => Ok(reply.count.unwrap_or_default()),
            Err(fault) => {
                let attempt =
                    self.writer.attempt(self.session, &step.id, Direction::Up, &step.reason.to_string());
                let attempt = Attempt { description: script.description.clone(), ..attempt };
                Err(self.fail(attempt, started, fault, false).with_hint(FIX_TEST))
            }
        }
    }

    /// Journals the intent, runs `up()` and stores the record. `counted` is the result of `test()`, if that
    /// already ran to decide the step.
    pub async fn apply(
        &mut self,
        step: &ScriptStep,
        script: &Script,
        when: When,
        counted: Option<u64>,

        verify: bool,
    ) -> Result<event::Step> {
        let Self { session, writer, .. } = self;
        session.workers.prepare(script, Purpose::Apply).await?;
        let (started, deadline, is_patch) = (
            Instant::now(),
            session.workers.deadline().filter(|_| session.shift.is_none()),
            script.id.kind() == Kind::Patch,
        );
        let test = ScriptCall { export: Export::Test, fresh: false, resume: None, deadline };
        let mut attempt = writer.attempt(session, &step.id, Direction::Up, &step.reason.to_string());
        attempt.description = script.description.clone();
        let counted = counted.or(queueing::count_at_first_run(writer, step));
        let mut done = event::Step { before: counted, ..step.outline() };
        let is_queued_untested = step.queueing == Queueing::Enqueue && when == When::Always;
        let tests_first = is_patch && counted.is_none() && !is_queued_untested;
        if tests_first {
            done.before = Some(self.first_test(step, script).await?);
        }
        let Self { session, writer, .. } = self;
        attempt.before = done.before.map(|count| count as i64);
        if when == When::Needed && done.before == Some(0) {
            (done.action, done.reason) = (Action::Record, NOT_NEEDED.into());
            (attempt.direction, attempt.reason) = (Direction::Record, done.reason.clone());
            writer.record(session, script, Origin::NotNeeded).await?;
            return Ok(self.succeed(attempt, done, started));
        }

        queueing::join(session, writer, step, script, &mut attempt).await?;
        let resume = resume_token(session, writer.earlier(&step.id), &attempt, script, &step.reason).await?;
        (attempt.resume, attempt.first_order) = (Some(resume.clone()), writer.first_order(&step.id));
        session.context.stop.check()?;
        if step.queueing == Queueing::Enqueue {
            journal_intent(session, writer, &mut attempt, script).await?;
            self.reporter.done(done.clone());
            return Ok(done);
        }

        let mut committed = None;
        if script.is_transactional {
            let past = Past { migrated: attempt.before, ..Past::default() };
            let (record, stores) = writer.draft_record(session, script, Some(&attempt), past).await?;
            attempt.transaction = Some(Transaction { stores: Some(stores), ..Transaction::default() });
            committed = Some(record);
        }
        let up = ScriptCall { export: Export::Up, fresh: !tests_first, resume: Some(&resume), deadline };
        let (Reply { checkpointed, seen, .. }, recorder) =
            self.write(step, script, &mut attempt, up, verify).await?;
        let Self { session, writer, .. } = self;
        committed.into_iter().for_each(|record| writer.adopt(record));

        // `up` is done whatever `test` says now, so the record does not wait for it.
        let past = Past { migrated: attempt.before, ..witnessed(session, script, &seen) };
        let (record, document) = writer.draft_record(session, script, Some(&attempt), past).await?;
        let records = session.store.records.clone();
        let testing = async |session: &mut Session| match is_patch {
            true => Some(session.tests_ahead.test_after_up(&mut session.workers, script, test).await),
            false => None,
        };
        let (stored, tested) = match recorder {
            None => tokio::join!(writer.store(&records, record, document), testing(session)),
            // The images are sealed first, so that the application's writes during a long `test()` are not
            // taken for the step's.
            Some(_) => {
                let stored = writer.store(&records, record, document).await;
                attempt.warnings = recording::close(session, writer, recorder, false).await;
                (stored, testing(session).await)
            }
        };
        stored.map_err(|error| {
            error
                .with_detail(format!("{} ran to its end, and may not be recorded", step.id))
                .with_hint(REPAIR)
        })?;
        if checkpointed {
            checkpoints::clear(&session.store, &resume).await;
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
            (None, Some(left @ 1..)) if verify => {
                Err(Error::new(ErrorKind::Script, format!("{}: test() is still {left} after up()", step.id))
                    .with_hint("it is recorded and Degraded; --verify stopped the run"))
            }
            _ => Ok(done),
        }
    }

    pub async fn revert(&mut self, step: &ScriptStep, script: &Script, then_up: bool) -> Result<event::Step> {
        let Self { session, writer, .. } = self;
        session.workers.prepare(script, Purpose::Revert).await?;
        let (started, mut attempt) =
            (Instant::now(), writer.attempt(session, &step.id, Direction::Down, &step.reason.to_string()));
        let earlier = writer.earlier(&step.id);
        let first_error = earlier
            .filter(|earlier| earlier.direction == Direction::Up)
            .and_then(|earlier| earlier.error.clone());
        let resume = resume_token(session, earlier, &attempt, script, &step.reason).await?;
        (attempt.had_record, attempt.then_up) = (writer.record_of(&step.id).is_some(), then_up);
        attempt.first_order = writer.record_of(&step.id).map(Record::first_order).filter(|_| then_up);
        (attempt.resume, attempt.description) = (Some(resume.clone()), script.description.clone());
        attempt.transaction = script.is_transactional.then(|| {
            let keys = writer
                .record_of(&step.id)
                .into_iter()
                .flat_map(|record| record.twins.iter().chain([&record.key]));
            Transaction { deletes: keys.cloned().collect(), ..Transaction::default() }
        });

        let down = ScriptCall {
            export: Export::Down,
            fresh: true,
            resume: Some(&resume),
            deadline: session.workers.deadline(),
        };
        let written = self.write(step, script, &mut attempt, down, false).await;
        let (Reply { checkpointed, .. }, recorder) = written
            .map_err(|error| error.with_details(first_error.map(|error| format!("before that: {error}"))))?;
        let Self { session, writer, .. } = self;
        let forgotten = writer.forget(session, &step.id).await;
        forgotten.map_err(|error| {
            error.with_detail(format!("down() of {} ran to its end", step.id)).with_hint(REPAIR)
        })?;
        attempt.warnings = recording::close(session, writer, recorder, false).await;
        conclude(session, &mut attempt, started);
        let is_proved = attempt.had_record;
        writer.end(attempt, Outcome::Ok, then_up);
        if !is_proved {
            writer.flush(session).await?;
        }
        if checkpointed {
            checkpoints::clear(&session.store, &resume).await;
        }
        let done = step.outline().took(started);
        self.reporter.done(done.clone());
        Ok(done)
    }

    /// Records, with one write, scripts that have neither a record nor an open attempt, and do not run.
    pub async fn record_together(&mut self, steps: &[(&ScriptStep, &Script)], origin: Origin) -> Result<()> {
        let (Self { session, writer, .. }, started) = (&mut *self, Instant::now());
        writer.record_new(session, steps.iter().map(|(_, script)| *script), origin).await?;
        for (step, script) in steps {
            let mut done = event::Step { action: Action::Record, ..step.outline() };
            if origin == Origin::NotNeeded {
                (done.reason, done.before) = (NOT_NEEDED.into(), Some(0));
            }
            let attempt = self.writer.attempt(self.session, &step.id, Direction::Record, &done.reason);
            let (description, before) = (script.description.clone(), done.before.map(|count| count as i64));
            self.succeed(Attempt { description, before, ..attempt }, done, started);
        }
        Ok(())
    }

    /// Journals the intent, and calls `up` or `down`. A failure is journalled too.
    async fn write(
        &mut self,
        step: &ScriptStep,
        script: &Script,
        attempt: &mut Attempt,
        request: ScriptCall<'_>,
        verify: bool,
    ) -> Result<(Reply, Option<ImageRecorder>)> {
        let (Self { session, writer, reporter }, started) = (&mut *self, Instant::now());
        let is_transactional = attempt.transaction.is_some();
        if is_transactional && !session.connection.has_transactions() {
            return Err(Error::input(format!(
                "{} exports `transaction = true`, and a standalone server has none",
                step.id
            ))
            .with_hint("run the server as a replica set, which may have one member, or remove the export"));
        }
        attempt
            .transaction
            .iter_mut()
            .for_each(|transaction| transaction.follows_trouble = writer.earlier(&step.id).is_some());
        let earlier_up = writer.earlier(&step.id).filter(|earlier| earlier.direction == Direction::Up);
        let follows_changes = earlier_up.is_some_and(|earlier| earlier.changed_documents != Some(false));
        let supervisor = queueing::supervisor(session, script, attempt).await?;
        let mut recorder = recording::of_script(session, writer, attempt, script).await?;
        journal_intent(session, writer, attempt, script).await?;
        if !is_transactional {
            reporter.may_write(step.outline());
        }
        let (store, is_up) = (&session.store, request.export == Export::Up);
        let names = is_transactional.then(|| {
            serde_json::json!({ "run": attempt.run, "journal": store.journal.name(), "records": store.records.name() })
        });
        let purpose = if is_up { Purpose::Apply } else { Purpose::Revert };
        let safeguards =
            Safeguards { recorder: recorder.as_mut(), transaction: names, supervisor: supervisor.as_ref() };
        let fault = match session.workers.call_guarded(script, purpose, request, safeguards).await {
            Ok(reply) if verify && reply.has_write_errors => {
                let message =
                    format!("{}: a command returned writeErrors, and --verify stopped the run", step.id);
                let error = Error::new(ErrorKind::Script, message).with_field("phase", Export::Up);
                let error = error.with_field("group", &step.id.group).with_field("name", &step.id.name);
                Fault { error, uncertain: false }
            }
            Ok(reply) => return Ok((reply, recorder)),
            Err(fault) => fault,
        };
        if session.workers.has_yielded {
            attempt.warnings = recording::close(session, writer, recorder, false).await;
            conclude(session, attempt, started);
            writer.end(attempt.clone(), Outcome::Interrupted, true);
            return Err(fault.error);
        }
        let hint = match (is_transactional, fault.uncertain) {
            _ if attempt.queue.is_some() => IN_QUEUE,
            (true, true) => ALL_OR_NOTHING,
            (true, false) => NONE_OF_IT,
            (false, false) if is_up && session.workers.changed_documents && !script.idempotent => {
                FIX_CHANGING_UP
            }
            (false, false) if is_up => FIX_UP,
            (false, _) => REPAIR,
        };
        attempt.changed_documents =
            is_up.then_some(follows_changes || (!is_transactional && session.workers.changed_documents));
        // A step that is stopped cannot note what it left, so its undo cannot be sure of every value.
        let is_cut_short = session.context.stop.check().is_err() || session.workers.may_still_write();
        let or_undo = match recorder.is_some() && !is_transactional && attempt.queue.is_none() {
            true if is_cut_short => ". `miri undo` takes back what it wrote, and may need --force",
            true => ". `miri undo` takes back what it wrote",
            false => "",
        };
        attempt.warnings = recording::close(session, writer, recorder, true).await;
        Err(self.fail(attempt.clone(), started, fault, true).with_hint(format!("{hint}{or_undo}")))
    }

    /// Runs a hook. Hooks have no record, so one that fails or is cut short does not block later runs.
    pub async fn hook(&mut self, hook: &Script) -> Result<()> {
        let Self { session, writer, reporter } = self;
        session.context.emit(Event::Started(hook.id.to_string()));
        session.workers.prepare(hook, Purpose::Apply).await?;
        let (started, mut attempt) =
            (Instant::now(), writer.attempt(session, &hook.id, Direction::Up, "hook"));
        writer.fence.check().await?;
        let mut recorder = recording::of_script(session, writer, &attempt, hook).await?;
        reporter.may_write(hook_outline(hook));
        let (resume, deadline) = (attempt.key.to_hex(), session.workers.deadline());
        let request = ScriptCall { export: Export::Up, fresh: true, resume: Some(&resume), deadline };
        let safeguards = Safeguards { recorder: recorder.as_mut(), ..Safeguards::default() };
        let replied = session.workers.call_guarded(hook, Purpose::Apply, request, safeguards).await;
        attempt.warnings = recording::close(session, writer, recorder, replied.is_err()).await;
        if let Err(fault) = replied {
            return Err(self.fail(attempt, started, fault, false));
        }
        self.succeed(attempt, hook_outline(hook), started);
        Ok(())
    }

    /// Carries out a step that changes a record and runs nothing.
    pub async fn amend(&mut self, step: &ScriptStep) -> Result<()> {
        let (Self { session, writer, .. }, started) = (&mut *self, Instant::now());
        let (direction, script) = match &step.task {
            Task::Refresh(script) => (Direction::Refresh, Some(script)),
            Task::Move { script, from } => {
                writer.rename(session, from, &step.id).await?;
                (Direction::Move, Some(script))
            }
            Task::Record(script) => (Direction::Record, Some(script)),
            _ => (Direction::Forget, None),
        };
        let mut attempt = writer.attempt(session, &step.id, direction, &step.reason.to_string());
        match script {
            Some(script) => {
                attempt.description = script.description.clone();
                let origin =
                    if step.reason == Reason::MarkedApplied { Origin::Ran } else { Origin::Baseline };
                writer.record(session, script, origin).await?;
            }
            None => {
                // The attempts are closed first, because an open `down` without a record would look like one
                // that finished.
                writer.settle(&step.id);
                writer.flush(session).await?;
                writer.forget(session, &step.id).await?;
            }
        }
        self.succeed(attempt, step.outline(), started);
        Ok(())
    }

    fn succeed(&mut self, mut attempt: Attempt, step: event::Step, started: Instant) -> event::Step {
        conclude(self.session, &mut attempt, started);
        self.writer.end(attempt, Outcome::Ok, false);
        let step = step.took(started);
        self.reporter.done(step.clone());
        step
    }

    /// Journals a failed attempt. With `began`, the script may have written, so its entry stays open.
    fn fail(&mut self, mut attempt: Attempt, started: Instant, fault: Fault, began: bool) -> Error {
        conclude(self.session, &mut attempt, started);
        attempt.error = Some(journal_text(&fault.error));
        self.writer.end(attempt, if fault.uncertain { Outcome::Interrupted } else { Outcome::Failed }, began);
        fault.error
    }
}

/// What the worker saw `up()` do that its code does not tell.
fn witnessed(session: &Session, script: &Script, seen: &Seen) -> Past {
    let (database, mask) =
        (session.store.database.name(), std::cell::LazyCell::new(|| session.context.settings.mask()));
    let known = script.footprints.up.seen_from(database);
    let beyond =
        of_commands(&seen.commands).seen_from(database).beyond(&known, |name| mask.apply(name) != name);
    Past { seen: beyond, changed_data: Some(seen.changed_data), ..Past::default() }
}

fn conclude(session: &mut Session, attempt: &mut Attempt, started: Instant) {
    attempt.duration_ms = Some(started.elapsed().as_millis() as i64);
    attempt.output = session.workers.take_output();
    attempt.warnings.append(&mut session.workers.warnings);
}

fn journal_text(error: &Error) -> String {
    std::iter::once(error.message())
        .chain(error.details().iter().map(String::as_str))
        .collect::<Vec<_>>()
        .join("\n")
}
