//! Stores what the run deploys, and then walks its plan.

use super::{undo::Undoer, walker::PlanWalker};
use crate::{
    engine::{Job, LockedRun, Observer, prepare::Prepared},
    error::{ErrorKind, Result},
    model::stored::ProjectState,
    state::projects,
};

pub async fn apply(
    run: &mut LockedRun,
    job: &Job<'_>,
    prepared: Prepared,
    observer: &mut impl Observer,
) -> Result<()> {
    let Prepared { plan, history, undo, stored_project, project, .. } = prepared;
    if let Some(project) = project {
        store_project(run, &project, &stored_project).await?;
        run.deploying = job.is_deploy.then_some(project);
    }
    PlanWalker::new(run, job, observer, history, Undoer::new(undo)).walk(&plan).await
}

/// Stores the project's state. This comes before the first step, since a deploy that fails may still leave
/// its indexes.
async fn store_project(run: &mut LockedRun, project: &ProjectState, stored: &ProjectState) -> Result<()> {
    if project == stored {
        return Ok(());
    }
    let fence = run.fence()?;
    match projects::write(&run.session.store, &fence, project).await {
        Err(refused) if refused.kind() == ErrorKind::Database => {
            let why = refused.message();
            run.session.context.warn(format!("cannot write to miri_projects, so an older checkout or another project may go unnoticed: {why}"));
            Ok(())
        }
        written => written,
    }
}
