//! Walks the steps of a plan in the planner's order, and decides each step when its turn comes.

use super::recording::Timing;
use super::{
    bulk_records::{self, TestWindow},
    definitions,
    script_runner::{FIX_TEST, ScriptRunner},
    undo::Undoer,
};
use crate::definitions::selection::Lapse;
use crate::plan::{Plan, hazards, lapses};
use crate::{
    engine::{Job, LockedRun, Observer, Purpose, evidence},
    error::Result,
    event::{Action, Event},
    model::{Kind, stored::Origin},
    plan::{Decision, Evidence, PlanStep, ScriptStep, Task, When, decide, history::PatchHistory},
    script::Script,
};

/// Carries out the steps of a plan one after another.
pub struct PlanWalker<'a, O> {
    run: &'a mut LockedRun,
    job: &'a Job<'a>,
    observer: &'a mut O,
    /// The patch history, which is updated after each step.
    history: PatchHistory,
    undoer: Undoer,
    /// The hooks that wait for the first step that touches data.
    waiting_hooks: Vec<&'a Script>,
    /// A script has run or a definition has changed.
    has_worked: bool,
    window: TestWindow,
}

impl<'a, O: Observer> PlanWalker<'a, O> {
    pub fn new(
        run: &'a mut LockedRun,
        job: &'a Job<'a>,
        observer: &'a mut O,
        history: PatchHistory,
        undoer: Undoer,
    ) -> Self {
        let window = TestWindow::new(run.parts().is_ok_and(|(_, writer, _)| writer.is_empty()));
        Self { run, job, observer, history, undoer, waiting_hooks: vec![], has_worked: false, window }
    }

    pub async fn walk(&mut self, plan: &'a Plan) -> Result<()> {
        let mut open = plan.lapses.clone();
        self.take_steps(&plan.steps, &mut open).await.map_err(|error| lapses::with_lapses(error, &open))
    }

    /// `open` is kept up to date with the constraints that are loosened.
    async fn take_steps(&mut self, mut steps: &'a [PlanStep], open: &mut Vec<Lapse>) -> Result<()> {
        while let [step, rest @ ..] = steps {
            if let recorded @ 1.. = self.record_in_bulk(steps).await? {
                steps = &steps[recorded..];
                continue;
            }
            match step {
                PlanStep::BeforeWork(hook) => self.waiting_hooks.push(hook),
                PlanStep::AfterWork(hook) if self.has_worked => self.runner()?.hook(hook).await?,
                PlanStep::AfterWork(_) => {}
                PlanStep::Script(step) => {
                    Box::pin(self.script(step, rest.first().and_then(PlanStep::as_script))).await?
                }
                PlanStep::Recheck { part, limits, expected } => {
                    if !expected.is_empty() {
                        self.start_work().await?;
                    }
                    if self.has_worked {
                        definitions::apply_part(self.run, &self.job.files, *part, limits).await?;
                    }
                }
                PlanStep::Loosen { change, .. } => {
                    if let Some(next) = rest.iter().find_map(PlanStep::as_script) {
                        self.refuse_early(next).await?;
                    }
                    self.start_work().await?;
                    lapses::begin(open, step);
                    definitions::apply_change(
                        self.run,
                        &self.job.files,
                        change.clone(),
                        Timing::AheadOfPatch,
                    )
                    .await?;
                }
                PlanStep::Undo(step) => {
                    if Box::pin(self.undoer.carry_out(self.run, step, self.observer)).await?.is_break() {
                        break;
                    }
                }
            }
            lapses::end(open, step);
            steps = rest;
        }
        Ok(())
    }

    /// Stops the run before anything is loosened for a patch that a query shows to be refused.
    async fn refuse_early(&mut self, step: &ScriptStep) -> Result<()> {
        let (Task::Apply(script, _), session) = (&step.task, &mut self.run.session) else { return Ok(()) };
        let found =
            evidence::queries::first_proved(session, hazards::against_first_run(&self.history, step)).await?;
        match found {
            Some(verdict) if session.remaining(script).await?.is_ok_and(|count| count > 0) => {
                Err(verdict.refusal(&step.id))
            }
            _ => Ok(()),
        }
    }

    fn runner(&mut self) -> Result<ScriptRunner<'_>> {
        let (session, writer, reporter) = self.run.parts()?;
        Ok(ScriptRunner { session, writer, reporter })
    }

    /// Waits for this database's turn and runs the waiting hooks. Call this before anything touches data.
    async fn start_work(&mut self) -> Result<()> {
        self.run.session.wait_for_turn().await?;
        self.has_worked = true;
        for hook in std::mem::take(&mut self.waiting_hooks) {
            self.runner()?.hook(hook).await?;
        }
        Ok(())
    }

    /// Records the leading steps that need not run with one write, and returns their number.
    async fn record_in_bulk(&mut self, steps: &'a [PlanStep]) -> Result<usize> {
        let (_, writer, _) = self.run.parts()?;
        let (mut new, mut origin) = (bulk_records::only_recording(writer, steps), Origin::Baseline);
        if new.is_empty() && !O::INTERVENES {
            (new, origin) = (self.window.candidates(writer, steps), Origin::NotNeeded);
        }
        if origin == Origin::NotNeeded && !new.is_empty() {
            self.start_work().await?;
            let (session, patches) =
                (&mut self.run.session, Vec::from_iter(new.iter().map(|(_, patch)| *patch)));
            new.truncate(session.tests_ahead.leading_zeros(&mut session.workers, &patches).await?);
            self.window.adjust(new.len());
        }
        if !new.is_empty() {
            self.run.session.context.stop.check()?;
            self.runner()?.record_together(&new, origin).await?;
            new.iter().try_for_each(|(step, _)| self.follow(step))?;
        }
        Ok(new.len())
    }

    /// Updates the patch history with a step that is done.
    fn follow(&mut self, step: &ScriptStep) -> Result<()> {
        let (_, writer, _) = self.run.parts()?;
        self.history.follow(step, writer.record_of(&step.id));
        Ok(())
    }

    async fn script(&mut self, step: &ScriptStep, next: Option<&ScriptStep>) -> Result<()> {
        let context = &self.run.session.context;
        context.stop.check()?;
        context.emit(Event::Started(step.id.to_string()));
        match &step.task {
            Task::Apply(script, when) => return self.apply(step, script, *when, next).await,
            Task::Revert { script, then_up } => self.revert(step, script, *then_up, next).await?,
            _ => self.runner()?.amend(step).await?,
        }
        self.follow(step)
    }

    async fn apply(
        &mut self,
        step: &ScriptStep,
        script: &Script,
        when: When,
        next: Option<&ScriptStep>,
    ) -> Result<()> {
        let mut remaining = None;
        if step.needs_count() {
            remaining =
                Some(self.run.session.remaining(script).await?.map_err(|error| error.with_hint(FIX_TEST))?);
        }
        let decision = self.decide(step, script, remaining).await?;
        decision.note_in(&mut self.history, &step.id);
        if let Decision::Skip(verdict) | Decision::RecordOnly(verdict) = &decision {
            evidence::tell(&self.run.session, &step.id, verdict);
            self.observer.passed_by(script, verdict);
        }
        match decision {
            Decision::Refuse(verdict) => return Err(verdict.refusal(&step.id)),
            Decision::Skip(_) | Decision::NothingToDo => {
                self.run.session.workers.take_output();
                self.run.session.context.emit(Event::Passed);
                return Ok(());
            }
            Decision::RecordOnly(_) => self.runner()?.amend(&step.only_recorded()).await?,
            Decision::Run => {
                self.start_work().await?;
                self.observer.before(&mut self.run.session, script).await?;
                // The next `test()` may start early only if nothing can come in between.
                let (verify, next) = (self.job.verify, next.and_then(ScriptStep::patch_to_apply));
                self.run.session.tests_ahead.next_patch = next.filter(|_| !O::INTERVENES && !verify).cloned();
                let done = self.runner()?.apply(step, script, when, remaining, verify).await?;
                self.observer.after(&mut self.run.session, script, &done).await?;
                if step.id.kind() == Kind::Patch {
                    self.window.follow(done.action != Action::Record);
                }
            }
        }
        self.follow(step)
    }

    /// Gathers the evidence and decides the step. `script` is the code whose `up()` is to run. If a trial
    /// finds the patch Superseded, that is stored in its record.
    async fn decide(
        &mut self,
        step: &ScriptStep,
        script: &Script,
        remaining: Option<u64>,
    ) -> Result<Decision> {
        let (session, writer, _) = self.run.parts()?;
        let found =
            evidence::by_queries(session, &self.history, step, Evidence { remaining, ..Evidence::default() })
                .await?;
        let found = Box::pin(evidence::by_trials(session, &self.history, step, script, found)).await?;
        let superseded_by =
            found.hazard.as_ref().filter(|_| found.awaits_trial).and_then(|verdict| verdict.by.as_ref());
        if let Some(verdict) = superseded_by.and_then(|later| self.history.to_remember(&step.id, later)) {
            writer.remember(session, &step.id, &verdict).await?;
        }
        Ok(decide(step, &found))
    }

    async fn revert(
        &mut self,
        step: &ScriptStep,
        script: &Script,
        then_up: bool,
        next: Option<&ScriptStep>,
    ) -> Result<()> {
        let workers = &mut self.run.session.workers;
        workers.prepare(script, Purpose::Revert).await?;
        // The old version must not be reverted if the new one cannot be loaded, or must not run.
        if let Some(Task::Apply(successor, _)) = next.filter(|_| then_up).map(|next| &next.task) {
            workers.require_loadable(successor).await?;
            if let Decision::Refuse(verdict) = self.decide(step, successor, None).await? {
                return Err(verdict.refusal(&step.id));
            }
        }
        self.start_work().await?;
        self.observer.before(&mut self.run.session, script).await?;
        let done = self.runner()?.revert(step, script, then_up).await?;
        self.observer.after(&mut self.run.session, script, &done).await
    }
}
