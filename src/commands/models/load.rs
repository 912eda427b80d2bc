//! Has the project's own Node.js and Mongoose describe the models.

use std::{path::Path, time::Duration};

use crate::{
    app_models::Model,
    context::Context,
    engine::model_programs,
    error::{Error, ErrorKind, Result},
    worker::{Host, Worker},
};

const PATIENCE: Duration = Duration::from_secs(120);

pub async fn load(context: &Context) -> Result<Vec<Model>> {
    let settings = &context.settings;
    if settings.models.is_empty() {
        return Err(Error::input("miri does not know where your models are")
            .with_hint(r#"add a pattern to .mirirc, such as "models": "src/models/**/*.ts""#));
    }
    let programs = model_programs(settings)?;
    let program = settings.node.as_deref().unwrap_or(Path::new("node")).into();
    let importer = std::path::absolute(settings.folder().join("models.js")).unwrap_or_default();
    let mut worker = Worker::spawn_in(context, &Host::Node { program, importer })
        .map_err(|error| error.with_hint("the models are loaded by Node.js 20.6 or later; put it on PATH, or name it with `node` in .mirirc"))?;

    let described =
        tokio::time::timeout(PATIENCE, worker.describe_models(&programs)).await.map_err(|_| {
            Error::input("the model files do not finish loading")
                .with_hint("they get no network; let `models` name only the files that define schemas")
        })?;
    let described = described.map_err(|error| match error.kind() {
        ErrorKind::Script => Error::input(format!("the models cannot be loaded: {}", error.message()))
            .with_details(error.details().to_vec())
            .with_hint(
                "correct that file, or let `models` in .mirirc name only the files that define schemas",
            ),
        _ => error,
    })?;
    let models: Vec<Model> = serde_json::from_value(described)
        .map_err(|cause| Error::input(format!("the models cannot be read: {cause}")))?;
    if models.is_empty() {
        return Err(Error::input(format!(
            "the files of {} define no Mongoose model",
            settings.models.join(", ")
        ))
        .with_hint("name the files that call mongoose.model() or SchemaFactory.createForClass()"));
    }
    Ok(models)
}
