//! The index of a shard key always stays: the server refuses to drop a ranged one, and stops balancing without a hashed one.

use mongodb::bson::{Document, doc};

use super::{Index, IndexDiff, IndexFix, diff, shape::IndexShape};
use crate::definitions::Collations;

/// The reason that is shown for an index which is left alone because the shard key is unknown.
const UNKNOWN: &str = "it may be the shard key's index, and this user may not read config.collections";

/// A collection's shard key, as far as the user may read it.
pub enum ShardKey {
    None,
    Is(Document),
    Unknown,
}

pub fn takes_away(row: &IndexDiff) -> bool {
    matches!(row.fix, IndexFix::Drop | IndexFix::Hide | IndexFix::Replace(_))
}

/// Cancels the fixes that would drop, hide or replace the shard key's index. `rows` belong to one collection.
pub fn spare(rows: &mut [IndexDiff], key: &ShardKey) {
    let keys = match key {
        ShardKey::None => return,
        ShardKey::Is(key) => Some(IndexShape::of(&doc! { "key": key }, None, &Collations::default()).keys),
        ShardKey::Unknown => None,
    };
    let may_serve = |index: &Index| {
        let is_whole =
            ["sparse", "partialFilterExpression", "collation"].iter().all(|option| !index.shape.has(option));
        let can_lead = |(field, kind): &(String, String)| {
            ["1", "\"hashed\""].contains(&kind.as_str()) && !field.ends_with("$**")
        };
        is_whole
            && keys.as_ref().map_or(index.shape.keys.first().is_some_and(can_lead), |keys| {
                index.shape.keys.starts_with(keys)
            })
    };
    let is_exact = |index: &Index| Some(&index.shape.keys) == keys.as_ref();
    let mut lasting =
        rows.iter().filter_map(|row| row.existing.as_ref().filter(|old| is_exact(old) || !takes_away(row)));
    // An index that only begins with the key is needed while no other serves.
    let is_served = keys.is_some() && lasting.any(may_serve);
    let why = if keys.is_some() { "the shard key's index always stays" } else { UNKNOWN };
    let spared = diff::spare(rows, why, |row| {
        takes_away(row)
            && row.existing.as_ref().is_some_and(|old| may_serve(old) && (is_exact(old) || !is_served))
    });
    for row in rows.iter_mut().filter(|_| keys.is_none()) {
        row.may_be_shard_key = spared.iter().any(|step| step.name == row.name);
    }
}
