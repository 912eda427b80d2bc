//! The index of a shard key always stays: the server refuses to drop a ranged one, and stops balancing without a hashed one.

use mongodb::{
    Database,
    bson::{Document, doc},
};

use super::{
    Fix, Row,
    diff::{self, Index},
    shape::Shape,
};
use crate::{catalog::Collations, connect::is_refusal, error::Result};

/// The reason of a row that is held for want of knowing the key.
pub const UNKNOWN: &str = "it may be the shard key's index, and this user may not read config.collections";

pub enum ShardKey {
    None,
    Is(Document),
    Unknown,
}

pub fn takes_away(row: &Row) -> bool {
    matches!(row.fix, Fix::Drop | Fix::Hide | Fix::Replace(_))
}

pub async fn read(database: &Database, collection: &str) -> Result<ShardKey> {
    let sharded = database.client().database("config").collection::<Document>("collections");
    let own = doc! { "_id": format!("{}.{collection}", database.name()), "dropped": { "$ne": true }, "unsplittable": { "$ne": true } };
    match sharded.find_one(own).await {
        Err(cause) if is_refusal(&cause) => {
            let stats = database.run_command(doc! { "collStats": collection }).await.unwrap_or_default();
            Ok(if stats.get_bool("sharded") == Ok(false) { ShardKey::None } else { ShardKey::Unknown })
        }
        found => Ok(found?
            .and_then(|found| found.get_document("key").ok().cloned())
            .map_or(ShardKey::None, ShardKey::Is)),
    }
}

/// `rows` are one collection's.
pub fn spare(rows: &mut [Row], key: &ShardKey) {
    let keys = match key {
        ShardKey::None => return,
        ShardKey::Is(key) => Some(Shape::of(&doc! { "key": key }, None, &Collations::default()).keys),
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
    diff::spare(rows, why, |row| {
        takes_away(row)
            && row.existing.as_ref().is_some_and(|old| may_serve(old) && (is_exact(old) || !is_served))
    });
}
