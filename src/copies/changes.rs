//! What happened to documents between two snapshots. Null counts as no value, so replacing it loses nothing.

use std::collections::BTreeMap;

use mongodb::bson::{Bson, DateTime, Document, oid::ObjectId, spec::BinarySubtype};

use crate::model::{
    footprint::Namespace,
    values::{comparable, number},
};

/// The clocks of this machine and of the server may differ by this much.
const CLOCK_SKEW_MS: i64 = 10 * 60 * 1000;

/// A collection's documents, by the `comparable` text of their `_id`s.
pub type Documents = BTreeMap<String, Document>;

/// The documents in a trial's copies at one moment, by collection.
#[derive(Clone, Default)]
pub struct Snapshot(pub BTreeMap<Namespace, Documents>);

/// A path of keys and array positions. It is empty for a whole document.
pub type Path = Vec<String>;

/// One value, or one whole document, that differs.
#[derive(Clone)]
pub struct Change {
    pub at: Namespace,
    /// The document's key in `Documents`.
    pub key: String,
    pub path: Path,
    pub old: Option<Bson>,
    pub new: Option<Bson>,
}

pub fn key_of(document: &Document) -> String {
    comparable(document.get("_id").unwrap_or(&Bson::Null))
}

fn is_same(a: &Bson, b: &Bson) -> bool {
    a == b || comparable(a) == comparable(b)
}

impl Snapshot {
    pub fn document(&self, at: &Namespace, key: &str) -> Option<&Document> {
        self.0.get(at)?.get(key)
    }

    /// The document that a change is about.
    pub fn document_of(&self, change: &Change) -> Option<&Document> {
        self.document(&change.at, &change.key)
    }

    pub fn value_of(&self, change: &Change) -> Option<&Bson> {
        value_at(self.document_of(change)?, &change.path).filter(|value| **value != Bson::Null)
    }

    pub fn with_document(mut self, at: &Namespace, document: Document) -> Self {
        self.0.entry(at.clone()).or_default().insert(key_of(&document), document);
        self
    }

    /// A copy in which each collection that `changes` touch keeps only the changed documents.
    pub fn narrowed_to<'a>(&self, changes: impl Iterator<Item = &'a Change> + Clone) -> Self {
        let mut narrowed = self.clone();
        for (at, documents) in &mut narrowed.0 {
            let own = changes.clone().filter(|change| change.at == *at);
            let keys: std::collections::HashSet<&String> = own.map(|change| &change.key).collect();
            documents.retain(|key, _| keys.is_empty() || keys.contains(key));
        }
        narrowed
    }

    /// The changes from this snapshot to `after`, in the collections that both have.
    pub fn changes_to(&self, after: &Self) -> Vec<Change> {
        let mut all = vec![];
        for (at, old, new) in self.0.iter().filter_map(|(at, old)| Some((at, old, after.0.get(at)?))) {
            for key in old.keys().chain(new.keys().filter(|key| !old.contains_key(*key))) {
                let mut note = |path: &Path, old: Option<&Bson>, new: Option<&Bson>| {
                    let (at, key, path) = (at.clone(), key.clone(), path.clone());
                    all.push(Change { at, key, path, old: old.cloned(), new: new.cloned() });
                };
                match (old.get(key), new.get(key)) {
                    (Some(old), Some(new)) => compare_documents(&mut vec![], old, new, &mut note),
                    (old, new) => note(&vec![], old.map(Bson::from).as_ref(), new.map(Bson::from).as_ref()),
                }
            }
        }
        all
    }
}

type Note<'a> = dyn FnMut(&Path, Option<&Bson>, Option<&Bson>) + 'a;

fn compare_documents(path: &mut Path, old: &Document, new: &Document, note: &mut Note<'_>) {
    for key in old.keys().chain(new.keys().filter(|key| !old.contains_key(key))) {
        path.push(key.clone());
        compare(path, old.get(key), new.get(key), note);
        path.pop();
    }
}

fn compare(path: &mut Path, old: Option<&Bson>, new: Option<&Bson>, note: &mut Note<'_>) {
    match (old, new) {
        (Some(Bson::Document(old)), Some(Bson::Document(new))) => compare_documents(path, old, new, note),
        (Some(Bson::Array(old)), Some(Bson::Array(items)))
            if old.len() < items.len() && keeps_all(old, items) =>
        {
            note(path, None, new)
        }
        (Some(Bson::Array(old)), Some(Bson::Array(new))) if old.len() == new.len() => {
            for (position, (old, new)) in old.iter().zip(new).enumerate() {
                path.push(position.to_string());
                compare(path, Some(old), Some(new), note);
                path.pop();
            }
        }
        (Some(old), Some(new)) if is_same(old, new) => {}
        _ => note(path, old.filter(|old| **old != Bson::Null), new),
    }
}

fn keeps_all(old: &[Bson], new: &[Bson]) -> bool {
    let kept: std::collections::HashSet<String> = new.iter().map(comparable).collect();
    old.iter().all(|item| kept.contains(&comparable(item)))
}

impl Change {
    /// Whether a value or a document was removed or replaced. Replacing a value with the current time is no
    /// loss.
    pub fn is_loss(&self) -> bool {
        self.old.is_some() && !self.new.as_ref().is_some_and(is_present_time)
    }

    pub fn is_addition(&self) -> bool {
        self.old.is_none() && self.new.is_some()
    }

    pub fn is_of_whole_document(&self) -> bool {
        self.path.is_empty()
    }

    pub fn is_in_document_of(&self, other: &Self) -> bool {
        self.key == other.key && self.at == other.at
    }

    /// Whether both changes are about the same value, or one value lies within the other.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.is_in_document_of(other) && self.path.iter().zip(&other.path).all(|(a, b)| a == b)
    }

    /// The changed path without array positions, as footprints name fields.
    pub fn field(&self) -> String {
        let named =
            self.path.iter().enumerate().filter(|(depth, key)| *depth == 0 || key.parse::<usize>().is_err());
        named.map(|(_, key)| key.as_str()).collect::<Vec<_>>().join(".")
    }

    /// Describes the change, as in "replace users.name in _id 7". It quotes no value except `id`.
    pub fn describe(&self, id: &str) -> String {
        match (self.is_of_whole_document(), &self.new) {
            (true, _) => format!("delete _id {id} from {}", self.at),
            (false, None) => format!("remove {}", self.place(id)),
            (false, Some(_)) if self.old.is_none() => format!("add to {}", self.place(id)),
            (false, Some(_)) => format!("replace {}", self.place(id)),
        }
    }

    /// Names the place of the change, as in "users.name in _id 7".
    pub fn place(&self, id: &str) -> String {
        match self.is_of_whole_document() {
            true => format!("_id {id} of {}", self.at),
            false => format!("{}.{} in _id {id}", self.at, self.field()),
        }
    }
}

/// Whether the value is about the current time, as a date, a timestamp, milliseconds or ISO text.
pub fn is_present_time(value: &Bson) -> bool {
    let milliseconds = match value {
        Bson::DateTime(date) => Some(date.timestamp_millis()),
        Bson::Timestamp(stamp) => Some(i64::from(stamp.time) * 1000),
        Bson::String(text) => DateTime::parse_rfc3339_str(text).ok().map(DateTime::timestamp_millis),
        other => number(other).map(|number| number as i64),
    };
    milliseconds.is_some_and(|time| time.abs_diff(DateTime::now().timestamp_millis()) < CLOCK_SKEW_MS as u64)
}

/// Whether scripts make values of this type anew each time that they run.
pub fn may_be_generated(value: &Bson) -> bool {
    match value {
        Bson::DateTime(_) | Bson::Timestamp(_) | Bson::ObjectId(_) => true,
        Bson::Binary(binary) => binary.subtype == BinarySubtype::Uuid,
        other => is_present_time(other),
    }
}

/// A text that is equal for documents which differ only in values that may be generated.
pub fn without_generated(value: &Bson) -> String {
    comparable(&with_leaves(value, &|leaf| if may_be_generated(leaf) { Bson::Null } else { leaf.clone() }))
}

fn with_leaves(value: &Bson, leaf: &impl Fn(&Bson) -> Bson) -> Bson {
    match value {
        Bson::Document(fields) => Bson::Document(
            fields.iter().map(|(key, inner)| (key.clone(), with_leaves(inner, leaf))).collect(),
        ),
        Bson::Array(items) => items.iter().map(|item| with_leaves(item, leaf)).collect(),
        other => leaf(other),
    }
}

/// Another value of the same type and shape, far enough from this one that rounding does not make them equal.
pub fn altered(value: &Bson) -> Bson {
    with_leaves(value, &|leaf| match leaf {
        Bson::String(text) => format!("7{text}7").into(),
        Bson::Boolean(flag) => (!flag).into(),
        Bson::Int32(whole) => whole.wrapping_add(100_003).into(),
        Bson::Int64(whole) => whole.wrapping_add(100_003).into(),
        Bson::Double(real) => (real * 3.0 + 100_003.0).into(),
        Bson::Decimal128(_) => "100003.7".parse().map_or(Bson::Null, Bson::Decimal128),
        Bson::DateTime(date) => {
            DateTime::from_millis(date.timestamp_millis().saturating_sub(40_000_000_007)).into()
        }
        Bson::ObjectId(_) => ObjectId::from_bytes([7; 12]).into(),
        other => other.clone(),
    })
}

/// Whether `value` is anywhere in `whole`.
pub fn contains(whole: &Bson, value: &Bson) -> bool {
    is_same(whole, value)
        || match whole {
            Bson::Document(fields) => fields.values().any(|inner| contains(inner, value)),
            Bson::Array(items) => items.iter().any(|item| contains(item, value)),
            _ => false,
        }
}

pub fn value_at<'a>(document: &'a Document, path: &[String]) -> Option<&'a Bson> {
    let (first, rest) = path.split_first()?;
    rest.iter().try_fold(document.get(first)?, |owner, key| match owner {
        Bson::Array(items) => items.get(key.parse::<usize>().ok()?),
        other => other.as_document()?.get(key),
    })
}

/// A copy of the document with `value` at `path`, or with that value removed for `None`. Nothing changes if
/// the path's parent is missing.
pub fn with_value(document: &Document, path: &[String], value: Option<Bson>) -> Document {
    let (mut whole, Some((last, owners))) = (Bson::from(document), path.split_last()) else {
        return document.clone();
    };
    let owner = owners.iter().try_fold(&mut whole, |owner, key| match owner {
        Bson::Array(items) => items.get_mut(key.parse::<usize>().ok()?),
        other => other.as_document_mut()?.get_mut(key),
    });
    match (owner, value) {
        (Some(Bson::Document(fields)), Some(value)) => drop(fields.insert(last, value)),
        (Some(Bson::Document(fields)), None) => drop(fields.remove(last)),
        (Some(Bson::Array(items)), value) => {
            if let Some(item) = last.parse().ok().and_then(|position: usize| items.get_mut(position)) {
                *item = value.unwrap_or(Bson::Null);
            }
        }
        _ => {}
    }
    whole.as_document().cloned().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use mongodb::bson::{bson, doc};

    use super::*;

    fn losses(old: Document, new: Option<Document>) -> Vec<String> {
        let at = Namespace { database: String::new(), collection: "users".into() };
        let empty = Snapshot([(at.clone(), Documents::new())].into());
        let after = new.into_iter().fold(empty.clone(), |all, new| all.with_document(&at, new));
        let changes = empty.with_document(&at, old).changes_to(&after);
        changes.iter().filter(|change| change.is_loss()).map(|loss| loss.describe(&loss.key)).collect()
    }

    #[test]
    fn a_loss_is_a_value_that_is_replaced_or_removed_at_any_depth() {
        let old = doc! { "_id": 1, "a": 1, "b": { "c": "x" }, "items": [{ "unit": "kg" }] };
        let new = doc! { "_id": 1, "a": null, "b": {}, "items": [{ "unit": "pcs" }] };
        assert_eq!(
            losses(old.clone(), Some(new)),
            ["replace users.a in _id 1", "remove users.b.c in _id 1", "replace users.items.unit in _id 1"]
        );
        assert_eq!(losses(old, None), ["delete _id 1 from users"]);
    }

    #[test]
    fn additions_nulls_number_types_and_the_present_time_lose_nothing() {
        let old = doc! { "_id": 1, "n": 1, "none": null, "tags": ["a"], "at": DateTime::from_millis(0), "x": f64::NAN };
        let new = doc! { "_id": 1, "x": f64::NAN, "n": 1.0, "none": 5, "tags": ["b", "a"], "at": DateTime::now(), "new": 1 };
        assert_eq!(losses(old, Some(new)), [""; 0]);
        assert_eq!(
            losses(doc! { "_id": 1, "tags": ["a"] }, Some(doc! { "_id": 1, "tags": ["b", "c"] })).len(),
            1
        );
    }

    #[test]
    fn a_value_can_be_put_at_a_path_through_arrays() {
        let (document, path) = (doc! { "a": [{ "b": 1 }] }, ["a", "0", "b"].map(String::from));
        assert_eq!(with_value(&document, &path, Some(2.into())), doc! { "a": [{ "b": 2 }] });
        assert_eq!(with_value(&document, &path, None), doc! { "a": [{}] });
        assert_eq!(value_at(&document, &path), Some(&1.into()));
        assert_eq!(with_value(&doc! { "a": 1 }, &path, None), doc! { "a": 1 });
    }

    #[test]
    fn an_altered_value_keeps_its_type() {
        for value in [
            bson!("1"),
            bson!(true),
            bson!(i32::MAX),
            bson!(0.5),
            bson!([{ "a": 1i64 }]),
            DateTime::MIN.into(),
        ] {
            assert_eq!(altered(&value).element_type(), value.element_type());
            assert!(altered(&value) != value || value == DateTime::MIN.into());
        }
    }
}
