//! The files that `miri setup` gives a project.

use std::path::{Path, PathBuf};

use serde_json::json;

use super::{NewFile, naming::FIRST_GROUP};
use crate::{
    config::Settings,
    model::script_id::INIT,
    project::{INDEXES, Layout, model_files},
    text,
};

/// The files that a new project starts with.
pub fn project(settings: &Settings, config_file: &Path) -> Vec<NewFile> {
    let root = &settings.migrations;
    let from_config = config_file.parent().and_then(|folder| root.strip_prefix(folder).ok());
    let migrations =
        from_config.map_or_else(|| std::path::absolute(root).unwrap_or(root.clone()), PathBuf::from);
    let mut config = json!({
        "project": settings.project.clone().unwrap_or_else(|| project_name(config_file)),
        "db": settings.uri.with_variables(|_| None),
        "migrations": migrations,
        "undo": true,
    "batchWrites": true,
        "environments": { "production": { "db": "${PRODUCTION_URI}", "protected": true, "onChange": "refuse" } },
    });
    if let Some(Some(pattern)) = models_to_offer(config_file) {
        config["models"] = pattern.into();
    }
    let inside = |path: &str, text: &str| NewFile { path: root.join(path), text: text.into() };
    let mut files = vec![
        NewFile::config(config_file, &config),
        inside("miri.d.ts", include_str!("templates/miri.d.ts")),
        inside("jsconfig.json", include_str!("templates/jsconfig.json")),
    ];
    let has_groups = Layout::discover(root, None).is_ok_and(|layout| !layout.scripts.is_empty());
    let folders =
        [INIT, INDEXES, FIRST_GROUP].into_iter().filter(|folder| *folder != FIRST_GROUP || !has_groups);
    files.extend(
        folders
            .filter(|folder| !root.join(folder).exists())
            .map(|folder| inside(&format!("{folder}/.gitkeep"), "")),
    );
    files
}

/// The places where projects usually keep their Mongoose models.
const USUAL_MODELS: [&str; 6] = [
    "src/models/**/*.{js,ts}",
    "models/**/*.{js,ts}",
    "app/models/**/*.{js,ts}",
    "src/**/*.schema.ts",
    "src/**/*.model.{js,ts}",
    "src/**/models/*.{js,ts}",
];

/// Returns `None` unless the project uses Mongoose, and then the pattern of its models, if they are in a usual place.
pub fn models_to_offer(config_file: &Path) -> Option<Option<&'static str>> {
    let package = text::json::read(&config_file.with_file_name("package.json")).ok()?;
    ["dependencies", "devDependencies"].iter().find_map(|list| package[list].get("mongoose"))?;
    let folder = config_file.parent().unwrap_or(Path::new(""));
    Some(
        USUAL_MODELS
            .into_iter()
            .find(|pattern| model_files::matching(folder, pattern).is_ok_and(|files| !files.is_empty())),
    )
}

/// The name in `package.json`, or else the folder's name, which is often just `app` or `backend`.
fn project_name(config_file: &Path) -> String {
    let file = std::path::absolute(config_file).unwrap_or_default();
    let package = text::json::read(&file.with_file_name("package.json")).unwrap_or_default();
    let folder = file.parent().and_then(Path::file_name).and_then(|name| name.to_str());
    package["name"]
        .as_str()
        .filter(|name| !name.trim().is_empty())
        .or(folder)
        .unwrap_or("app")
        .replace("${", "$${")
}
