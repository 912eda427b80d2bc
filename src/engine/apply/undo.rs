//! Carries out the steps of `miri undo`, each from its intent in the journal to the records that it puts back.

use std::{ops::ControlFlow, time::Instant};

use mongodb::bson::{Bson, doc};

use crate::{
    engine::{LockedRun, Observer},
    error::Result,
    event::Event,
    images::{LaterUndos, Restorer, Tally},
    model::stored::{Attempt, Direction, Outcome, StepKind, UndoRecord},
    plan::undo::{UndoInput, UndoStep, timeline},
    state::undo_records,
    text::count,
};

const REASON: &str = "undo";
/// The fields of a record that `patch accept` and a renamed file change.
const AMENDED: [&str; 7] =
    ["group", "name", "content", "description", "comparisonRules", "sourceHash", "source"];

/// Unless all are asked for, only this many conflicts of each step are kept for the report.
const LISTED_CONFLICTS: usize = 5;

/// Carries out the steps of an undo, and remembers what the steps already undone have changed.
pub struct Undoer {
    force: bool,
    most_listed: usize,
    journal: Vec<Attempt>,
    later: LaterUndos,
}

/// How much of a step is taken back.
#[derive(Clone, Copy)]
enum UndoReach {
    /// Only the validators and indexes that might reject the old values.
    Constraints,
    Everything,
}

impl Undoer {
    pub fn new(UndoInput { options, records, journal, .. }: UndoInput) -> Self {
        let most_listed = if options.lists_all_conflicts { usize::MAX } else { LISTED_CONFLICTS };
        Self { force: options.force, most_listed, journal, later: LaterUndos::among(records) }
    }

    /// Carries out one step. Returns `Break` at a killed step whose changes cannot be verified, since the
    /// earlier steps cannot be undone beneath those changes.
    pub async fn carry_out(
        &mut self,
        run: &mut LockedRun,
        step: &UndoStep,
        observer: &mut impl Observer,
    ) -> Result<ControlFlow<()>> {
        match step {
            UndoStep::Forget(id) | UndoStep::Unqueue(id) => {
                let (session, writer, reporter) = run.parts()?;
                writer.settle(id);
                writer.forget(session, id).await?;
                writer.end(writer.attempt(session, id, Direction::Forget, REASON), Outcome::Ok, false);
                step.outline().into_iter().for_each(|line| reporter.done(line));
            }
            UndoStep::Loosen(planned) => {
                drop(self.restore(run, &mut self.later.current(planned), UndoReach::Constraints).await?)
            }
            UndoStep::Restore(planned) => {
                let mut step = self.later.current(planned);
                let (started, mut line) = (Instant::now(), timeline::outline(&step));
                run.session.context.emit(Event::Started(line.to_string()));
                run.reporter.may_write(line.clone());
                let tally = self.take_back(run, &mut step).await?;
                let (restored, is_unfinished) = (tally.restored, tally.unverified > 0);
                observer.restored(&step, tally);
                if is_unfinished {
                    return Ok(ControlFlow::Break(()));
                }
                if step.work.is_script() {
                    line.reason += &format!("; {} restored", count(restored, "document"));
                }
                run.reporter.done(line.took(started));
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    async fn restore(
        &mut self,
        run: &mut LockedRun,
        step: &mut UndoRecord,
        reach: UndoReach,
    ) -> Result<Tally> {
        let (fence, force) = (&run.fence()?, self.force);
        let tally = Tally::new(timeline::outline(step).to_string(), self.most_listed);
        let (context, store) = (&run.session.context, &run.session.store);
        let mut restorer = Restorer {
            context,
            store,
            fence,
            force,
            is_sharded: run.session.connection.is_sharded(),
            step,
            later: &mut self.later,
            tally,
        };
        context
            .stop
            .or(async {
                match reach {
                    UndoReach::Everything => restorer.run().await,
                    UndoReach::Constraints => restorer.loosen().await,
                }
            })
            .await?;
        let tally = restorer.tally;
        self.later.follow(step);
        Ok(tally)
    }

    /// Restores a step's data, and then its record. If any change cannot be verified, the undo of the step
    /// stays unfinished.
    async fn take_back(&mut self, run: &mut LockedRun, step: &mut UndoRecord) -> Result<Tally> {
        let id = &timeline::present_name(step, &self.journal);
        let is_amended = step.work == StepKind::Up && timeline::is_amended(step, id, &self.journal);
        if step.is_undone {
            let tally = self.restore(run, step, UndoReach::Everything).await?;
            step.has_refusals = step.has_unrestored();
            return undo_records::write(&run.session.store, step, false).await.map(|()| tally);
        }
        let (started, (session, writer, _)) = (Instant::now(), run.parts()?);
        let mut attempt =
            Attempt { undoes: Some(step.key), ..writer.attempt(session, id, Direction::Down, REASON) };
        if step.work.has_record() {
            writer.begin(session, &mut attempt, None).await?;
        }
        let tally = self.restore(run, step, UndoReach::Everything).await?;
        let (force, (session, writer, _)) = (self.force, run.parts()?);
        attempt.duration_ms = Some(started.elapsed().as_millis() as i64);
        attempt
            .warnings
            .extend((tally.conflicts > 0).then(|| crate::text::count(tally.conflicts, "conflict")));
        if tally.unverified > 0 {
            if step.work.has_record() {
                writer.end(attempt, Outcome::Interrupted, true);
            }
            return Ok(tally);
        }
        if step.work.has_record() {
            let (store, mut state) = (&session.store, undo_records::state(&session.store, step.key).await?);
            // Undoing a repair must not make the patch Changed again, or the next sync would revert all of it.
            if let Some(old) = state.records.first_mut().filter(|_| is_amended)
                && let Some(now) = store.records.find_one(doc! { "_id": old.get("_id") }).await?
            {
                old.extend(now.into_iter().filter(|(field, _)| AMENDED.contains(&field.as_str())));
            }
            let resumes = state.checkpoints.iter().filter_map(|checkpoint| checkpoint.get("resume").cloned());
            let resumes: Vec<Bson> = resumes.chain(state.resume.map(Bson::from)).collect();
            writer.fence.delete(&store.checkpoints, doc! { "resume": { "$in": resumes } }).await?;
            writer.fence.put(&store.checkpoints, &state.checkpoints).await?;
            writer.put_back(session, id, state.records, state.attempts).await?;
        }
        if step.work.is_script() {
            writer.end(attempt, Outcome::Ok, false);
            writer.flush(session).await?;
        }
        (step.is_undone, step.has_refusals) = (true, (tally.has_refusals && !force) || step.has_unrestored());
        undo_records::write(&session.store, step, false).await.map(|()| tally)
    }
}
