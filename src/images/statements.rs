//! Builds the statements that restore documents, each on condition that the document has not changed since it
//! was read.

use std::collections::{HashMap, HashSet};

use mongodb::bson::{RawArrayBuf, RawBson, RawDocumentBuf, Timestamp, rawdoc};

use super::raw::{RawFields, RawValue};
use crate::error::Result;

/// A document and its replacement of more bytes than this do not fit into one command together.
const MAX_LITERAL_BYTES: usize = 12 << 20;

/// Replaces each document of `now` with the one at the same index in `wanted`. Without `wanted`, it deletes
/// them.
pub fn whole(
    ids: impl Iterator<Item = RawValue>,
    now: RawBson,
    wanted: Option<RawBson>,
) -> Result<RawDocumentBuf> {
    let ids = RawValue::array(ids).to_raw()?;
    let own = |list: RawBson| rawdoc! { "$arrayElemAt": [{ "$literal": list }, { "$indexOfArray": [{ "$literal": ids.clone() }, "$_id"] }] };
    let is_unchanged = rawdoc! { "$eq": ["$$ROOT", own(now)] };
    let Some(wanted) = wanted else {
        return Ok(rawdoc! { "q": { "_id": { "$in": ids.clone() }, "$expr": is_unchanged }, "limit": 0 });
    };
    let next = rawdoc! { "$cond": [is_unchanged, own(wanted), "$$ROOT"] };
    Ok(rawdoc! { "q": { "_id": { "$in": ids.clone() } }, "u": [{ "$replaceWith": next }], "multi": true })
}

fn literal(value: Option<&RawValue>) -> Result<RawBson> {
    let Some(value) = value else { return Ok("$$REMOVE".into()) };
    Ok(rawdoc! { "$first": { "$literal": RawValue::array([value.clone()]).to_raw()? } }.into())
}

/// Compares and sets only the fields that differ. In a large document, a renamed value is moved back on the
/// server instead of being sent.
pub fn by_field(id: &RawValue, now: &RawFields, wanted: &RawFields) -> Result<RawDocumentBuf> {
    let is_large = now.size() + wanted.size() > MAX_LITERAL_BYTES;
    let path = |name: &[u8]| format!("${}", String::from_utf8_lossy(name));
    let (in_now, in_wanted) = (now.by_name(), wanted.by_name());
    let changed =
        now.0.iter().rev().filter(|(name, value)| is_large && in_wanted.get(&name[..]) != Some(&value));
    let moved: HashMap<_, _> = changed.map(|(name, value)| (value, name)).collect();
    let renamed_to = |old: &[u8]| moved.get(in_wanted.get(old)?).copied();
    let new_names: HashSet<_> = wanted.0.iter().filter_map(|(old, _)| renamed_to(old)).collect();
    let (mut conditions, mut set, mut order) =
        (RawArrayBuf::new(), RawDocumentBuf::new(), RawDocumentBuf::new());
    let names = wanted.0.iter().chain(now.0.iter().filter(|(name, _)| !in_wanted.contains_key(&name[..])));
    for (name, _) in names.filter(|(name, _)| in_now.get(&name[..]) != in_wanted.get(&name[..])) {
        conditions.push(match new_names.contains(name) {
            true => rawdoc! { "$ne": [{ "$type": path(name) }, "missing"] },
            false => rawdoc! { "$eq": [path(name), literal(in_now.get(&name[..]).copied())?] },
        });
        let value = renamed_to(name)
            .map_or_else(|| literal(in_wanted.get(&name[..]).copied()), |new| Ok(path(new).into()))?;
        set.append(String::from_utf8_lossy(name), value);
    }
    let is_plain = |name: &[u8]| !name.is_empty() && !name.starts_with(b"$") && !name.contains(&b'.');
    for (name, _) in wanted.0.iter().filter(|(name, _)| is_plain(name)) {
        order.append(String::from_utf8_lossy(name), path(name));
    }
    Ok(rawdoc! {
        "q": { "_id": { "$eq": id.to_raw()? }, "$expr": { "$and": conditions } },
        "u": [{ "$set": set }, { "$replaceWith": { "$mergeObjects": [order, "$$ROOT"] } }],
    })
}

/// An insert turns a top-level `Timestamp(0, 0)` into the current time. Returns the update that resets such
/// fields, if there are any.
pub fn empty_timestamps(inserted: &RawFields) -> Option<RawDocumentBuf> {
    let mut set = RawDocumentBuf::new();
    for (name, _) in inserted.0.iter().filter(|(name, value)| value.is_empty_timestamp() && name != "_id") {
        set.append(String::from_utf8_lossy(name), Timestamp { time: 0, increment: 0 });
    }
    let id = inserted.get("_id").filter(|_| !set.is_empty())?.to_raw().ok()?;
    Some(rawdoc! { "q": { "_id": { "$eq": id } }, "u": { "$set": set } })
}
