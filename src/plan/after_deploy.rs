//! Which pending scripts `sync --before-deploy` leaves for the sync after the deploy.

use super::{
    PlanInput, ScriptEntry,
    background::whole_footprint,
    history::overlap::{must_stay_in_order, pairs},
};
use crate::error::{Error, Result};
use crate::{
    event::{Action, Step, Subject},
    model::{Kind, ScriptId, Status, footprint::Footprint},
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
        let footprint = whole_footprint(script, &input.database);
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
