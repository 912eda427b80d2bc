//! `miri schema infer`.

use std::path::PathBuf;

use mongodb::bson::doc;

use super::{
    command::{choose, schema_files},
    scan::{Choice, scan},
};
use crate::{
    catalog::schemas,
    census::infer,
    context::Context,
    definitions::{
        files::{self, Pulled},
        schema::SchemaFile,
    },
    engine::{Invocation, Session, Sources},
    error::{Error, Result},
    model::values::to_json,
    project::SCHEMA,
    text::{count, json},
};

pub struct Inferred {
    pub file: Pulled,
    pub text: String,
    pub documents: u64,
}

pub async fn infer_schema(context: &Context, name: &str, force: bool, dry_run: bool) -> Result<Inferred> {
    let declared = schema_files(&context.settings)?;
    let session =
        Session::open(&Invocation::new(context).obeying_read_preference(), &Sources::none(context)).await?;
    let rendered = render(&session, name, &declared).await;
    let (path, text, documents) = session.close(rendered).await?;
    let mut written = files::write_all(vec![(path, text.clone())], force || dry_run, dry_run)?;
    Ok(Inferred { file: written.remove(0), text, documents })
}

async fn render(session: &Session, name: &str, declared: &[SchemaFile]) -> Result<(PathBuf, String, u64)> {
    let collection = choose(session, &[name.to_owned()]).await?.remove(0);
    let name = &collection.name;
    if collection.is_view() || collection.is_time_series() {
        return Err(Error::input(format!("{name} is a view or a time series, and those have no validator"))
            .with_hint("`miri inspect` shows its fields"));
    }
    // The file keeps the collection's other options, or the next sync would try to take them away.
    let (path, mut options) = match declared.iter().find(|file| file.name == *name) {
        Some(file) => (PathBuf::from(&file.path), json::read(file.path.as_ref())?),
        None => {
            let unnameable = || {
                Error::input(format!("no file in {SCHEMA}/ can have the name {name:?}"))
                    .with_hint("give it a validator in a patch")
            };
            let path = session
                .context
                .settings
                .migrations
                .join(SCHEMA)
                .join(files::file_name(name).ok_or_else(unnameable)?);
            (path, json::parse(name, &schemas::pull(&session.store, &collection).await?)?)
        }
    };
    let documents = session.store.database.collection(name);
    let census = scan(&session.context, &documents, &Choice::default()).await?.census;
    if census.documents == 0 {
        return Err(Error::input(format!("{name} has no documents to infer a validator from"))
            .with_hint("run this on a database that has data"));
    }
    let validator = doc! { "$jsonSchema": infer::json_schema(&census) };
    let misfits = session
        .context
        .stop
        .or(async { Ok(documents.count_documents(doc! { "$nor": [&validator] }).await?) })
        .await?;
    if misfits > 0 {
        session.context.warn(format!(
            "{} of another shape came while miri was reading; `miri inspect {name}` shows them",
            count(misfits, "document")
        ));
    }
    options["validator"] = to_json(&validator.into());
    Ok((path, format!("{options:#}\n"), census.documents))
}
