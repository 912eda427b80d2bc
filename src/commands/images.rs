//! `miri undo --list` and `miri undo --forget`.

use mongodb::bson::DateTime;
use serde::Serialize;

use crate::{
    engine::{Command, Invocation, Job, LockedRun, Session, Sources},
    error::Result,
    event::{Action, Step, Subject},
    images,
    model::{stored::StepEnding, values::timestamp},
    plan::undo::timeline::{self, StepInEffect},
    state::{journal, undo_records},
    text::count,
};

/// One row of `miri undo --list`.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct UndoableStep {
    #[serde(flatten)]
    pub step: Step,
    pub run: String,
    pub started_at: String,
    pub expires_at: String,
    pub bytes: u64,
    pub not_kept: Vec<String>,
    /// Why an undo does not get as far as this step.
    pub blocked: Option<String>,
}

/// Reports the steps that have before-images, newest first.
pub struct ListImagesCommand;

/// The report of `miri undo --list`.
pub struct ImageList {
    pub steps: Vec<UndoableStep>,
    /// Whether the next run would keep images.
    pub is_undo_on: bool,
}

impl Command for ListImagesCommand {
    type Report = ImageList;

    async fn run(&self, invocation: &Invocation) -> Result<ImageList> {
        let context = &invocation.context;
        let session = Session::open(invocation, &Sources::none(context)).await?;
        let steps = context.stop.or(list(&session)).await;
        Ok(ImageList { steps: session.close(steps).await?, is_undo_on: context.settings.undo.is_on })
    }
}

async fn list(session: &Session) -> Result<Vec<UndoableStep>> {
    let (all, journal) =
        tokio::try_join!(undo_records::list(&session.store), journal::outlines(&session.store))?;
    let (mut rows, mut blocked) = (vec![], None);
    for standing in timeline::standing(&all, &journal) {
        let mut step = match standing {
            StepInEffect::WithImages(step) => step.clone(),
            StepInEffect::WithoutImages(entry) => {
                blocked.get_or_insert_with(|| format!("{} ran later, and has no images", entry.id()));
                continue;
            }
        };
        if step.expires_at <= DateTime::now() {
            blocked.get_or_insert_with(|| format!("the images of {} have expired", timeline::outline(&step)));
        } else if step.ending == StepEnding::Unknown {
            images::examine(&session.store, &mut step).await?;
        }
        rows.push(UndoableStep {
            step: timeline::outline(&step),
            started_at: timestamp(&step.started_at),
            expires_at: timestamp(&step.expires_at),
            bytes: step.bytes as u64,
            not_kept: timeline::gaps(&step),
            blocked: blocked.clone(),
            run: step.run,
        });
    }
    Ok(rows)
}

/// Deletes all before-images.
pub struct ForgetImagesCommand {
    pub dry_run: bool,
}

/// The report of `miri undo --forget`.
#[derive(Default)]
pub struct ForgottenImages {
    /// How many steps had images.
    pub steps: usize,
    pub bytes: u64,
    plan: Vec<Step>,
}

impl Command for ForgetImagesCommand {
    type Report = ForgottenImages;

    async fn run(&self, invocation: &Invocation) -> Result<ForgottenImages> {
        let job = Job { dry_run: self.dry_run, ..Job::default() };
        let mut run = LockedRun::begin(invocation, &Sources::none(&invocation.context), &job).await?;
        let mut forgotten = ForgottenImages::default();
        let outcome = self.forget(&mut run, &mut forgotten).await;
        run.finish(outcome).await.map(|_| forgotten)
    }

    fn as_dry_run(&self) -> Option<Self> {
        (!self.dry_run).then_some(Self { dry_run: true })
    }

    fn planned_steps(report: ForgottenImages) -> Vec<Step> {
        report.plan
    }
}

impl ForgetImagesCommand {
    async fn forget(&self, run: &mut LockedRun, forgotten: &mut ForgottenImages) -> Result<()> {
        let store = run.session.store.clone();
        let all = undo_records::list(&store).await?;
        let effect = Some(format!("the images of {}", count(all.len(), "step")));
        let step =
            Step { effect, ..Step::new(Subject::Schema, store.images.name(), "", Action::Drop, "--forget") };
        let (bytes, plan) = (
            all.iter().map(|step| step.bytes as u64).sum(),
            Vec::from_iter((!all.is_empty()).then_some(step)),
        );
        *forgotten = ForgottenImages { steps: all.len(), bytes, plan };
        run.ask_consent(&forgotten.plan, 0).await?;
        if !self.dry_run {
            run.fence()?.check().await?;
            // The undo records are dropped first, so that no step seems to have images that are gone.
            store.undo.drop().await?;
            store.images.drop().await?;
        }
        Ok(())
    }
}
