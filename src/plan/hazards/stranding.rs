//! A patch that would take away what an earlier, skipped patch still needs in order to make its result.

use mongodb::bson::doc;

use super::{early_default, stranded_filter::Stranded};
use crate::{
    model::{
        Kind, ScriptId,
        footprint::{ANY, CollectionUse, may_share, shared},
    },
    plan::{
        Hazard, Rule, Verdict,
        history::{
            Backlog, Member, PatchHistory,
            overlap::{named, presence, scope},
        },
    },
    script::Script,
};

pub fn against_repair(history: &PatchHistory, id: &ScriptId) -> Vec<Hazard> {
    let mut all = strandings(history, id, |_, earlier| earlier.backlog != Backlog::Settled);
    all.extend(early_default::hazards(history, id));
    all
}

/// The hazards of the first run of a new or an edited `up()`. Each stops the run, because the later patches
/// depend on that `up()`.
pub fn against_first_run(history: &PatchHistory, id: &ScriptId) -> Vec<Hazard> {
    let mut all = strandings(history, id, |stranded, earlier| match earlier.backlog {
        Backlog::Unknown => stranded.has_moved || stranded.is_declared,
        backlog => backlog == Backlog::Skipped,
    });
    all.extend(early_default::hazards(history, id));
    all.iter_mut().for_each(|obstacle| obstacle.verdict.stops_the_run = true);
    all
}

/// Whether a step that applies this patch must first look for stranded documents. With `repairs`, the run
/// finds out only on its way which patches it skips.
pub fn may_strand(history: &PatchHistory, id: &ScriptId, repairs: bool) -> bool {
    let may_take = |touch: &CollectionUse| !touch.takes.is_empty() || touch.rebuilds_documents();
    let takes = history.member(id).is_some_and(|(_, own)| own.code.up.0.iter().any(may_take));
    if takes && !repairs {
        return !against_first_run(history, id).is_empty();
    }
    let takes_an_input = takes && !needing_what_it_takes(history, id).is_empty();
    takes_an_input || !early_default::hazards(history, id).is_empty()
}

/// The documents that would be stranded if this patch were skipped, for each of its collections.
pub fn stranded_by_skipping(history: &PatchHistory, id: &ScriptId) -> Vec<Stranded> {
    let Some((_, own)) = history.member(id) else { return vec![] };
    let up = own.up_as_seen();
    let each = up.0.iter().filter(|up| !up.moves.is_empty()).filter_map(|up| {
        let later = history.later(id).flat_map(|(_, applied)| &applied.ran.up.0);
        let later: Vec<&CollectionUse> = later.filter(|touch| touch.at.may_be(&up.at)).collect();
        let stranded = Stranded::by(id, own.code.test.get(&up.at), up, &later)?;
        let (is_declared, is_untested) = (history.declared(id).is_some(), own.backlog == Backlog::Unknown);
        Some(Stranded { is_declared, is_untested, ..stranded })
    });
    each.collect()
}

/// The patches before `id` that do not run, and may need the fields that `id` removes.
pub fn skipped_before(history: &PatchHistory, id: &ScriptId) -> Vec<(Script, Backlog)> {
    let backlog = |earlier: &Member| match earlier.backlog {
        Backlog::Unknown if earlier.is_changed => Backlog::Skipped,
        backlog => backlog,
    };
    let is_skipped =
        |earlier: &&Member| backlog(earlier) == Backlog::Skipped || history.is_never_repaired(earlier);
    let skipped = needing_what_it_takes(history, id).into_iter().filter(is_skipped);
    skipped.filter_map(|earlier| Some((earlier.script.clone()?, backlog(earlier)))).collect()
}

fn strandings(
    history: &PatchHistory,
    id: &ScriptId,
    counts: impl Fn(&Stranded, &Member) -> bool,
) -> Vec<Hazard> {
    let (up, mut all) = (history.member(id).map(|(_, own)| own.up_as_seen()).unwrap_or_default(), vec![]);
    for earlier in needing_what_it_takes(history, id) {
        for stranded in stranded_by_skipping(history, &earlier.id)
            .into_iter()
            .filter(|stranded| counts(stranded, earlier))
        {
            let Some(taker) = up.get(&stranded.at) else { continue };
            let taken = shared(&stranded.inputs, &taker.taken_or_overwritten());
            if !taken.is_empty() {
                let why = format!(
                    "it would take {} from documents that {} has yet to work on",
                    named(&taker.at, &taken),
                    earlier.id
                );
                let harmed =
                    doc! { "$and": [&stranded.filter, scope(taker), { "$or": presence(&taken, true) }] };
                all.push(
                    Verdict::held(Rule::Strands, why)
                        .advising(stranded.advice())
                        .given(Some((stranded.at, harmed))),
                );
            }
        }
    }
    all
}

/// The applied patches before `id` that may read a field which `id` removes or overwrites.
fn needing_what_it_takes<'a>(history: &'a PatchHistory, id: &ScriptId) -> Vec<&'a Member> {
    let Some((position, own)) = history.member(id) else { return vec![] };
    let up = own.up_as_seen();
    let taken: Vec<_> = up.0.iter().map(|touch| (touch, touch.taken_or_overwritten())).collect();
    let is_in_need = |earlier: &&Member| {
        taken.iter().filter(|(_, fields)| !fields.is_empty()).any(|(taker, fields)| {
            let mut readers = earlier.code.up.0.iter().filter(|reader| reader.may_meet(taker));
            readers.any(|reader| may_share(&reader.reads, fields) || reader.writes.contains(ANY))
        })
    };
    let earlier = history.members[..position]
        .iter()
        .filter(|member| member.applied.is_some() && member.id.kind() == Kind::Patch);
    earlier.filter(is_in_need).collect()
}
