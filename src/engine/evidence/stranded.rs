//! Finds the documents that a skipped patch has yet to work on.

use super::queries::{collection, ids_of};
use crate::{
    copies::changes::key_of,
    engine::Session,
    error::Result,
    model::ScriptId,
    plan::{hazards::stranding, history::PatchHistory},
    text::count,
};

const EXAMPLES: i64 = 3;

/// The documents that a skipped patch has yet to work on.
#[derive(Default)]
pub struct StrandedDocuments {
    pub count: u64,
    /// A few of their `_id`s, in Extended JSON.
    pub ids: Vec<serde_json::Value>,
    pub warnings: Vec<String>,
}

/// Counts the documents that skipping `id` strands. Returns `None` if the footprints cannot identify them.
pub async fn stranded_documents(
    session: &Session,
    history: &PatchHistory,
    id: &ScriptId,
) -> Result<Option<StrandedDocuments>> {
    let mut found: Option<StrandedDocuments> = None;
    for stranded in stranding::stranded_by_skipping(history, id) {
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
