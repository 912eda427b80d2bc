//! The scripts that `miri create` starts.

use std::path::Path;

use mongodb::bson::DateTime;
use serde_json::json;

use super::{
    NewFile,
    naming::{self, FIRST_GROUP},
    rename::FieldRename,
};
use crate::commands::test::examples;
use crate::{
    app_models::draft::Draft,
    config::Settings,
    error::{Error, Result},
    model::{Kind, ScriptId, script_id::is_script},
    project::{INDEXES, Layout},
    script::draft,
    text,
};

/// The arguments of `miri create`.
pub struct Request<'a> {
    pub description: &'a str,
    /// The group to create the script in. `None` means the last group.
    pub group: Option<&'a str>,
    pub typescript: bool,
    pub template: Option<&'a Path>,
}

/// The script, and for a patch the file of its examples.
pub fn script(settings: &Settings, request: &Request<'_>) -> Result<Vec<NewFile>> {
    let layout = Layout::discover(&settings.migrations, None)?;
    let group = choose_group(&layout, request.group)?;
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
    let last = last_in(&layout, &group);
    let name =
        naming::after(&group.group, last, &naming::slug(request.description)?, extension, &DateTime::now());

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
    let examples = examples_for(
        settings,
        &ScriptId::new(&group.group, &name),
        include_str!("templates/examples.txt").into(),
    );
    Ok(std::iter::once(NewFile { path: folder.join(name), text })
        .chain(group.kind().is_versioned().then_some(examples))
        .collect())
}

fn examples_for(settings: &Settings, id: &ScriptId, text: String) -> NewFile {
    NewFile { path: settings.migrations.join(examples::path_for(id)), text }
}

/// The two patches that rename a field beside a live application. `spec` is `collection.old=new`.
pub fn rename(settings: &Settings, spec: &str, request: &Request<'_>) -> Result<(FieldRename, Vec<NewFile>)> {
    let layout = Layout::discover(&settings.migrations, None)?;
    let collections = layout.indexes.iter().chain(&layout.schemas).map(|(name, _)| name.as_str());
    let rename = FieldRename::parse(spec, collections)?;
    let group = choose_group_of_patches(&layout, request.group)?;
    let description =
        if request.description.is_empty() { format!("rename {rename}") } else { request.description.into() };
    let (slug, extension) = (naming::slug(&description)?, if request.typescript { "ts" } else { "js" });
    let id_after = |last: Option<&ScriptId>, step: &str, time: DateTime| {
        let name = naming::after(&group.group, last, &format!("{slug}-{step}"), extension, &time);
        ScriptId::new(&group.group, &name)
    };
    let expand = id_after(last_in(&layout, &group), "expand", DateTime::now());
    let contract = id_after(Some(&expand), "contract", DateTime::now().saturating_add_millis(1000));
    let file =
        |id: &ScriptId, text| NewFile { path: settings.migrations.join(&id.group).join(&id.name), text };
    let [of_expand, of_contract] = rename.examples();
    let files = vec![
        file(&expand, rename.expand_patch()),
        file(&contract, rename.contract_patch(&expand)),
        examples_for(settings, &expand, of_expand),
        examples_for(settings, &contract, of_contract),
    ];
    Ok((rename, files))
}

/// The files of drafted patches, which run in this order after all others of their group.
pub fn patches(settings: &Settings, group: Option<&str>, drafts: Vec<Draft>) -> Result<Vec<NewFile>> {
    let layout = Layout::discover(&settings.migrations, None)?;
    let group = choose_group_of_patches(&layout, group)?;
    let (mut last, mut files) = (last_in(&layout, &group).cloned(), vec![]);
    for (position, Draft { description, patch, examples }) in drafts.into_iter().enumerate() {
        let time = DateTime::now().saturating_add_millis(1000 * position as i64);
        let name = naming::after(&group.group, last.as_ref(), &naming::slug(&description)?, "js", &time);
        let id = last.insert(ScriptId::new(&group.group, &name));
        files.push(NewFile { path: settings.migrations.join(&id.group).join(name), text: patch });
        files.push(examples_for(settings, id, examples));
    }
    Ok(files)
}

fn choose_group_of_patches(layout: &Layout, named: Option<&str>) -> Result<ScriptId> {
    let group = choose_group(layout, named)?;
    match (group.kind(), named) {
        (Kind::Patch, _) => Ok(group),
        (_, None) => Ok(ScriptId::new(FIRST_GROUP, "")),
        (_, Some(named)) => Err(Error::input(format!("`{named}` is no group of patches"))
            .with_hint("name one, such as version-2")),
    }
}

fn last_in<'a>(layout: &'a Layout, group: &ScriptId) -> Option<&'a ScriptId> {
    layout.scripts.iter().map(|(id, _)| id).rfind(|id| id.group == group.group)
}

/// The result names the group alone, which is enough to tell its kind.
fn choose_group(layout: &Layout, named: Option<&str>) -> Result<ScriptId> {
    let last_group = layout
        .scripts
        .iter()
        .map(|(id, _)| id)
        .rfind(|id| id.kind().is_versioned())
        .map(|id| id.group.as_str());
    let group = ScriptId::new(named.or(last_group).unwrap_or(FIRST_GROUP).trim_end_matches('/'), "");
    let is_plain_name = !group.group.contains(['/', '\\'])
        && group.group.starts_with(char::is_alphanumeric)
        && !crate::project::is_backup(&group.group);
    if group.kind() == Kind::Patch
        && (!is_plain_name || [INDEXES, "node_modules"].contains(&group.group.as_str()))
    {
        return Err(Error::input(format!("`{}` cannot be a group", group.group))
            .with_hint("name one folder, such as version-2"));
    }

    Ok(group)
}
