//! The footprints name what may stand against a repair, and a query on the data decides. Nothing here writes.

use futures_util::TryStreamExt;
use mongodb::{
    Collection,
    bson::{Document, doc},
};

use super::{Session, trial::way_outside};
use crate::{
    connect::is_refusal,
    copies::changes::key_of,
    error::{Error, Result},
    footprint::Namespace,
    plan::{
        Extent,
        lineage::{Lineage, Obstacle, Verdict},
    },
    project::ScriptId,
    script::{Export, Script},
    text::count,
};

const EXAMPLES: i64 = 3;

/// What is known of a repair without trying it.
pub enum Outlook {
    MustNotRun(Verdict),
    WillBeTried,
    /// It cannot be tried, and nothing stands against it.
    MayRun,
}

pub async fn outlook(
    session: &Session,
    lineage: &Lineage,
    script: &Script,
    extent: Extent,
) -> Result<Outlook> {
    let id = &script.id;
    if let Some(verdict) = first_proved(session, lineage.obstacles(id)).await? {
        return Ok(Outlook::MustNotRun(verdict));
    }
    Ok(match way_outside(session, script, &[Export::Test, Export::Up]) {
        _ if !lineage.is_applied(id) => Outlook::MayRun,
        Some(cause) => {
            untried(session, lineage, id, extent, &cause).await?.map_or(Outlook::MayRun, Outlook::MustNotRun)
        }
        None => Outlook::WillBeTried,
    })
}

/// What the footprints say against a repair that cannot be tried, because of `cause`.
pub async fn untried(
    session: &Session,
    lineage: &Lineage,
    id: &ScriptId,
    extent: Extent,
    cause: &str,
) -> Result<Option<Verdict>> {
    match lineage.untried(id, &lineage.followers(id), cause) {
        None if extent == Extent::Counted => first_proved(session, lineage.overreach(id)).await,
        verdict => Ok(verdict),
    }
}

/// The verdict of the first obstacle that the data bears out.
pub async fn first_proved(
    session: &Session,
    obstacles: impl IntoIterator<Item = Obstacle>,
) -> Result<Option<Verdict>> {
    for Obstacle { mut verdict, proof, in_need } in obstacles.into_iter().collect::<Vec<_>>() {
        let Some((at, filter)) = proof else { return Ok(Some(verdict)) };
        match ids_of(session, &at, filter, 1).await?.map(|mut ids| ids.pop()) {
            Ok(None) => continue,
            Ok(Some(_)) if verdict.is_superseded => {}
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

/// The documents that a skipped patch has yet to work on.
#[derive(Default)]
pub struct StrandedDocuments {
    pub count: u64,
    /// A few of their `_id`s, in Extended JSON.
    pub ids: Vec<serde_json::Value>,
    pub warnings: Vec<String>,
}

/// `None` where the footprints cannot tell which documents those are.
pub async fn stranded(
    session: &Session,
    lineage: &Lineage,
    id: &ScriptId,
) -> Result<Option<StrandedDocuments>> {
    let mut found: Option<StrandedDocuments> = None;
    for stranded in lineage.stranded(id) {
        let Ok(examples) = ids_of(session, &stranded.at, stranded.filter.clone(), EXAMPLES).await? else {
            continue;
        };
        let all = found.get_or_insert_default();
        if examples.is_empty() {
            continue;
        }
        let counting =
            async { Ok(collection(session, &stranded.at).count_documents(stranded.filter.clone()).await?) };
        let number = session.context.stop.or(counting).await?;
        let (ids, homes) = (
            Vec::from_iter(examples.iter().map(|example| session.context.shown_id(&key_of(example)))),
            Vec::from_iter(stranded.homes.iter().cloned()),
        );
        all.warnings.push(format!(
            "{id} is skipped, which strands {} of {} without `{}` (_id {}{}); {}",
            count(number, "document"),
            stranded.at,
            homes.join("`, `"),
            ids.join(", "),
            if number > ids.len() as u64 { ", …" } else { "" },
            stranded.advice()
        ));
        all.count += number;
        all.ids.extend(
            examples
                .into_iter()
                .filter_map(|mut example| Some(example.remove("_id")?.into_relaxed_extjson())),
        );
    }
    Ok(found)
}

fn collection(session: &Session, at: &Namespace) -> Collection<Document> {
    let target = &session.store.database;
    let database =
        if at.database.is_empty() { target.clone() } else { target.client().database(&at.database) };
    database.collection(&at.collection)
}

/// Matching documents, with their `_id`s alone. The inner error is the server's reason for refusing.
async fn ids_of(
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

/// Says that a patch does not run. Only what a person can settle is a warning.
pub fn tell(session: &Session, id: &ScriptId, verdict: &Verdict) {
    match &verdict.advice {
        Some(advice) => session.context.warn(format!("{}; {advice}", verdict.sentence(id))),
        None => session.context.note(verdict.sentence(id)),
    }
}
