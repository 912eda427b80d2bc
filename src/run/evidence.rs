//! The footprints name what may stand against a repair, and the data decides.

use mongodb::bson::{Document, doc};

use super::Session;
use crate::{
    connect::is_refusal,
    error::Result,
    footprint::Namespace,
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
    for Obstacle { verdict, proof, in_need } in lineage.obstacles(id, count) {
        let Some((at, filter)) = proof else { return Ok(Some(verdict)) };
        match any_matches(session, &at, filter).await? {
            Ok(false) => continue,
            Ok(true) => {}
            Err(refusal) => {
                let why =
                    format!("{}, and the server would not say of which documents: {refusal}", verdict.why);
                return Ok(Some(Verdict {
                    is_superseded: false,
                    why,
                    stops_the_run: in_need.is_some(),
                    ..verdict
                }));
            }
        }
        return Ok(Some(match in_need {
            Some(filter) if any_matches(session, &at, filter.clone()).await? != Ok(false) => Verdict {
                why: verdict.why + ", and on others that need it first",
                stops_the_run: true,
                ..verdict
            },
            _ => verdict,
        }));
    }
    Ok(None)
}

/// The inner error is the server's reason for refusing.
async fn any_matches(
    session: &Session,
    at: &Namespace,
    filter: Document,
) -> Result<std::result::Result<bool, String>> {
    let target = &session.store.database;
    let database =
        if at.database.is_empty() { target.clone() } else { target.client().database(&at.database) };
    let collection = database.collection::<Document>(&at.collection);
    let search = async {
        Ok(collection.find_one(filter).projection(doc! { "_id": 0, "found": { "$literal": true } }).await)
    };
    match session.context.stop.or(search).await? {
        Err(cause) if is_refusal(&cause) => Ok(Err(crate::Error::from(cause).message().into())),
        found => Ok(Ok(found?.is_some())),
    }
}

/// Says that a patch does not run. Only what needs a line in a file is a warning.
pub fn tell(session: &Session, id: &ScriptId, verdict: &Verdict) {
    match &verdict.advice {
        Some(advice) => session.context.warn(format!("{}; {advice}", verdict.sentence(id))),
        None => session.context.note(verdict.sentence(id)),
    }
}
