use std::sync::LazyLock;

use futures_util::TryStreamExt;
use mongodb::{
    Client, Database,
    bson::{Bson, Document, doc},
};

pub fn block_on<F: IntoFuture>(future: F) -> F::Output {
    static RUNTIME: LazyLock<tokio::runtime::Runtime> =
        LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());
    RUNTIME.block_on(async { future.await })
}

pub fn connect(uri: &str) -> Client {
    block_on(Client::with_uri_str(uri)).unwrap()
}

/// The tests' own view of a database.
#[derive(Clone)]
pub struct Db(pub Database);

impl Db {
    pub fn name(&self) -> &str {
        self.0.name()
    }

    pub fn sibling(&self, name: &str) -> Self {
        Self(self.0.client().database(name))
    }

    pub fn attempt(&self, command: Document) -> mongodb::error::Result<Document> {
        block_on(self.0.run_command(command))
    }

    #[track_caller]
    pub fn command(&self, command: Document) -> Document {
        let reply = self.attempt(command).unwrap();
        assert!(!reply.contains_key("writeErrors"), "{reply}");
        reply
    }

    pub fn list(&self, command: Document) -> Vec<Document> {
        block_on(async { self.0.run_cursor_command(command).await?.try_collect().await }).unwrap()
    }

    pub fn insert(&self, collection: &str, documents: impl IntoIterator<Item = Document>) {
        block_on(self.0.collection(collection).insert_many(documents)).unwrap();
    }

    pub fn update(&self, collection: &str, filter: Document, change: Document) {
        block_on(self.0.collection::<Document>(collection).update_many(filter, change)).unwrap();
    }

    pub fn delete(&self, collection: &str, filter: Document) {
        block_on(self.0.collection::<Document>(collection).delete_many(filter)).unwrap();
    }

    pub fn all(&self, collection: &str) -> Vec<Document> {
        self.list(doc! { "find": collection, "sort": { "_id": 1 } })
    }

    #[track_caller]
    pub fn one(&self, collection: &str, filter: Document) -> Document {
        block_on(self.0.collection(collection).find_one(filter)).unwrap().expect("a document")
    }

    pub fn count(&self, collection: &str, filter: Document) -> u64 {
        block_on(self.0.collection::<Document>(collection).count_documents(filter)).unwrap()
    }

    pub fn collections(&self) -> Vec<String> {
        let mut names = block_on(self.0.list_collection_names()).unwrap();
        names.sort();
        names
    }

    pub fn options(&self, collection: &str) -> Document {
        let listed = self.list(doc! { "listCollections": 1, "filter": { "name": collection } });
        listed[0].get_document("options").unwrap().clone()
    }

    /// Without `_id_`.
    pub fn indexes(&self, collection: &str) -> Vec<Document> {
        let mut all = self.list(doc! { "listIndexes": collection });
        all.retain(|index| index.get_str("name") != Ok("_id_"));
        all.sort_by_key(|index| index.get_str("name").unwrap().to_owned());
        all
    }

    pub fn create_indexes(
        &self,
        collection: &str,
        indexes: impl IntoIterator<Item = (&'static str, Document)>,
    ) {
        let specs: Vec<Document> =
            indexes.into_iter().map(|(name, key)| doc! { "name": name, "key": key }).collect();
        self.command(doc! { "createIndexes": collection, "indexes": specs });
    }

    pub fn is_behind_router(&self) -> bool {
        self.command(doc! { "isMaster": 1 }).contains_key("msg")
    }

    pub fn shard(&self, collection: &str, key: Document) {
        let admin = self.sibling("admin");
        admin.command(doc! { "enableSharding": self.name() });
        admin.command(doc! { "shardCollection": format!("{}.{collection}", self.name()), "key": key });
    }

    pub fn index_names(&self, collection: &str) -> Vec<String> {
        self.indexes(collection).iter().map(|index| index.get_str("name").unwrap().into()).collect()
    }

    /// Of every document of every collection.
    pub fn hash(&self) -> Bson {
        match self.attempt(doc! { "dbHash": 1 }) {
            // A router has no such command.
            Err(_) if self.is_behind_router() => {
                self.collections().into_iter().map(|name| doc! { &name: self.all(&name) }).collect()
            }
            reply => reply.unwrap().remove("collections").unwrap(),
        }
    }

    pub fn operations(&self, filter: Document) -> Vec<Document> {
        self.sibling("admin").list(doc! { "aggregate": 1, "pipeline": [{ "$currentOp": { "allUsers": true } }, { "$match": filter }], "cursor": {} })
    }

    pub fn copy_from(&self, other: &Self) {
        for collection in other.collections() {
            Some(other.all(&collection))
                .filter(|all| !all.is_empty())
                .into_iter()
                .for_each(|all| self.insert(&collection, all));
        }
    }
}
