//! What a later patch has taken from an earlier one, and the documents that would show it.

use mongodb::bson::{Document, doc};

use crate::{
    footprint::{ANY, Effect, Fields, Footprint, Footprints, Namespace, Touch, may_share, shared},
    project::{Kind, ScriptId},
    script::Script,
};

pub enum Loss {
    Collection,
    Fields(Fields),
    /// A computed name leaves it open.
    Unknown,
}

/// The fields that it relies on. Its own temporary ones are not among them.
fn relied_on(touch: &Touch) -> Fields {
    let temporary = &touch.writes & &touch.takes;
    let all = touch.reads.iter().chain(&touch.writes).chain(&touch.seeds).chain(&touch.takes);
    all.filter(|field| *field != "_id" && (*field == ANY || !temporary.contains(*field))).cloned().collect()
}

pub fn loss(earlier: &Touch, later: &Touch) -> Option<Loss> {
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

/// Whether what `writer` does may change what `reader` counts.
pub fn may_affect(writer: &Touch, reader: &Touch) -> bool {
    let changes_documents = writer.effects.iter().any(|effect| *effect != Effect::Defines);
    writer.may_meet(reader)
        && (changes_documents
            || may_share(&writer.writes, &reader.reads)
            || may_share(&writer.takes, &reader.reads))
}

pub fn presence(fields: &Fields, exists: bool) -> Vec<Document> {
    fields.iter().filter(|field| *field != ANY).map(|field| doc! { field: { "$exists": exists } }).collect()
}

/// Matches the documents that `touch` works on, and maybe more.
pub fn scope(touch: &Touch) -> Document {
    if touch.filters.is_empty() {
        doc! {}
    } else {
        doc! { "$or": &touch.filters }
    }
}

/// Where the values of `taken` live on, through every rename since, and whether all of them surely do.
fn heirs(later: &Touch, taken: &Fields, since: &[&Touch]) -> (Fields, bool) {
    let heirs_of = |touch: &Touch, fields: &Fields| -> Fields {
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

/// Matches the documents that were written in the shape which `later` has yet to give them: they have its fields,
/// and nothing that `earlier` computes from.
pub fn ahead_of_time(earlier: &Touch, later: &Touch, since: &[&Footprint]) -> Option<Document> {
    let Some(Loss::Fields(taken)) = loss(earlier, later) else { return None };
    let since: Vec<&Touch> = since.iter().filter_map(|patch| patch.get(&later.at)).collect();
    let inputs: Fields = earlier.moves.iter().map(|(from, _)| from.clone()).collect();
    let marks = presence(&(&heirs(later, &taken, &since).0 - &earlier.reads), true);
    (!marks.is_empty() && !inputs.is_empty() && !inputs.contains(ANY))
        .then(|| doc! { "$or": marks, "$and": presence(&(&inputs | &taken), false) })
}

/// Matches the documents from which `later` has taken fields of `earlier`. `since` are the patches after `later`.
pub fn new_shape(earlier: &Touch, later: &Touch, taken: &Fields, since: &[&Footprint]) -> Document {
    let since: Vec<&Touch> = since.iter().filter_map(|patch| patch.get(&later.at)).collect();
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
        signs.push(doc! { "$and": [{ "$and": lacks_all }, scope(&Touch { filters, ..Touch::default() })] });
    }
    doc! { "$or": signs }
}

pub fn pairs<'a>(these: &'a Footprint, those: &'a Footprint) -> impl Iterator<Item = (&'a Touch, &'a Touch)> {
    these.0.iter().flat_map(|this| those.0.iter().map(move |that| (this, that)))
}

pub fn named(at: &Namespace, fields: &Fields) -> String {
    fields
        .iter()
        .filter(|field| *field != ANY)
        .map(|field| format!("{at}.{field}"))
        .collect::<Vec<_>>()
        .join(", ")
}

/// With `may_have`, a loss that cannot be read counts too.
pub fn describe(later: &ScriptId, earlier: &Touch, taker: &Touch, may_have: bool) -> Option<String> {
    match loss(earlier, taker)? {
        Loss::Collection => Some(format!("{later} has taken {}", taker.at)),
        Loss::Fields(taken) => Some(format!("{later} has taken {}", named(&taker.at, &taken))),
        Loss::Unknown => may_have.then(|| {
            format!("{later} may have taken its fields, by names that miri cannot read; if not, add `export const supersedes = []` there")
        }),
    }
}

/// The collection that `up` replaces by one that it uses up. A second run would keep only what came since the first.
pub fn overwritten(up: &Footprint) -> Option<&Namespace> {
    let is_replaced = |touch: &&Touch| {
        touch.does(Effect::Overwrites) || (touch.does(Effect::Drops) && !touch.removes_collection())
    };
    let uses_one_up = up.0.iter().any(|touch| touch.removes_collection() && !touch.does(Effect::Overwrites));
    up.0.iter()
        .filter(is_replaced)
        .find(|touch| uses_one_up && touch.at.is_known() && !touch.removes_collection())
        .map(|touch| &touch.at)
}

/// What `test()` counts and what `up()` does there, if `up()` replaces values without asking what `test()` asks.
pub fn wider_than_test(code: &Footprints) -> Option<(&Touch, &Touch)> {
    pairs(&code.test, &code.up).find(|(test, up)| {
        let is_unasked =
            |field: &String| field != "_id" && shared(&[field.clone()].into(), &up.reads).is_empty();
        let has_conditions = !test.filters.is_empty() && !test.filters.iter().any(Document::is_empty);
        let is_readable = test.at.is_known() && !up.reads.contains(ANY) && !up.writes.contains(ANY);
        test.at == up.at
            && is_readable
            && has_conditions
            && !up.writes.is_empty()
            && up.ids.is_none()
            && test.reads.iter().any(is_unasked)
    })
}

/// Each patch that a later one may supersede, with the first such one and what it takes. Those that say
/// so themselves are left out.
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
        takers.iter().filter(|(later, _)| *later > position).find_map(|(_, later)| {
            let taken =
                pairs(&whole, &later.footprints.up).find_map(|(own, taker)| match loss(own, taker)? {
                    Loss::Collection => Some(taker.at.to_string()),
                    Loss::Fields(taken) => Some(named(&taker.at, &taken)),
                    Loss::Unknown => None,
                })?;
            Some((*earlier, *later, taken))
        })
    });
    each.collect()
}
