//! Stops a run before its first step if mongosh lacks a private part that one of its scripts needs.

use crate::{
    engine::Session,
    error::{Error, Result},
    model::Kind,
    plan::{Plan, PlanStep, Task},
    script::Script,
    worker::{Feature, Host},
};

pub async fn require(session: &mut Session, plan: &Plan) -> Result<()> {
    let of_steps = plan.scripts().filter_map(|step| match &step.task {
        Task::Apply(script, _) | Task::Revert { script, .. } if step.runs_a_script() => Some(script),
        _ => None,
    });
    let settings = &session.context.settings;
    let mut scripts = Vec::from_iter(of_steps);
    if plan.steps.iter().any(|step| !step.definition_changes().is_empty()) || !scripts.is_empty() {
        scripts.extend(plan.steps.iter().filter_map(|step| match step {
            PlanStep::BeforeWork(hook) | PlanStep::AfterWork(hook) => Some(hook),
            _ => None,
        }));
    }
    let driver_host = scripts
        .iter()
        .find(|script| script.id.kind() == Kind::Driver)
        .map(|_| Host::of(Kind::Driver, settings));
    scripts.retain(|script| script.id.kind() != Kind::Driver || driver_host == Some(Host::Mongosh));
    if scripts.is_empty() {
        return Ok(());
    }

    let keeps_images = settings.undo.is_on;
    let needs = |script: &Script, feature: Feature| match feature {
        Feature::Scripts => true,
        Feature::Undo => keeps_images && script.may_keep_images,
        Feature::Transaction => script.is_transactional,
        Feature::Background => script.background.is_some(),
        Feature::Backfill => script.bundle.files.iter().any(|file| file.text.contains("backfill")),
    };
    let mut refusals = vec![];
    for part in session.workers.missing_parts().await? {
        let mut needed = part.needed_for.clone();
        needed.retain(|feature| scripts.iter().any(|script| needs(script, *feature)));
        match needed.is_empty() {
            true => part.warning().into_iter().for_each(|warning| session.context.warn(warning)),
            false => refusals.push(part.refusal(&needed)),
        }
    }
    Error::gather(refusals)
}
