//! The project's files, all read and parsed before the database is contacted.

use std::sync::Arc;

use crate::{
    context::Context,
    definitions::{comparison::DefinitionFiles, indexes::IndexFile, schema::SchemaFile, search::SearchFile},
    error::{Error, Result},
    model::{Collection, Kind},
    plan::{environments, order, squash},
    project::Layout,
    script::{Analyzer, Loader, Script},
    text::{count, did_you_mean, nfc},
};

/// The parsed scripts, index files and schema files of a project.
#[derive(Clone)]
pub struct Sources {
    pub analyzer: Arc<Analyzer>,
    /// The scripts in sorted order, hooks included.
    pub scripts: Vec<Script>,
    pub indexes: Vec<IndexFile>,
    pub schemas: Vec<SchemaFile>,
    pub search: Vec<SearchFile>,
    /// False for a command that works from the database alone.
    pub has_checkout: bool,
}

impl Sources {
    /// Sources without any files, for commands that work from the database alone.
    pub fn none(context: &Context) -> Self {
        let analyzer = Arc::new(Analyzer::new(context.settings.migrations.clone()));
        Self {
            analyzer,
            scripts: vec![],
            indexes: vec![],
            schemas: vec![],
            search: vec![],
            has_checkout: false,
        }
    }

    /// Reads all files, and fails if any has an error. The hooks of other environments are left out, since
    /// they have no status to show.
    pub fn load(context: &Context) -> Result<Self> {
        let (mut sources, errors) = Self::load_readable(context)?;
        let chosen = context.settings.environment.as_deref();
        sources.scripts.retain(|script| !script.id.kind().is_hook() || !environments::skips(script, chosen));
        Error::gather(errors).map(|()| sources)
    }

    /// Returns the files that can be read, and the errors of the others.
    pub fn load_readable(context: &Context) -> Result<(Self, Vec<Error>)> {
        let settings = &context.settings;
        let mut layout =
            Layout::discover(&settings.migrations, settings.migration_file_extension.as_deref())?;
        let (mut sources, mut errors) = (Self { has_checkout: true, ..Self::none(context) }, vec![]);
        let loader = Loader::new(&sources.analyzer);
        if settings.driver_scripts_in_folders {
            let extension = settings.migration_file_extension.as_deref();
            layout.take_driver_scripts_from_folders(&settings.migrations, extension, |path| {
                loader.exported_kind(path)
            })?;
        }
        let mut unused: Vec<_> = layout
            .too_deep
            .iter()
            .map(|path| (path, "it is too deep; scripts lie directly in a group's folder"))
            .collect();
        let (first, rest) =
            layout.scripts.split_at(layout.scripts.partition_point(|(id, _)| id.kind() < Kind::Patch));
        let mut files = Vec::from_iter(first);
        let mut loaded = loader.load_all(&files);
        let has_drivers = loaded.iter().flatten().flatten().any(|script| script.id.kind() == Kind::Driver);
        for group in rest.chunk_by(|(a, _), (b, _)| a.group == b.group) {
            // migrate-mongo ignores folders, so its projects keep helpers and old files in them.
            match has_drivers
                && group.iter().all(|(id, path)| id.kind() == Kind::Patch && !loader.may_be_a_patch(path))
            {
                true => unused
                    .extend(group.iter().map(|(_, path)| (path, "no file in its folder exports `test`; for driver-style scripts, set `driverScriptsInFolders`"))),
                false => files.extend(group),
            }
        }
        loaded.extend(loader.load_all(&files[first.len()..]));
        for ((_, path), loaded) in files.into_iter().zip(loaded) {
            match loaded {
                Ok(Some(script)) => sources.scripts.push(script),
                Ok(None) => unused.push((path, "it is in no group, and exports no `up`")),
                Err(error) => errors.push(error),
            }
        }
        drop_replaced(context, &mut sources.scripts);
        errors.extend(squash::mistakes(&sources.scripts));
        errors.extend(environments::mistakes(&sources.scripts, &settings.environment_names));
        errors.extend(order::mistakes(
            &sources.scripts,
            &layout.scripts.iter().map(|(id, _)| id).collect::<Vec<_>>(),
        ));
        for (collection, path) in &layout.indexes {
            sources.indexes.extend(IndexFile::read(collection, path).map_err(|error| errors.push(error)));
        }
        for (name, path) in &layout.schemas {
            sources.schemas.extend(SchemaFile::read(name, path).map_err(|error| errors.push(error)));
        }

        for (collection, path) in &layout.search {
            sources.search.extend(SearchFile::read(collection, path).map_err(|error| errors.push(error)));
        }
        for file in &mut sources.indexes {
            if let Some(schema) = sources.schemas.iter().find(|schema| schema.name == file.collection) {
                file.planned = Collection::with_options(&schema.name, schema.options.clone());
            }
        }

        layout.warnings.iter().for_each(|warning| context.warn(warning));
        for (path, why) in unused.into_iter().filter(|(path, _)| !loader.was_imported(path)) {
            context.warn(format!("{} will not run: {why}", path.display()));
        }
        Ok((sources, errors))
    }

    /// The files of ordinary and of search indexes, of one collection or of all.
    pub fn index_files(&self, collection: Option<&str>) -> Result<DefinitionFiles<'_>> {
        let search = choose(&self.search, |file| &file.collection, collection, crate::project::SEARCH)
            .unwrap_or_default();
        let indexes = choose(&self.indexes, |file| &file.collection, collection, crate::project::INDEXES);
        let indexes = if search.is_empty() { indexes? } else { indexes.unwrap_or_default() };
        Ok(DefinitionFiles { indexes, search, schemas: vec![] })
    }

    pub fn schema_files(&self, name: Option<&str>) -> Result<Vec<&SchemaFile>> {
        choose(&self.schemas, |file| &file.name, name, crate::project::SCHEMA)
    }

    pub fn all_definitions(&self) -> DefinitionFiles<'_> {
        DefinitionFiles {
            indexes: self.indexes.iter().collect(),
            schemas: self.schemas.iter().collect(),
            search: self.search.iter().collect(),
        }
    }

    pub fn summary(&self) -> String {
        let counts = [
            (self.scripts.len(), "script"),
            (self.indexes.len() + self.search.len(), "index file"),
            (self.schemas.len(), "schema file"),
        ];
        counts.map(|(number, noun)| count(number, noun)).join(", ")
    }

    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Script> {
        self.scripts.iter().filter(move |script| script.id.kind() == kind)
    }
}

/// Leaves out, with a warning, the files that a squash replaces. A merge may bring such a file back, and a
/// `miri squash` that was killed leaves some.
fn drop_replaced(context: &Context, scripts: &mut Vec<Script>) {
    let squashes =
        scripts.iter().filter(|script| !script.replaces.is_empty() && script.id.kind().is_versioned());
    for squash in squashes.cloned().collect::<Vec<_>>() {
        let names = squash::Names::replaced_by([&squash]);
        for script in
            scripts.extract_if(.., |script| script.id.kind().is_versioned() && names.has(&script.id))
        {
            let path = context.settings.migrations.join(&script.bundle.files[0].path);
            context.warn(format!("{} will not run: {} replaces it, so delete it", path.display(), squash.id));
        }
    }
}

fn choose<'a, T>(
    files: &'a [T],
    name_of: impl Fn(&T) -> &str,
    wanted: Option<&str>,
    folder: &str,
) -> Result<Vec<&'a T>> {
    let chosen: Vec<&T> =
        files.iter().filter(|file| wanted.is_none_or(|wanted| name_of(file) == nfc(wanted))).collect();
    match wanted.filter(|_| chosen.is_empty()) {
        Some(wanted) => {
            Err(Error::input(format!("there is no {folder}/{wanted}.json")).with_hint(did_you_mean(
                wanted,
                files.iter().map(name_of),
                "miri manages only what has a file; `pull` writes one",
            )))
        }
        None => Ok(chosen),
    }
}
