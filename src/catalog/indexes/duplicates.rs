//! A few of the documents that keep a unique index from being built.

use futures_util::TryStreamExt;
use mongodb::{
    Collection,
    bson::{Bson, Document, doc},
};

use crate::{
    definitions::indexes::Index,
    error::Result,
    model::values::{inline, integer, to_json},
};

const SHOWN: i32 = 3;

pub async fn examples(collection: &Collection<Document>, index: &Index) -> Result<Vec<String>> {
    let fields: Vec<String> = index.keys().keys().cloned().collect();
    let mut stages = vec![
        doc! { "$match": index.spec.get_document("partialFilterExpression").cloned().unwrap_or_default() },
    ];
    if index.shape.has("sparse") {
        stages.push(doc! { "$match": { "$or": fields.iter().map(|field| doc! { field: { "$exists": true } }).collect::<Vec<_>>() } });
    }
    // A missing field counts as null, and each member of an array is a key of its own.
    let slots: Vec<String> = (0..fields.len()).map(|slot| format!("k{slot}")).collect();
    let projection = slots
        .iter()
        .zip(&fields)
        .map(|(slot, field)| (slot.clone(), doc! { "$ifNull": [format!("${field}"), Bson::Null] }.into()));
    stages.push(doc! { "$project": projection.collect::<Document>() });
    stages.extend(
        slots.iter().map(
            |slot| doc! { "$unwind": { "path": format!("${slot}"), "preserveNullAndEmptyArrays": true } },
        ),
    );
    let key: Vec<String> = slots.iter().map(|slot| format!("${slot}")).collect();
    stages.extend([
        doc! { "$group": { "_id": { "key": key }, "count": { "$sum": 1 }, "first": { "$min": "$_id" }, "last": { "$max": "$_id" } } },
        doc! { "$match": { "$expr": { "$ne": ["$first", "$last"] } } },
        doc! { "$sort": { "count": -1, "first": 1 } },
        doc! { "$limit": SHOWN },
    ]);
    let mut command =
        doc! { "aggregate": collection.name(), "pipeline": stages, "allowDiskUse": true, "cursor": {} };
    command.extend(index.spec.get("collation").map(|collation| ("collation".to_owned(), collation.clone())));
    let database = collection.client().database(&collection.namespace().db);
    let groups: Vec<Document> = database.run_cursor_command(command).await?.try_collect().await?;
    let shown = |value: Option<&Bson>| inline(&to_json(value.unwrap_or(&Bson::Null)));
    let describe = |group: &Document| {
        let values =
            group.get_document("_id").and_then(|id| id.get_array("key")).cloned().unwrap_or_default();
        let key = Bson::from(fields.iter().cloned().zip(values).collect::<Document>());
        let (count, first, last) =
            (integer(group, "count").unwrap_or_default(), group.get("first"), group.get("last"));
        format!(
            "{} is in {count} documents, such as _id {} and {}",
            shown(Some(&key)),
            shown(first),
            shown(last)
        )
    };
    Ok(groups.iter().map(describe).collect())
}
