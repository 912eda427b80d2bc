//! Writes index and schema files from the live database.

use crate::{
    catalog::{self, indexes::live, schemas, search},
    context::Context,
    definitions::files::{self, Pulled},
    engine::{Invocation, Session, Sources},
    error::{Error, Result},
    project::{INDEXES, Layout, SCHEMA, SEARCH},
    text::did_you_mean,
};

/// The kind of definition file that `pull` writes.
#[derive(Clone, Copy, PartialEq)]
pub enum PullKind {
    /// This includes the search indexes if the project has a file of them.
    Indexes,
    SearchIndexes,
    Schema,
}

pub async fn pull(
    context: &Context,
    what: PullKind,
    only: Option<&str>,
    force: bool,
    dry_run: bool,
) -> Result<Vec<Pulled>> {
    let session = Session::open(&Invocation::new(context), &Sources::none(context)).await?;
    let files = context
        .stop
        .or(async {
            let root = &context.settings.migrations;
            let layout = if root.exists() { Layout::discover(root, None)? } else { Layout::default() };
            let mut files = render(&session, &layout, what, only).await?;
            if what == PullKind::Indexes
                && !layout.search.is_empty()
                && !context.settings.skips_search_indexes
            {
                files.extend(render(&session, &layout, PullKind::SearchIndexes, only).await?);
            }
            Ok(files)
        })
        .await;
    files::write_all(session.close(files).await?, force, dry_run)
}

async fn render(
    session: &Session,
    layout: &Layout,
    what: PullKind,
    only: Option<&str>,
) -> Result<Vec<(std::path::PathBuf, String)>> {
    let root = &session.context.settings.migrations;
    let (folder, known) = match what {
        PullKind::Indexes => (INDEXES, &layout.indexes),
        PullKind::SearchIndexes => (SEARCH, &layout.search),
        PullKind::Schema => (SCHEMA, &layout.schemas),
    };
    let mut collections = catalog::collections(&session.store.database).await?;
    collections.retain(|name, collection| {
        // Queryable Encryption keeps its own state in `enxcol_.*`.
        !session.store.owns(name)
            && !name.starts_with("enxcol_.")
            && (what != PullKind::Indexes || !collection.is_view())
    });
    if let Some(name) = only.filter(|name| !collections.contains_key(*name)) {
        let hint =
            did_you_mean(name, collections.keys().map(String::as_str), "leave the name out to pull all");
        return Err(Error::input(format!("the database has no collection `{name}`")).with_hint(hint));
    }
    let mut rendered = vec![];
    for (name, collection) in collections.iter().filter(|(name, _)| only.is_none_or(|only| only == *name)) {
        let text = match what {
            PullKind::SearchIndexes => search::pull(&session.store, collection).await?,
            PullKind::Schema => schemas::pull(&session.store, collection).await?,
            PullKind::Indexes => match live::pull(&session.store, name, collection).await? {
                entries if entries.is_empty() => "[]\n".into(),
                entries => format!("[\n  {}\n]\n", entries.join(",\n  ")),
            },
        };
        let existing = known.iter().find(|(known, _)| known == name).map(|(_, path)| path.clone());
        // A file makes miri manage the collection, so an empty one is written only if the user names the
        // collection.
        let is_named = only.is_some() && what != PullKind::SearchIndexes;
        if !is_named && existing.is_none() && ["[]", "{}"].contains(&text.trim()) {
            continue;
        }
        if what != PullKind::SearchIndexes && collection.options.contains_key("encryptedFields") {
            session.context.warn(format!("{name} is encrypted, which its file does not say: on a new database, create it before the first sync"));
        }
        let unnameable = format!("the collection {name:?} has a name that no file in {folder}/ can have");
        match existing.or_else(|| Some(root.join(folder).join(files::file_name(name)?))) {
            Some(path) => rendered.push((path, text)),
            None if only.is_some() => return Err(Error::input(unnameable).with_hint("manage it in a patch")),
            None => session.context.warn(unnameable + ", and was left out"),
        }
    }
    Ok(rendered)
}
