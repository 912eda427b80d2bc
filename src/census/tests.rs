use std::collections::{BTreeMap, BTreeSet};

use mongodb::bson::{
    Binary, Bson, DateTime, Decimal128, Document, JavaScriptCodeWithScope, RawDocumentBuf, Regex, Timestamp,
    doc, oid::ObjectId, spec::BinarySubtype,
};
use proptest::prelude::*;

use super::{Census, infer, oddities, type_name};

fn census_of(documents: &[Document]) -> Census {
    let mut census = Census::new(BTreeSet::new());
    loop {
        documents.iter().for_each(|document| census.add(&RawDocumentBuf::from_document(document).unwrap()));
        match census.with_more_maps() {
            Some(again) => census = again,
            None => return census,
        }
    }
}

fn paths(census: &Census) -> Vec<&str> {
    census.all().iter().map(|field| field.path.as_str()).collect()
}

fn any_value() -> impl Strategy<Value = Bson> {
    let pointer = Bson::try_from(
        serde_json::json!({ "$dbPointer": { "$ref": "a", "$id": { "$oid": "507f1f77bcf86cd799439011" } } }),
    );
    let leaves = vec![
        1.5.into(),
        "".into(),
        "text".into(),
        true.into(),
        1.into(),
        1_i64.into(),
        Bson::Null,
        Bson::Undefined,
        Bson::MinKey,
        Bson::MaxKey,
        ObjectId::from_bytes([1; 12]).into(),
        DateTime::MIN.into(),
        Decimal128::from_bytes([0; 16]).into(),
        pointer.unwrap(),
        Binary { subtype: BinarySubtype::Generic, bytes: vec![1] }.into(),
        Timestamp { time: 1, increment: 1 }.into(),
        Regex { pattern: "a".into(), options: String::new() }.into(),
        Bson::Symbol("s".into()),
        Bson::JavaScriptCode("1".into()),
        JavaScriptCodeWithScope { code: "1".into(), scope: doc! { "a": 1 } }.into(),
    ];
    prop::sample::select(leaves).prop_recursive(4, 24, 4, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map(Bson::from),
            any_object(inner).prop_map(Bson::from)
        ]
    })
}

fn any_object(value: impl Strategy<Value = Bson>) -> impl Strategy<Value = Document> {
    let key = prop::sample::select(vec!["a", "b", "c", "7", "2024-01-31"]);
    prop::collection::vec((key, value), 0..4)
        .prop_map(|fields| fields.into_iter().map(|(key, value)| (key.to_owned(), value)).collect())
}

/// Each path and type within `value`, found in the plainest way.
fn shapes(path: &str, value: &Bson, found: &mut BTreeSet<(String, &'static str)>) {
    found.insert((path.into(), type_name(value.element_type())));
    match value {
        Bson::Array(items) => items.iter().for_each(|item| shapes(&format!("{path}[]"), item, found)),
        Bson::Document(fields) => fields.iter().for_each(|(key, inner)| {
            let name = if key.starts_with(char::is_numeric) { "*" } else { key };
            shapes(format!("{path}.{name}").trim_start_matches('.'), inner, found)
        }),
        _ => {}
    }
}

proptest! {
    #![proptest_config(crate::seeded(300))]

    #[test]
    fn the_census_equals_a_plain_count(objects in prop::collection::vec(any_object(any_value()), 0..12)) {
        let with_id = |(id, mut object): (i32, Document)| { object.insert("_id", id); object };
        let documents: Vec<Document> = (0..).zip(objects).map(with_id).collect();
        let (mut by_type, mut by_path) = (BTreeMap::<_, Vec<Bson>>::new(), BTreeMap::<String, BTreeSet<i32>>::new());
        for (id, document) in (0..).zip(&documents) {
            let mut found = BTreeSet::new();
            shapes("", &document.into(), &mut found);
            for shape in found.into_iter().filter(|(path, _)| !path.is_empty()) {
                by_path.entry(shape.0.clone()).or_default().insert(id);
                by_type.entry(shape).or_default().push(id.into());
            }
        }
        let census = census_of(&documents);
        prop_assert_eq!(census.all().iter().map(|field| field.types.len()).sum::<usize>(), by_type.len());
        for field in census.all() {
            prop_assert_eq!(field.present.count as usize, by_path[&field.path].len());
            for (name, tally) in field.ranked_types() {
                let ids = &by_type[&(field.path.clone(), name)];
                prop_assert_eq!((tally.count as usize, &tally.examples[..]), (ids.len(), &ids[..ids.len().min(3)]));
            }
            if field.depth == 1 && field.name != "*" {
                let lacking = (0..documents.len() as i32).filter(|id| !by_path[&field.path].contains(id));
                prop_assert_eq!(&field.missing.examples, &lacking.take(3).map(Bson::from).collect::<Vec<_>>());
            }
        }
    }
}

#[test]
fn keys_that_are_data_are_counted_together_and_never_named() {
    let user = |id: i32| {
        let name = |number: i32| format!("{}{}", char::from(b'a' + (number % 26) as u8), number / 26);
        doc! { "_id": id, "title": { "en": "a", "de": "b" }, "votes": { name(id): { "at": 1 }, name(id + 1): { "at": 2 } } }
    };
    let census = census_of(&Vec::from_iter((0..100).map(user)));
    assert_eq!(paths(&census), ["_id", "title", "title.*", "votes", "votes.*", "votes.*.at"]);
    assert!(census.all().iter().all(|field| field.present.count == 100));
}

#[test]
fn what_a_limit_leaves_out_is_counted_and_odd_keys_are_quoted() {
    let wide: Document = (0..1005).map(|number| (format!("k{number}x"), 1.into())).collect();
    let census = census_of(&[wide]);
    assert_eq!((census.all().len(), census.root().left_out.count), (1000, 1));
    assert_eq!(
        paths(&census_of(&[doc! { "a.b": 1, "a": { "b": 1, "*": 1 } }])),
        [r#""a.b""#, "a", "a.b", r#"a."*""#]
    );
}

#[test]
fn the_exceptions_come_with_their_ids() {
    let mut users: Vec<Document> =
        (0..40).map(|id| doc! { "_id": id, "name": "n", "firstName": "f" }).collect();
    (users[3], users[4]) = (
        doc! { "_id": 3, "name": Bson::Null, "firstName": "f" },
        doc! { "_id": 4, "name": "n", "first_name": "f" },
    );
    let census = census_of(&users);
    let found = oddities::find(&census)
        .into_iter()
        .map(|oddity| format!("{} {} {}", oddity.path, oddity.message, oddity.examples[0]));
    assert_eq!(
        found.collect::<Vec<_>>(),
        [
            "name is string in 39, null in 1 3",
            "firstName is missing in 1 of 40 4",
            "first_name is in 1 document, and looks like firstName 4",
            "first_name is only in 1 of 40 4",
        ]
    );
}

#[test]
fn a_field_is_required_only_if_every_object_has_it() {
    let census = census_of(&[
        doc! { "n": 1, "items": [{ "sku": "a" }, { "sku": "b", "note": "c" }] },
        doc! { "n": 1.5, "items": [] },
    ]);
    let item = doc! { "bsonType": "object", "required": ["sku"], "properties": { "sku": { "bsonType": "string" }, "note": { "bsonType": "string" } } };
    let properties = doc! { "n": { "bsonType": "number" }, "items": { "bsonType": "array", "items": item } };
    assert_eq!(
        infer::json_schema(&census),
        doc! { "bsonType": "object", "required": ["n", "items"], "properties": properties }
    );
}

#[test]
fn fields_that_turn_up_beside_languages_keep_their_names() {
    let raw = |document: Document| mongodb::bson::RawDocumentBuf::try_from(&document).unwrap();
    let mut first = Census::new(BTreeSet::new());
    first.add(&raw(doc! { "o": { "en": "x" } }));
    let mut again = first.with_more_maps().unwrap();
    again.add(&raw(doc! { "o": { "en": "x" } }));
    again.add(&raw(doc! { "o": { "title": "t" } }));
    assert_eq!(paths(&again), ["o", "o.title", "o.*"]);
}
