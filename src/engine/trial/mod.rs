//! Runs scripts on copies of the documents, and judges a step by what it does to them. `docs/concepts/repairs.md` has the rules.
//!
//! `repair` judges a patch that is to run again, with `overwrites`, `chain`, `stranding` and `failing_document`.
//! `revert` judges a `down()` beneath later patches, and `retry` an `up()` that has failed half-way.

mod chain;
mod failing_document;
mod overwrites;
pub mod repair;
pub mod retry;
pub mod revert;
mod stranding;

use mongodb::bson::oid::ObjectId;
use serde_json::json;

use super::{Purpose, Session};
use crate::plan::history::LaterPatch;
use crate::{
    copies::{
        Copies, Halt, MAX_DOCUMENTS, Phase, Router, Tried,
        changes::{Change, Snapshot},
    },
    error::Result,
    model::footprint::Footprint,
    script::{
        Export, Script,
        analysis::{footprint::of_commands, surroundings::Surroundings},
    },
    worker::Fault,
};

/// One trial, which runs scripts on copies of a sample of the documents.
pub struct Trial<'a> {
    session: &'a mut Session,
    router: Router,
    /// The footprint of the commands that the last `up()` sent.
    seen: Footprint,
}

/// One run of a script on the copies.
struct TrialRun {
    before: Snapshot,
    after: Snapshot,
    changes: Vec<Change>,
    /// What the script threw, in words. Its writes until then are among the changes.
    failure: Option<String>,
}

/// Why a script must never run on copies, in words.
pub fn way_outside(session: &Session, script: &Script, exports: &[Export]) -> Option<String> {
    match Surroundings::of(&session.analyzer, script, exports) {
        Ok(used) => {
            used.way_outside().map(|way| format!("{} may reach outside the database with `{way}`", script.id))
        }
        Err(_) => Some(format!("not all the code of {} can be read", script.id)),
    }
}

impl<'a> Trial<'a> {
    /// Starts a trial. `aims` are the footprints of the script and of each patch after it, and they guide the
    /// choice of the sample.
    async fn begin(session: &'a mut Session, aims: Vec<Footprint>) -> Result<Self> {
        if !std::mem::replace(&mut session.has_tried, true) {
            // If old copies cannot be dropped, making the new ones fails too, and that error is reported.
            let _ = session.store.drop_copies().await;
        }
        let router = Router::new(Copies::new(&session.store), aims);
        Ok(Self { session, router, seen: Footprint::default() })
    }

    fn expect_pending(&mut self, later_patches: &[LaterPatch]) {
        later_patches
            .iter()
            .filter(|later| later.is_pending)
            .for_each(|later| self.router.copies.expect_pending(&later.up));
    }

    /// Drops the copies. The inner error says why the trial cannot tell.
    async fn end<T>(self, outcome: Tried<T>) -> Result<std::result::Result<T, String>> {
        let context = &self.session.context;
        let dropped =
            tokio::time::timeout(std::time::Duration::from_secs(10), self.router.copies.drop_all()).await;
        if !matches!(dropped, Ok(Ok(()))) {
            // The next trial then tries again to drop the copies.
            self.session.has_tried = false;
            context.warn(format!(
                "the collections {}* hold copies for a trial, and could not be dropped",
                self.session.store.copy_prefix
            ));
        }
        context.stop.check()?;
        match outcome {
            Ok(result) => Ok(Ok(result)),
            Err(Halt::CannotTell(why)) => Ok(Err(context.settings.mask().apply(&why))),
            Err(Halt::Failed(error)) => Err(error),
        }
    }

    fn describe(&self, loss: &Change) -> String {
        loss.describe(&self.session.context.shown_id(&loss.key))
    }

    fn require_inside(&self, script: &Script, exports: &[Export]) -> Tried<()> {
        way_outside(self.session, script, exports).map_or(Ok(()), |why| Err(Halt::CannotTell(why)))
    }

    /// Calls one function of the script on the copies. The inner error is what the script threw. `resume`
    /// names the checkpoints of its backfills.
    async fn call(
        &mut self,
        script: &Script,
        export: Export,
        resume: &str,
    ) -> Tried<std::result::Result<u64, String>> {
        let purpose = match export {
            Export::Test => Purpose::Test,
            Export::Up => Purpose::Apply,
            Export::Down => Purpose::Revert,
        };
        let (scripts, store) = (&mut self.session.workers, &self.session.store);
        let orders = json!({ "maxDocuments": MAX_DOCUMENTS });
        self.router.begin_call();
        let (replied, seen) =
            scripts.call_on_copies(script, purpose, export, resume, orders, &mut self.router).await?;
        if export == Export::Up {
            self.seen = of_commands(&seen.commands).seen_from(store.database.name());
        }
        self.session.context.stop.check()?;
        // A server's message may quote a document, so only its start is kept.
        let in_words = |fault: &Fault| {
            let cause = fault.error.message().split([':', '\n']).take(2).collect::<Vec<_>>().join(":");
            format!("{}() of {} fails on the copies ({cause})", export.name(), script.id)
        };
        match (self.router.halt.take(), replied) {
            (Some(halt), _) => Err(halt),
            (None, Err(fault)) if fault.uncertain => Err(Halt::CannotTell(in_words(&fault))),
            (None, replied) => {
                Ok(replied.map(|reply| reply.count.unwrap_or_default()).map_err(|fault| in_words(&fault)))
            }
        }
    }

    /// The patch's `test()` on the copies.
    async fn count(&mut self, script: &Script) -> Tried<u64> {
        self.call(script, Export::Test, "").await?.map_err(Halt::CannotTell)
    }

    /// Runs the patch's `test()` for the first time, which copies a sample of the documents that it counts.
    async fn sample_for(&mut self, script: &Script) -> Tried<u64> {
        self.router.phase = Phase::Counting;
        let count = self.count(script).await;
        self.router.phase = Phase::Exploring;
        count
    }

    async fn count_on(&mut self, snapshot: &Snapshot, script: &Script) -> Tried<u64> {
        self.router.copies.load(snapshot).await?;
        self.count(script).await
    }

    /// Runs the functions in turn, and copies the documents that their commands ask for. After this, the
    /// sample is fixed.
    async fn explore(&mut self, calls: &[(&Script, Export)]) -> Tried<TrialRun> {
        let mut failure = self.call_each(calls).await?;
        self.router.phase = Phase::Comparing;
        let originals = self.router.copies.originals();
        // A document that was copied late has missed the earlier writes, and an open transaction does not see
        // it at all.
        if self.router.has_explored_partial_copy {
            self.router.copies.load(&originals).await?;
            failure = self.call_each(calls).await?;
        }
        self.run_since(self.router.copies.originals(), failure).await
    }

    /// Calls the functions in turn, stops at the first that throws, and returns its error.
    async fn call_each(&mut self, calls: &[(&Script, Export)]) -> Tried<Option<String>> {
        for (script, export) in calls {
            if let Err(failure) = self.call(script, *export, &ObjectId::new().to_hex()).await? {
                return Ok(Some(failure));
            }
        }
        Ok(None)
    }

    async fn run_on(&mut self, snapshot: &Snapshot, script: &Script, export: Export) -> Tried<TrialRun> {
        self.resume_on(snapshot, script, export, &ObjectId::new().to_hex()).await
    }

    async fn resume_on(
        &mut self,
        snapshot: &Snapshot,
        script: &Script,
        export: Export,
        resume: &str,
    ) -> Tried<TrialRun> {
        self.router.copies.load(snapshot).await?;
        let failure = self.call(script, export, resume).await?.err();
        let mut before = self.router.copies.originals();
        before.0.extend(snapshot.0.clone());
        self.run_since(before, failure).await
    }

    async fn run_since(&mut self, before: Snapshot, failure: Option<String>) -> Tried<TrialRun> {
        let after = self.router.copies.read().await?;
        Ok(TrialRun { changes: before.changes_to(&after), before, after, failure })
    }
}

impl TrialRun {
    fn losses(&self) -> impl Iterator<Item = &Change> + Clone {
        self.changes.iter().filter(|change| change.is_loss())
    }

    /// Whether an array that was there has grown.
    fn is_append(&self, change: &Change) -> bool {
        change.is_addition() && self.before.value_of(change).is_some()
    }

    fn succeeded(self) -> Tried<Self> {
        self.failure.clone().map_or(Ok(self), |why| Err(Halt::CannotTell(why)))
    }
}
