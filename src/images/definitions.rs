//! Reads and restores a collection's name, options and indexes.

use mongodb::{
    Database,
    bson::{Document, doc},
};

use crate::{
    catalog::{indexes::live, stakes},
    connect::{is_refusal, raw_commands},
    definitions::{
        Collations,
        schema::{self, SchemaFile},
    },
    error::{Error, Result},
    model::{Collection, stored::TouchedCollection, values::is_truthy},
    state::Store,
};

const LIFETIME: &str = "expireAfterSeconds";

/// The option or index that could not be restored, and the reason.
pub type Refusal = (String, String);

pub fn database_of(store: &Store, place: &TouchedCollection) -> Database {
    if place.database.is_empty() {
        store.database.clone()
    } else {
        store.database.client().database(&place.database)
    }
}

pub async fn describe(database: &Database, name: &str) -> Result<Option<Collection>> {
    find(database, doc! { "name": name }).await
}

async fn find(database: &Database, filter: Document) -> Result<Option<Collection>> {
    let listed = raw_commands::list(database, doc! { "listCollections": 1, "filter": filter }).await?;
    let Some(listed) = listed.first() else { return Ok(None) };
    let mut collection = Collection::from_listing(listed);
    collection.indexes = live::recreatable(database, &collection.name, &collection).await?;
    collection.indexes.sort_by_key(|spec| name_of(spec).to_owned());
    Ok(Some(collection))
}

/// Finds the collection as it is now, by UUID or else by name. A UUID survives a rename, but not a dump or an
/// `$out`.
pub async fn locate(database: &Database, place: &TouchedCollection) -> Result<Option<Collection>> {
    let uuid = place.uuid();
    let named = describe(database, &place.name).await?;
    if uuid.is_some() && named.as_ref().is_some_and(|named| named.uuid.as_ref() == uuid) {
        return Ok(named);
    }
    let moved = match uuid {
        Some(uuid) => find(database, doc! { "info.uuid": uuid }).await?,
        None => None,
    };
    Ok(moved.or(named.filter(|_| !place.is_dropped)))
}

fn name_of(spec: &Document) -> &str {
    spec.get_str("name").unwrap_or_default()
}

/// Runs a command that changes the catalog. The inner error is the server's reason for refusing.
pub async fn attempt(database: &Database, command: Document) -> Result<std::result::Result<(), String>> {
    match raw_commands::change_patiently(database, command).await {
        Err(cause) if is_refusal(&cause) => Ok(Err(Error::from(cause).message().into())),
        done => Ok(Ok(done?)),
    }
}

/// One collection's definition before a step, as the step left it, and now.
pub struct Versions<'a> {
    pub database: &'a Database,
    pub before: &'a Collection,
    pub after: &'a Collection,
    pub now: Collection,
    /// Whether to restore a TTL or a cap even if it deletes documents at once.
    pub force: bool,
    /// Whether the documents are still to be restored. Definitions that might reject or delete them must then
    /// wait.
    pub is_early: bool,
}

impl Versions<'_> {
    pub async fn restore_options(&self) -> Result<Vec<Refusal>> {
        let [before, after, now] =
            [self.before, self.after, &self.now].map(|it| schema::without_defaults(&it.options));
        let (mut wanted, mut refusals) = (now.clone(), vec![]);
        for option in before.keys().chain(after.keys().filter(|option| !before.contains_key(option))) {
            let [old, left, current] = [&before, &after, &now].map(|options| options.get(option));
            // For `validationLevel` and `validationAction`, the default is the strictest value.
            let tightens = if option.starts_with("validation") { old.is_none() } else { left.is_none() };
            match old {
                _ if old == left || old == current || (self.is_early && tightens) => {}
                _ if left != current => refusals.push((option.clone(), "it has changed since".into())),
                Some(old) => drop(wanted.insert(option, old)),
                None => drop(wanted.remove(option)),
            }
        }
        let file = SchemaFile { name: self.now.name.clone(), path: self.now.name.clone(), options: wanted };

        let mut row = schema::diff(&file, Some(&self.now), &Collations::default());
        stakes::measure_schema(self.database, &mut row).await?;
        let mut why = row.impossibility().map(|error| error.message().to_owned());
        why = why.or(row
            .stake
            .text
            .clone()
            .filter(|_| !self.force)
            .map(|stake| format!("{stake}; --force accepts that")));
        for command in row.commands() {
            if why.is_none() {
                why = attempt(self.database, command).await?.err();
            }
        }
        refusals.extend(why.map(|why| (row.differences.join(", "), why)));
        Ok(refusals)
    }

    /// Builds the old indexes before it drops the new ones where the server allows both, so that uniqueness
    /// is always enforced.
    pub async fn restore_indexes(&mut self) -> Result<Vec<Refusal>> {
        self.bring_back_indexes().await?;
        let is_added =
            |spec: &&Document| !self.before.indexes.contains(spec) && self.now.indexes.contains(spec);
        let (added, mut refusals) = (self.after.indexes.iter().filter(is_added).collect::<Vec<_>>(), vec![]);
        for spec in added {
            let old = self.before.indexes.iter().find(|old| name_of(old) == name_of(spec));
            // The new index stays if the old one cannot be built yet, or the collection would have neither.
            if let Some(old) = old
                && ((self.is_early && old.contains_key(LIFETIME)) || self.would_expire(old).await?.is_some())
            {
                continue;
            }
            match attempt(self.database, doc! { "dropIndexes": &self.now.name, "index": name_of(spec) })
                .await?
            {
                Ok(()) => self.now.indexes.retain(|other| other != spec),
                Err(why) => refusals.push((format!("index {}", name_of(spec)), why)),
            }
        }
        refusals.extend(self.bring_back_indexes().await?);
        Ok(refusals)
    }

    async fn would_expire(&self, spec: &Document) -> Result<Option<String>> {
        let stake = stakes::expiring_by(self.database, &self.now.name, spec).await?;
        Ok(stake.filter(|_| !self.force).map(|stake| format!("{stake}; --force accepts that")))
    }

    async fn bring_back_indexes(&mut self) -> Result<Vec<Refusal>> {
        let mut refusals = vec![];
        let ends_a_uniqueness = (self.after.indexes.iter())
            .any(|spec| spec.get("unique").is_some_and(is_truthy) && !self.before.indexes.contains(spec));
        for spec in self.before.indexes.iter().filter(|spec| !self.after.indexes.contains(spec)) {
            let waits = self.is_early && (spec.contains_key(LIFETIME) || !ends_a_uniqueness);
            if waits || self.now.indexes.contains(spec) {
                continue;
            }
            let built = match self.would_expire(spec).await? {
                Some(why) => Err(why),
                None => {
                    attempt(self.database, doc! { "createIndexes": &self.now.name, "indexes": [spec] })
                        .await?
                }
            };
            match built {
                Ok(()) => self.now.indexes.push(spec.clone()),
                Err(why) => refusals.push((format!("index {}", name_of(spec)), why)),
            }
        }
        Ok(refusals)
    }
}

pub async fn rename(database: &Database, from: &str, to: &str) -> Result<std::result::Result<(), String>> {
    let [from, to] = [from, to].map(|name| format!("{}.{name}", database.name()));
    attempt(&database.client().database("admin"), doc! { "renameCollection": from, "to": to }).await
}

/// Drops the collection if it is empty. It is first renamed to `aside` and checked again, so that a document
/// inserted at that very moment is not lost.
pub async fn drop_if_empty(database: &Database, now: &Collection, aside: &str) -> Result<()> {
    let collection = |name| database.collection::<Document>(name);
    let first = async |name| collection(name).find_one(doc! {}).projection(doc! { "_id": 1 }).await;
    if !now.is_view() && first(&now.name).await?.is_some() {
        return Ok(());
    }
    let is_moved = !now.is_view() && rename(database, &now.name, aside).await?.is_ok();
    if !is_moved || first(aside).await?.is_none() {
        return Ok(collection(if is_moved { aside } else { &now.name }).drop().await?);
    }
    if rename(database, aside, &now.name).await?.is_err() {
        collection(aside)
            .aggregate([doc! { "$merge": { "into": &now.name, "whenMatched": "keepExisting" } }])
            .await?;
        collection(aside).drop().await?;
    }
    Ok(())
}
