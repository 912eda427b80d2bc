//! Confirms or dismisses the hazards of a step by queries on the data. Nothing here writes.

use futures_util::TryStreamExt;
use mongodb::{
    Collection,
    bson::{Document, doc},
};

use crate::{
    connect::is_refusal,
    copies::changes::key_of,
    engine::Session,
    error::{Error, Result},
    model::{ScriptId, footprint::Namespace},
    plan::{
        Extent, Hazard, Verdict,
        hazards::{untried, wide_up},
        history::PatchHistory,
    },
};

/// What the footprints say against a repair that cannot be tried, because of `cause`.
pub async fn without_trial(
    session: &Session,
    history: &PatchHistory,
    id: &ScriptId,
    extent: Extent,
    cause: &str,
) -> Result<Option<Verdict>> {
    match untried::against_repair(history, id, &history.later_patches(id), cause) {
        None if extent == Extent::Counted => {
            first_proved(session, wide_up::against_repair(history, id)).await
        }
        verdict => Ok(verdict),
    }
}

/// The verdict of the first hazard that the data confirms.
pub async fn first_proved(
    session: &Session,
    obstacles: impl IntoIterator<Item = Hazard>,
) -> Result<Option<Verdict>> {
    for Hazard { mut verdict, proof, in_need, disproof } in obstacles.into_iter().collect::<Vec<_>>() {
        let Some((at, filter)) = proof else { return Ok(Some(verdict)) };
        if let Some(disproof) = disproof.clone()
            && ids_of(session, &at, disproof, 1).await?.is_ok_and(|ids| !ids.is_empty())
        {
            continue;
        }
        match ids_of(session, &at, filter, 1).await?.map(|mut ids| ids.pop()) {
            Ok(None) => continue,
            Ok(Some(_)) if verdict.is_superseded || disproof.is_some() => {}
            Ok(Some(example)) => match in_need {
                Some(filter)
                    if !ids_of(session, &at, filter.clone(), 1).await?.is_ok_and(|ids| ids.is_empty()) =>
                {
                    verdict.why += &format!(
                        ", and on others that need it first; _id {} is one of the former",
                        session.context.shown_id(&key_of(&example))
                    );
                    verdict.stops_the_run = true;
                }
                _ => verdict.why += &format!(", such as _id {}", session.context.shown_id(&key_of(&example))),
            },
            Err(refusal) => {
                verdict.why += &format!(", and the server would not say of which documents: {refusal}");
                (verdict.is_superseded, verdict.stops_the_run) =
                    (false, verdict.stops_the_run || in_need.is_some());
            }
        }
        return Ok(Some(verdict));
    }
    Ok(None)
}

pub fn collection(session: &Session, at: &Namespace) -> Collection<Document> {
    let target = &session.store.database;
    let database =
        if at.database.is_empty() { target.clone() } else { target.client().database(&at.database) };
    database.collection(&at.collection)
}

/// Finds the `_id`s of up to `most` matching documents. The inner error is the server's reason for refusing.
pub async fn ids_of(
    session: &Session,
    at: &Namespace,
    filter: Document,
    most: i64,
) -> Result<std::result::Result<Vec<Document>, String>> {
    let collection = collection(session, at);
    let search = async {
        collection.find(filter).projection(doc! { "_id": 1 }).limit(most).await?.try_collect().await
    };
    match session.context.stop.or(async { Ok(search.await) }).await? {
        Err(cause) if is_refusal(&cause) => Ok(Err(Error::from(cause).message().into())),
        found => Ok(Ok(found?)),
    }
}
