//! What `update` passes on from a document comes back byte for byte.

use fastrand::Rng;
use mongodb::bson::{RawBsonRef, RawDocument, RawDocumentBuf};

use super::both_servers;
use crate::rig::{database::block_on, *};

/// A BSON type, and the bytes of a value.
type Element = (u8, Vec<u8>);

fn sized(bytes: &[u8], own: usize) -> Vec<u8> {
    [&((bytes.len() + own) as i32).to_le_bytes(), bytes].concat()
}

fn string(bytes: &[u8]) -> Vec<u8> {
    sized(&[bytes, &[0]].concat(), 0)
}

fn document(members: impl IntoIterator<Item = (String, Element)>) -> Vec<u8> {
    let each =
        members.into_iter().map(|(key, (kind, bytes))| [&[kind], key.as_bytes(), &[0], &bytes].concat());
    sized(&each.flatten().chain([0]).collect::<Vec<u8>>(), 4)
}

fn any(random: &mut Rng, depth: u8) -> Element {
    let noise = |random: &mut Rng, length: usize| (0..length).map(|_| random.u8(..)).collect::<Vec<u8>>();
    let texts: [&[u8]; 5] = [b"", b"a\0b", "é😀".as_bytes(), b"\xff\xc3(", b"$x"];
    let kind = random.choice([
        1, 1, 1, 2, 3, 3, 3, 4, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 16, 17, 18, 19, 127, 255,
    ]);
    let kind = kind.filter(|kind| depth < 3 || ![3, 4].contains(kind)).unwrap_or(10);
    let bytes = match kind {
        1 if random.u8(..4) > 0 => {
            random.choice([5.0, 0.0, -0.0, 0.5, f64::NAN, f64::INFINITY, 1e15]).unwrap().to_le_bytes().into()
        }
        9 | 18 if random.bool() => random.choice([0, 5, i64::MAX, i64::MIN]).unwrap().to_le_bytes().into(),
        1 | 9 | 17 | 18 => noise(random, 8),
        2 | 13 | 14 => string(random.choice(texts).unwrap()),
        3 => {
            let mut keys = ["b", "2024", "1", "a", "é", "constructor", "__proto__", "_bsontype", "toBSON"];
            random.shuffle(&mut keys);
            document(keys[..random.usize(..5)].iter().map(|key| ((*key).into(), any(random, depth + 1))))
        }
        4 => document((0..random.usize(..4)).map(|at| (at.to_string(), any(random, depth + 1)))),
        5 => [&16_i32.to_le_bytes()[..], &[random.choice([0, 3, 4, 5, 128]).unwrap()], &noise(random, 16)]
            .concat(),
        7 => noise(random, 12),
        8 => vec![random.u8(..2)],
        11 => random.choice(["a/b\0ix\0", "(?P<n>a)\0su\0", "\0\0", "a\0ilmsux\0"]).unwrap().into(),
        12 => [string(b"a.b"), noise(random, 12)].concat(),
        15 => sized(&[string(b"x"), document([("x".into(), (1, 5.0_f64.to_le_bytes().into()))])].concat(), 4),
        16 => random.choice([5, 0, i32::MIN]).unwrap().to_le_bytes().into(),
        19 => noise(random, 16),
        _ => vec![],
    };
    (kind, bytes)
}

/// The bytes of the one member of `{ v: … }` under `name`.
fn wrapped<'a>(stored: &'a RawDocument, name: &str) -> &'a [u8] {
    match stored.get(name) {
        Ok(Some(RawBsonRef::Document(inner))) => inner.as_bytes(),
        other => panic!("{name}: {other:?}"),
    }
}

#[test]
fn generated_values_of_every_type_survive_whole_nested_and_bare() {
    for (p, seed) in both_servers().iter().zip(1..) {
        let (mut random, collection) = (Rng::with_seed(seed), p.db.0.collection::<RawDocumentBuf>("c"));
        let boxes: Vec<Vec<u8>> = (0..600).map(|_| document([("v".into(), any(&mut random, 0))])).collect();
        let documents = boxes.iter().zip(0_i32..).map(|(inner, id)| {
            let members = [("_id".into(), (16, id.to_le_bytes().into())), ("box".into(), (3, inner.clone()))];
            RawDocumentBuf::from_bytes(document(members)).unwrap()
        });
        block_on(collection.insert_many(documents)).unwrap();
        let change = "{ whole: d.box, 'bare.v': d.box.v, built: { v: d.box.v }, spread: { ...d.box } }";
        p.write(
            "init/a.js",
            format!(
                "miri.backfill({{ collection: 'c', batchSize: 250, update: (d) => ({{ $set: {change} }}) }})"
            ),
        );
        p.ok("sync");
        let mut cursor = block_on(collection.find(doc! {}).sort(doc! { "_id": 1 })).unwrap();
        for inner in &boxes {
            assert!(block_on(cursor.advance()).unwrap());
            for name in ["box", "whole", "bare", "built", "spread"] {
                assert_eq!(wrapped(cursor.current(), name), inner, "{name}, seed {seed}");
            }
        }
    }
}

#[test]
fn numbers_still_compute_and_a_bare_one_takes_the_type_of_its_field() {
    let p = Project::new();
    p.db.insert("c", [doc! { "_id": 1, "price": 5.0, "n": 5, "box": { "a": 2.0, "b": 1 } }]);
    let change = "{ cents: d.price * 100, is: d.n === 5 && d.price === 5, x: d.price, y: d.n, five: 5, box: Object.assign(d.box, { b: 3 }) }";
    p.write(
        "init/a.js",
        format!("miri.backfill({{ collection: 'c', update: (d) => ({{ $set: {change} }}) }})"),
    );
    p.ok("sync");
    let expected = doc! { "_id": 1, "price": 5.0, "n": 5, "box": { "a": 2.0, "b": 3 }, "cents": 500, "five": 5, "is": true, "x": 5.0, "y": 5 };
    assert_eq!(p.db.all("c"), [expected]);
}
