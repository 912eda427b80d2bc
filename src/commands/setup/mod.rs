//! New files for a project: `miri setup` and `miri create`. Nothing is ever overwritten.

mod naming;

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
};

use serde_json::json;

use crate::{
    config::Settings,
    error::{Error, Result},
    model::{
        Kind, ScriptId,
        script_id::{INIT, is_script},
    },
    project::{INDEXES, Layout},
    script::draft,
    text,
};

const FIRST_GROUP: &str = "version-1";

/// A file that `miri setup` or `miri create` is going to write.
pub struct NewFile {
    pub path: PathBuf,
    pub text: String,
}

impl NewFile {
    pub fn config(path: &Path, keys: &serde_json::Value) -> Self {
        Self { path: path.into(), text: format!("{keys:#}\n") }
    }

    pub fn exists(&self) -> bool {
        self.path.symlink_metadata().is_ok()
    }

    pub fn write(&self) -> Result<()> {
        let folder = self.path.parent().unwrap_or(Path::new(""));
        let written = fs::create_dir_all(folder)
            .and_then(|()| fs::File::create_new(&self.path)?.write_all(self.text.as_bytes()));
        written.map_err(|cause| Error::file("create", &self.path, &cause))
    }
}

/// The files that a new project starts with.
pub fn project(settings: &Settings, config_file: &Path) -> Vec<NewFile> {
    let root = &settings.migrations;
    let from_config = config_file.parent().and_then(|folder| root.strip_prefix(folder).ok());
    let migrations =
        from_config.map_or_else(|| std::path::absolute(root).unwrap_or(root.clone()), PathBuf::from);
    let config = json!({
        "project": settings.project.clone().unwrap_or_else(|| project_name(config_file)),
        "db": settings.uri.with_variables(|_| None),
        "migrations": migrations,
        "undo": true,
        "environments": { "production": { "db": "${PRODUCTION_URI}", "protected": true, "onChange": "refuse" } },
    });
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

/// The arguments of `miri create`.
pub struct Request<'a> {
    pub description: &'a str,
    /// The group to create the script in. `None` means the last group.
    pub group: Option<&'a str>,
    pub typescript: bool,
    pub template: Option<&'a Path>,
}

pub fn script(settings: &Settings, request: &Request<'_>) -> Result<NewFile> {
    let layout = Layout::discover(&settings.migrations, None)?;
    let ids = || layout.scripts.iter().map(|(id, _)| id);
    let last_group = ids().rfind(|id| id.kind().is_versioned()).map(|id| id.group.as_str());
    let group = ScriptId::new(request.group.or(last_group).unwrap_or(FIRST_GROUP).trim_end_matches('/'), "");
    let is_plain_name = !group.group.contains(['/', '\\'])
        && group.group.starts_with(char::is_alphanumeric)
        && !crate::project::is_backup(&group.group);
    if group.kind() == Kind::Patch
        && (!is_plain_name || [INDEXES, "node_modules"].contains(&group.group.as_str()))
    {
        return Err(Error::input(format!("`{}` cannot be a group", group.group))
            .with_hint("name one folder, such as version-2"));
    }

    let from_template = request
        .template
        .and_then(|path| path.extension()?.to_str())
        .filter(|ending| is_script(&format!(".{ending}")));
    let for_drivers = settings
        .migration_file_extension
        .as_deref()
        .filter(|_| group.kind() == Kind::Driver)
        .map(|ending| ending.trim_start_matches('.'));
    let extension = if request.typescript { "ts" } else { from_template.or(for_drivers).unwrap_or("js") };
    let last = ids().rfind(|id| id.group == group.group);
    let name = naming::after(
        &group.group,
        last,
        &naming::slug(request.description)?,
        extension,
        &mongodb::bson::DateTime::now(),
    );

    let text = match request.template {
        Some(path) => draft::seal(&text::read(path)?),
        None => {
            let template = match group.kind() {
                Kind::Patch => include_str!("templates/patch.txt"),
                Kind::Driver => include_str!("templates/driver.txt"),
                _ => include_str!("templates/plain.txt"),
            };
            template
                .replace("PLACEHOLDER", &json!(draft::PLACEHOLDER).to_string())
                .replace("DESCRIPTION", &json!(request.description).to_string())
        }
    };
    let folder = if group.kind() == Kind::Driver {
        settings.migrations.clone()
    } else {
        settings.migrations.join(&group.group)
    };
    Ok(NewFile { path: folder.join(name), text })
}
