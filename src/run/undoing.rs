//! One step of `miri undo`, from its intent to the records.

use std::time::Instant;

use mongodb::bson::{Bson, doc};

use super::{Runner, attempts::Attempts};
use crate::{
    error::Result,
    project::ScriptId,
    state::kept,
    stored::{Attempt, Direction, Kept, Origin, Outcome, Record, Work},
    undo::{Later, Restorer, Tally, timeline},
};

const REASON: &str = "undo";
/// The fields of a record that `patch accept` and a renamed file change.
const AMENDED: [&str; 6] = ["group", "name", "content", "description", "sourceHash", "source"];

pub struct Undoing<'a> {
    pub runner: &'a mut Runner,
    pub force: bool,
    pub most_listed: usize,
    pub journal: &'a [Attempt],
    pub later: Later,
}

impl Undoing<'_> {
    pub async fn loosen(&mut self, step: &mut Kept) -> Result<()> {
        self.restore(step, false).await.map(drop)
    }

    async fn restore(&mut self, step: &mut Kept, is_whole: bool) -> Result<Tally> {
        let (fence, force, most_listed) = (&self.runner.fence()?, self.force, self.most_listed);
        let (context, store) = (&self.runner.session.context, &self.runner.session.store);
        let mut restorer = Restorer {
            context,
            store,
            fence,
            force,
            is_sharded: self.runner.session.connection.is_sharded(),
            most_listed,
            step,
            later: &mut self.later,
            tally: Tally::default(),
        };
        context
            .stop
            .or(async { if is_whole { restorer.run().await } else { restorer.loosen().await } })
            .await?;
        let tally = restorer.tally;
        self.later.follow(step);
        Ok(tally)
    }

    /// With anything unverified, the step stays unfinished.
    pub async fn step(&mut self, step: &mut Kept) -> Result<Tally> {
        let id = &timeline::present_name(step, self.journal);
        let is_amended = step.work == Work::Up && timeline::is_amended(step, id, self.journal);
        if step.is_undone {
            let tally = self.restore(step, true).await?;
            step.has_refusals = step.has_debts();
            return kept::write(&self.runner.session.store, step, false).await.map(|()| tally);
        }
        let (started, Attempts { session, ledger, .. }) = (Instant::now(), self.runner.attempts()?);
        let mut attempt =
            Attempt { undoes: Some(step.key), ..ledger.attempt(session, id, Direction::Down, REASON) };
        if step.work.has_record() {
            ledger.begin(session, &mut attempt, None).await?;
        }
        let tally = self.restore(step, true).await?;
        let (force, Attempts { session, ledger, .. }) = (self.force, self.runner.attempts()?);
        attempt.duration_ms = Some(started.elapsed().as_millis() as i64);
        attempt
            .warnings
            .extend((tally.conflicts > 0).then(|| crate::text::count(tally.conflicts, "conflict")));
        if tally.unverified > 0 {
            if step.work.has_record() {
                ledger.end(attempt, Outcome::Interrupted, true);
            }
            return Ok(tally);
        }
        if step.work.has_record() {
            let (store, mut state) = (&session.store, kept::state(&session.store, step.key).await?);
            // Undoing a repair must not make the patch Changed again, or the next sync would revert all of it.
            if let Some(old) = state.records.first_mut().filter(|_| is_amended)
                && let Some(now) = store.records.find_one(doc! { "_id": old.get("_id") }).await?
            {
                old.extend(now.into_iter().filter(|(field, _)| AMENDED.contains(&field.as_str())));
            }
            let resumes = state.checkpoints.iter().filter_map(|checkpoint| checkpoint.get("resume").cloned());
            let resumes: Vec<Bson> = resumes.chain(state.resume.map(Bson::from)).collect();
            ledger.fence.delete(&store.checkpoints, doc! { "resume": { "$in": resumes } }).await?;
            ledger.fence.put(&store.checkpoints, &state.checkpoints).await?;
            ledger.put_back(session, id, state.records, state.attempts).await?;
        }
        if step.work.is_script() {
            ledger.end(attempt, Outcome::Ok, false);
            ledger.flush(session).await?;
        }
        (step.is_undone, step.has_refusals) = (true, (tally.has_refusals && !force) || step.has_debts());
        kept::write(&session.store, step, false).await.map(|()| tally)
    }

    /// The scripts that were recorded without running, on the strength of what an undo of `oldest` takes back:
    /// those that had nothing to do, and the names that a squash stands for.
    pub fn recorded_since<'r>(oldest: &Kept, records: impl Iterator<Item = &'r Record>) -> Vec<ScriptId> {
        let is_name_alone =
            |record: &Record| record.hash.is_none() && record.run.as_ref() == Some(&oldest.run);
        let is_later = |record: &Record| record.applied_at >= Some(oldest.started_at);
        records
            .filter(|record| {
                (record.origin() == Origin::NotNeeded || is_name_alone(record)) && is_later(record)
            })
            .map(|record| record.id.clone())
            .collect()
    }

    pub async fn forget(&mut self, id: &ScriptId) -> Result<()> {
        let Attempts { session, ledger, .. } = self.runner.attempts()?;
        ledger.forget(session, id).await?;
        ledger.end(ledger.attempt(session, id, Direction::Forget, REASON), Outcome::Ok, false);
        Ok(())
    }
}
