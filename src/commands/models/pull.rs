//! `miri models pull`.

use std::path::PathBuf;

use serde_json::json;

use super::load::load;
use crate::{
    app_models::{
        Model,
        indexes::{self, IndexComparison, IndexProblem},
        validator,
    },
    config::Settings,
    context::Context,
    definitions::files::{self, Pulled},
    error::{Error, Result},
    model::values::to_json,
    project::{INDEXES, SCHEMA},
    text::{self, json},
};

/// The flags of `miri models pull`. Start from `ModelsPullOptions::default()` and set fields.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct ModelsPullOptions {
    /// Write the validators too.
    pub validators: bool,
    /// Only report the files.
    pub dry_run: bool,
}

/// What a collection's schema file should hold.
pub(super) struct PulledSchema {
    path: PathBuf,
    /// This is `None` if the file has a validator that a person wrote.
    text: Option<String>,
    /// The file has a validator from an earlier version of the model.
    pub is_outdated: bool,
}

pub async fn pull(context: &Context, options: ModelsPullOptions) -> Result<Vec<Pulled>> {
    let (mut all, mut new_files) = (vec![], vec![]);
    for model in load(context).await? {
        let (path, IndexComparison { problems, text }) = index_file(&context.settings, &model)?;
        for (entry, _) in problems.iter().filter(|(_, problem)| *problem == IndexProblem::Contradicted) {
            context.warn(format!(
                "{} has an entry of its own in the place of {entry}; delete it to follow the model {}",
                path.display(),
                model.name
            ));
        }
        if !path.exists() && !problems.is_empty() {
            new_files.push(model.collection.clone());
        }
        // A file makes miri manage the collection's indexes, so none is started without an entry.
        all.extend((path.exists() || !problems.is_empty()).then_some((path, text)));

        match options.validators.then(|| schema_file(&context.settings, &model)).transpose()? {
            Some(PulledSchema { path, text: Some(text), .. }) => all.push((path, text)),
            Some(PulledSchema { path, .. }) => context.warn(format!(
                "{} has a validator of its own; delete it to follow the model {}",
                path.display(),
                model.name
            )),
            None => {}
        }
    }
    if !new_files.is_empty() {
        context.note(format!(
            "`sync` drops the indexes of {} that the files do not have; `miri indexes status` shows any",
            new_files.join(", ")
        ));
    }
    files::write_all(all, true, options.dry_run)
}

/// The path of the model's file in `folder`, with its text, or with `empty` if there is none.
fn read(settings: &Settings, folder: &str, model: &Model, empty: &str) -> Result<(PathBuf, String)> {
    let name = files::file_name(&model.collection).ok_or_else(|| {
        Error::input(format!(
            "no file in {folder}/ can have the name {:?}, the collection of the model {}",
            model.collection, model.name
        ))
        .with_hint("leave that model out of `models` in .mirirc")
    })?;
    let path = settings.migrations.join(folder).join(name);
    let text = if path.exists() { text::read(&path)? } else { empty.into() };
    Ok((path, text))
}

pub(super) fn index_file(settings: &Settings, model: &Model) -> Result<(PathBuf, IndexComparison)> {
    let (path, text) = read(settings, INDEXES, model, "[]\n")?;
    let comparison = indexes::compare(model, &path.display().to_string(), &text)?;
    Ok((path, comparison))
}

pub(super) fn schema_file(settings: &Settings, model: &Model) -> Result<PulledSchema> {
    let (path, text) = read(settings, SCHEMA, model, "{}")?;
    let (mut options, wanted) =
        (json::parse(&path.display().to_string(), &text)?, to_json(&validator::of(model).into()));
    let old = options.get("validator").cloned();
    let is_pulled = |old: &serde_json::Value| {
        old["$jsonSchema"]["title"].as_str().is_some_and(|title| title.starts_with(validator::MARK))
    };
    let text = match (&old, options.as_object_mut()) {
        (Some(old), _) if *old == wanted => Some(text),
        // Only the validator is replaced, so that the comments around it stay.
        (Some(old), _) if is_pulled(old) => {
            let span = json::span_of(&text, &["validator".into()]);
            Some(format!(
                "{}{}{}",
                &text[..span.start],
                format!("{wanted:#}").replace('\n', "\n  "),
                &text[span.end..]
            ))
        }
        (None, Some(fields)) => {
            fields.insert("validator".into(), wanted.clone());
            Some(format!("{:#}\n", json!(fields)))
        }
        _ => None,
    };
    Ok(PulledSchema { path, text, is_outdated: old.is_some_and(|old| is_pulled(&old) && old != wanted) })
}
