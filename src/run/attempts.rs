//! One step on a script, from its intent to its record.

use std::time::Instant;

use super::{Purpose, Session, ledger::Ledger, reporter::Reporter, scripts::Request};
use crate::{
    error::{Error, ErrorKind, Result},
    event::{self, Action, Event},
    plan::{ScriptStep, Task, When, hook_outline},
    project::Kind,
    script::{Difference, Export, Script, analysis::footprint::of_commands, compare},
    shell::{Fault, Reply, Seen},
    state::{checkpoints, records::source_from_bson},
    stored::{
        Attempt, Direction, MARKED_APPLIED, NOT_NEEDED, Origin, Outcome, Past, RESTARTED, RESUMED, Record,
    },
};

pub const FIX_TEST: &str = "its up() did not run; fix the cause and run miri again";
const FIX_UP: &str = "what it wrote before the error stays; fix the cause, and the next sync runs it again";
const REPAIR: &str = "any part of it may have happened; `miri repair` shows the choices";

pub struct Attempts<'a> {
    pub session: &'a mut Session,
    pub ledger: &'a mut Ledger,
    pub reporter: &'a mut Reporter,
}

impl Attempts<'_> {
    /// Starts the patch afresh. A failure is journalled.
    pub async fn first_test(&mut self, step: &ScriptStep, script: &Script) -> Result<u64> {
        let scripts = &mut self.session.scripts;
        scripts.prepare(script, Purpose::Apply).await?;
        let (started, deadline) = (Instant::now(), scripts.deadline());
        match scripts
            .call(
                script,
                Purpose::Apply,
                Request { export: Export::Test, fresh: true, resume: None, deadline },
            )
            .await
        {
            Ok(reply) => Ok(reply.count.unwrap_or_default()),
            Err(fault) => {
                let attempt = self.ledger.attempt(self.session, &step.id, Direction::Up, &step.reason);
                let attempt = Attempt { description: script.description.clone(), ..attempt };
                Err(self.fail(attempt, started, fault, false).with_hint(FIX_TEST))
            }
        }
    }

    /// `next` is the patch that is applied straight after this one.
    pub async fn apply(
        &mut self,
        step: &ScriptStep,
        script: &Script,
        when: When,
        counted: Option<u64>,
        next: Option<&Script>,
        verify: bool,
    ) -> Result<event::Step> {
        let Self { session, ledger, .. } = self;
        session.scripts.prepare(script, Purpose::Apply).await?;
        let (started, deadline, is_patch) =
            (Instant::now(), session.scripts.deadline(), script.id.kind() == Kind::Patch);
        let test = Request { export: Export::Test, fresh: false, resume: None, deadline };
        let mut attempt = ledger.attempt(session, &step.id, Direction::Up, &step.reason);
        attempt.description = script.description.clone();
        let mut done = event::Step { before: counted, ..step.outline() };

        let tests_first = is_patch && counted.is_none();
        if tests_first {
            done.before = Some(self.first_test(step, script).await?);
        }
        let Self { session, ledger, reporter } = self;
        attempt.before = done.before.map(|count| count as i64);
        if when == When::Needed && done.before == Some(0) {
            (done.action, done.reason) = (Action::Record, NOT_NEEDED.into());
            (attempt.direction, attempt.reason) = (Direction::Record, done.reason.clone());
            next.inspect(|next| session.scripts.test_ahead(next));
            ledger.record(session, script, Origin::NotNeeded).await?;
            return Ok(self.succeed(attempt, done, started));
        }

        let resume = resume_token(session, ledger.earlier(&step.id), &attempt, script).await?;
        (attempt.resume, attempt.first_order) = (Some(resume.clone()), ledger.first_order(&step.id));
        session.context.stop.check()?;
        begin(session, ledger, &mut attempt, script).await?;
        reporter.may_write(step.outline());
        let up = Request { export: Export::Up, fresh: !tests_first, resume: Some(&resume), deadline };
        let Reply { checkpointed, seen, .. } = match session.scripts.call(script, Purpose::Apply, up).await {
            Ok(reply) if verify && reply.has_write_errors => {
                let message =
                    format!("{}: a command returned writeErrors, and --verify stopped the run", step.id);
                let error = Error::new(ErrorKind::Script, message).with_field("phase", Export::Up);
                let error = error.with_field("group", &step.id.group).with_field("name", &step.id.name);
                return Err(self
                    .fail(attempt, started, Fault { error, uncertain: false }, true)
                    .with_hint(FIX_UP));
            }
            Ok(reply) => reply,
            Err(fault) => {
                let hint = if fault.uncertain { REPAIR } else { FIX_UP };
                return Err(self.fail(attempt, started, fault, true).with_hint(hint));
            }
        };

        // `up` is done whatever `test` says now, so the record does not wait for it.
        let past = Past { migrated: attempt.before, ..witnessed(session, script, &seen) };
        let (record, document) = ledger.draft_record(session, script, Some(&attempt), past).await?;
        let records = session.store.records.clone();
        let testing = async {
            let tested =
                if is_patch { Some(session.scripts.call(script, Purpose::Apply, test).await) } else { None };
            let goes_on = matches!(&tested, Some(Ok(reply)) if !verify || reply.count == Some(0));
            // The data is now as the next patch will find it, and the record still waits for a majority.
            next.filter(|_| goes_on).inspect(|next| session.scripts.test_ahead(next));
            tested
        };
        let (stored, tested) = tokio::join!(ledger.store(&records, record, document), testing);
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
        let Self { session, ledger, reporter } = self;
        session.scripts.prepare(script, Purpose::Revert).await?;
        let (started, mut attempt) =
            (Instant::now(), ledger.attempt(session, &step.id, Direction::Down, &step.reason));
        let earlier = ledger.earlier(&step.id);
        let first_error = earlier
            .filter(|earlier| earlier.direction == Direction::Up)
            .and_then(|earlier| earlier.error.clone());
        let resume = resume_token(session, earlier, &attempt, script).await?;
        (attempt.had_record, attempt.then_up) = (ledger.record_of(&step.id).is_some(), then_up);
        attempt.first_order = ledger.record_of(&step.id).map(Record::first_order).filter(|_| then_up);
        (attempt.resume, attempt.description) = (Some(resume.clone()), script.description.clone());
        begin(session, ledger, &mut attempt, script).await?;
        reporter.may_write(step.outline());

        let down = Request {
            export: Export::Down,
            fresh: true,
            resume: Some(&resume),
            deadline: session.scripts.deadline(),
        };
        let checkpointed = match session.scripts.call(script, Purpose::Revert, down).await {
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
            checkpoints::clear(&session.store, &resume).await;
        }
        let done = step.outline().took(started);
        self.reporter.done(done.clone());
        Ok(done)
    }

    /// Hooks have no record, and one that fails or is cut short blocks nothing.
    pub async fn hook(&mut self, hook: &Script) -> Result<()> {
        let Self { session, ledger, reporter } = self;
        session.context.emit(Event::Started(hook.id.to_string()));
        session.scripts.prepare(hook, Purpose::Apply).await?;
        let (started, attempt) = (Instant::now(), ledger.attempt(session, &hook.id, Direction::Up, "hook"));
        ledger.fence.check().await?;
        reporter.may_write(hook_outline(hook));
        let (resume, deadline) = (attempt.key.to_hex(), session.scripts.deadline());
        let request = Request { export: Export::Up, fresh: true, resume: Some(&resume), deadline };
        if let Err(fault) = session.scripts.call(hook, Purpose::Apply, request).await {
            return Err(self.fail(attempt, started, fault, false));
        }
        self.succeed(attempt, hook_outline(hook), started);
        Ok(())
    }

    /// The steps that change a record and run nothing.
    pub async fn amend(&mut self, step: &ScriptStep) -> Result<()> {
        let (Self { session, ledger, .. }, started) = (&mut *self, Instant::now());
        let (direction, script) = match &step.task {
            Task::Refresh(script) => (Direction::Refresh, Some(script)),
            Task::Move { script, from } => {
                ledger.rename(session, from, &step.id).await?;
                (Direction::Move, Some(script))
            }
            Task::Record(script) => (Direction::Record, Some(script)),
            _ => (Direction::Forget, None),
        };
        let mut attempt = ledger.attempt(session, &step.id, direction, &step.reason);
        match script {
            Some(script) => {
                attempt.description = script.description.clone();
                let origin = if step.reason == MARKED_APPLIED { Origin::Ran } else { Origin::Baseline };
                ledger.record(session, script, origin).await?;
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
        conclude(self.session, &mut attempt, started);
        self.ledger.end(attempt, Outcome::Ok, false);
        let step = step.took(started);
        self.reporter.done(step.clone());
        step
    }

    /// With `began`, the script may have written, and its entry stays open.
    fn fail(&mut self, mut attempt: Attempt, started: Instant, fault: Fault, began: bool) -> Error {
        conclude(self.session, &mut attempt, started);
        attempt.error = Some(journal_text(&fault.error));
        self.ledger.end(attempt, if fault.uncertain { Outcome::Interrupted } else { Outcome::Failed }, began);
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

/// A retry of the same code goes on from its checkpoints; edited code starts afresh, unless its user has chosen.
async fn resume_token(
    session: &Session,
    earlier: Option<&Attempt>,
    attempt: &Attempt,
    script: &Script,
) -> Result<String> {
    let same_code = |earlier: &&Attempt| {
        let ran = earlier
            .source
            .as_ref()
            .and_then(source_from_bson)
            .and_then(|bundle| session.analyzer.restore(&script.id, bundle).ok());
        match ran.and_then(|ran| compare::difference(&session.analyzer, &ran, script).ok()) {
            Some(Difference::None) => true,
            Some(Difference::Beside) => attempt.direction == Direction::Up,
            _ => false,
        }
    };
    let retried = earlier.filter(|earlier| earlier.direction == attempt.direction);
    match retried.and_then(|earlier| Some((same_code(&earlier), earlier.resume.clone()?))) {
        Some((true, resume)) if attempt.reason != RESTARTED => Ok(resume),
        Some((_, resume)) if attempt.reason == RESUMED => {
            checkpoints::hand_over(&session.store, &resume).await.map(|()| resume)
        }
        _ => Ok(attempt.key.to_hex()),
    }
}

/// Journals the intent, and then drops the checkpoints that it does not go on from.
async fn begin(session: &Session, ledger: &mut Ledger, attempt: &mut Attempt, script: &Script) -> Result<()> {
    let earlier = ledger.earlier(&script.id).and_then(|earlier| earlier.resume.clone());
    ledger.begin(session, attempt, script).await?;
    if let Some(given_up) = earlier.filter(|earlier| Some(earlier) != attempt.resume.as_ref()) {
        checkpoints::clear(&session.store, &given_up).await;
    }
    Ok(())
}

fn conclude(session: &mut Session, attempt: &mut Attempt, started: Instant) {
    attempt.duration_ms = Some(started.elapsed().as_millis() as i64);
    attempt.output = session.scripts.take_output();
    attempt.warnings = std::mem::take(&mut session.scripts.warnings);
}

fn journal_text(error: &Error) -> String {
    std::iter::once(error.message())
        .chain(error.details().iter().map(String::as_str))
        .collect::<Vec<_>>()
        .join("\n")
}
