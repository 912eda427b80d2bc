//! Walks the steps of a plan. It knows no order of its own.

use std::time::Instant;

use super::{
    Needs, Purpose, Runner, Session, Tenant,
    attempts::{Attempts, FIX_TEST},
    evidence::{self, Outlook},
    keeping,
    preview::only_recorded,
    sources::Files,
    trial,
};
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
        Guard, ScriptStep, Step, Task, When,
        catalog::{Change, Limits, Part},
        lineage::{Fate, Lineage, Verdict},
    },
    script::Script,
    stored::{NOT_NEEDED, Origin, Work},
};

const FIRST_AHEAD: usize = 8;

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

    /// A patch with work to do does not run.
    fn passed_by(&mut self, _script: &Script, _verdict: &Verdict) {}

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
    /// It brings the database to this checkout.
    pub is_deploy: bool,
}

pub struct Executor<'a, O> {
    pub runner: &'a mut Runner,
    pub job: &'a Job<'a>,
    pub observer: &'a mut O,
    /// Kept up to date with each step.
    pub lineage: Lineage,
    /// The hooks that wait for the first step that touches data.
    pub waiting: Vec<&'a Script>,
    /// A script has run or a definition has changed.
    pub has_worked: bool,
}

impl<'a, O: Observer> Executor<'a, O> {
    pub async fn walk(&mut self, steps: &'a [Step]) -> Result<()> {
        // Tests are taken ahead only where they have been 0, so that few are taken in vain.
        let (mut position, mut ahead) =
            (0, if self.runner.attempts()?.ledger.is_empty() { FIRST_AHEAD } else { 0 });
        while let Some(step) = steps.get(position) {
            if ahead > 0
                && !O::INTERVENES
                && step.as_script().is_some_and(|step| step.patch_to_apply().is_some())
            {
                let recorded =
                    self.record_needless(&steps[position..steps.len().min(position + ahead)]).await?;
                (position, ahead) =
                    (position + recorded, if recorded == ahead { ahead * FIRST_AHEAD } else { 0 });
                continue;
            }
            if let recorded @ 1.. = self.record_unrun(&steps[position..]).await? {
                position += recorded;
                continue;
            }
            let done = self.runner.reporter.report.steps.len();
            match step {
                Step::BeforeWork(hook) => self.waiting.push(hook),
                Step::AfterWork(hook) if self.has_worked => self.runner.attempts()?.hook(hook).await?,
                Step::AfterWork(_) => {}
                Step::Script(step) => {
                    self.script(step, steps.get(position + 1).and_then(Step::as_script)).await?
                }
                Step::Recheck { part, limits, expected } => self.recheck(*part, limits, expected).await?,
            }
            let last = self.runner.reporter.report.steps[done..].last();
            if let (Some(last), Some(_)) = (last, step.as_script().and_then(ScriptStep::patch_to_apply)) {
                ahead = if last.reason == NOT_NEEDED { FIRST_AHEAD } else { 0 };
            } else if last.is_some() && self.runner.session.scripts.is_testing_ahead() {
                ahead = 0;
            }
            position += 1;
        }
        Ok(())
    }

    /// The leading steps whose scripts the database knows nothing of, as long as `script_of` takes them.
    fn unknown(
        &mut self,
        steps: &'a [Step],
        script_of: impl Fn(&'a ScriptStep) -> Option<&'a Script>,
    ) -> Result<Vec<(&'a ScriptStep, &'a Script)>> {
        let ledger = self.runner.attempts()?.ledger;
        let is_unknown =
            |step: &&ScriptStep| ledger.record_of(&step.id).is_none() && ledger.earlier(&step.id).is_none();
        let unknown = steps.iter().map_while(|step| step.as_script().filter(is_unknown));
        Ok(unknown.map_while(|step| Some((step, script_of(step)?))).collect())
    }

    /// Records the leading steps that are New patches with nothing to do. Returns how many those are.
    async fn record_needless(&mut self, steps: &'a [Step]) -> Result<usize> {
        let mut new = self.unknown(steps, |step| match &step.task {
            Task::Apply(patch, When::Needed) => Some(patch),
            _ => None,
        })?;
        if new.len() < 2 {
            return Ok(0);
        }
        self.start_work().await?;
        let patches: Vec<&Script> = new.iter().map(|(_, patch)| *patch).collect();
        new.truncate(self.runner.session.scripts.needless(&patches).await?);
        self.record_together(&new, Origin::NotNeeded).await
    }

    /// The same for those that only record, as in a baseline.
    async fn record_unrun(&mut self, steps: &'a [Step]) -> Result<usize> {
        let new = self.unknown(steps, |step| match &step.task {
            Task::Record(script) => Some(script),
            _ => None,
        })?;
        if new.len() < 2 {
            return Ok(0);
        }
        self.runner.session.context.stop.check()?;
        self.record_together(&new, Origin::Baseline).await
    }

    async fn record_together(&mut self, new: &[(&ScriptStep, &Script)], origin: Origin) -> Result<usize> {
        let mut attempts = self.runner.attempts()?;
        attempts.record_together(new, origin).await?;
        new.iter().for_each(|(step, _)| self.lineage.follow(step, attempts.ledger.record_of(&step.id)));
        Ok(new.len())
    }

    /// Called before anything that touches data.
    async fn start_work(&mut self) -> Result<()> {
        Tenant::admit(&self.runner.session.context).await?;
        self.has_worked = true;
        for hook in std::mem::take(&mut self.waiting) {
            self.runner.attempts()?.hook(hook).await?;
        }
        Ok(())
    }

    async fn script(&mut self, step: &ScriptStep, next: Option<&ScriptStep>) -> Result<()> {
        let context = &self.runner.session.context;
        context.stop.check()?;
        context.emit(Event::Started(step.id.to_string()));
        let has_acted = match &step.task {
            Task::Apply(script, when) => self.apply(step, script, *when, next).await?,
            Task::Revert { script, then_up } => {
                self.revert(step, script, *then_up, next).await.map(|()| true)?
            }
            _ => self.runner.attempts()?.amend(step).await.map(|()| true)?,
        };
        if has_acted {
            self.lineage.follow(step, self.runner.attempts()?.ledger.record_of(&step.id));
        }
        Ok(())
    }

    /// False if the patch had nothing to do, or must not run.
    async fn apply(
        &mut self,
        step: &ScriptStep,
        script: &Script,
        when: When,
        next: Option<&ScriptStep>,
    ) -> Result<bool> {
        let mut count = None;
        if when == When::Degraded || (when == When::Needed && (step.guard.is_some() || step.spares_stranded))
        {
            let scripts = &mut self.runner.session.scripts;
            count = Some(scripts.remaining(script).await?.map_err(|error| error.with_hint(FIX_TEST))?);
        }
        let verdict = match step.guard.filter(|_| count != Some(0)) {
            Some(guard) => self.judge(step, script).await?.map(|verdict| (guard, verdict)),
            None => None,
        };
        self.lineage.note_fate(&step.id, if verdict.is_some() { Fate::Skipped } else { Fate::Settled });
        if let Some((guard, verdict)) = &verdict {
            if *guard == Guard::Refuse || verdict.stops_the_run {
                return Err(verdict.refusal(&step.id));
            }
            evidence::tell(&self.runner.session, &step.id, verdict);
            self.observer.passed_by(script, verdict);
            if *guard == Guard::Record {
                return self.runner.attempts()?.amend(&only_recorded(step)).await.map(|()| true);
            }
        }
        if verdict.is_some() || (when == When::Degraded && count == Some(0)) {
            self.runner.session.scripts.take_output();
            self.runner.session.context.emit(Event::Passed);
            return Ok(false);
        }
        if count != Some(0) {
            self.spare_stranded(step, script).await?;
        }

        self.start_work().await?;
        self.observer.before(&mut self.runner.session, script).await?;
        // The next `test()` may start early only if the worker has nothing to do in between.
        let next = next.filter(|_| !O::INTERVENES).and_then(ScriptStep::patch_to_apply);
        let done = self.runner.attempts()?.apply(step, script, when, count, next, self.job.verify).await?;
        self.observer.after(&mut self.runner.session, script, &done).await?;
        Ok(true)
    }

    /// Why the patch must not run, by the footprints or else by a trial. What a trial finds for good is stored.
    async fn judge(&mut self, step: &ScriptStep, script: &Script) -> Result<Option<Verdict>> {
        let (session, extent) = (&mut self.runner.session, step.extent);
        let verdict = match evidence::outlook(session, &self.lineage, script, extent).await? {
            Outlook::MustNotRun(verdict) => return Ok(Some(verdict)),
            Outlook::MayRun => return Ok(None),
            Outlook::WillBeTried => trial::repair::judge(session, &self.lineage, script, extent).await?,
        };
        let later = verdict.as_ref().and_then(|verdict| verdict.by.as_ref());
        if let Some(found) = later.and_then(|later| self.lineage.to_remember(&step.id, later)) {
            let Attempts { session, ledger, .. } = self.runner.attempts()?;
            ledger.remember(session, &step.id, &found).await?;
        }
        Ok(verdict)
    }

    /// Stops the run if the first run of `script`'s `up()` would take what a skipped patch still needs.
    async fn spare_stranded(&mut self, step: &ScriptStep, script: &Script) -> Result<()> {
        if !step.spares_stranded {
            return Ok(());
        }
        let session = &mut self.runner.session;
        let verdict =
            match evidence::first_proved(session, self.lineage.first_run_strandings(&step.id)).await? {
                None => trial::repair::judge_first_run(session, &self.lineage, script).await?,
                proved => proved,
            };
        verdict.map_or(Ok(()), |verdict| Err(verdict.refusal(&step.id)))
    }

    async fn revert(
        &mut self,
        step: &ScriptStep,
        script: &Script,
        then_up: bool,
        next: Option<&ScriptStep>,
    ) -> Result<()> {
        let scripts = &mut self.runner.session.scripts;
        scripts.prepare(script, Purpose::Revert).await?;
        // The old version must not go for a new one that cannot even be loaded.
        if let Some(Task::Apply(successor, _)) = next.filter(|_| then_up).map(|next| &next.task) {
            scripts.require_loadable(successor).await?;
            self.spare_stranded(step, successor).await?;
        }
        self.start_work().await?;
        self.observer.before(&mut self.runner.session, script).await?;
        let done = self.runner.attempts()?.revert(step, script, then_up).await?;
        self.observer.after(&mut self.runner.session, script, &done).await
    }

    async fn recheck(&mut self, part: Part, limits: &Limits, expected: &[Change]) -> Result<()> {
        if !expected.is_empty() {
            self.start_work().await?;
        }
        if !self.has_worked {
            return Ok(());
        }
        for change in
            self.runner.session.compare(&self.job.files, Some(part)).await?.within(limits).0.changes(part)
        {
            self.runner.session.context.stop.check()?;
            let (steps, work) =
                (change.outline(), if part == Part::Indexes { Work::Indexes } else { Work::Schema });
            self.runner.reporter.consent(&steps).await?;
            let Attempts { session, ledger, .. } = self.runner.attempts()?;
            let keeper = keeping::of_definitions(session, ledger, work, &steps).await?;
            let changed = match change {
                Change::Schema(row) => self.schema(&row).await,
                Change::Indexes(rows) => self.indexes(rows).await,
            };
            let Attempts { session, ledger, .. } = self.runner.attempts()?;
            keeping::close(session, ledger, keeper, changed.is_err()).await;
            changed?;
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
            let replaced = rows.iter().find(|row| matches!(row.fix, indexes::Fix::Replace(_)));
            replaced.and_then(indexes::Row::outline).into_iter().for_each(|step| reporter.may_write(step));
            let outcome = applier.apply(&rows).await;
            applier.done.into_iter().for_each(|step| reporter.note_done(step));
            if outcome.map_err(|error| error.with_field("collection", &collection))? == Applied::All {
                return Ok(());
            }
            let rules = Rules { converts_in_place: false, ..session.index_rules() };
            let file = self.job.files.indexes.iter().copied().filter(|file| file.collection == collection);
            rows = session.index_rows(&file.collect::<Vec<_>>(), rules).await?;
            reporter.consent(&Change::Indexes(rows.clone()).outline()).await?;
        }
    }
}
