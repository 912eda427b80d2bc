//! Compares two `DatabaseContents`s of a database, ignoring the ids and dates that each replay generates.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use mongodb::bson::{Bson, DateTime, Document, spec::BinarySubtype};

use super::{
    contents::{Content, DatabaseContents, exactly, leaves},
    replay::{Replay, TimeSpan},
};

/// The aspects that differ, each with the name of its collection.
pub type Differences = BTreeSet<(String, Aspect)>;

/// The respect in which two versions of a collection differ.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Aspect {
    Definitions,
    Count,
    /// The values of a top-level field.
    Field(String),
    /// Which values are in the same document, and which document an id refers to.
    Links,
}

impl Aspect {
    pub fn of(&self, collection: &str) -> String {
        match self {
            Self::Definitions => format!("the existence, options or indexes of {collection}"),
            Self::Count => format!("the number of documents in {collection}"),
            Self::Field(field) => format!("{collection}.{field}"),
            Self::Links => format!("the documents of {collection}"),
        }
    }
}

/// An id or a time that a replay has generated.
pub enum Token {
    Id(String),
    /// A time in milliseconds since 1970.
    Time(i64),
}

/// Tells the ids and times that replays generate from those that are constants of the scripts.
#[derive(Default)]
pub struct Generated {
    /// The values that two replays agree on, which are written in the scripts.
    steady: HashSet<String>,
    /// The ids that the replays contain. A UUID counts only if it is a document's `_id`, since any other may
    /// be a key or a token.
    ids: HashSet<String>,
    windows: Vec<TimeSpan>,
}

fn id_in(value: &Bson) -> Option<String> {
    let is_id = |text: &str| {
        [24, 36].contains(&text.len()) && text.chars().all(|digit| digit.is_ascii_hexdigit() || digit == '-')
    };
    match value {
        Bson::ObjectId(id) => Some(id.to_hex()),
        Bson::Binary(binary) if binary.subtype == BinarySubtype::Uuid => Some(hex::encode(&binary.bytes)),
        Bson::String(text) if is_id(text) => Some(text.replace('-', "")),
        _ => None,
    }
}

fn documents(replay: &Replay) -> impl Iterator<Item = &Document> {
    let contents =
        [&replay.before, &replay.after, &replay.end].into_iter().flat_map(DatabaseContents::values);
    contents.flat_map(|content| &content.documents)
}

fn values(replay: &Replay) -> impl Iterator<Item = &Bson> {
    documents(replay).flat_map(Document::values).flat_map(leaves)
}

impl Generated {
    pub fn between(first: &Replay, second: &Replay) -> Self {
        let mut all = Self::default();
        [first, second].into_iter().for_each(|replay| all.add(replay));
        let [first, second] = [first, second].map(|replay| {
            values(replay).filter(|value| all.token(value).is_some()).map(exactly).collect::<HashSet<_>>()
        });
        Self { steady: &first & &second, ..all }
    }

    pub fn add(&mut self, replay: &Replay) {
        let own = documents(replay).filter_map(|document| document.get("_id"));
        self.ids.extend(
            own.chain(values(replay).filter(|value| value.as_object_id().is_some())).filter_map(id_in),
        );
        self.windows.push(replay.window.clone());
    }

    pub fn token(&self, value: &Bson) -> Option<Token> {
        let recent =
            |time: i64| self.windows.iter().any(|window| window.contains(&time)).then_some(Token::Time(time));
        let token = match (value, id_in(value).filter(|id| self.ids.contains(id))) {
            (_, Some(id)) => Some(Token::Id(id)),
            (Bson::DateTime(date), _) => Some(Token::Time(date.timestamp_millis())),
            (Bson::Timestamp(stamp), _) => recent(i64::from(stamp.time) * 1000),
            (Bson::Double(time), _) if time.fract() == 0.0 => recent(*time as i64),
            (Bson::Int64(time), _) => recent(*time),
            (Bson::String(text), _) => recent(DateTime::parse_rfc3339_str(text).ok()?.timestamp_millis()),
            _ => None,
        };
        token.filter(|_| !self.steady.contains(&exactly(value)))
    }

    /// A text of the value in which each generated value is reduced to its type, and each id to its `number`.
    fn blanked(&self, value: &Bson, number: &mut dyn FnMut(String) -> usize) -> String {
        match value {
            Bson::Document(fields) => {
                let each =
                    fields.iter().map(|(name, value)| format!("{name:?}:{}", self.blanked(value, number)));
                format!("{{{}}}", each.collect::<Vec<_>>().join(","))
            }
            Bson::Array(items) => {
                format!(
                    "[{}]",
                    items.iter().map(|item| self.blanked(item, number)).collect::<Vec<_>>().join(",")
                )
            }
            leaf => match self.token(leaf) {
                Some(Token::Id(id)) => format!("{:?}#{}", leaf.element_type(), number(id)),
                Some(Token::Time(_)) => format!("{:?}", leaf.element_type()),
                None => exactly(leaf),
            },
        }
    }

    /// The differences that are not in `ignored`. The order of documents and of top-level fields does not
    /// count.
    pub fn differences(
        &self,
        ours: &DatabaseContents,
        theirs: &DatabaseContents,
        ignored: &Differences,
    ) -> Differences {
        let (mut found, absent) = (Differences::new(), Content::default());
        for name in ours.keys().chain(theirs.keys()).collect::<BTreeSet<_>>() {
            let [ours, theirs] = [ours, theirs].map(|contents| contents.get(name).unwrap_or(&absent));
            if ours.definitions != theirs.definitions {
                found.insert((name.clone(), Aspect::Definitions));
            }
            if ours.documents.len() != theirs.documents.len() {
                found.insert((name.clone(), Aspect::Count));
            } else if !ignored.contains(&(name.clone(), Aspect::Count)) {
                let [ours, theirs] = [ours, theirs].map(|content| self.columns(content));
                let fields =
                    ours.keys().chain(theirs.keys()).filter(|field| ours.get(*field) != theirs.get(*field));
                found.extend(fields.map(|field| (name.clone(), Aspect::Field((*field).clone()))));
            }
        }
        let known = &found | ignored;
        let [ours, theirs] = [ours, theirs].map(|contents| self.rows(contents, &known));
        let differing =
            ours.iter().filter(|(name, rows)| theirs.get(*name).is_some_and(|other| other != *rows));
        found.extend(differing.map(|(name, _)| ((*name).clone(), Aspect::Links)));
        &found - ignored
    }

    fn columns<'a>(&self, content: &'a Content) -> BTreeMap<&'a String, Vec<String>> {
        let mut columns = BTreeMap::<_, Vec<_>>::new();
        for (field, value) in content.documents.iter().flatten() {
            columns.entry(field).or_default().push(self.blanked(value, &mut |_| 0));
        }
        columns.values_mut().for_each(|values| values.sort());
        columns
    }

    /// Each collection's documents as comparable texts. Ids are numbered as they appear, so that a reference
    /// must lead to the same document on both sides.
    fn rows<'a>(
        &self,
        contents: &'a DatabaseContents,
        without: &Differences,
    ) -> BTreeMap<&'a String, Vec<String>> {
        let (mut numbers, mut all) = (HashMap::new(), BTreeMap::new());
        let mut number = |id| {
            let next = numbers.len() + 1;
            *numbers.entry(id).or_insert(next)
        };
        for (name, content) in
            contents.iter().filter(|(name, _)| !without.contains(&((*name).clone(), Aspect::Count)))
        {
            let row = |document: &Document| {
                let mut fields: Vec<(String, Bson)> = document.clone().into_iter().collect();
                fields.retain(|(field, _)| !without.contains(&(name.clone(), Aspect::Field(field.clone()))));
                fields.sort_by(|a, b| a.0.cmp(&b.0));
                Bson::Document(fields.into_iter().collect())
            };
            let mut rows: Vec<Bson> = content.documents.iter().map(row).collect();
            rows.sort_by_cached_key(|row| self.blanked(row, &mut |_| 0));
            all.insert(name, rows.iter().map(|row| self.blanked(row, &mut number)).collect());
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use mongodb::bson::{Uuid, doc, oid::ObjectId};

    use super::*;

    /// What differs between two replays of `make`, which is told the replay's number.
    fn varying(make: impl Fn(i64) -> Vec<Document>) -> Vec<String> {
        let [first, second] = [1, 2].map(|run| {
            let end = DatabaseContents::from([(
                "c".into(),
                Content { documents: make(run), ..Content::default() },
            )]);
            let (before, after, footprints) = Default::default();
            Replay { before, after, end, window: run * 10_000..=run * 10_000 + 999, footprints }
        });
        let found =
            Generated::between(&first, &second).differences(&first.end, &second.end, &Differences::new());
        found.iter().map(|(name, aspect)| aspect.of(name)).collect()
    }

    #[test]
    fn generated_ids_and_dates_are_no_difference() {
        let found = varying(|run| {
            let (id, uuid, now) = (ObjectId::new(), Uuid::new(), DateTime::from_millis(run * 10_000));
            let mut all = vec![
                doc! { "_id": id, "at": now, "ms": run * 10_000, "iso": now.try_to_rfc3339_string().unwrap() },
                doc! { "_id": uuid, "of": [{ "id": id, "text": id.to_hex() }], "nan": f64::NAN },
                doc! { "_id": uuid.to_string() },
            ];
            all.rotate_left(run as usize);
            all
        });
        assert_eq!(found, [""; 0]);
    }

    #[test]
    fn keys_types_counts_and_references_are() {
        assert_eq!(varying(|_| vec![doc! { "_id": 1, "key": Uuid::new() }]), ["c.key"]);
        assert_eq!(
            varying(|run| vec![doc! { "n": if run == 1 { Bson::Int32(1) } else { 1.0.into() } }]),
            ["c.n"]
        );
        assert_eq!(varying(|run| vec![doc! {}; run as usize]), ["the number of documents in c"]);
        let crossed = varying(|run| {
            let ids = [ObjectId::new(), ObjectId::new()];
            vec![
                doc! { "_id": ids[0], "n": 0 },
                doc! { "_id": ids[1], "n": 1 },
                doc! { "to": ids[run as usize - 1] },
            ]
        });
        assert_eq!(crossed, ["the documents of c"]);
    }
}
