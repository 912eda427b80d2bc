//! Takes documents through the later patches, as the rest of a sync would.

use super::{Trial, TrialRun};
use crate::{
    copies::{Halt, Tried, changes::Snapshot},
    model::{
        Kind,
        footprint::{Footprint, Namespace},
    },
    plan::history::LaterPatch,
    script::{Export, Script},
};

/// Which of the later patches run.
#[derive(Clone, Copy)]
pub enum Reach<'a> {
    /// Only the patches that a sync would run on these documents.
    AsInSync,
    /// Also the patches that no sync runs again, and those that may disturb this footprint whatever their
    /// `test()` says. The database's documents have been through them all.
    Whole(&'a Footprint),
}

/// The result of running the later patches on the copies.
pub struct Chain {
    /// The later patches that changed something, by their positions.
    pub runs: Vec<(usize, TrialRun)>,
    pub end: Snapshot,
    /// The position of the first patch that could not be tried, and why. The chain goes on without it.
    pub untried: Option<(usize, String)>,
}

impl Trial<'_> {
    /// Runs the later patches on the documents in `start`. Only a patch that works on one of the `changed`
    /// collections runs.
    pub(super) async fn chain(
        &mut self,
        start: &Snapshot,
        mut changed: Vec<Namespace>,
        later_patches: &mut [LaterPatch],
        reach: Reach<'_>,
    ) -> Tried<Chain> {
        let mut chain = Chain { runs: vec![], end: start.clone(), untried: None };
        for (position, later_patch) in later_patches.iter_mut().enumerate() {
            if !changed.iter().any(|at| later_patch.works_on(at)) {
                continue;
            }
            match self.follow(&chain.end, later_patch, reach).await {
                Ok(Some(run)) if !run.changes.is_empty() => {
                    changed.extend(collections_of(&run));
                    chain.end = run.after.clone();
                    chain.runs.push((position, run));
                }
                Ok(_) => {}
                Err(Halt::CannotTell(why)) => drop(chain.untried.get_or_insert((position, why))),
                Err(failed) => return Err(failed),
            }
        }
        Ok(chain)
    }

    async fn follow(
        &mut self,
        documents: &Snapshot,
        later_patch: &mut LaterPatch,
        reach: Reach<'_>,
    ) -> Tried<Option<TrialRun>> {
        let runs_anyway = match reach {
            Reach::AsInSync if !later_patch.may_run => return Ok(None),
            Reach::AsInSync => false,
            Reach::Whole(own) => later_patch.may_disturb(own).is_some(),
        };
        let no_code = || Halt::CannotTell(format!("the code of {} is gone", later_patch.id));
        let script: Script =
            later_patch.script.clone().filter(|script| !script.hash.is_empty()).ok_or_else(no_code)?;
        self.require_inside(&script, &[Export::Test, Export::Up])?;
        if !runs_anyway && script.id.kind() == Kind::Patch && self.count_on(documents, &script).await? == 0 {
            return Ok(None);
        }
        let run = self.run_on(documents, &script, Export::Up).await?.succeeded()?;
        later_patch.seen.add(&self.seen);
        Ok(Some(run))
    }
}

pub fn collections_of(run: &TrialRun) -> Vec<Namespace> {
    let mut all: Vec<Namespace> = run.changes.iter().map(|change| change.at.clone()).collect();
    all.dedup();
    all
}
