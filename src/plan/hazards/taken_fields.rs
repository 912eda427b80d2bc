//! A repair of a patch whose fields or collection a later patch has removed or renamed.

use mongodb::bson::{Document, doc};

use crate::{
    model::{
        Kind, ScriptId,
        footprint::{ANY, CollectionUse, Effect, Fields, Footprint, may_share, shared},
    },
    plan::{
        Proof,
        history::{
            Member, PatchHistory,
            overlap::{named, pairs, presence, scope},
        },
    },
    script::Script,
};

/// What a later patch has removed of the data that an earlier one works on.
pub enum Loss {
    Collection,
    Fields(Fields),
    /// A computed name hides whether anything was removed.
    Unknown,
}

/// Why the applied patch `own` must not run again after `later`, and the documents that would prove it.
pub fn against_repair(history: &PatchHistory, own: &Member, later: &Member) -> Vec<(String, Option<Proof>)> {
    let Some(applied) = &later.applied else { return vec![] };
    let (works_on, whole) = (own.up_as_seen(), own.test_and_up());
    let each = pairs(&whole, &applied.ran.up).filter_map(|(earlier, taker)| match loss(earlier, taker)? {
        Loss::Collection => Some((format!("has taken {}", taker.at), None)),
        // With computed filters any document would seem to be worked on, so only a trial can tell.
        Loss::Fields(taken) if own.code.up.is_readable() => {
            let since: Vec<&Footprint> =
                history.later(&later.id).map(|(_, applied)| &applied.ran.up).collect();
            let up = works_on.get(&earlier.at).unwrap_or(earlier);
            let migrated = doc! { "$and": [scope(up), new_shape(earlier, taker, &taken, &since)] };
            Some((format!("has taken {}", named(&taker.at, &taken)), Some((earlier.at.clone(), migrated))))
        }
        _ => None,
    });
    each.collect()
}

/// The fields that a script relies on in one collection, apart from its own temporary fields.
fn relied_on(touch: &CollectionUse) -> Fields {
    let temporary = &touch.writes & &touch.takes;
    let all = touch.reads.iter().chain(&touch.writes).chain(&touch.seeds).chain(&touch.takes);
    all.filter(|field| *field != "_id" && (*field == ANY || !temporary.contains(*field))).cloned().collect()
}

pub fn loss(earlier: &CollectionUse, later: &CollectionUse) -> Option<Loss> {
    let is_replaced =
        later.does(Effect::Overwrites) && later.does(Effect::Arrives) || later.does(Effect::Drops);
    if !earlier.may_meet(later) || (later.takes.is_empty() && !is_replaced) || earlier.removes_collection() {
        return None;
    }
    let (fields, is_known) = (relied_on(earlier), earlier.at.is_known() && later.at.is_known());
    match shared(&later.takes, &fields) {
        _ if is_known && later.removes_collection() => Some(Loss::Collection),
        taken if is_known && !taken.is_empty() => Some(Loss::Fields(taken)),
        _ => (is_replaced || may_share(&later.takes, &fields)).then_some(Loss::Unknown),
    }
}

/// The fields that hold the values of `taken` after every later rename, and whether all the values are sure
/// to have survived.
pub fn heirs(later: &CollectionUse, taken: &Fields, since: &[&CollectionUse]) -> (Fields, bool) {
    let heirs_of = |touch: &CollectionUse, fields: &Fields| -> Fields {
        let is_held = |from: &String| !shared(&[from.clone()].into(), fields).is_empty();
        touch.moves.iter().filter(|(from, _)| is_held(from)).map(|(_, to)| to.clone()).collect()
    };
    let mut heirs = heirs_of(later, taken);
    let mut are_alive = heirs.iter().any(|heir| heir != ANY) && !heirs.contains(ANY);
    for touch in since {
        let next = heirs_of(touch, &heirs);
        are_alive &= !next.contains(ANY) && (!next.is_empty() || shared(&touch.takes, &heirs).is_empty());
        heirs.extend(next);
    }
    (heirs, are_alive)
}

/// Matches the documents from which `later` has taken fields of `earlier`. `since` are the patches after `later`.
fn new_shape(
    earlier: &CollectionUse,
    later: &CollectionUse,
    taken: &Fields,
    since: &[&Footprint],
) -> Document {
    let since: Vec<&CollectionUse> = since.iter().filter_map(|patch| patch.get(&later.at)).collect();
    let (heirs, are_alive) = heirs(later, taken, &since);
    let written_anew: Fields = since.iter().flat_map(|touch| shared(taken, &touch.writes)).collect();
    let (gone, mut signs) = (presence(&(taken - &written_anew), false), vec![]);
    if let heirs @ [_, ..] = &presence(&heirs, true)[..] {
        signs.push(if gone.is_empty() {
            doc! { "$or": heirs }
        } else {
            doc! { "$and": [{ "$or": heirs }, { "$or": gone }] }
        });
    }
    let inputs = shared(taken, &(&earlier.reads - &earlier.writes));
    if !inputs.is_empty() {
        signs.push(doc! { "$and": presence(&inputs, false) });
    } else if !are_alive {
        // Nothing marks a new-shaped document but the fields that it lacks.
        let (lacks_all, changed) = (presence(&(taken | &earlier.takes), false), later.changes());
        let is_lasting = |(field, _): &(String, _)| {
            !field.starts_with('$') && shared(&[field.clone()].into(), &changed).is_empty()
        };
        let filters = later
            .filters
            .iter()
            .map(|filter| filter.clone().into_iter().filter(is_lasting).collect())
            .collect();
        signs.push(doc! { "$and": [{ "$and": lacks_all }, scope(&CollectionUse { filters, ..CollectionUse::default() })] });
    }
    doc! { "$or": signs }
}

/// Describes what `later` has removed of the data that `earlier` works on. With `may_have`, a `Loss::Unknown`
/// counts too.
pub fn describe(
    later: &ScriptId,
    earlier: &CollectionUse,
    taker: &CollectionUse,
    may_have: bool,
) -> Option<String> {
    match loss(earlier, taker)? {
        Loss::Collection => Some(format!("{later} has taken {}", taker.at)),
        Loss::Fields(taken) => Some(format!("{later} has taken {}", named(&taker.at, &taken))),
        Loss::Unknown => may_have.then(|| {
            format!("{later} may have taken its fields, by names that miri cannot read; if not, add `export const supersedes = []` there")
        }),
    }
}

/// Each patch that a later one may supersede, with the first such later patch and the data that it removes.
/// Patches that `supersedes` or `retired` already covers are left out.
pub fn likely_pairs(scripts: &[Script]) -> Vec<(&Script, &Script, String)> {
    let versioned: Vec<&Script> = scripts.iter().filter(|script| script.id.kind().is_versioned()).collect();
    let declared: Vec<&String> =
        versioned.iter().flat_map(|script| script.supersedes.iter().flatten()).collect();
    let takes = |script: &Script| {
        script.footprints.up.0.iter().any(|touch| !touch.takes.is_empty() || touch.does(Effect::Drops))
    };
    let takers: Vec<(usize, &Script)> = versioned
        .iter()
        .copied()
        .enumerate()
        .filter(|(_, script)| script.supersedes.is_none() && takes(script))
        .collect();
    let open = versioned.iter().enumerate().filter(|(_, script)| {
        script.id.kind() == Kind::Patch
            && !script.retired
            && !declared.iter().any(|name| script.id.is_named(name))
    });
    let each = open.filter_map(|(position, earlier)| {
        let mut whole = earlier.footprints.up.clone();
        whole.add(&earlier.footprints.test);
        // A contract that names its expand step is meant to follow it.
        let is_its_contract = |later: &Script| {
            later.is_after_deploy() && later.depends_on.iter().any(|name| earlier.id.is_named(name))
        };
        takers.iter().filter(|(at, later)| *at > position && !is_its_contract(later)).find_map(
            |(_, later)| {
                let taken =
                    pairs(&whole, &later.footprints.up).find_map(|(own, taker)| match loss(own, taker)? {
                        Loss::Collection => Some(taker.at.to_string()),
                        Loss::Fields(taken) => Some(named(&taker.at, &taken)),
                        Loss::Unknown => None,
                    })?;
                Some((*earlier, *later, taken))
            },
        )
    });
    each.collect()
}
