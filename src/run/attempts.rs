//! One step on a script, from its intent to its record.

use std::time::Instant;

use super::{Purpose, Session, keeping, ledger::Ledger, reporter::Reporter, scripts::Request};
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
        Transaction,
    },
    undo::Keeper,
};

pub const FIX_TEST: &str = "its up() did not run; fix the cause and run miri again";
const FIX_UP: &str = "what it wrote before the error stays; fix the cause, and the next sync runs it again";
const FIX_CHANGING_UP: &str = "what it wrote before the error stays; fix the cause, and the next sync runs it again if that changes no value twice";
const REPAIR: &str = "any part of it may have happened; `miri repair` shows the choices";
const NONE_OF_IT: &str = "it ran in a transaction, so nothing was written; fix the cause, and run miri again";
const ALL_OR_NOTHING: &str =
    "it ran in a transaction, so all of it has happened or nothing; `miri status` shows which";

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
        let Self { session, ledger, .. } = self;
        attempt.before = done.before.map(|count| count as i64);
        if when == When::Needed && done.before == Some(0) {
            (done.action, done.reason) = (Action::Record, NOT_NEEDED.into());
            (attempt.direction, attempt.reason) = (Direction::Record, done.reason.clone());
            ledger.record(session, script, Origin::NotNeeded).await?;
            return Ok(self.succeed(attempt, done, started));
        }

        let resume = resume_token(session, ledger.earlier(&step.id), &attempt, script).await?;
        (attempt.resume, attempt.first_order) = (Some(resume.clone()), ledger.first_order(&step.id));
        session.context.stop.check()?;
        let mut committed = None;
        if script.is_transactional {
            let past = Past { migrated: attempt.before, ..Past::default() };
            let (record, stores) = ledger.draft_record(session, script, Some(&attempt), past).await?;
            attempt.transaction = Some(Transaction { stores: Some(stores), ..Transaction::default() });
            committed = Some(record);
        }
        let up = Request { export: Export::Up, fresh: !tests_first, resume: Some(&resume), deadline };
        let (Reply { checkpointed, seen, .. }, keeper) =
            self.write(step, script, &mut attempt, up, verify).await?;
        let Self { session, ledger, .. } = self;
        committed.into_iter().for_each(|record| ledger.adopt(record));

        // `up` is done whatever `test` says now, so the record does not wait for it.
        let past = Past { migrated: attempt.before, ..witnessed(session, script, &seen) };
        let (record, document) = ledger.draft_record(session, script, Some(&attempt), past).await?;
        let records = session.store.records.clone();
        let testing = async |session: &mut Session| {
            let tested =
                if is_patch { Some(session.scripts.call(script, Purpose::Apply, test).await) } else { None };
            let goes_on = matches!(&tested, Some(Ok(reply)) if !verify || reply.count == Some(0));
            // The data is now as the next patch will find it, and the record may still wait for a majority.
            next.filter(|_| goes_on).inspect(|next| session.scripts.test_ahead(next));
            tested
        };
        let (stored, tested) = match keeper {
            None => tokio::join!(ledger.store(&records, record, document), testing(session)),
            // What the application writes during a long `test()` must not pass for the step's.
            Some(_) => {
                let stored = ledger.store(&records, record, document).await;
                attempt.warnings = keeping::close(session, ledger, keeper, false).await;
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
        let Self { session, ledger, .. } = self;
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
        attempt.transaction = script.is_transactional.then(|| {
            let keys = ledger
                .record_of(&step.id)
                .into_iter()
                .flat_map(|record| record.twins.iter().chain([&record.key]));
            Transaction { deletes: keys.cloned().collect(), ..Transaction::default() }
        });

        let down = Request {
            export: Export::Down,
            fresh: true,
            resume: Some(&resume),
            deadline: session.scripts.deadline(),
        };
        let written = self.write(step, script, &mut attempt, down, false).await;
        let (Reply { checkpointed, .. }, keeper) = written
            .map_err(|error| error.with_details(first_error.map(|error| format!("before that: {error}"))))?;
        let Self { session, ledger, .. } = self;
        let forgotten = ledger.forget(session, &step.id).await;
        forgotten.map_err(|error| {
            error.with_detail(format!("down() of {} ran to its end", step.id)).with_hint(REPAIR)
        })?;
        attempt.warnings = keeping::close(session, ledger, keeper, false).await;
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

    /// Records, with one write, scripts that have neither a record nor an open attempt, and do not run.
    pub async fn record_together(&mut self, steps: &[(&ScriptStep, &Script)], origin: Origin) -> Result<()> {
        let (Self { session, ledger, .. }, started) = (&mut *self, Instant::now());
        ledger.record_new(session, steps.iter().map(|(_, script)| *script), origin).await?;
        for (step, script) in steps {
            let mut done = event::Step { action: Action::Record, ..step.outline() };
            if origin == Origin::NotNeeded {
                (done.reason, done.before) = (NOT_NEEDED.into(), Some(0));
            }
            let attempt = self.ledger.attempt(self.session, &step.id, Direction::Record, &done.reason);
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
        request: Request<'_>,
        verify: bool,
    ) -> Result<(Reply, Option<Keeper>)> {
        let (Self { session, ledger, reporter }, started) = (&mut *self, Instant::now());
        let is_whole = attempt.transaction.is_some();
        if is_whole && !session.connection.has_transactions() {
            return Err(Error::input(format!(
                "{} exports `transaction = true`, and a standalone server has none",
                step.id
            ))
            .with_hint("run the server as a replica set, which may have one member, or remove the export"));
        }
        attempt
            .transaction
            .iter_mut()
            .for_each(|whole| whole.follows_trouble = ledger.earlier(&step.id).is_some());
        let earlier_up = ledger.earlier(&step.id).filter(|earlier| earlier.direction == Direction::Up);
        let follows_changes = earlier_up.is_some_and(|earlier| earlier.changed_documents != Some(false));
        let mut keeper = keeping::of_script(session, ledger, attempt, script).await?;
        begin(session, ledger, attempt, script).await?;
        if !is_whole {
            reporter.may_write(step.outline());
        }
        let (store, is_up) = (&session.store, request.export == Export::Up);
        let names = is_whole.then(|| {
            serde_json::json!({ "run": attempt.run, "journal": store.journal.name(), "records": store.records.name() })
        });
        let purpose = if is_up { Purpose::Apply } else { Purpose::Revert };
        let fault = match session.scripts.call_guarded(script, purpose, request, keeper.as_mut(), names).await
        {
            Ok(reply) if verify && reply.has_write_errors => {
                let message =
                    format!("{}: a command returned writeErrors, and --verify stopped the run", step.id);
                let error = Error::new(ErrorKind::Script, message).with_field("phase", Export::Up);
                let error = error.with_field("group", &step.id.group).with_field("name", &step.id.name);
                Fault { error, uncertain: false }
            }
            Ok(reply) => return Ok((reply, keeper)),
            Err(fault) => fault,
        };
        let hint = match (is_whole, fault.uncertain) {
            (true, true) => ALL_OR_NOTHING,
            (true, false) => NONE_OF_IT,
            (false, false) if is_up && session.scripts.changed_documents && !script.idempotent => {
                FIX_CHANGING_UP
            }
            (false, false) if is_up => FIX_UP,
            (false, _) => REPAIR,
        };
        attempt.changed_documents =
            is_up.then_some(follows_changes || (!is_whole && session.scripts.changed_documents));
        let or_undo =
            if keeper.is_some() && !is_whole { ". `miri undo` takes back what it wrote" } else { "" };
        attempt.warnings = keeping::close(session, ledger, keeper, true).await;
        Err(self.fail(attempt.clone(), started, fault, true).with_hint(format!("{hint}{or_undo}")))
    }

    /// Hooks have no record, and one that fails or is cut short blocks nothing.
    pub async fn hook(&mut self, hook: &Script) -> Result<()> {
        let Self { session, ledger, reporter } = self;
        session.context.emit(Event::Started(hook.id.to_string()));
        session.scripts.prepare(hook, Purpose::Apply).await?;
        let (started, mut attempt) =
            (Instant::now(), ledger.attempt(session, &hook.id, Direction::Up, "hook"));
        ledger.fence.check().await?;
        let mut keeper = keeping::of_script(session, ledger, &attempt, hook).await?;
        reporter.may_write(hook_outline(hook));
        let (resume, deadline) = (attempt.key.to_hex(), session.scripts.deadline());
        let request = Request { export: Export::Up, fresh: true, resume: Some(&resume), deadline };
        let replied =
            session.scripts.call_guarded(hook, Purpose::Apply, request, keeper.as_mut(), None).await;
        attempt.warnings = keeping::close(session, ledger, keeper, replied.is_err()).await;
        if let Err(fault) = replied {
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
    let unfinished = ledger.earlier(&script.id).filter(|earlier| earlier.outcome != Outcome::Ok);
    let earlier = unfinished.and_then(|earlier| earlier.resume.clone());
    ledger.begin(session, attempt, Some(script)).await?;
    if let Some(given_up) = earlier.filter(|earlier| Some(earlier) != attempt.resume.as_ref()) {
        checkpoints::clear(&session.store, &given_up).await;
    }
    Ok(())
}

fn conclude(session: &mut Session, attempt: &mut Attempt, started: Instant) {
    attempt.duration_ms = Some(started.elapsed().as_millis() as i64);
    attempt.output = session.scripts.take_output();
    attempt.warnings.append(&mut session.scripts.warnings);
}

fn journal_text(error: &Error) -> String {
    std::iter::once(error.message())
        .chain(error.details().iter().map(String::as_str))
        .collect::<Vec<_>>()
        .join("\n")
}
