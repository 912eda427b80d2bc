//! `miri models status`.

use serde::Serialize;

use super::{
    load::load,
    pull,
    survey::{self, Finding, Survey},
};
use crate::{
    app_models::{differences::Problem, indexes::IndexProblem, reused},
    engine::{Command, Invocation, Session, Sources},
    error::Result,
    model::values::to_json,
};

/// The flags of `miri models status`. Start from `ModelsStatusOptions::default()` and set fields.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct ModelsStatusOptions {
    /// Compare the models with the files alone, and do not connect.
    pub offline: bool,
}

/// One way in which the files or the data differ from a model.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ModelDifference {
    /// The model's collection.
    pub collection: String,
    /// The model, if the difference concerns only some of the collection's discriminators.
    pub model: Option<String>,
    /// The field's path as `miri inspect` writes it, or the index's entry.
    pub path: String,
    /// What differs, such as `missingDefault` or `missingIndex`.
    pub kind: &'static str,
    /// The same for people.
    pub message: String,
    /// How many documents differ. It is `None` for a file.
    pub count: Option<u64>,
    /// Up to three of their `_id`s, in Extended JSON.
    pub examples: Vec<serde_json::Value>,
    /// The command that settles it, if one does.
    pub command: Option<String>,
}

impl ModelDifference {
    pub(super) fn of_data(survey: &Survey, finding: &Finding) -> Self {
        let (place, problem) = (&finding.difference.place, &finding.difference.problem);
        let (kind, message) = problem.describe();
        let command = match problem {
            Problem::LacksDefault { .. } => Some("miri models draft".into()),
            Problem::OtherType { .. } if finding.convertible > 0 => Some("miri models draft".into()),
            Problem::Unknown { .. } if place.last_key().is_some() => {
                Some("miri models draft --rename or --remove".into())
            }
            _ => None,
        };
        Self {
            collection: survey.collection.clone(),
            model: survey.part.variant.clone(),
            path: place.path(),
            kind,
            message,
            count: Some(finding.count),
            examples: finding.ids.iter().map(to_json).collect(),
            command,
        }
    }

    fn of_file(
        collection: &str,
        path: String,
        kind: &'static str,
        message: &str,
        command: Option<&str>,
    ) -> Self {
        let (collection, message, command) = (collection.into(), message.into(), command.map(String::from));
        Self { collection, model: None, path, kind, message, count: None, examples: vec![], command }
    }
}

impl Command for ModelsStatusOptions {
    type Report = Vec<ModelDifference>;

    const OBEYS_READ_PREFERENCE: bool = true;

    async fn run(&self, invocation: &Invocation) -> Result<Vec<ModelDifference>> {
        let (context, mut all) = (&invocation.context, vec![]);
        let models = load(context).await?;
        let sources = if context.settings.migrations.is_dir() {
            Sources::load_readable(context)?.0
        } else {
            Sources::none(context)
        };
        for model in &models {
            for (path, patch) in
                reused::taken_by_patches(model, &sources.scripts, context.settings.uri.database())
            {
                let message = format!(
                    "is in the model, and a repair of {patch} would take it away; let that patch export `retired = true`"
                );
                all.push(ModelDifference::of_file(&model.collection, path, "takenByPatch", &message, None));
            }
            let problems = pull::index_file(&context.settings, model)?.1.problems;
            all.extend(problems.into_iter().map(|(entry, problem)| {
                let (kind, message, command) = match problem {
                    IndexProblem::Missing => {
                        ("missingIndex", "is not in the index file", Some("miri models pull"))
                    }
                    IndexProblem::Outdated => (
                        "outdatedIndex",
                        "is in the index file, and no longer in the model",
                        Some("miri models pull"),
                    ),
                    IndexProblem::Contradicted => {
                        ("contradictedIndex", "clashes with an entry of the index file", None)
                    }
                };
                ModelDifference::of_file(&model.collection, entry, kind, message, command)
            }));
            if pull::schema_file(&context.settings, model)?.is_outdated {
                let (message, command) =
                    ("is no longer what the model says", Some("miri models pull --validators"));
                all.push(ModelDifference::of_file(
                    &model.collection,
                    "the validator".into(),
                    "outdatedValidator",
                    message,
                    command,
                ));
            }
        }
        if self.offline {
            return Ok(all);
        }
        let session = Session::open(&invocation.obeying_read_preference(), &Sources::none(context)).await?;
        let surveys = survey::of_models(&session, &models).await;
        for survey in session.close(surveys).await? {
            all.extend(survey.findings.iter().map(|finding| ModelDifference::of_data(&survey, finding)));
        }
        Ok(all)
    }
}
