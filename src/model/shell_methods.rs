//! What each method of a collection or a database does, in mongosh and in the Node driver.

/// What a method does, and so how its arguments are read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Find,
    Distinct,
    /// The method writes only if its pipeline ends in `$out` or `$merge`.
    Aggregate,
    Insert,
    Update,
    Save,
    Delete,
    FindAndModify,
    BulkWrite,
    Drop,
    Rename,
    /// The method creates a collection, or changes its indexes.
    Define,
    /// The method writes something that footprints do not track by the method's name, such as a user.
    OtherWrite,
    /// The method sends the command that it is given.
    RunCommand,
    /// The method may do anything to its collection.
    Unreadable,
}

const METHODS: &[(Method, &[&str])] = &[
    (Method::Find, &["find", "findOne", "count", "countDocuments", "estimatedDocumentCount"]),
    (Method::Distinct, &["distinct"]),
    (Method::Aggregate, &["aggregate"]),
    (Method::Insert, &["insert", "insertOne", "insertMany"]),
    (
        Method::Update,
        &["update", "updateOne", "updateMany", "replaceOne", "findOneAndUpdate", "findOneAndReplace"],
    ),
    (Method::Save, &["save"]),
    (Method::Delete, &["deleteOne", "deleteMany", "remove", "findOneAndDelete"]),
    (Method::FindAndModify, &["findAndModify"]),
    (Method::BulkWrite, &["bulkWrite"]),
    (Method::Drop, &["drop", "dropCollection"]),
    (Method::Rename, &["rename", "renameCollection"]),
    (Method::Define, &["createCollection", "createView", "createIndex", "createIndexes", "ensureIndex"]),
    (Method::Define, &["dropIndex", "dropIndexes", "hideIndex", "unhideIndex"]),
    (Method::OtherWrite, &["dropDatabase", "createUser", "dropUser", "backfill"]),
    (Method::RunCommand, &["runCommand", "adminCommand", "command"]),
    (Method::Unreadable, &["mapReduce"]),
];

/// The methods that only collections have, so a call of one shows that an unknown receiver is a collection.
const ONLY_OF_COLLECTIONS: &str = "countDocuments insertOne insertMany updateOne updateMany replaceOne deleteOne \
    deleteMany bulkWrite findOneAndUpdate findOneAndReplace findOneAndDelete findAndModify renameCollection";

/// The writing methods that the first release knew. Every release counts a top-level call of one as part of `up()`,
/// so this list must never change: a longer one would make applied patches Changed.
const WRITES_OF_THE_FIRST_RELEASE: &str = "insert insertOne insertMany update updateOne updateMany replaceOne \
    deleteOne deleteMany remove bulkWrite findAndModify findOneAndUpdate findOneAndReplace findOneAndDelete \
    createIndex createIndexes ensureIndex dropIndex dropIndexes drop dropDatabase createCollection createView \
    renameCollection createUser dropUser backfill";

impl Method {
    pub fn named(name: &str) -> Option<Self> {
        METHODS.iter().find(|(_, names)| names.contains(&name)).map(|(method, _)| *method)
    }

    pub fn always_writes(self) -> bool {
        !matches!(self, Self::Find | Self::Distinct | Self::Aggregate | Self::RunCommand | Self::Unreadable)
    }
}

pub fn is_only_of_collections(name: &str) -> bool {
    ONLY_OF_COLLECTIONS.split(' ').any(|listed| listed == name)
}

pub fn is_write_of_the_first_release(name: &str) -> bool {
    WRITES_OF_THE_FIRST_RELEASE.split(' ').any(|listed| listed == name)
}

#[test]
fn the_lists_name_only_methods_of_the_table() {
    assert!(ONLY_OF_COLLECTIONS.split(' ').all(|name| Method::named(name).is_some()));
    assert!(
        WRITES_OF_THE_FIRST_RELEASE
            .split(' ')
            .all(|name| Method::named(name).is_some_and(Method::always_writes))
    );
}
