//! What a sharded collection needs beyond plain writes.

use mongodb::{
    Database,
    bson::{Document, RawBson, RawDocumentBuf, rawdoc},
    options::WriteConcern,
};

use super::raw::{RawFields, RawValue};
use crate::{
    catalog::indexes::live, definitions::indexes::shard_key::ShardKey, error::Result, model::values::integer,
};

/// How servers refuse an update that changes a shard key: ImmutableField, InvalidOptions, and an unnamed code.
pub const KEY_CHANGES: [i64; 3] = [66, 72, 31025];

/// Describes the sharding that an undo cannot restore if this collection is dropped.
pub async fn lost_with(database: &Database, name: &str, label: &str) -> Result<Option<String>> {
    Ok(match live::shard_key_of(database, name).await? {
        ShardKey::None => None,
        ShardKey::Is(key) => Some(format!("the sharding of {label}, by {key}")),
        ShardKey::Unknown => Some(format!("any sharding of {label}")),
    })
}

/// The `_id`s among `ids` that several documents share, which the server allows on different shards.
pub async fn twins(database: &Database, collection: &str, ids: RawBson) -> Result<Vec<RawValue>> {
    let stages = [
        rawdoc! { "$match": { "_id": { "$in": ids } } },
        rawdoc! { "$group": { "_id": "$_id", "count": { "$sum": 1 } } },
        rawdoc! { "$match": { "count": { "$gt": 1 } } },
    ];
    let stages = RawBson::Array(stages.into_iter().collect());
    let command = rawdoc! { "aggregate": collection, "pipeline": stages, "cursor": {} };
    let (mut found, mut ids) = (database.run_raw_cursor_command(command).await?, vec![]);
    while found.advance().await? {
        ids.extend(RawFields::of(found.current()).get("_id").cloned());
    }
    Ok(ids)
}

/// Deletes a document and inserts it again in one transaction, as the server itself moves one. The reply is
/// that of the first command that wrote nothing, or else the insert's.
pub async fn reinsert(
    database: &Database,
    commands: [RawDocumentBuf; 2],
) -> mongodb::error::Result<Document> {
    let mut session = database.client().start_session().await?;
    session.start_transaction().write_concern(WriteConcern::majority()).await?;
    let mut reply = Document::new();
    for command in commands {
        reply = database.run_raw_command(command).session(&mut session).await?;
        if integer(&reply, "n") != Some(1) {
            return session.abort_transaction().await.map(|()| reply);
        }
    }
    session.commit_transaction().await.map(|()| reply)
}
