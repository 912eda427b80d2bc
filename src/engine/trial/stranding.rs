//! Whether a patch takes away what an earlier, skipped patch still needs in order to make its result.

use super::{
    Trial, TrialRun,
    chain::{Reach, collections_of},
};
use crate::{
    copies::{
        Halt, Tried,
        changes::{Change, Snapshot, contains, may_be_generated},
    },
    model::ScriptId,
    plan::{Rule, Verdict, history::PatchHistory},
    script::{Export, Script},
};

impl Trial<'_> {
    /// Finds out whether the patch strands documents of the `skipped` patches. `run` is the patch's own run,
    /// and `end` has its documents after the later patches.
    pub(super) async fn stranding(
        &mut self,
        history: &PatchHistory,
        id: &ScriptId,
        skipped: &[Script],
        run: &TrialRun,
        end: &Snapshot,
    ) -> Tried<Option<Verdict>> {
        for earlier in skipped.iter().filter(|_| run.losses().next().is_some()) {
            let stranded = match self.stranded_by(history, id, earlier, run, end).await {
                // The footprints have already judged a patch that cannot be tried.
                Err(Halt::CannotTell(_)) => None,
                stranded => stranded?,
            };
            if let Some((taken, lacking)) = stranded {
                let result = match lacking.is_in_document_of(&taken) {
                    true => lacking.field(),
                    false => format!("a value in {}", lacking.at),
                };
                let why = format!(
                    "it would {}, from which {} has yet to make {result}",
                    self.describe(&taken),
                    earlier.id
                );
                let names = earlier.id.as_arguments();
                let advice = format!(
                    "let the filter of {} match that document and none that has its result already, then run `miri patch accept {names}`, `miri patch apply --force {names}` and `miri sync --degraded`",
                    earlier.id
                );
                return Ok(Some(Verdict::held(Rule::Strands, why).advising(advice)));
            }
        }
        Ok(None)
    }

    /// A value that the run takes, and the field that its document would have had if `earlier` had run first.
    async fn stranded_by(
        &mut self,
        history: &PatchHistory,
        id: &ScriptId,
        earlier: &Script,
        run: &TrialRun,
        end: &Snapshot,
    ) -> Tried<Option<(Change, Change)>> {
        self.require_inside(earlier, &[Export::Test, Export::Up])?;
        let (before, after) = (run.before.narrowed_to(run.losses()), run.after.narrowed_to(run.losses()));
        let counted = self.count_on(&before, earlier).await?;
        if counted == 0 {
            return Ok(None);
        }
        // If the count falls, the earlier patch matches on the removed value itself, and would not find the
        // document again.
        let hides_documents = self.count_on(&after, earlier).await? < counted;
        let in_time = self.run_on(&before, earlier, Export::Up).await?;
        let too_late = self.run_on(&after, earlier, Export::Up).await?;
        let copied_elsewhere = run.losses().find_map(|loss| {
            let holds_it = |made: &&Change| {
                let pair = made.new.as_ref().zip(loss.old.as_ref());
                made.at != loss.at && pair.is_some_and(|(new, old)| contains(new, old))
            };
            let made = in_time.changes.iter().find(holds_it)?;
            (!too_late.changes.iter().any(|made| holds_it(&made))).then(|| (loss.clone(), made.clone()))
        });
        if copied_elsewhere.is_some() {
            return Ok(copied_elsewhere);
        }
        let is_missed_in = |made: &Change, other: &Snapshot| {
            let value =
                made.new.as_ref().filter(|value| value.as_null().is_none() && !may_be_generated(value));
            (made.is_addition() || hides_documents)
                && !made.is_of_whole_document()
                && value.is_some()
                && other.value_of(made) != value
        };
        let needing: Vec<&Change> =
            in_time.changes.iter().filter(|made| is_missed_in(made, &too_late.after)).collect();
        if needing.is_empty() {
            return Ok(None);
        }
        let (mut after_earlier, mut after_own) =
            (history.later_patches(&earlier.id), history.later_patches(id));
        let mut end = end.clone();
        loop {
            let whole = self
                .chain(&in_time.after, collections_of(&in_time), &mut after_earlier, Reach::AsInSync)
                .await?;
            let mut lacking =
                before.changes_to(&whole.end).into_iter().filter(|made| is_missed_in(made, &end));
            let stranded = lacking.find_map(|made| {
                needing.iter().find(|needed| needed.is_in_document_of(&made))?;
                Some((run.losses().find(|loss| loss.is_in_document_of(&made))?.clone(), made))
            });

            // A later repair that removes the result hides that it is lacking, and may yet be held at its own turn.
            let only_removes = |(position, step): &(usize, TrialRun)| {
                let later = &after_earlier[*position];
                (!later.is_pending
                    && later.id != *id
                    && step.changes.iter().all(|change| change.new.is_none()))
                .then(|| later.id.clone())
            };
            let doubtful = Vec::from_iter(whole.runs.iter().filter_map(only_removes));
            if stranded.is_some() || doubtful.is_empty() {
                return Ok(stranded);
            }
            for later in
                after_earlier.iter_mut().chain(&mut after_own).filter(|later| doubtful.contains(&later.id))
            {
                later.may_run = false;
            }
            end = self.chain(&after, collections_of(run), &mut after_own, Reach::AsInSync).await?.end;
        }
    }
}
