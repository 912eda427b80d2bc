//! Stands in for MongoDB's search service, to which a real mongod passes the commands for search indexes. Its
//! replies follow the manual's description of `$listSearchIndexes`.

use std::{
    collections::BTreeMap,
    net::{TcpListener, TcpStream},
    sync::{Arc, LazyLock, Mutex},
    thread,
};

use mongodb::bson::{Bson, Document, doc};

use super::{Mongod, Project, imitation, proxy::read_message};

#[derive(Default)]
pub struct Index {
    pub kind: String,
    pub definition: Document,
    pub version: i32,
    /// The version that answers queries.
    pub built: Option<i32>,
    /// A dropped index shows in one more listing.
    is_dropped: bool,
}

/// What the service knows of one database.
#[derive(Default)]
pub struct Search {
    /// By the collection's UUID and the index's name.
    indexes: BTreeMap<(Vec<u8>, String), Index>,
    pub commands: Vec<String>,
    /// Builds do not end while this is set.
    pub is_held: bool,
    /// Builds end with this message.
    pub failure: Option<String>,
}

static DATABASES: Mutex<BTreeMap<String, Arc<Mutex<Search>>>> = Mutex::new(BTreeMap::new());

fn of(database: &str) -> Arc<Mutex<Search>> {
    DATABASES.lock().unwrap().entry(database.into()).or_default().clone()
}

pub fn server() -> &'static Mongod {
    static SERVER: LazyLock<Mongod> = LazyLock::new(|| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let parameter = format!("searchIndexManagementHostAndPort={}", listener.local_addr().unwrap());
        thread::spawn(move || {
            listener.incoming().flatten().for_each(|client| drop(thread::spawn(move || serve(&client))))
        });
        Mongod::with_search(&["--setParameter".into(), parameter])
    });
    &SERVER
}

/// A project on that server, and the service's side of its database.
pub fn project() -> (Project, Arc<Mutex<Search>>) {
    let project = Project::on(server());
    let search = of(project.db.name());
    (project, search)
}

fn serve(client: &TcpStream) -> std::io::Result<()> {
    loop {
        let message = read_message(client)?;
        let reply = match imitation::body(&message).filter(|command| command.contains_key("userCommand")) {
            Some(command) => {
                let Some(Bson::Binary(uuid)) = command.get("collectionUUID") else { panic!("{command}") };
                of(command.get_str("$db").unwrap())
                    .lock()
                    .unwrap()
                    .answer(&uuid.bytes, command.get_document("userCommand").unwrap())
            }
            None => {
                doc! { "ismaster": true, "isWritablePrimary": true, "minWireVersion": 0, "maxWireVersion": 25, "ok": 1 }
            }
        };
        imitation::reply_to(message, &reply, client)?;
    }
}

/// The real service lists a definition with the defaults filled in.
fn with_defaults(definition: &Document) -> Document {
    let mut filled = definition.clone();
    if let Ok(mappings) = filled.get_document_mut("mappings") {
        mappings.entry("dynamic".into()).or_insert(false.into());
        for (_, field) in
            mappings.entry("fields".into()).or_insert(doc! {}.into()).as_document_mut().unwrap().iter_mut()
        {
            field
                .as_document_mut()
                .unwrap()
                .extend(doc! { "indexOptions": "offsets", "store": true, "norms": "include" });
        }
    }
    filled
}

impl Search {
    pub fn index(&mut self, name: &str) -> Option<&mut Index> {
        self.indexes
            .iter_mut()
            .find(|((_, known), index)| known == name && !index.is_dropped)
            .map(|(_, index)| index)
    }

    /// The commands since the last call, without the listings.
    pub fn changes(&mut self) -> String {
        Vec::from_iter(self.commands.drain(..).filter(|command| !command.contains("list"))).join(", ")
    }

    fn answer(&mut self, uuid: &[u8], command: &Document) -> Document {
        let verb = command.keys().next().unwrap().as_str();
        let entry = command.get_array("indexes").map_or(command, |entries| entries[0].as_document().unwrap());
        let key = (uuid.to_vec(), entry.get_str("name").unwrap_or_default().to_owned());
        self.commands.push(format!("{verb} {}", key.1));
        let definition = entry.get_document("definition").cloned().unwrap_or_default();
        match (verb, self.indexes.get_mut(&key)) {
            ("createSearchIndexes", None) => {
                let kind = entry.get_str("type").unwrap_or("search").into();
                self.indexes.insert(key.clone(), Index { kind, definition, ..Index::default() });
                return doc! { "ok": 1, "indexesCreated": [{ "id": "1", "name": key.1 }] };
            }
            ("createSearchIndexes", Some(_)) => {
                return doc! { "ok": 0, "code": 68, "errmsg": "Duplicate Index" };
            }
            ("updateSearchIndex", Some(index)) => {
                (index.definition, index.version) = (definition, index.version + 1)
            }
            ("dropSearchIndex", Some(index)) => index.is_dropped = true,
            ("updateSearchIndex" | "dropSearchIndex", None) => {
                return doc! { "ok": 0, "code": 27, "errmsg": "Index not found" };
            }
            _ => {
                return doc! { "ok": 1, "cursor": { "id": 0_i64, "ns": "a.b", "firstBatch": self.list(uuid) } };
            }
        }
        doc! { "ok": 1 }
    }

    /// Each listing lets the builds end, so that the next one shows them ready.
    fn list(&mut self, uuid: &[u8]) -> Vec<Document> {
        let mut listed = vec![];
        for ((_, name), index) in self.indexes.iter_mut().filter(|((of, _), _)| of == uuid) {
            let generation = |status: &str, version: i32| doc! { "status": status, "definitionVersion": { "version": version } };
            let mut host = doc! { "hostname": "search-0" };
            host.extend(
                index.built.map(|version| ("mainIndex".to_owned(), generation("READY", version).into())),
            );
            let mut status = "READY";
            if index.built != Some(index.version) {
                status = if self.failure.is_some() { "FAILED" } else { "BUILDING" };
                let mut coming = generation(status, index.version);
                coming.extend(self.failure.clone().map(|message| ("message".to_owned(), message.into())));
                host.insert(if index.built.is_some() { "stagedIndex" } else { "mainIndex" }, coming);
            }
            listed.push(doc! {
                "id": "1", "name": name, "type": &index.kind, "status": if index.is_dropped { "DELETING" } else { status },
                "queryable": index.built.is_some(), "latestDefinitionVersion": { "version": index.version },
                "latestDefinition": with_defaults(&index.definition), "statusDetail": [host],
            });
            if !self.is_held && self.failure.is_none() {
                index.built = Some(index.version);
            }
        }
        self.indexes.retain(|(of, _), index| of != uuid || !index.is_dropped);
        listed
    }
}
