//! Changes the indexes and schemas of one part of a plan, with consent and an undo record for each change.

use super::recording;
use super::recording::Timing;
use crate::{
    definitions::comparison::{DefinitionChange, DefinitionFiles, Limits, Part},
    engine::LockedRun,
    error::Result,
};

/// Scripts make collections and indexes too, so the server is compared with the files again at this point.
pub async fn apply_part(
    run: &mut LockedRun,
    files: &DefinitionFiles<'_>,
    part: Part,
    limits: &Limits,
) -> Result<()> {
    let (comparison, _) = run.session.catalog().compare(files, Some(part)).await?.within(limits);
    for change in comparison.changes(part) {
        apply_change(run, files, change, Timing::AsDeclared).await?;
    }
    Ok(())
}

pub async fn apply_change(
    run: &mut LockedRun,
    files: &DefinitionFiles<'_>,
    change: DefinitionChange,
    timing: Timing,
) -> Result<()> {
    run.session.context.stop.check()?;
    run.consent.require(&change.outline()).await?;
    let (session, writer, _) = run.parts()?;
    let recorder = recording::of_definitions(session, writer, &change, timing).await?;
    let changed = Box::pin(send(run, files, change)).await;
    let (session, writer, _) = run.parts()?;
    recording::close(session, writer, recorder, changed.is_err()).await;
    changed
}

async fn send(run: &mut LockedRun, files: &DefinitionFiles<'_>, mut change: DefinitionChange) -> Result<()> {
    let fence = run.fence()?;
    loop {
        change.fragile_step().into_iter().for_each(|step| run.reporter.may_write(step));
        let mut done = vec![];
        let outcome = run.session.catalog().apply(&change, files, &fence, &mut done).await;
        done.into_iter().for_each(|step| run.reporter.note_done(step));
        let Some(instead) = outcome? else { return Ok(()) };
        run.consent.require(&instead.outline()).await?;
        change = instead;
    }
}
