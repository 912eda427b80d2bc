//! The one collection that all of a database's projects share, with a document for each.

use futures_util::TryStreamExt;
use mongodb::bson::{self, doc};

use super::{Fence, Store};
use crate::{connect::is_refusal, error::Result, model::stored::ProjectState};

/// Returns the state of this project, and that of the other projects in the database.
pub async fn read(store: &Store) -> Result<(ProjectState, Vec<ProjectState>)> {
    let found = match store.projects.find(doc! {}).await {
        // A role that lists its collections by name may not include `miri_projects`.
        Err(cause) if is_refusal(&cause) => vec![],
        found => found?.try_collect().await?,
    };
    let all = found.into_iter().filter_map(|project| bson::from_document::<ProjectState>(project).ok());
    let (mut own, others): (Vec<_>, _) = all.partition(|project| project.collection == store.records.name());
    Ok((
        own.pop()
            .unwrap_or(ProjectState { collection: store.records.name().into(), ..ProjectState::default() }),
        others,
    ))
}

pub async fn write(store: &Store, fence: &Fence, project: &ProjectState) -> Result<()> {
    fence.put(&store.projects, &[bson::to_document(project).unwrap_or_default()]).await
}
