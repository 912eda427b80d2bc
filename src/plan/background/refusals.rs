//! What cannot be done to a background patch.

use crate::{
    error::{Error, Result},
    model::ScriptId,
    plan::{ScriptEntry, ScriptStep, Task, history::PatchHistory},
};

pub fn half_done_refusal(id: &ScriptId) -> Error {
    Error::input(format!("{id} cannot be reverted: it may be half done, so its down() would also meet documents that up() has not reached"))
        .with_field("group", &id.group)
        .with_field("name", &id.name)
        .with_hint(format!(
            "take back what it wrote with `miri undo {}`, or finish it with `miri background run`; `miri patch remove {}` insists",
            id.as_argument(),
            id.as_arguments()
        ))
}

/// Fails if the New script is a queued patch under another name, which would then run twice.
pub fn refuse_renamed(entries: &[ScriptEntry], history: &PatchHistory, new: &ScriptEntry) -> Result<()> {
    let hash = new.local.as_ref().filter(|script| script.background.is_some()).map(|script| &script.hash);
    let is_it = |old: &&ScriptEntry| {
        let queued = old.unfinished.as_ref().and_then(|last| last.script.as_ref());
        let stays_queued = history.member(&old.id).is_some_and(|(_, member)| member.is_queued);
        old.local.is_none() && stays_queued && queued.map(|script| &script.hash) == hash
    };
    hash.and_then(|_| entries.iter().find(is_it)).map_or(Ok(()), |old| {
        Err(Error::input(format!(
            "{} has the code of {}, which is still in the background queue",
            new.id, old.id
        ))
        .with_hint("give the file its old name until `miri background run` has finished it"))
    })
}

pub fn conflict_with_transaction(step: &ScriptStep) -> Option<Error> {
    let Task::Apply(script, _) = &step.task else { return None };
    (script.background.is_some() && script.is_transactional && step.repair().is_none()).then(|| {
        Error::input(format!("{} exports both `background` and `transaction`", step.id))
            .with_hint("a background patch commits batch by batch, so remove one of them")
    })
}
