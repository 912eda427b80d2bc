//! What a later patch has taken from an earlier one, and the documents that would show it.

use mongodb::bson::{Document, doc};

use crate::footprint::{ANY, Effect, Fields, Footprint, Touch, may_share, shared};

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

fn presence(fields: &Fields, exists: bool) -> Vec<Document> {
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

/// Matches the documents that lack any field that `up` computes its result from.
pub fn lacking_inputs(up: &Touch) -> Option<Document> {
    let inputs: Fields = up.moves.iter().map(|(from, _)| from.clone()).collect();
    Some(presence(&inputs, false)).filter(|any| !any.is_empty()).map(|any| doc! { "$or": any })
}

/// Matches the documents from which `later` has taken fields of `earlier`. `since` are the patches after `later`.
pub fn new_shape(earlier: &Touch, later: &Touch, taken: &Fields, since: &[&Footprint]) -> Document {
    let since: Vec<&Touch> = since.iter().filter_map(|patch| patch.get(&later.at)).collect();
    // Where the values live on, through every rename since.
    let heirs_of = |touch: &Touch, fields: &Fields| -> Fields {
        let is_held = |from: &String| !shared(&[from.clone()].into(), fields).is_empty();
        touch.moves.iter().filter(|(from, _)| is_held(from)).map(|(_, to)| to.clone()).collect()
    };
    let mut heirs = heirs_of(later, taken);
    let mut are_alive = heirs.iter().any(|heir| heir != ANY) && !heirs.contains(ANY);
    for touch in &since {
        let next = heirs_of(touch, &heirs);
        are_alive &= !next.contains(ANY) && (!next.is_empty() || shared(&touch.takes, &heirs).is_empty());
        heirs.extend(next);
    }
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
