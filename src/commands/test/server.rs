//! The throwaway server of `miri test`, its one worker, and putting an example's documents there.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use mongodb::bson::{Document, doc};

use super::examples::Collections;
use crate::{
    config::Settings,
    connect::{is_refusal, raw_commands},
    context::Context,
    definitions::{indexes::file::default_name, schema::is_validation},
    engine::{Invocation, Purpose, Session, SharedWorker, Sources},
    error::{Error, Result},
    event::Event,
    model::{
        Kind,
        footprint::{ANY, Effect, Fields, Footprint, Namespace, may_share},
        values::is_truthy,
    },
    scratch::{Scratch, copy::RawCollection},
    script::Script,
};

pub type Variables = BTreeMap<String, String>;

pub struct TestServer {
    pub scratch: Scratch,
    /// The project without its hooks, which may call other services, and without its validators, since an example has
    /// only the fields that it is about.
    pub sources: Sources,
    worker: SharedWorker,
    session: Option<(Variables, Session)>,
    /// The definitions of each collection just after it was prepared. One that still has them is only emptied.
    prepared: BTreeMap<Namespace, (Vec<Document>, BTreeSet<String>)>,
}

pub fn in_target(collection: &str) -> Namespace {
    Namespace { database: String::new(), collection: collection.into() }
}

pub fn is_unique(index: &Document) -> bool {
    index.get("unique").is_some_and(is_truthy)
}

pub fn keys_of(index: &Document) -> Fields {
    index.get_document("key").into_iter().flat_map(Document::keys).cloned().collect()
}

impl TestServer {
    pub async fn start(context: &Context, mut sources: Sources) -> Result<Self> {
        sources.scripts.retain(|script| !script.id.kind().is_hook());
        for file in &mut sources.schemas {
            file.options = file
                .options
                .clone()
                .into_iter()
                .filter(|(option, _)| !is_validation(option) && option != "encryptedFields")
                .collect();
        }
        // The server's own events would be about a database that the user never sees.
        let listener = context.listener.clone();
        let quiet = Context {
            listener: Arc::new(move |event| {
                matches!(event, Event::Output(_)).then(|| listener(event)).unwrap_or_default()
            }),
            ..context.clone()
        };
        let mut scratch = Scratch::throwaway(&quiet, true).await?;
        for script in &sources.scripts {
            let up = script.footprints.up.seen_from(scratch.store.database.name());
            up.0.iter()
                .filter(|touch| touch.at.database != ANY)
                .for_each(|touch| _ = scratch.claim(&touch.at.database));
        }
        let worker = SharedWorker::new(&scratch.context, &scratch.connection);
        Ok(Self { scratch, sources, worker, session: None, prepared: BTreeMap::new() })
    }

    pub async fn stop(mut self) {
        self.close_session().await;
        drop(self.worker);
        self.scratch.close().await;
    }

    pub fn up_of(&self, script: &Script) -> Footprint {
        let database = self.scratch.store.database.name();
        let mut whole = script.effective_up(database);
        whole.add(&script.footprints.test.seen_from(database));
        whole
    }

    /// The patches and driver-style scripts from `first` on.
    pub fn scripts_from<'a>(&'a self, first: &'a Script) -> impl Iterator<Item = &'a Script> {
        self.sources
            .scripts
            .iter()
            .skip_while(|script| script.id != first.id)
            .filter(|script| script.id.kind().is_versioned())
    }

    /// An invocation whose scripts have these variables too. It takes the worker from the open session.
    pub async fn invocation(&mut self, variables: &Variables) -> Invocation {
        self.close_session().await;
        let mut settings = Settings::clone(&self.scratch.context.settings);
        settings
            .variables
            .extend(variables.iter().map(|(name, value)| (format!("MIRI_{name}"), value.clone())));
        self.worker.invocation(&Context { settings: Arc::new(settings), ..self.scratch.context.clone() })
    }

    pub async fn session(&mut self, variables: &Variables) -> Result<&mut Session> {
        let open = match self.session.take_if(|(own, _)| own == variables) {
            Some(open) => open,
            None => {
                let invocation = self.invocation(variables).await;
                let mut session = Session::open(&invocation, &self.sources).await?;
                let scripts = self
                    .sources
                    .scripts
                    .iter()
                    .filter(|script| script.id.kind() == Kind::Patch && !script.draft);
                session.workers.expect(scripts.flat_map(|script| {
                    [Purpose::Test, Purpose::Apply, Purpose::Revert].map(|purpose| (script.clone(), purpose))
                }));
                (variables.clone(), session)
            }
        };
        Ok(&mut self.session.insert(open).1)
    }

    async fn close_session(&mut self) {
        if let Some((_, session)) = self.session.take() {
            let _ = session.close(Ok(())).await;
        }
    }

    /// Leaves just the documents of an example on the server, under the declared indexes. The inner error is the
    /// server's reason for refusing them.
    pub async fn prepare_for(&mut self, script: &Script, documents: &Collections) -> Result<Result<()>> {
        let up = self.up_of(script);
        let loaded = self.load(&up, documents, &|_, _| true).await?;
        if loaded.is_ok() {
            return Ok(loaded);
        }
        // The files declare today's indexes. A sync builds a unique one only after the patches that make the data fit.
        let mut coming = Footprint::default();
        self.scripts_from(script).for_each(|script| coming.add(&self.up_of(script)));
        let is_there_yet = |collection: &str, index: &Document| {
            let mut touches = coming.0.iter().filter(|touch| touch.at.may_be(&in_target(collection)));
            !is_unique(index)
                || !touches
                    .any(|touch| touch.does(Effect::Deletes) || may_share(&touch.changes(), &keys_of(index)))
        };
        self.load(&up, documents, &is_there_yet).await
    }

    /// Makes the collections of `documents`, and the declared ones that `work` uses, with the indexes that `keeps`.
    pub async fn load(
        &mut self,
        work: &Footprint,
        documents: &Collections,
        keeps: &(dyn Fn(&str, &Document) -> bool + Sync),
    ) -> Result<Result<()>> {
        let declared = self
            .sources
            .indexes
            .iter()
            .map(|file| &file.collection)
            .chain(self.sources.schemas.iter().map(|file| &file.name));
        let is_used =
            |name: &&String| work.get(&in_target(name)).is_some_and(|touch| !touch.does(Effect::Arrives));
        let wanted: BTreeMap<Namespace, Vec<Document>> = declared
            .filter(is_used)
            .chain(documents.keys())
            .map(|name| (in_target(name), self.commands_for(name, keeps)))
            .collect();
        let mut kept = vec![];
        for (at, state) in self.scratch.live().await? {
            let is_as_wanted = self.prepared.get(&at).is_some_and(|(commands, made)| {
                wanted.get(&at) == Some(commands) && *made == state.definitions()
            });
            if is_as_wanted && state.collection.options.is_empty() {
                state.documents.delete_many(doc! {}).await?;
                kept.push(at);
            } else {
                RawCollection::drop(&state.documents).await?;
            }
        }
        let database = self.scratch.store.database.clone();
        let filled = async {
            for command in
                wanted.iter().filter(|(at, _)| !kept.contains(at)).flat_map(|(_, commands)| commands)
            {
                raw_commands::change(&database, command.clone()).await?;
            }
            for (name, documents) in documents.iter().filter(|(_, documents)| !documents.is_empty()) {
                database.collection::<Document>(name).insert_many(documents).await?;
            }
            Ok(())
        };
        let outcome = match filled.await {
            Err(cause) if is_refusal(&cause) => Err(Error::from(cause)),
            filled => Ok(filled?),
        };
        if kept.len() < wanted.len() {
            let live = self.scratch.live().await?;
            self.prepared = wanted
                .into_iter()
                .filter_map(|(at, commands)| Some((at.clone(), (commands, live.get(&at)?.definitions()))))
                .collect();
        }
        Ok(outcome)
    }

    /// The commands that make a collection as its files declare it.
    fn commands_for(&self, name: &str, keeps: &dyn Fn(&str, &Document) -> bool) -> Vec<Document> {
        let mut create = doc! { "create": name };
        create.extend(
            self.sources
                .schemas
                .iter()
                .filter(|file| file.name == name)
                .flat_map(|file| file.options.clone()),
        );
        let specs =
            self.sources.indexes.iter().filter(|file| file.collection == name).flat_map(|file| &file.specs);
        let named = specs.filter(|spec| keeps(name, spec)).map(|spec| {
            let mut named = doc! { "name": spec.get_document("key").map(default_name).unwrap_or_default() };
            named.extend(spec.clone());
            named
        });
        let indexes: Vec<Document> = named.filter(|spec| spec.get_str("name") != Ok("_id_1")).collect();
        std::iter::once(create)
            .chain((!indexes.is_empty()).then(|| doc! { "createIndexes": name, "indexes": indexes }))
            .collect()
    }
}
