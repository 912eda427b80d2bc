//! What a run plans, has consent for, and has done.

use crate::{
    agreement,
    context::Context,
    error::{Error, Result},
    event::{Event, Report, Step},
};

pub struct Reporter {
    context: Context,
    pub report: Report,
    /// In any environment.
    pub always_asks: bool,
    /// The destructive steps that a person has agreed to.
    approved: Vec<String>,
}

impl Reporter {
    pub fn new(context: &Context, dry_run: bool) -> Self {
        Self {
            context: context.clone(),
            report: Report { dry_run, ..Report::default() },
            always_asks: false,
            approved: vec![],
        }
    }

    /// Takes note of the plan and gets consent for it. False in a dry run, which ends here.
    pub async fn announce(&mut self, outline: Vec<Step>, to_consider: usize) -> Result<bool> {
        if self.report.dry_run {
            self.report.steps = outline;
            return Ok(false);
        }
        self.consent(&outline).await?;
        if !outline.is_empty() {
            super::Tenant::admit(&self.context).await?;
        }
        self.context.emit(Event::Planned(to_consider));
        self.report.not_done = outline;
        Ok(true)
    }

    /// In a protected environment, asks before destructive steps that nobody has agreed to yet.
    pub async fn consent(&mut self, steps: &[Step]) -> Result<()> {
        let context = &self.context;
        let destructive =
            steps.iter().filter(|step| step.destructive && !agreement::cover(&context.agreements, step));
        let name = |step: &Step| format!("{} {step}", step.action.words().0);
        let unapproved: Vec<&Step> =
            destructive.filter(|step| !self.approved.contains(&name(step))).collect();
        if !(context.settings.protected || self.always_asks) || unapproved.is_empty() {
            return Ok(());
        }
        let Some(confirm) = context.confirm.clone() else {
            let narrower = agreement::needed_for(&unapproved)
                .map(|kinds| format!(", or only `--agree {kinds}`"))
                .unwrap_or_default();
            return Err(Error::input(match self.always_asks {
                true => "this changes data, and there is no terminal to ask on",
                false => "this environment is protected, and the plan runs down(), drops an index or deletes documents",
            })
            .with_details(unapproved.iter().map(|step| name(step) + &step.effect.as_ref().map(|effect| format!(": {effect}")).unwrap_or_default()))
            .with_hint(format!("review it with --dry-run, then pass --yes{narrower}")));
        };
        let shown = steps.to_vec();
        let asked =
            async { Ok(tokio::task::spawn_blocking(move || confirm(&shown)).await.unwrap_or_default()) };
        if !context.stop.or(asked).await? {
            return Err(Error::input("the plan was declined"));
        }
        self.approved.extend(unapproved.into_iter().map(name));
        Ok(())
    }

    /// From now until it is done, a failure leaves this step partly done.
    pub fn may_write(&mut self, step: Step) {
        self.report.partly_done = Some(step);
    }

    pub fn done(&mut self, step: Step) {
        self.context.emit(Event::Finished(step.clone()));
        self.note_done(step);
    }

    pub fn note_done(&mut self, step: Step) {
        let is_it = |planned: &Step| {
            (planned.subject, &planned.group, &planned.name) == (step.subject, &step.group, &step.name)
        };
        if let Some(position) = self.report.not_done.iter().position(is_it) {
            self.report.not_done.remove(position);
        }
        self.report.partly_done.take_if(|begun| is_it(begun));
        self.report.steps.push(step);
    }
}
