//! Queryable Encryption, which a scratch server has neither the keys nor the edition for.

use mongodb::bson::{Bson, Document};

/// Whether the collection holds the server's own state for an encrypted collection.
pub fn is_internal(collection: &str) -> bool {
    collection.starts_with("enxcol_.")
}

/// Whether this is the index that the server keeps on an encrypted collection, which no file declares.
pub fn is_servers_index(index: &Document) -> bool {
    index.get_document("key").is_ok_and(|key| key.contains_key("__safeContent__"))
}

/// Removes the encryption from a collection's options, and says what that leaves unrehearsed.
pub fn make_plain(options: &mut Document) -> Option<String> {
    let config = options.remove("encryptedFields")?;
    let fields =
        config.as_document().and_then(|config| config.get_array("fields").ok()).into_iter().flatten();
    let paths: Vec<&str> =
        fields.filter_map(Bson::as_document).filter_map(|field| field.get_str("path").ok()).collect();
    Some(format!(
        "the copy is a plain collection, so reading, matching and writing the encrypted fields is not rehearsed: {}",
        paths.join(", ")
    ))
}

#[cfg(test)]
mod tests {
    use mongodb::bson::{Uuid, doc};

    use super::*;

    #[test]
    fn an_encrypted_collection_is_copied_as_a_plain_one_without_its_state() {
        let mut options = doc! { "validator": { "a": 1 }, "encryptedFields": {
            "escCollection": "enxcol_.patients.esc",
            "ecocCollection": "enxcol_.patients.ecoc",
            "fields": [
                { "keyId": Uuid::new(), "path": "record.ssn", "bsonType": "string", "queries": { "queryType": "equality", "contention": 8i64 } },
                { "keyId": Uuid::new(), "path": "billing", "bsonType": "object" },
            ],
        } };
        assert!(make_plain(&mut options).unwrap().ends_with("not rehearsed: record.ssn, billing"));
        assert_eq!((make_plain(&mut options), &options), (None, &doc! { "validator": { "a": 1 } }));
        assert_eq!(
            ["enxcol_.patients.esc", "enxcol_.patients.ecoc", "enxcol_"].map(is_internal),
            [true, true, false]
        );
    }
}
