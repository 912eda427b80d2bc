//! A server on which scripts run instead of the target, and snapshots of what it holds.

pub mod compare;
pub mod contents;
pub mod copy;
mod deployment;
mod server;
mod snapshot;

use std::{
    collections::{BTreeSet, HashSet},
    sync::{Arc, Mutex},
};

use mongodb::{Database, bson::doc};

use self::{copy::RawCollection, server::Throwaway};
use crate::{
    catalog::{self, indexes::live},
    config::{Background, Settings, Undo, Uri},
    connect::Connection,
    context::Context,
    error::{Error, Result},
    event::Event,
    model::{Collection, footprint::Namespace},
    state::{Store, current_actor},
};

pub use self::snapshot::{CollectionSnapshot, ScratchSnapshot};

pub struct Scratch {
    /// The context in which a command works on the scratch database instead of the target.
    pub context: Context,
    pub connection: Connection,
    pub store: Store,
    /// The database that holds the snapshots' documents.
    vault: Database,
    copies: Vec<Arc<RawCollection>>,
    copies_made: usize,
    /// The lower-case names of the databases that the server had at the start, if it lists them.
    occupied: Option<Vec<String>>,
    siblings: BTreeSet<String>,
    throwaway: Option<Throwaway>,
}

impl Scratch {
    /// Opens the empty database that `uri` names, or else starts a temporary mongod.
    pub async fn open(context: &Context, target: &Connection, uri: Option<&Uri>) -> Result<Self> {
        match uri {
            Some(uri) => {
                let uri = uri.clone().with_database(uri.path.as_deref().unwrap_or(target.database.name()))?;
                Self::at(context, uri, Some(target), None).await
            }
            None => Self::throwaway(context, target.has_transactions()).await,
        }
    }

    /// Starts a temporary mongod, and never contacts the target.
    pub async fn throwaway(context: &Context, has_transactions: bool) -> Result<Self> {
        let throwaway = Throwaway::start(context, has_transactions).await?;
        Self::at(context, throwaway.uri.clone(), None, Some(throwaway)).await
    }

    /// `target` is given where the scratch server might be the same deployment.
    async fn at(
        context: &Context,
        uri: Uri,
        target: Option<&Connection>,
        throwaway: Option<Throwaway>,
    ) -> Result<Self> {
        let context = redirected(context, uri);
        let (connection, vault) = match context.stop.or(connect(&context, target)).await {
            Ok(connected) => connected,
            Err(error) => {
                remove(throwaway).await;
                return Err(error);
            }
        };
        let occupied = vault.client().list_database_names().await.ok();
        Ok(Self {
            store: Store::new(&connection.database, &context.settings.collection),
            occupied: occupied.map(|names| names.iter().map(|name| name.to_lowercase()).collect()),
            copies: vec![],
            copies_made: 0,
            siblings: BTreeSet::new(),
            context,
            connection,
            vault,
            throwaway,
        })
    }

    /// Drops the databases that were used, or removes the temporary mongod.
    pub async fn close(self) {
        if self.throwaway.is_none() {
            for database in self.databases().map(|(_, database)| database).chain([self.vault.clone()]) {
                let _ = database.run_command(doc! { "profile": 0 }).await;
                if let Err(cause) = database.drop().await {
                    let why = Error::from(cause);
                    self.context.warn(format!(
                        "the copy in {} could not be dropped: {}",
                        database.name(),
                        why.message()
                    ));
                }
            }
        }
        self.connection.close().await;
        remove(self.throwaway).await;
    }

    /// Reserves another database on the scratch server. Returns false if that database existed before, or may
    /// have.
    pub fn claim(&mut self, name: &str) -> bool {
        let is_free = self.occupied.as_ref().is_some_and(|names| !names.contains(&name.to_lowercase()));
        self.siblings.extend((is_free && !name.is_empty()).then(|| name.to_owned()));
        self.holds(name)
    }

    pub fn holds(&self, database: &str) -> bool {
        database.is_empty() || self.siblings.contains(database)
    }

    /// The databases in use, each with its name as a `Namespace` has it, which is empty for the main one.
    pub fn databases(&self) -> impl Iterator<Item = (String, Database)> + use<> {
        let names = std::iter::once(String::new()).chain(self.siblings.iter().cloned());
        names.map(|name| (name.clone(), beside(&self.store.database, &name))).collect::<Vec<_>>().into_iter()
    }

    /// A snapshot of the collections themselves, without miri's own. It is valid only until the next write.
    pub async fn live(&self) -> Result<ScratchSnapshot> {
        let mut live = ScratchSnapshot::new();
        for (sibling, database) in self.databases() {
            let hashes = database.run_command(doc! { "dbHash": 1 }).await.unwrap_or_default();
            for (name, mut collection) in catalog::collections(&database).await? {
                if sibling.is_empty() && self.store.owns(&name) {
                    continue;
                }
                let hash = hashes.get_document("collections").and_then(|all| all.get_str(&name)).ok();
                collection.indexes = live::recreatable(&database, &name, &collection).await?;
                let state = CollectionSnapshot {
                    hash: hash.map(String::from).or(collection.is_view().then(String::new)),
                    documents: database.collection(&name).into(),
                    collection,
                };
                live.insert(Namespace { database: sibling.clone(), collection: name }, state);
            }
        }
        Ok(live)
    }

    /// A snapshot that stays valid after writes. Only the collections that differ from `earlier` are copied.
    pub async fn keep(&mut self, earlier: &ScratchSnapshot) -> Result<ScratchSnapshot> {
        let mut snapshot = self.live().await?;
        for (at, state) in snapshot.iter_mut().filter(|(_, state)| !state.collection.is_view()) {
            state.documents = match earlier.get(at).filter(|earlier| earlier.has_documents_of(state)) {
                Some(earlier) => earlier.documents.clone(),
                None => {
                    let kept = self.new_copy(&state.collection).await?;
                    copy::all(&state.documents, &kept, false).await?;
                    kept
                }
            };
        }
        Ok(snapshot)
    }

    /// An empty collection for a snapshot's documents. It is dropped some time after its last use.
    pub async fn new_copy(&mut self, like: &Collection) -> Result<Arc<RawCollection>> {
        let unused: Vec<_> = self.copies.extract_if(.., |copy| Arc::strong_count(copy) == 1).collect();
        for copy in unused {
            RawCollection::drop(&copy).await?;
        }
        self.copies_made += 1;
        let name = format!("copy{}", self.copies_made);
        // The copy needs the collation so that filters match alike, and `timeseries` because measurements may
        // share an `_id`.
        let mut create = doc! { "create": &name };
        let is_needed = |(option, _): &(String, _)| ["collation", "timeseries"].contains(&option.as_str());
        create.extend(like.options.clone().into_iter().filter(is_needed));
        if create.len() > 1 {
            self.vault.run_command(create).await?;
        }
        let copy = Arc::new(self.vault.collection(&name));
        self.copies.push(Arc::clone(&copy));
        Ok(copy)
    }

    /// Makes the server hold `snapshot`, copying only what differs.
    pub async fn restore(&self, snapshot: &ScratchSnapshot) -> Result<()> {
        let mut live = self.live().await?;
        let differing: Vec<_> = live
            .extract_if(.., |at, state| !snapshot.get(at).is_some_and(|wanted| wanted.is_same(state)))
            .collect();
        for (_, state) in differing {
            RawCollection::drop(&state.documents).await?;
        }
        for (at, state) in snapshot.iter().filter(|(at, _)| !live.contains_key(at)) {
            let created = create(&beside(&self.store.database, &at.database), &at.collection, state).await;
            created.map_err(|error| error.within(format!("cannot copy {at}")))?;
        }
        Ok(())
    }
}

/// The database that a `Namespace` names, seen from `main`.
pub fn beside(main: &Database, name: &str) -> Database {
    if name.is_empty() { main.clone() } else { main.client().database(name) }
}

async fn create(database: &Database, name: &str, state: &CollectionSnapshot) -> Result<()> {
    let mut command = doc! { "create": name };
    command.extend(state.collection.options.clone());
    if state.collection.is_time_series() {
        command.remove("clusteredIndex");
    }
    database.run_command(command).await?;
    if !state.collection.indexes.is_empty() {
        database.run_command(doc! { "createIndexes": name, "indexes": &state.collection.indexes }).await?;
    }
    if !state.collection.is_view() {
        let is_validated = state.collection.options.contains_key("validator");
        copy::all(&state.documents, &database.collection(name), is_validated).await?;
    }
    Ok(())
}

async fn connect(context: &Context, target: Option<&Connection>) -> Result<(Connection, Database)> {
    let connection = Connection::open(context, &current_actor().run)
        .await
        .map_err(|error| error.within("the scratch server"))?;
    if let Some(target) = target {
        deployment::refuse_the_same(target, &connection).await?;
    }
    // A database's name is limited to 63 bytes.
    let name = connection.database.name();
    let vault =
        beside(&connection.database, &format!("{}_miri_before", &name[..name.floor_char_boundary(50)]));
    for database in [&connection.database, &vault] {
        if !catalog::collections(database).await?.is_empty() {
            return Err(Error::input(format!("the scratch database {} is not empty", database.name()))
                .with_hint(
                    "name an unused database in --scratch-db; miri fills it, and empties it afterwards",
                ));
        }
    }
    Ok((connection, vault))
}

async fn remove(throwaway: Option<Throwaway>) {
    if let Some(throwaway) = throwaway {
        throwaway.remove().await;
    }
}

fn redirected(context: &Context, uri: Uri) -> Context {
    // A script that opens its own connection usually takes the URI from a variable.
    let mut variables = context.settings.variables.clone();
    for value in variables.values_mut() {
        let (named, target) =
            (Uri::parse(value).ok().filter(|_| value.starts_with("mongodb")), &context.settings.uri);
        if let Some(named) = named.filter(|named| named.hosts == target.hosts) {
            let sibling = named.path.filter(|name| name != target.database());
            *value = Uri { path: sibling.or(uri.path.clone()), ..uri.clone() }.reveal();
        }
    }
    let settings = Settings {
        uri,
        variables,
        ssh: None,
        protected: false,
        // The rehearsal's own profiler creates this collection.
        unlisted_collections: vec!["system.profile"],
        databases: vec![],
        undo: Undo { is_on: false, ..context.settings.undo },
        background: Background { is_immediate: true, ..context.settings.background },
        skips_search_indexes: true,
        direct_connection: true,
        ..(*context.settings).clone()
    };
    let (listener, warned) = (context.listener.clone(), Mutex::new(HashSet::new()));
    let listener = Arc::new(move |event: &Event| match event {
        Event::Connecting(_) => {}
        // A line that says "applied" must not be printed for a copy.
        Event::Finished(_) => listener(&Event::Passed),
        // A plan may run several times, but each warning is shown once.
        Event::Warning(text) if warned.lock().is_ok_and(|mut warned| !warned.insert(text.clone())) => {}
        other => listener(other),
    });
    Context { settings: Arc::new(settings), listener, ..context.clone() }
}
