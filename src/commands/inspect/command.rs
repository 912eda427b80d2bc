//! Chooses the collections, and inspects each.

use std::collections::BTreeMap;

use mongodb::bson::{Bson, Document, doc};

use super::{
    Inspection,
    scan::{Choice, scan},
    validation,
};
use crate::{
    catalog,
    config::Settings,
    definitions::schema::SchemaFile,
    engine::{Command, Invocation, Session, Sources},
    error::{Error, Result},
    event::Event,
    model::{Collection, values::comparable},
    project::Layout,
    text::{did_you_mean, json, nfc},
};

const IDS_AT_ONCE: usize = 5000;

/// The arguments of `miri inspect`. Start from `InspectOptions::default()` and set fields.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct InspectOptions {
    /// The collections and views to read. With none, all but miri's own are read.
    pub collections: Vec<String>,
    /// Read only this many random documents of each.
    pub sample: Option<u64>,
    /// Read only the documents that match this filter, in Extended JSON.
    pub filter: Option<String>,
}

impl Command for InspectOptions {
    type Report = Vec<Inspection>;

    const OBEYS_READ_PREFERENCE: bool = true;

    async fn run(&self, invocation: &Invocation) -> Result<Vec<Inspection>> {
        let filter = self.filter.as_deref().map(read_filter).transpose()?.unwrap_or_default();
        let (choice, declared) = (
            Choice { filter, sample: self.sample, known_maps: None },
            schema_files(&invocation.context.settings)?,
        );
        let session =
            Session::open(&invocation.obeying_read_preference(), &Sources::none(&invocation.context)).await?;
        let inspected = async {
            let collections = choose(&session, &self.collections).await?;
            session.context.emit(Event::Planned(collections.len()));
            let mut all = vec![];
            for collection in collections {
                session.context.emit(Event::Started(collection.name.clone()));
                let file = declared.iter().find(|file| file.name == collection.name);
                all.push(inspect(&session, &collection, file, &choice).await?);
                session.context.emit(Event::Passed);
            }
            Ok(all)
        };
        let inspected = inspected.await;
        session.close(inspected).await
    }
}

fn read_filter(text: &str) -> Result<Document> {
    let hint = r#"write an object in Extended JSON, such as '{ "plan": "pro" }'"#;
    match Bson::try_from(json::parse("--filter", text)?) {
        Ok(Bson::Document(filter)) => Ok(filter),
        Ok(_) => Err(Error::input("--filter is not an object").with_hint(hint)),
        Err(cause) => {
            Err(Error::input(format!("--filter is not valid Extended JSON: {cause}")).with_hint(hint))
        }
    }
}

/// The scripts are not read, so that a patch which is half written does not keep its author from looking.
pub(super) fn schema_files(settings: &Settings) -> Result<Vec<SchemaFile>> {
    let layout = if settings.migrations.is_dir() {
        Layout::discover(&settings.migrations, None)?
    } else {
        Layout::default()
    };
    layout.schemas.iter().map(|(name, path)| SchemaFile::read(name, path)).collect()
}

pub(super) async fn choose(session: &Session, names: &[String]) -> Result<Vec<Collection>> {
    let all: BTreeMap<String, Collection> = catalog::collections(&session.store.database).await?;
    if names.is_empty() {
        return Ok(all
            .into_values()
            .filter(|found| !session.store.owns(&found.name) && !found.name.starts_with("enxcol_."))
            .collect());
    }
    let each = names.iter().map(|name| {
        all.get(name).or(all.get(&nfc(name))).cloned().ok_or_else(|| {
            let hint =
                did_you_mean(name, all.keys().map(String::as_str), "`miri inspect` without a name reads all");
            Error::input(format!("the database has no collection `{name}`")).with_hint(hint)
        })
    });
    each.collect()
}

async fn inspect(
    session: &Session,
    collection: &Collection,
    file: Option<&SchemaFile>,
    choice: &Choice,
) -> Result<Inspection> {
    let (context, documents) = (&session.context, session.store.database.collection(&collection.name));
    let scan = scan(context, &documents, choice).await?;
    let mut inspection = Inspection::new(&collection.name, &scan.census);
    (inspection.sampled, inspection.filtered) = (choice.sample.is_some(), !choice.filter.is_empty());

    let scopes: Vec<Document> = match choice.sample {
        Some(_) => scan.sampled_ids.chunks(IDS_AT_ONCE).map(|ids| doc! { "_id": { "$in": ids } }).collect(),
        None => vec![choice.filter.clone()],
    };
    let [live, declared] = [Some(&collection.options), file.map(|file| &file.options)]
        .map(|options| options?.get_document("validator").ok().filter(|rules| !rules.is_empty()));
    let validators = match live.zip(declared) {
        Some((live, declared)) if comparable(&live.into()) == comparable(&declared.into()) => {
            vec![("live and declared", Some(live))]
        }
        _ => vec![("live", live), ("declared", declared)],
    };
    for (source, validator) in validators {
        let Some(validator) = validator else { continue };
        let counted = context.stop.or(validation::count(&documents, &scopes, source, validator)).await;
        inspection.validators.push(
            counted
                .map_err(|error| error.within(format!("the {source} validator of {}", collection.name)))?,
        );
    }
    Ok(inspection)
}
