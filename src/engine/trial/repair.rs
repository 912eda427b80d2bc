//! Judges a patch that is to run again by what it, and the later patches, do to copies of its documents.

use mongodb::bson::Bson;

use super::{
    Trial, TrialRun,
    chain::{Chain, Reach, collections_of},
};
use crate::{
    copies::{
        Halt, Tried,
        changes::{Change, Snapshot, contains, value_at},
        filters::{Naming, naming},
    },
    engine::{Session, evidence::queries},
    error::Result,
    model::footprint::Footprint,
    plan::{
        Extent, Rule, Verdict, declare_supersedes,
        hazards::{stranding::skipped_before, untried},
        history::{Backlog, LaterPatch, PatchHistory},
        narrow_up,
    },
    script::{Export, Script},
};

/// Why the patch must not run now, if it must not.
pub async fn judge(
    session: &mut Session,
    history: &PatchHistory,
    script: &Script,
    extent: Extent,
) -> Result<Option<Verdict>> {
    let (own, mut later_patches) = (history.footprint(&script.id), history.later_patches(&script.id));
    let skipped: Vec<Script> =
        skipped_before(history, &script.id).into_iter().map(|(earlier, _)| earlier).collect();
    let is_alone = skipped.is_empty()
        && !own.writes().any(|touch| later_patches.iter().any(|later| later.works_on(&touch.at)));
    if extent == Extent::All && is_alone {
        return Ok(None);
    }
    let mut trial = Trial::begin(session, aims(own.clone(), &later_patches)).await?;
    trial.expect_pending(&later_patches);
    let case = Case { history, script, own, skipped, extent };
    let outcome = case.judge(&mut trial, &mut later_patches).await;
    match trial.end(outcome).await? {
        Ok(verdict) => Ok(verdict),
        Err(cause) => queries::without_trial(session, history, &script.id, extent, &cause).await,
    }
}

/// Why a new or an edited `up()` must not run: it takes what a patch that this run has skipped still needs.
pub async fn judge_first_run(
    session: &mut Session,
    history: &PatchHistory,
    script: &Script,
) -> Result<Option<Verdict>> {
    let skipped =
        skipped_before(history, &script.id).into_iter().filter(|(_, backlog)| *backlog == Backlog::Skipped);
    let skipped: Vec<Script> = skipped.map(|(earlier, _)| earlier).collect();
    if skipped.is_empty() {
        return Ok(None);
    }
    let mut later_patches = history.later_patches(&script.id);
    let mut all = aims(history.footprint(&script.id), &later_patches);
    all.extend(skipped.iter().map(|earlier| history.footprint(&earlier.id)));
    let mut trial = Trial::begin(session, all).await?;
    trial.router.copies.expect_pending(&history.footprint(&script.id));
    trial.expect_pending(&later_patches);
    let outcome = async {
        trial.require_inside(script, &[Export::Test, Export::Up])?;
        trial.sample_for(script).await?;
        let run = trial.explore(&[(script, Export::Up)]).await?;
        let chain =
            trial.chain(&run.after, collections_of(&run), &mut later_patches, Reach::AsInSync).await?;
        trial.stranding(history, &script.id, &skipped, &run, &chain.end).await
    };
    let outcome = outcome.await;
    Ok(trial.end(outcome).await?.ok().flatten().map(|verdict| Verdict { stops_the_run: true, ..verdict }))
}

fn aims(own: Footprint, later_patches: &[LaterPatch]) -> Vec<Footprint> {
    std::iter::once(own).chain(later_patches.iter().map(|later| later.up.clone())).collect()
}

struct Case<'a> {
    history: &'a PatchHistory,
    script: &'a Script,
    own: Footprint,
    skipped: Vec<Script>,
    extent: Extent,
}

impl Case<'_> {
    async fn judge(&self, trial: &mut Trial<'_>, later_patches: &mut [LaterPatch]) -> Tried<Option<Verdict>> {
        let script = self.script;
        trial.require_inside(script, &[Export::Test, Export::Up])?;
        let count = trial.sample_for(script).await?;
        let run = trial.explore(&[(script, Export::Up)]).await?;
        if run.changes.is_empty() && run.failure.is_none() && trial.router.overexposed.is_none() {
            return match count == 0 && self.extent == Extent::Counted {
                true => Err(Halt::CannotTell("its test() counts no document of a sample".into())),
                false => Ok(None),
            };
        }

        let start = run.after.narrowed_to(run.changes.iter());
        let chain = trial.chain(&start, collections_of(&run), later_patches, Reach::AsInSync).await?;
        let (mut cause, mut untried) =
            (self.cause_of_new_count(trial, &start, &chain, later_patches).await?, chain.untried.clone());
        let has_run = |position: usize| chain.runs.iter().any(|(other, _)| *other == position);
        let is_left_out = |(position, later): (usize, &LaterPatch)| {
            !has_run(position) && (!later.may_run || later.may_disturb(&self.own).is_some())
        };
        if cause.is_none() && later_patches.iter().enumerate().any(is_left_out) {
            let whole =
                trial.chain(&start, collections_of(&run), later_patches, Reach::Whole(&self.own)).await?;
            cause = self.cause_of_new_count(trial, &start, &whole, later_patches).await?;
            untried = untried.into_iter().chain(whole.untried).min();
        }
        if let Some(later) = cause.map(|position| &later_patches[position]).filter(|later| !later.is_pending)
        {
            return Ok(Some(self.superseded(
                trial,
                later,
                replaced(&run.before.narrowed_to(run.changes.iter()), &chain.end).first(),
            )));
        }

        // The repair is the last chance for its documents before a pending patch runs. So it runs, unless
        // other documents already have that patch's shape, and would be harmed.
        let harm = self.harm(trial, &run, &chain, later_patches, cause.is_some()).await?;
        match (harm, cause) {
            (Some(harm), Some(position)) if harm.rule != Rule::Strands => {
                let verdict = self.superseded(trial, &later_patches[position], None);
                Ok(Some(Verdict { why: format!("{}, and {}", verdict.why, harm.why), ..verdict }))
            }
            (Some(harm), _) => Ok(Some(harm)),
            (None, _) => {
                if let Some(verdict) = self.held_by_document(trial, &run, later_patches).await? {
                    return Ok(Some(verdict));
                }
                run.succeeded()?;
                Ok(untried.and_then(|(position, why)| {
                    untried::against_repair(self.history, &script.id, &later_patches[position..], &why)
                }))
            }
        }
    }

    /// The position of the later patch since whose run `test()` counts the repaired documents again.
    async fn cause_of_new_count(
        &self,
        trial: &mut Trial<'_>,
        start: &Snapshot,
        chain: &Chain,
        later_patches: &[LaterPatch],
    ) -> Tried<Option<usize>> {
        if chain.runs.is_empty() {
            return Ok(None);
        }
        let (repaired, mut cause) = (trial.count_on(start, self.script).await?, None);
        for (position, run) in chain.runs.iter().rev() {
            if trial.count_on(&run.after, self.script).await? <= repaired {
                break;
            }
            cause = Some(*position);
        }
        Ok(cause.filter(|position| !later_patches[*position].is_declared))
    }

    fn superseded(&self, trial: &Trial<'_>, later: &LaterPatch, example: Option<&Change>) -> Verdict {
        let harm =
            example.map(|loss| format!(", and a repair would {}", trial.describe(loss))).unwrap_or_default();
        let why = format!("its test() counts its documents again once {} has run{harm}", later.id);
        let advice = format!(
            "to keep it repairable, let its filter exclude the new shape, and store that edit with `miri patch accept {}`",
            self.script.id.as_arguments()
        );
        Verdict::superseded(Rule::DoesNotSettle, Some(&later.id), why).advising(advice)
    }

    async fn harm(
        &self,
        trial: &mut Trial<'_>,
        run: &TrialRun,
        chain: &Chain,
        later_patches: &mut [LaterPatch],
        is_unsettled: bool,
    ) -> Tried<Option<Verdict>> {
        let (script, id) = (self.script, &self.script.id);
        let overwrites = |why: String| Ok(Some(Verdict::held(Rule::Overwrites, why).advising(narrow_up(id))));
        let keeps_to_count = self.extent == Extent::Counted && trial.router.test_reads_documents();
        if keeps_to_count {
            if let Some(loss) = trial.loss_beyond_count(script, run).await? {
                return overwrites(format!(
                    "it would {}, which its test() does not count",
                    trial.describe(&loss)
                ));
            }
            if let Some(at) = &trial.router.overexposed {
                return overwrites(format!(
                    "it writes to more documents of {at} that its test() does not count than a trial can check"
                ));
            }
        }
        if let Some(verdict) = self.value_that_may_be_newer(trial, run, later_patches) {
            // This verdict advises `supersedes`, which would not settle a blind overwrite.
            return match self.blind_overwrite(trial, run, keeps_to_count).await {
                Ok(None) | Err(Halt::CannotTell(_)) => Ok(Some(verdict)),
                blind => blind,
            };
        }
        if (keeps_to_count || is_unsettled)
            && let Some((position, loss)) = self.loss_by_later_patch(trial, run, chain, later_patches).await?
        {
            let why =
                format!("what it adds would make {} {}", later_patches[position].id, trial.describe(&loss));
            let advice = format!(
                "let its filter exclude such documents, and store that edit with `miri patch accept {}`",
                id.as_arguments()
            );
            return Ok(Some(Verdict::held(Rule::Overwrites, why).advising(advice)));
        }
        if let Some(verdict) = trial.stranding(self.history, id, &self.skipped, run, &chain.end).await? {
            return Ok(Some(verdict));
        }
        self.blind_overwrite(trial, run, keeps_to_count).await
    }

    async fn blind_overwrite(
        &self,
        trial: &mut Trial<'_>,
        run: &TrialRun,
        keeps_to_count: bool,
    ) -> Tried<Option<Verdict>> {
        if !keeps_to_count {
            return Ok(None);
        }
        Ok(trial.blind_overwrite(self.script, run).await?.map(|loss| {
            let why = format!(
                "it would {} without reading it, although test() does not object to that value",
                trial.describe(&loss)
            );
            let advice = format!(
                "let its filter leave out the documents that have `{}`, or let up() keep that value, and store the edit with `miri patch accept {1}`; or, if this change is meant, run `miri patch apply --force {1}`",
                loss.field(),
                self.script.id.as_arguments()
            );
            Verdict::held(Rule::Overwrites, why).advising(advice)
        }))
    }

    /// Names the document that `up()` throws on, if that is what holds the repair. A repair that no later patch
    /// disturbs is not held: it runs, and reports its own error.
    async fn held_by_document(
        &self,
        trial: &mut Trial<'_>,
        run: &TrialRun,
        later_patches: &[LaterPatch],
    ) -> Tried<Option<Verdict>> {
        let id = &self.script.id;
        if run.failure.is_none() || untried::against_repair(self.history, id, later_patches, "").is_none() {
            return Ok(None);
        }
        Ok(trial.failing_document(self.script, run).await?.map(|(document, failure)| {
            let advice = format!(
                "correct that document, or correct up() and store the edit with `miri patch accept {}`",
                id.as_arguments()
            );
            Verdict::held(Rule::Untried, format!("{failure} because of {document}")).advising(advice)
        }))
    }

    /// Holds a repair that replaces a value which a later patch may have written. Such a repair may still
    /// bring `test()` to 0, as when it unsets a field that a later patch reuses.
    fn value_that_may_be_newer(
        &self,
        trial: &Trial<'_>,
        run: &TrialRun,
        later_patches: &[LaterPatch],
    ) -> Option<Verdict> {
        let undeclared = || later_patches.iter().filter(|later| !later.is_declared);
        let held = |later: &LaterPatch, why: String| {
            Verdict::held(Rule::MayBeNewer, why).advising(declare_supersedes(&self.script.id, &later.id))
        };
        run.losses().find_map(|loss| {
            let (at, old) = (&loss.at, run.before.document_of(loss)?);
            let filters = || trial.router.counted_filters(at);
            let value_of = |document, field: &str| {
                value_at(document, &Vec::from_iter(field.split('.').map(String::from)))
            };
            let asked = trial.router.asked_fields(at);
            // For a deleted document, the values at stake are those that the filter asks for, since they
            // caused the deletion.
            let at_stake: Vec<(String, Option<&Bson>)> = match loss.is_of_whole_document() {
                true => asked.iter().map(|field| (field.clone(), value_of(old, field))).collect(),
                false => vec![(loss.field(), loss.old.as_ref())],
            };
            let named = |field: &str, value: Option<&Bson>| {
                value.and_then(|value| filters().map(|filter| naming(filter, field, value)).max())
            };
            // A marker that the patch itself advances, such as a schema version, proves that the whole
            // document is old.
            let mut own =
                run.losses().filter(|other| other.is_in_document_of(loss) && !other.is_of_whole_document());
            if own.any(|other| named(&other.field(), other.old.as_ref()) == Some(Naming::Value)) {
                return None;
            }
            let newer = at_stake.iter().find_map(|(field, value)| match named(field, *value) {
                Some(Naming::Value) => None,
                Some(Naming::Type) if !undeclared().any(|later| later.may_take(at, field)) => None,
                _ => undeclared().find(|later| later.may_fill(at, field)),
            });
            if let Some(later) = newer {
                return Some(held(
                    later,
                    format!("it would {}, which may be the work of {}", trial.describe(loss), later.id),
                ));
            }
            let lacks = |field: &&String| {
                value_of(old, field).is_none()
                    && run.after.document_of(loss).and_then(|new| value_of(new, field)).is_none()
            };
            let (missing, later) =
                (asked.iter().find(lacks)?, undeclared().find(|later| later.takes_unnamed_fields(at))?);
            Some(held(
                later,
                format!(
                    "it would {} for want of `{missing}`, which {} may have taken",
                    trial.describe(loss),
                    later.id
                ),
            ))
        })
    }

    /// A value that a document had, and that a later patch replaces only because of what the repair has added.
    async fn loss_by_later_patch(
        &self,
        trial: &mut Trial<'_>,
        run: &TrialRun,
        chain: &Chain,
        later_patches: &mut [LaterPatch],
    ) -> Tried<Option<(usize, Change)>> {
        if !chain.runs.iter().flat_map(|(_, step)| step.losses()).any(|loss| is_exposed_by(run, loss)) {
            return Ok(None);
        }
        let unrepaired = run.before.narrowed_to(run.changes.iter());
        let repaired = run.after.narrowed_to(run.changes.iter());
        let (mut later_patches, mut with_fewer) = (later_patches.to_vec(), None);
        loop {
            let without =
                trial.chain(&unrepaired, collections_of(run), &mut later_patches, Reach::AsInSync).await?;
            if let found @ Some(_) = lost_only_with(run, with_fewer.as_ref().unwrap_or(chain), &without) {
                return Ok(found);
            }
            // A later repair that would remove the value anyway hides the loss, and may yet be held at its own
            // turn. So the chains run again without such repairs, which may bring another one to light.
            let takes_anyway = |(position, step): &&(usize, TrialRun)| {
                !later_patches[*position].is_pending && step.losses().next().is_some()
            };
            let doubtful: Vec<usize> =
                without.runs.iter().filter(takes_anyway).map(|(position, _)| *position).collect();
            if doubtful.is_empty() {
                return Ok(None);
            }
            doubtful.into_iter().for_each(|position| later_patches[position].may_run = false);
            with_fewer =
                Some(trial.chain(&repaired, collections_of(run), &mut later_patches, Reach::AsInSync).await?);
        }
    }
}

/// Whether the lost value was the application's, in a document to which the repair has added something.
fn is_exposed_by(repair: &TrialRun, loss: &Change) -> bool {
    let had = repair.before.document_of(loss).map(Bson::from).zip(loss.old.as_ref());
    had.is_some_and(|(document, value)| loss.is_of_whole_document() || contains(&document, value))
        && repair.changes.iter().any(|gain| gain.is_addition() && gain.is_in_document_of(loss))
}

/// A value that the later patches replace `with` the repair and keep `without` it, and the position of the
/// first patch that replaces it.
fn lost_only_with(repair: &TrialRun, with: &Chain, without: &Chain) -> Option<(usize, Change)> {
    let is_new =
        |loss: &Change| is_exposed_by(repair, loss) && !repair.losses().any(|own| own.overlaps(loss));
    replaced(&without.end, &with.end).into_iter().filter(is_new).find_map(|loss| {
        let is_to_blame = |step: &TrialRun| {
            replaced(&step.before, &step.after).iter().any(|own| own.is_in_document_of(&loss))
        };
        Some((with.runs.iter().find(|(_, step)| is_to_blame(step))?.0, loss))
    })
}

/// The values that were replaced by others, and the documents that were deleted.
fn replaced(before: &Snapshot, after: &Snapshot) -> Vec<Change> {
    let mut all = before.changes_to(after);
    all.retain(|change| change.is_loss() && (change.new.is_some() || change.is_of_whole_document()));
    all
}
