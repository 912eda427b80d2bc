//! The project's files, all read and parsed before the database is contacted.

use std::sync::Arc;

use crate::{
    catalog::Collection,
    context::Context,
    error::{Error, Result},
    indexes::IndexFile,
    project::{Kind, Layout},
    schema::SchemaFile,
    script::{Analyzer, Loader, Script, with_deep_stack},
    text::count,
};

pub struct Sources {
    pub analyzer: Arc<Analyzer>,
    /// In order, hooks included.
    pub scripts: Vec<Script>,
    pub indexes: Vec<IndexFile>,
    pub schemas: Vec<SchemaFile>,
}

impl Sources {
    /// For commands that work from the database alone.
    pub fn none(context: &Context) -> Self {
        let analyzer = Arc::new(Analyzer::new(context.settings.migrations.clone()));
        Self { analyzer, scripts: vec![], indexes: vec![], schemas: vec![] }
    }

    pub fn load(context: &Context) -> Result<Self> {
        let (sources, errors) = Self::load_readable(context)?;
        Error::gather(errors).map(|()| sources)
    }

    /// The files that are sound, and the errors of the others.
    pub fn load_readable(context: &Context) -> Result<(Self, Vec<Error>)> {
        let settings = &context.settings;
        let layout = Layout::discover(&settings.migrations, settings.migration_file_extension.as_deref())?;
        let (mut sources, mut errors) = (Self::none(context), vec![]);
        let mut loader = Loader::new(&sources.analyzer);
        let mut unused: Vec<_> = layout
            .too_deep
            .iter()
            .map(|path| (path, "it is too deep; scripts lie directly in a group's folder"))
            .collect();
        with_deep_stack(|| {
            for group in layout.scripts.chunk_by(|(a, _), (b, _)| a.group == b.group) {
                // migrate-mongo ignores folders, so its projects keep helpers and old files in them.
                let has_drivers = sources.scripts.iter().any(|script| script.id.kind() == Kind::Driver);
                if has_drivers
                    && group.iter().all(|(id, path)| id.kind() == Kind::Patch && !loader.may_be_a_patch(path))
                {
                    unused
                        .extend(group.iter().map(|(_, path)| (path, "no file in its folder exports `test`")));
                    continue;
                }
                for (id, path) in group {
                    match loader.load(id, path) {
                        Ok(Some(script)) => sources.scripts.push(script),
                        Ok(None) => unused.push((path, "it is in no group, and exports no `up`")),
                        Err(error) => errors.push(error),
                    }
                }
            }
        });
        for (collection, path) in &layout.indexes {
            sources.indexes.extend(IndexFile::read(collection, path).map_err(|error| errors.push(error)));
        }
        for (name, path) in &layout.schemas {
            sources.schemas.extend(SchemaFile::read(name, path).map_err(|error| errors.push(error)));
        }

        for file in &mut sources.indexes {
            if let Some(schema) = sources.schemas.iter().find(|schema| schema.name == file.collection) {
                file.planned = Collection {
                    is_view: schema.options.contains_key("viewOn"),
                    options: schema.options.clone(),
                };
            }
        }

        layout.warnings.iter().for_each(|warning| context.warn(warning));
        for (path, why) in unused.into_iter().filter(|(path, _)| !loader.was_imported(path)) {
            context.warn(format!("{} will not run: {why}", path.display()));
        }
        Ok((sources, errors))
    }

    pub fn summary(&self) -> String {
        let counts = [
            (self.scripts.len(), "script"),
            (self.indexes.len(), "index file"),
            (self.schemas.len(), "schema file"),
        ];
        counts.map(|(number, noun)| count(number, noun)).join(", ")
    }

    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Script> {
        self.scripts.iter().filter(move |script| script.id.kind() == kind)
    }
}
