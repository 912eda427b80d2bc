//! Walks the steps of a plan. It knows no order of its own.

use std::time::Instant;

use super::{Needs, Purpose, Runner, Session, attempts::FIX_TEST, sources::Files};
use crate::{
    catalog::{
        indexes::{
            self,
            apply::{Applied, Applier},
            live::Rules,
        },
        schema,
    },
    error::Result,
    event::{self, Event},
    plan::{
        ScriptStep, Step, Task, When,
        catalog::{Change, Part},
    },
    script::Script,
};

/// Looks on while patches are applied and reverted.
pub trait Observer: Send {
    /// Whether it does anything between two steps.
    const INTERVENES: bool = true;

    fn before(
        &mut self,
        _session: &mut Session,
        _script: &Script,
    ) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }

    fn after(
        &mut self,
        _session: &mut Session,
        _script: &Script,
        _step: &event::Step,
    ) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }
}

impl Observer for () {
    const INTERVENES: bool = false;
}

#[derive(Default)]
pub struct Job<'a> {
    pub files: Files<'a>,
    pub needs: Needs,
    pub dry_run: bool,
    pub verify: bool,
    /// mongosh is sure to be needed.
    pub takes_tests: bool,
}

pub struct Executor<'a, O> {
    pub runner: &'a mut Runner,
    pub job: &'a Job<'a>,
    pub observer: &'a mut O,
    /// The hooks that wait for the first step that touches data.
    pub waiting: Vec<&'a Script>,
    /// A script has run or a definition has changed.
    pub has_worked: bool,
}

impl<'a, O: Observer> Executor<'a, O> {
    pub async fn walk(&mut self, steps: &'a [Step]) -> Result<()> {
        for (position, step) in steps.iter().enumerate() {
            match step {
                Step::BeforeWork(hook) => self.waiting.push(hook),
                Step::AfterWork(hook) if self.has_worked => self.runner.attempts()?.hook(hook).await?,
                Step::AfterWork(_) => {}
                Step::Script(step) => {
                    self.script(step, steps.get(position + 1).and_then(Step::as_script)).await?
                }
                Step::Recheck { part, expected } => self.recheck(*part, expected).await?,
            }
        }
        Ok(())
    }

    /// Called before anything that touches data.
    async fn start_work(&mut self) -> Result<()> {
        self.has_worked = true;
        for hook in std::mem::take(&mut self.waiting) {
            self.runner.attempts()?.hook(hook).await?;
        }
        Ok(())
    }

    async fn script(&mut self, step: &ScriptStep, next: Option<&ScriptStep>) -> Result<()> {
        let Session { context, scripts, .. } = &mut self.runner.session;
        context.stop.check()?;
        context.emit(Event::Started(step.id.to_string()));
        let (script, counted) = match &step.task {
            Task::Apply(script, When::Degraded) => {
                let count = scripts.remaining(script).await?.map_err(|error| error.with_hint(FIX_TEST))?;
                if count == 0 {
                    scripts.take_output();
                    context.emit(Event::Passed);
                    return Ok(());
                }
                (script, Some(count))
            }
            Task::Apply(script, _) => (script, None),
            Task::Revert { script, then_up } => {
                scripts.prepare(script, Purpose::Revert).await?;
                // The old version must not go for a new one that cannot even be loaded.
                if let Some(Task::Apply(successor, _)) = next.filter(|_| *then_up).map(|next| &next.task) {
                    scripts.require_loadable(successor).await?;
                }
                (script, None)
            }
            _ => return self.runner.attempts()?.amend(step).await,
        };
        self.start_work().await?;
        self.observer.before(&mut self.runner.session, script).await?;
        let mut attempts = self.runner.attempts()?;
        let done = match step.task {
            Task::Apply(_, when) => {
                let next = next.and_then(ScriptStep::patch_to_apply).filter(|_| !O::INTERVENES);
                attempts.apply(step, script, when, counted, next, self.job.verify).await?
            }
            _ => {
                attempts.revert(step, script, matches!(step.task, Task::Revert { then_up: true, .. })).await?
            }
        };
        self.observer.after(&mut self.runner.session, script, &done).await
    }

    async fn recheck(&mut self, part: Part, expected: &[Change]) -> Result<()> {
        if !expected.is_empty() {
            self.start_work().await?;
        }
        if !self.has_worked {
            return Ok(());
        }
        for change in self.runner.session.compare(&self.job.files, Some(part)).await?.changes(part) {
            self.runner.session.context.stop.check()?;
            self.runner.reporter.consent(&change.outline()).await?;
            match change {
                Change::Schema(row) => self.schema(&row).await?,
                Change::Indexes(rows) => self.indexes(rows).await?,
            }
        }
        Ok(())
    }

    async fn schema(&mut self, row: &schema::Row) -> Result<()> {
        let Some(step) = row.outline() else { return Ok(()) };
        self.runner.fence()?.check().await?;
        let (started, Session { context, store, .. }) = (Instant::now(), &self.runner.session);
        context.emit(Event::Started(step.to_string()));
        let warning = context.stop.or(schema::apply::apply(&store.database, row)).await?;
        warning.into_iter().for_each(|warning| context.warn(warning));
        self.runner.reporter.done(step.took(started));
        Ok(())
    }

    async fn indexes(&mut self, mut rows: Vec<indexes::Row>) -> Result<()> {
        let (fence, collection) = (self.runner.fence()?, rows[0].collection.clone());
        let Runner { session, reporter, .. } = self.runner;
        loop {
            let (context, store) = (&session.context, &session.store);
            let mut applier =
                Applier { context, store, fence: &fence, collection: &collection, done: vec![] };
            let outcome = applier.apply(&rows).await;
            applier.done.into_iter().for_each(|step| reporter.note_done(step));
            if outcome.map_err(|error| error.with_field("collection", &collection))? == Applied::All {
                return Ok(());
            }
            let rules = Rules { converts_in_place: false, ..session.index_rules() };
            let file = self.job.files.indexes.iter().copied().filter(|file| file.collection == collection);
            rows = indexes::live::compare(store, &file.collect::<Vec<_>>(), rules).await?;
            reporter.consent(&Change::Indexes(rows.clone()).outline()).await?;
        }
    }
}
