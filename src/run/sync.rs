//! `sync`: init scripts, new collections, indexes, patches, repeatables, then validators and views.

use super::{
    Needs, Observer, Runner, Session, Sources, Survey, definitions::refuse_impossible, steps::hook_outline,
};
use crate::{
    catalog,
    context::Context,
    error::{Error, Result},
    event::Report,
    indexes,
    plan::{
        self, Plan, Task,
        sync::{Scope, SyncOptions},
    },
    project::Kind,
    schema,
    script::Script,
    state::foreign::Tool,
    text::count,
};

pub async fn sync(context: &Context, options: &SyncOptions, observer: &mut impl Observer) -> Result<Report> {
    let sources = Sources::load(context)?;
    sync_sources(context, &sources, options, observer).await
}

pub async fn sync_sources(
    context: &Context,
    sources: &Sources,
    options: &SyncOptions,
    observer: &mut impl Observer,
) -> Result<Report> {
    let takes_tests = options.degraded && sources.of_kind(Kind::Patch).next().is_some();
    let mut runner = Runner::begin(context, sources, options.dry_run, takes_tests).await?;
    runner.verify = options.verify;
    let outcome = runner.sync(sources, options, observer).await;
    runner.finish(outcome).await
}

impl Runner {
    async fn sync(
        &mut self,
        sources: &Sources,
        options: &SyncOptions,
        observer: &mut impl Observer,
    ) -> Result<()> {
        let (session, needs) = (&self.session, Needs { removed_code: options.prune, remote: false });
        let (index_files, schema_files): (Vec<_>, Vec<_>) =
            (sources.indexes.iter().collect(), sources.schemas.iter().collect());
        let (survey, mut index_rows, mut schema_rows) = tokio::try_join!(
            Survey::take(session, sources, needs),
            indexes::live::compare(&session.store, &index_files, session.index_rules()),
            schema::compare(&session.store, &schema_files),
        )?;
        self.adopt(&survey)?;
        let mut plan = plan::sync::plan(
            &survey.entries,
            options,
            Scope::Everything,
            self.session.context.settings.use_file_hash,
        )?;
        drop(survey);
        refuse_unimported(&self.session, &plan).await?;
        let runs_scripts = plan.steps.iter().any(|step| step.runs_a_script() && step.is_certain());
        // A pending patch may be the very one that rebuilds the collection.
        if !runs_scripts {
            refuse_impossible(&schema_rows)?;
        }
        let mut outline = self.outline(&mut plan).await?;
        let (init, patches) =
            plan.steps.split_at(plan.steps.partition_point(|step| step.id.kind() == Kind::Init));
        let hooks = |kind| sources.of_kind(kind).cloned().collect::<Vec<Script>>();
        let (before_hooks, after_hooks) = (hooks(Kind::BeforeHook), hooks(Kind::AfterHook));

        let patch_outline = outline.split_off(init.len());
        let (missing, later): (Vec<_>, Vec<_>) =
            schema_rows.iter().partition(|row| is_missing_collection(row));
        outline.extend(missing.iter().filter_map(|row| row.outline()));
        outline.extend(index_rows.iter().filter_map(indexes::Row::outline));
        outline.extend(patch_outline);
        outline.extend(later.iter().filter(|_| !plan.is_partial).filter_map(|row| row.outline()));
        if outline.iter().any(|step| step.touches_data()) {
            outline.splice(0..0, before_hooks.iter().map(hook_outline));
            outline.extend(after_hooks.iter().map(hook_outline));
        }
        let to_consider = outline.len() + plan.steps.iter().filter(|step| !step.is_certain()).count();
        if !self.announce(outline, to_consider).await? {
            return Ok(());
        }

        self.before_hooks = before_hooks;
        self.perform(init, observer).await?;
        if schema_rows.iter().any(is_missing_collection)
            || index_rows.iter().any(|row| row.outline().is_some())
        {
            self.start_work().await?;
        }
        // Scripts make collections and indexes too, so what was compared before them is stale.
        if self.has_worked {
            schema_rows = schema::compare(&self.session.store, &schema_files).await?;
            let missing = schema_rows.iter().filter(|row| is_missing_collection(row));
            let creations: Vec<_> = missing
                .map(|row| {
                    if runs_scripts || plan.is_partial {
                        schema::apply::unvalidated(row)
                    } else {
                        row.clone()
                    }
                })
                .collect();
            self.apply_schemas(&creations).await?;
            index_rows =
                indexes::live::compare(&self.session.store, &index_files, self.session.index_rules()).await?;
            self.apply_indexes(&index_files, &index_rows).await?;
        }
        self.perform(patches, observer).await?;
        // Validators wait for the data, which is not ready while patches are pending.
        if !plan.is_partial {
            if self.has_worked {
                schema_rows = schema::compare(&self.session.store, &schema_files).await?;
            }
            self.apply_schemas(&schema_rows).await?;
        }
        if self.has_worked {
            self.run_hooks(&after_hooks).await?;
        }
        Ok(())
    }
}

fn is_missing_collection(row: &schema::Row) -> bool {
    matches!(row.fix, schema::Fix::Create) && !row.is_view
}

/// Stops before running again what another tool has applied.
pub(super) async fn refuse_unimported(session: &Session, plan: &Plan) -> Result<()> {
    let applies = plan
        .steps
        .iter()
        .filter(|step| step.id.kind() == Kind::Driver && matches!(step.task, Task::Apply(..)));
    let pending: Vec<_> = applies.map(|step| &step.id).collect();
    if pending.is_empty() {
        return Ok(());
    }
    // The changelog may have another name than miri has been told.
    let collections = catalog::collections(&session.store.database).await?;
    let is_like_a_changelog =
        |name: &&String| ["changelog", "migration"].iter().any(|word| name.to_lowercase().contains(word));
    let others =
        collections.keys().filter(is_like_a_changelog).map(|name| (Tool::MigrateMongo, name.as_str()));
    for (tool, collection) in Tool::ALL
        .map(|tool| (tool, tool.default_collection(&session.context.settings)))
        .into_iter()
        .chain(others)
    {
        let applied = tool.unimported(&session.store, collection).await?;
        let unimported = pending.iter().filter(|id| applied.iter().any(|entry| id.answers_to(&entry.name)));
        let unimported: Vec<String> = unimported.map(|id| id.name.clone()).collect();
        if !unimported.is_empty() {
            let message = format!(
                "{} has applied {} that miri has no record of, says `{collection}`",
                tool.name(),
                count(unimported.len(), "script")
            );
            return Err(Error::input(message)
                .with_details(unimported.into_iter().take(5))
                .with_hint(format!("run `miri import {}` first, so that nothing runs twice", tool.name())));
        }
    }
    Ok(())
}
