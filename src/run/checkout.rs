//! How the checkout stands to the database: whose it is, and whether it is older.

use super::{Session, Survey};
use crate::{
    error::Result,
    plan::{Entry, Plan, Restraint, Situation, later_patches},
    state::{git, journal},
    status::Status,
    stored::ProjectState,
};

pub struct Checkout {
    pub head: Option<String>,
    /// With the journal's last commit, where the first release left none.
    project: ProjectState,
    pub restraint: Option<Restraint>,
}

impl Checkout {
    pub async fn compare(session: &Session, survey: &Survey, head: Option<String>) -> Result<Self> {
        let (settings, mut project) = (&session.context.settings, survey.project.clone());
        if head.is_some() && project.commit.is_none() {
            project.commit = journal::last_commit(&session.store).await?;
        }
        let later = Some(later_patches(&survey.entries))
            .filter(|later| !later.is_empty())
            .map(Restraint::LaterPatches);
        let restraint = match (&head, &project.commit) {
            _ if settings.project.is_none() && project.name.is_some() => {
                project.name.clone().map(Restraint::Named)
            }
            (Some(head), Some(last)) if git::descends(&settings.migrations, head, last).await => None,
            (Some(head), Some(last)) if git::descends(&settings.migrations, last, head).await => {
                later.or(Some(Restraint::LaterCommit(last.clone())))
            }
            (Some(head), Some(last))
                if later.is_none() && git::lacks_edits_of(&settings.migrations, head, last).await =>
            {
                Some(Restraint::OtherBranch(last.clone()))
            }
            _ => later,
        };
        Ok(Self { head, project, restraint })
    }

    /// The project's state once `plan` is under way. `managed` are the collections whose index files it compared.
    pub fn deployed(
        &self,
        name: Option<&String>,
        situation: &Situation,
        plan: &Plan,
        managed: &[&str],
    ) -> ProjectState {
        let mut project = self.project.clone();
        let is_current = self.restraint.is_none() || plan.accepts_checkout;
        if is_current {
            project.commit = self.head.clone().or(project.commit);
        }
        // Records that match none of the files may be those of a service that has no name yet.
        let applied = || situation.entries.iter().filter(|entry| entry.applied.is_some());
        let is_own = |entry: &Entry| !matches!(entry.status(), Status::Removed | Status::Changed);
        if applied().next().is_none() || applied().any(is_own) {
            project.name = project.name.or(name.cloned());
        }
        if name.is_some() {
            project.indexes.retain(|(collection, _)| !is_current || !managed.contains(&collection.as_str()));
            let declared = situation.catalog.indexes.iter().filter(|row| row.status != Status::Removed);
            project.indexes.extend(declared.map(|row| (row.collection.clone(), row.name.clone())));
        }
        project
    }
}
