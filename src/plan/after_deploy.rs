//! Which pending scripts `sync --before-deploy` leaves for the sync after the deploy.

use super::{PlanInput, ScriptEntry, history::overlap::pairs};
use crate::error::{Error, Result};
use crate::{
    event::{Action, Step, Subject},
    model::{
        Kind, ScriptId, Status,
        footprint::{CollectionUse, Effect, Footprint, may_share},
    },
    script::Script,
};

pub struct Waiting {
    pub id: ScriptId,
    /// The waiting patch that this script must follow. It is `None` for a patch that exports `afterDeploy` itself.
    pub needs: Option<ScriptId>,
    footprint: Footprint,
}

impl Waiting {
    pub fn outline(&self) -> Step {
        let reason =
            self.needs.as_ref().map_or("afterDeploy".into(), |needed| format!("it must follow {needed}"));
        Step::new(Subject::Script, &self.id.group, &self.id.name, Action::Apply, &reason)
    }
}

pub fn waiting(input: &PlanInput) -> Vec<Waiting> {
    let is_pending = |entry: &&ScriptEntry| match entry.status() {
        Status::Changed => entry.held_because(input.rerun_drivers).is_none(),
        status => matches!(status, Status::New | Status::Failed) && entry.id.kind() != Kind::Init,
    };
    let pending = input.entries.iter().filter(is_pending).filter_map(|entry| entry.local.as_ref());
    let mut all: Vec<Waiting> = vec![];
    for script in pending.skip_while(|script| !script.is_after_deploy()) {
        let footprint = footprint_of(script, &input.database);
        let is_needed = |earlier: &&Waiting| {
            script.depends_on.iter().any(|name| earlier.id.is_named(name))
                || must_stay_in_order(&earlier.footprint, &footprint)
        };
        let needs =
            all.iter().find(is_needed).filter(|_| !script.is_after_deploy()).map(|needed| needed.id.clone());
        if script.is_after_deploy() || needs.is_some() {
            all.push(Waiting { id: script.id.clone(), needs, footprint });
        }
    }
    all
}

/// Refuses to go on if an expand step has to wait, since the new version would write to a shape that an earlier
/// contract then overwrites. That happens where a database has missed the end of an earlier release.
pub fn refuse_skipped_release(waiting: &[Waiting]) -> Result<()> {
    for (position, expand) in waiting.iter().enumerate() {
        let Some(earlier) = &expand.needs else { continue };
        let is_its_contract = |later: &&Waiting| {
            later.needs.is_none()
                && pairs(&expand.footprint, &later.footprint).any(|(own, other)| {
                    own.at == other.at
                        && own.moves.iter().any(|(from, _)| other.removed_fields().contains(from))
                })
        };
        if let Some(contract) = waiting[position + 1..].iter().find(is_its_contract) {
            return Err(Error::input(format!("{} has to run before this deploy, but it follows {earlier}, which waits for the end of an earlier one", expand.id))
.with_detail(format!("{} would then overwrite what the new version writes in between", contract.id))
.with_hint(format!("once no version that {earlier} waits for is running, run `miri sync --to {earlier}` first; a new database takes a plain `miri sync`"))
.explained_by("refused"));
        }
    }
    Ok(())
}

fn footprint_of(script: &Script, database: &str) -> Footprint {
    let mut whole = script.effective_up(database);
    whole.add(&script.footprints.test.seen_from(database));
    whole.0.iter_mut().for_each(|touch| _ = touch.reads.remove("_id"));
    whole
}

/// Whether the data might end otherwise if `later` ran first.
fn must_stay_in_order(earlier: &Footprint, later: &Footprint) -> bool {
    let replaces = |touch: &CollectionUse| {
        [Effect::Drops, Effect::Arrives, Effect::Overwrites].into_iter().any(|effect| touch.does(effect))
    };
    pairs(earlier, later).filter(|(first, second)| first.may_meet(second)).any(|(first, second)| {
        let uses_its_fields =
            may_share(&first.changes(), &(&(&second.reads | &second.seeds) | &second.changes()));
        let deletes_what_it_copies =
            second.does(Effect::Deletes) && earlier.writes().any(|target| target.at != first.at);
        let changes_its_input = may_share(&second.changes(), &first.reads) || deletes_what_it_copies;
        let meets_other_documents =
            first.does(Effect::Inserts) || (first.does(Effect::Deletes) && second.does(Effect::Inserts));
        replaces(first) || replaces(second) || uses_its_fields || changes_its_input || meets_other_documents
    })
}
