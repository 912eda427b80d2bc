//! The checkpoints of backfills. `js-prelude/backfill/checkpoint.js` writes them.

use futures_util::TryStreamExt;
use mongodb::bson::doc;

use super::{Store, along_ids};
use crate::{error::Result, model::stored::Backfill};

/// The backfills of one step, in the order in which the step began them.
pub async fn of_step(store: &Store, resume: &str) -> Result<Vec<Backfill>> {
    let whole = |field: &str| doc! { "$toLong": format!("$state.{field}") };
    let stages = [
        doc! { "$match": { "resume": resume } },
        doc! { "$sort": { "order": 1 } },
        doc! { "$project": {
            "collection": "$place",
            "method": "$state.method",
                "read": whole("read"),
            "updated": whole("updated"),
            "total": whole("total"),
            "finished": "$state.finished",
            "pending": { "$size": "$state.pending" },
        } },
    ];
    Ok(store.checkpoints.aggregate(stages).hint(along_ids()).with_type().await?.try_collect().await?)
}

/// Marks a step's checkpoints so that the edited script may resume from them.
pub async fn hand_over(store: &Store, resume: &str) -> Result<()> {
    store
        .checkpoints
        .update_many(doc! { "resume": resume }, doc! { "$set": { "mended": true } })
        .hint(along_ids())
        .await?;
    Ok(())
}

/// Deletes a finished step's checkpoints. A failure is ignored, since nothing reads them any more.
pub async fn clear(store: &Store, resume: &str) {
    let _ = store.checkpoints.delete_many(doc! { "resume": resume }).hint(along_ids()).await;
}
