//! The walk over documents, and the tree of counts that it fills.

use std::collections::{BTreeSet, HashMap};

use mongodb::bson::{
    Bson, RawBsonRef, RawDocument,
    raw::{Error as BsonError, RawElement},
    spec::ElementType,
};

use super::data_keys::{self, DataKeys};

const EXAMPLES: u64 = 3;
/// These two bound the memory, whatever the documents hold.
const MAX_KEYS_OF_AN_OBJECT: usize = 1000;
const MAX_FIELDS: usize = 20_000;
/// MongoDB stores no deeper document, except through its own tools.
const MAX_DEPTH: usize = 200;

/// A number of documents, and the `_id`s of the first few.
#[derive(Default, Clone)]
pub struct Tally {
    pub count: u64,
    pub examples: Vec<Bson>,
    /// The number of the document that was counted last, so that none counts twice.
    last: u64,
}

/// One path within the documents.
#[derive(Default)]
pub struct Field {
    /// The path, in which `[]` stands for the items of an array and `*` for keys that are data.
    pub path: String,
    /// The last part of the path, as it is stored.
    pub name: String,
    pub depth: usize,
    pub present: Tally,
    pub types: Vec<(ElementType, Tally)>,
    /// Some of the documents in which an object lacks this field. The counting stops at a few.
    pub missing: Tally,
    /// The documents in which it is an empty string or an empty array.
    pub empty: Tally,
    /// The documents in which it has keys that a limit has left out.
    pub left_out: Tally,
    /// The positions in the census of its named fields, of its `*` and of its `[]`.
    pub named: Vec<usize>,
    pub data_keys: Option<usize>,
    pub items: Option<usize>,
    by_name: HashMap<String, usize>,
    /// The named fields that still want examples of their absence.
    watched: Vec<usize>,
    /// How many objects it has held, and in which of its parent's it was seen last.
    objects: u64,
    seen_in: u64,
    /// Which of its keys an earlier walk has found to be data.
    known_data: Vec<DataKeys>,
}

pub struct Census {
    pub documents: u64,
    /// The documents that are not valid BSON from some point on.
    pub unreadable: Tally,
    /// The first is the document itself.
    fields: Vec<Field>,
    maps: BTreeSet<(String, DataKeys)>,
    /// A model has named the maps, so no others are looked for.
    knows_all_maps: bool,
}

/// The document that is being walked.
#[derive(Clone, Copy)]
struct Current<'a> {
    number: u64,
    id: Option<RawBsonRef<'a>>,
}

impl Tally {
    fn add(&mut self, document: Current<'_>) {
        if std::mem::replace(&mut self.last, document.number) != document.number {
            self.count += 1;
            if self.count <= EXAMPLES {
                self.examples.extend(document.id.and_then(|id| Bson::try_from(id).ok()));
            }
        }
    }
}

impl Field {
    pub fn of_type(&self, wanted: ElementType) -> Option<&Tally> {
        self.types.iter().find(|(kind, _)| *kind == wanted).map(|(_, tally)| tally)
    }

    /// The types with their tallies, the commonest first.
    pub fn ranked_types(&self) -> Vec<(&'static str, &Tally)> {
        let mut ranked: Vec<_> = self.types.iter().map(|(kind, tally)| (type_name(*kind), tally)).collect();
        ranked.sort_by_key(|(_, tally)| std::cmp::Reverse(tally.count));
        ranked
    }
}

impl Census {
    /// `maps` are the paths of the objects that have data for keys.
    pub fn new(maps: BTreeSet<(String, DataKeys)>) -> Self {
        Self {
            documents: 0,
            unreadable: Tally::default(),
            fields: vec![Field::default()],
            maps,
            knows_all_maps: false,
        }
    }

    /// A census in which the objects at these paths have data for keys, and no others do.
    pub fn with_known_maps(paths: &BTreeSet<String>) -> Self {
        Self {
            knows_all_maps: true,
            ..Self::new(paths.iter().map(|path| (path.clone(), DataKeys::All)).collect())
        }
    }

    pub fn add(&mut self, document: &RawDocument) {
        self.documents += 1;
        let current = Current { number: self.documents, id: document.get("_id").ok().flatten() };
        self.note_type(0, ElementType::EmbeddedDocument, current);
        if self.walk_object(0, document, current).is_err() {
            self.unreadable.add(current);
        }
    }

    pub fn root(&self) -> &Field {
        &self.fields[0]
    }

    pub fn field(&self, position: usize) -> &Field {
        &self.fields[position]
    }

    /// Every field, each followed by those within it.
    pub fn all(&self) -> Vec<&Field> {
        let (mut all, mut waiting) = (vec![], vec![self.root()]);
        while let Some(field) = waiting.pop() {
            let inner = field.named.iter().chain(&field.data_keys).chain(&field.items);
            waiting.extend(inner.rev().map(|position| self.field(*position)));
            all.push(field);
        }
        all.split_off(1)
    }

    /// A fresh census, if this one has shown that more objects have data for keys. Their counts cannot be merged,
    /// since a document may have several such keys, so the documents must be walked again.
    pub fn with_more_maps(&self) -> Option<Self> {
        let as_map = |field: &Field| {
            let named: Vec<&Field> = field.named.iter().map(|position| self.field(*position)).collect();
            let holders = field.of_type(ElementType::EmbeddedDocument).map_or(1, |tally| tally.count);
            let share = named.iter().map(|key| key.present.count).sum::<u64>() as f64
                / (holders as f64 * named.len() as f64);
            let types: BTreeSet<&str> =
                named.iter().filter_map(|key| Some(key.ranked_types().first()?.0)).collect();
            let is_uniform = types.len() == 1
                || types.iter().all(|name| ["int", "long", "double", "decimal"].contains(name));
            let names: Vec<&str> = named.iter().map(|key| key.name.as_str()).collect();
            Some((field.path.clone(), DataKeys::among(&names, share, is_uniform)?))
        };
        let found: BTreeSet<_> = self.fields[1..].iter().filter_map(as_map).collect();
        (!found.is_empty() && !self.knows_all_maps).then(|| Self::new(&found | &self.maps))
    }

    fn note_type(&mut self, position: usize, kind: ElementType, current: Current<'_>) {
        let field = &mut self.fields[position];
        field.present.add(current);
        let known = field.types.iter().position(|(known, _)| *known == kind).unwrap_or_else(|| {
            field.types.push((kind, Tally::default()));
            field.types.len() - 1
        });
        field.types[known].1.add(current);
    }

    fn walk_value(
        &mut self,
        position: usize,
        element: &RawElement<'_>,
        current: Current<'_>,
    ) -> Result<(), BsonError> {
        const EMPTY_VALUE_BYTES: usize = 5;
        let kind = element.element_type();
        self.note_type(position, kind, current);
        if matches!(kind, ElementType::String | ElementType::Array) && element.len() == EMPTY_VALUE_BYTES {
            self.fields[position].empty.add(current);
        } else if matches!(kind, ElementType::EmbeddedDocument | ElementType::Array) {
            match element.value()? {
                RawBsonRef::Document(object) => self.walk_object(position, object, current)?,
                RawBsonRef::Array(array) => {
                    self.walk_array(position, RawDocument::from_bytes(array.as_bytes())?, current)?
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn walk_array(
        &mut self,
        parent: usize,
        array: &RawDocument,
        current: Current<'_>,
    ) -> Result<(), BsonError> {
        if self.fields[parent].items.is_none() {
            self.fields[parent].items =
                self.create(parent, "[]", format!("{}[]", self.fields[parent].path), current);
        }
        let Some(items) = self.fields[parent].items else { return Ok(()) };
        array.iter_elements().try_for_each(|item| self.walk_value(items, &item?, current))
    }

    fn walk_object(
        &mut self,
        parent: usize,
        object: &RawDocument,
        current: Current<'_>,
    ) -> Result<(), BsonError> {
        self.fields[parent].objects += 1;
        let visit = self.fields[parent].objects;
        for (place, element) in object.iter_elements().enumerate() {
            let element = element?;
            if let Some(position) = self.child(parent, place, element.key(), current) {
                self.fields[position].seen_in = visit;
                self.walk_value(position, &element, current)?;
            }
        }
        let mut watched = std::mem::take(&mut self.fields[parent].watched);
        watched.retain(|position| {
            let field = &mut self.fields[*position];
            if field.seen_in != visit {
                field.missing.add(current);
            }
            field.missing.count < EXAMPLES
        });
        self.fields[parent].watched = watched;
        Ok(())
    }

    /// The field for `key`, unless a limit leaves it out. `place` is the key's position within its object.
    fn child(&mut self, parent: usize, place: usize, key: &str, current: Current<'_>) -> Option<usize> {
        let own = &self.fields[parent];
        // Most documents have their fields in the same order, which spares the hashing.
        let in_its_place = own.named.get(place).filter(|position| self.fields[**position].name == key);
        if let Some(position) = in_its_place.or_else(|| own.by_name.get(key)) {
            return Some(*position);
        }
        if own.known_data.iter().any(|kind| kind.include(key)) || data_keys::is_data(key) {
            if own.data_keys.is_none() {
                self.fields[parent].data_keys =
                    self.create(parent, "*", path_within(&own.path, None), current);
            }
            return self.fields[parent].data_keys;
        }
        let position = self.create(parent, key, path_within(&own.path, Some(key)), current)?;
        self.fields[position].missing = self.objects_so_far(parent, current);
        let own = &mut self.fields[parent];
        own.named.push(position);
        own.watched.push(position);
        own.by_name.insert(key.into(), position);
        Some(position)
    }

    /// The documents with an earlier object at `parent`, all of which lacked a key that is new.
    fn objects_so_far(&self, parent: usize, current: Current<'_>) -> Tally {
        let own = &self.fields[parent];
        let mut earlier = own.of_type(ElementType::EmbeddedDocument).cloned().unwrap_or_default();
        // The present document is in that tally. It lacks the key only if an earlier item of its array did.
        let is_first_document = earlier.count == 1;
        if !(is_first_document && own.objects > 1) {
            earlier.count = earlier.count.saturating_sub(1);
            earlier.examples.truncate(earlier.count as usize);
            earlier.last = current.number - 1;
        }
        earlier
    }

    fn create(&mut self, parent: usize, name: &str, path: String, current: Current<'_>) -> Option<usize> {
        let own = &self.fields[parent];
        let is_full = own.named.len() >= MAX_KEYS_OF_AN_OBJECT && !["*", "[]"].contains(&name);
        if is_full || self.fields.len() > MAX_FIELDS || own.depth >= MAX_DEPTH {
            self.fields[parent].left_out.add(current);
            return None;
        }
        let depth = own.depth + 1;
        let known_data = self.maps.iter().filter(|(map, _)| *map == path).map(|(_, kind)| *kind).collect();
        self.fields.push(Field { path, name: name.into(), depth, known_data, ..Field::default() });
        Some(self.fields.len() - 1)
    }
}

/// The path of a named field, or with `None` of the keys that are data.
pub fn path_within(parent: &str, key: Option<&str>) -> String {
    let name = key.map_or("*".into(), shown);
    if parent.is_empty() { name } else { format!("{parent}.{name}") }
}

/// A key that could be mistaken for the syntax of a path is quoted.
fn shown(key: &str) -> String {
    let is_plain =
        !key.is_empty() && !key.contains(|letter: char| letter.is_control() || ".*[]\"".contains(letter));
    if is_plain { key.into() } else { serde_json::json!(key).to_string() }
}

/// The name that `$type` has for it.
pub fn type_name(kind: ElementType) -> &'static str {
    match kind {
        ElementType::Double => "double",
        ElementType::String => "string",
        ElementType::EmbeddedDocument => "object",
        ElementType::Array => "array",
        ElementType::Binary => "binData",
        ElementType::Undefined => "undefined",
        ElementType::ObjectId => "objectId",
        ElementType::Boolean => "bool",
        ElementType::DateTime => "date",
        ElementType::Null => "null",
        ElementType::RegularExpression => "regex",
        ElementType::DbPointer => "dbPointer",
        ElementType::JavaScriptCode => "javascript",
        ElementType::Symbol => "symbol",
        ElementType::JavaScriptCodeWithScope => "javascriptWithScope",
        ElementType::Int32 => "int",
        ElementType::Timestamp => "timestamp",
        ElementType::Int64 => "long",
        ElementType::Decimal128 => "decimal",
        ElementType::MaxKey => "maxKey",
        ElementType::MinKey => "minKey",
    }
}
