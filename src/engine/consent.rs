//! The second phase of a run: destructive steps go ahead only if a person or `--agree` has allowed them.

use std::collections::HashSet;

use crate::{
    context::{Context, Stop},
    error::{Error, Result},
    event::{Step, StepIdentity},
    model::agreement,
};

/// Asks for consent to destructive steps, and remembers which steps have it.
pub struct Consent {
    context: Context,
    /// An undo asks in any environment, and other commands only in a protected one.
    always_asks: bool,
    /// The destructive steps that a person has agreed to in this run.
    approved: HashSet<StepIdentity>,
}

impl Consent {
    pub fn new(context: &Context, always_asks: bool) -> Self {
        Self { context: context.clone(), always_asks, approved: HashSet::new() }
    }

    /// Asks about the destructive steps that nobody has agreed to yet, and fails if the answer is no.
    pub async fn require(&mut self, steps: &[Step]) -> Result<()> {
        let context = &self.context;
        let destructive =
            steps.iter().filter(|step| step.destructive && !agreement::cover(&context.agreements, step));
        let unapproved: Vec<&Step> =
            destructive.filter(|step| !self.approved.contains(&step.identity())).collect();
        if !(context.settings.protected || self.always_asks) || unapproved.is_empty() {
            return Ok(());
        }
        let Some(confirm) = context.confirm.clone() else { return Err(self.nobody_to_ask(&unapproved)) };
        let shown = steps.to_vec();
        ask(&context.stop, move || confirm(&shown)).await?;
        self.approved.extend(unapproved.into_iter().map(Step::identity));
        Ok(())
    }

    fn nobody_to_ask(&self, steps: &[&Step]) -> Error {
        let narrower = agreement::needed_for(steps)
            .map(|kinds| format!(", or only `--agree {kinds}`"))
            .unwrap_or_default();
        let describe = |step: &&Step| {
            let effect = step.effect.as_ref().map(|effect| format!(": {effect}")).unwrap_or_default();
            format!("{} {step}{effect}", step.action.words().0)
        };
        Error::input(match self.always_asks {
            true => "this changes data, and there is no terminal to ask on",
            false => {
                "this environment is protected, and the plan runs down(), drops an index or deletes documents"
            }
        })
        .with_details(steps.iter().map(describe))
        .with_hint(format!("review it with --dry-run, then pass --yes{narrower}"))
    }
}

/// Asks `question`, and fails if the answer is no. The question may block, so it runs on its own thread while
/// the lock keeps being renewed.
pub async fn ask(stop: &Stop, question: impl FnOnce() -> bool + Send + 'static) -> Result<()> {
    match stop.or(async { Ok(tokio::task::spawn_blocking(question).await.unwrap_or_default()) }).await? {
        true => Ok(()),
        false => Err(Error::input("the plan was declined")),
    }
}
