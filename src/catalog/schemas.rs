//! Compares, pulls, creates and changes collections and views. Nothing here drops one.

use mongodb::{
    Database,
    bson::{Document, doc},
};

use super::collations;
use crate::{
    catalog,
    connect::raw_commands,
    definitions::{
        Collations,
        schema::{self, SchemaDiff, SchemaFile},
    },
    error::{Error, Result},
    model::{
        Collection,
        values::{inline, to_json},
    },
    state::Store,
    text::count,
};

/// Compares each schema file with the server, and returns one diff for each.
pub async fn compare(store: &Store, files: &[&SchemaFile]) -> Result<Vec<SchemaDiff>> {
    if files.is_empty() {
        return Ok(vec![]);
    }
    let declared =
        files.iter().filter_map(|file| file.options.get_document("collation").ok().cloned()).collect();
    let (collections, collations) =
        tokio::try_join!(catalog::collections(&store.database), collations::ask(store, declared))?;
    Ok(files.iter().map(|file| schema::diff(file, collections.get(&file.name), &collations)).collect())
}

/// The text of the collection's schema file.
pub async fn pull(store: &Store, collection: &Collection) -> Result<String> {
    let locale = collection.options.get_document("collation").map(Collations::locale_of);
    let defaults = locale.iter().map(Collations::as_created).collect();
    Ok(schema::render(collection, &collations::ask(store, defaults).await?))
}

/// How many documents the row's new validator would reject, if it has one.
pub async fn rejected(database: &Database, row: &SchemaDiff) -> Result<Option<u64>> {
    let Some(validator) = row.new_validator() else { return Ok(None) };
    let collection = database.collection::<Document>(&row.name);
    let counted = collection.count_documents(doc! { "$nor": [validator] }).await;
    counted.map(Some).map_err(|cause| refused(row, cause))
}

/// Applies the fix. Returns a warning if existing documents fail a validator whose level or action tolerates
/// them.
pub async fn apply(database: &Database, row: &SchemaDiff) -> Result<Option<String>> {
    if let Some(error) = row.impossibility() {
        return Err(Error::database(error.message()).with_hint(error.hint().unwrap_or_default()));
    }
    let misfits = rejected(database, row).await?.filter(|misfits| *misfits > 0);
    let misfits = misfits
        .map(|misfits| format!("the validator of {} rejects {}", row.name, count(misfits, "document")));
    let is_lenient =
        row.declared.get_str("validationLevel").is_ok_and(|level| ["moderate", "off"].contains(&level))
            || row.declared.get_str("validationAction") == Ok("warn");
    if let Some(message) = misfits.as_ref().filter(|_| !is_lenient) {
        let collection = database.collection::<Document>(&row.name);
        let example =
            collection.find_one(doc! { "$nor": [row.new_validator()] }).projection(doc! { "_id": 1 }).await?;
        return Err(Error::database(format!("{message}, so it was not applied"))
            .with_details(example.map(|example| format!("such as {}", inline(&to_json(&example.into())))))
            .with_hint(r#"updates to them would fail; fix them with `miri sync --degraded` or a new patch, or declare "validationLevel": "moderate""#));
    }
    for command in row.commands() {
        raw_commands::change(database, command).await.map_err(|cause| refused(row, cause))?;
    }
    Ok(misfits)
}

fn refused(row: &SchemaDiff, cause: mongodb::error::Error) -> Error {
    let error = Error::from(cause).within(format!("the schema of {}", row.name));
    let hint = error.hint().map_or_else(|| format!("correct _schema/{}.json", row.name), String::from);
    error.with_hint(hint)
}
