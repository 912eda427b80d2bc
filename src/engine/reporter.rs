//! Keeps the report of a run: what is done, what is partly done, and what is left.

use crate::{
    context::Context,
    event::{Action, Event, Report, Step},
};

/// Builds the report of a run, and emits an event for each finished step.
pub struct Reporter {
    context: Context,
    pub report: Report,
}

impl Reporter {
    pub fn new(context: &Context, dry_run: bool) -> Self {
        Self { context: context.clone(), report: Report { dry_run, ..Report::default() } }
    }

    /// The planned steps count as not done until each is reported. In a dry run they are the report.
    pub fn planned(&mut self, outline: &[Step]) {
        *if self.report.dry_run { &mut self.report.steps } else { &mut self.report.not_done } =
            outline.into();
    }

    /// Marks a step as begun, so that a failure before it is done reports it as partly done.
    pub fn may_write(&mut self, step: Step) {
        self.report.partly_done = Some(step);
    }

    pub fn done(&mut self, step: Step) {
        self.context.emit(Event::Finished(step.clone()));
        self.note_done(step);
    }

    /// Adds a step to the report when its `Finished` event has been sent already.
    pub fn note_done(&mut self, step: Step) {
        let is_it = |planned: &Step| {
            (planned.subject, &planned.group, &planned.name) == (step.subject, &step.group, &step.name)
        };
        if let Some(position) = self.report.not_done.iter().position(is_it) {
            self.report.not_done.remove(position);
        }
        self.report.partly_done.take_if(|begun| is_it(begun));
        self.report.queued.extend((step.action == Action::Queue).then(|| step.clone()));
        self.report.steps.push(step);
    }
}
