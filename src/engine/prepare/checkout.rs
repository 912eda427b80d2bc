//! Compares the checkout with the database: whether they are of the same project, and whether the checkout is
//! older.

use super::StateSnapshot;
use crate::{
    engine::Session,
    error::Result,
    model::{Status, stored::ProjectState},
    plan::{CheckoutMismatch, Plan, PlanInput, ScriptEntry, patches_ahead},
    state::{git, journal},
};

/// The checkout's git commit, and how it relates to what was last deployed.
pub struct Checkout {
    pub head: Option<String>,
    /// The stored project state. If it has no commit, as after miri's first release, the journal's last
    /// commit fills in.
    project: ProjectState,
    pub mismatch: Option<CheckoutMismatch>,
}

impl Checkout {
    pub async fn compare(session: &Session, snapshot: &StateSnapshot, head: Option<String>) -> Result<Self> {
        let (settings, mut project) = (&session.context.settings, snapshot.project.clone());
        if head.is_some() && project.commit.is_none() {
            project.commit = journal::last_commit(&session.store).await?;
        }
        let later = Some(patches_ahead(&snapshot.entries))
            .filter(|later| !later.is_empty())
            .map(CheckoutMismatch::LaterPatches);
        let mismatch = match (&head, &project.commit) {
            _ if settings.project.is_none() && project.name.is_some() => {
                project.name.clone().map(CheckoutMismatch::Named)
            }
            (Some(head), Some(last)) if git::descends(&settings.migrations, head, last).await => None,
            (Some(head), Some(last)) if git::descends(&settings.migrations, last, head).await => {
                later.or(Some(CheckoutMismatch::LaterCommit(last.clone())))
            }
            (Some(head), Some(last))
                if later.is_none() && git::lacks_edits_of(&settings.migrations, head, last).await =>
            {
                Some(CheckoutMismatch::OtherBranch(last.clone()))
            }
            _ => later,
        };
        Ok(Self { head, project, mismatch })
    }

    /// The project's state once `plan` is under way. `managed` are the collections whose index files it compared.
    pub fn deployed(
        &self,
        name: Option<&String>,
        input: &PlanInput,
        plan: &Plan,
        managed: &[&str],
    ) -> ProjectState {
        let mut project = self.project.clone();
        let is_current = self.mismatch.is_none() || plan.accepts_checkout;
        if is_current {
            project.commit = self.head.clone().or(project.commit);
        }
        // Records that match none of the files may be those of a service that has no name yet.
        let applied = || input.entries.iter().filter(|entry| entry.applied.is_some());
        let is_own = |entry: &ScriptEntry| !matches!(entry.status(), Status::Removed | Status::Changed);
        if applied().next().is_none() || applied().any(is_own) {
            project.name = project.name.or(name.cloned());
        }
        if name.is_some() {
            project.indexes.retain(|(collection, _)| !is_current || !managed.contains(&collection.as_str()));
            let declared = input.catalog.indexes.iter().filter(|row| row.status != Status::Removed);
            project.indexes.extend(declared.map(|row| (row.collection.clone(), row.name.clone())));
            let declared = input.catalog.search.iter().filter(|row| row.declared.is_some());
            project.indexes.extend(declared.map(|row| row.name_in_project()));
        }
        project
    }
}
