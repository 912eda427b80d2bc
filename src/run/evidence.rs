//! The footprints name what may stand against a repair, and the data decides.

use mongodb::bson::{Document, doc};

use super::Session;
use crate::{
    connect::is_refusal,
    error::Result,
    plan::lineage::{Lineage, Obstacle, Verdict},
    project::ScriptId,
};

/// Why the patch's `up()` must not run now, if it must not. `count` is its `test()`.
pub async fn verdict(
    session: &Session,
    lineage: &Lineage,
    id: &ScriptId,
    count: Option<u64>,
) -> Result<Option<Verdict>> {
    for Obstacle { verdict, proof } in lineage.obstacles(id, count) {
        let Some((at, filter)) = proof else { return Ok(Some(verdict)) };
        let target = &session.store.database;
        let database =
            if at.database.is_empty() { target.clone() } else { target.client().database(&at.database) };
        let collection = database.collection::<Document>(&at.collection);
        let search = async {
            Ok(collection.find_one(filter).projection(doc! { "_id": 0, "found": { "$literal": true } }).await)
        };
        match session.context.stop.or(search).await? {
            Ok(None) => {}
            Ok(Some(_)) => return Ok(Some(verdict)),
            Err(cause) if is_refusal(&cause) => {
                let why = format!(
                    "{}, and the server would not say of which documents: {}",
                    verdict.why,
                    crate::Error::from(cause).message()
                );
                return Ok(Some(Verdict { is_superseded: false, why, ..verdict }));
            }
            Err(cause) => return Err(cause.into()),
        }
    }
    Ok(None)
}

/// Says that a patch does not run. Only what needs a line in a file is a warning.
pub fn tell(session: &Session, id: &ScriptId, verdict: &Verdict) {
    match &verdict.advice {
        Some(advice) => session.context.warn(format!("{}; {advice}", verdict.sentence(id))),
        None => session.context.note(verdict.sentence(id)),
    }
}
