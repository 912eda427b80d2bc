//! One collection's patches, the documents that its application wrote, and whether their values are still there.

use std::collections::BTreeSet;

use super::{
    change::{Change, IN_ITEMS, recoded, value_at},
    spelling::Spelling,
};
use crate::rig::*;

#[derive(Clone)]
enum Content {
    Word,
    TwoWords,
    Digits,
    Number,
    OneOf(Vec<String>),
}

/// A document as the application wrote it.
struct Written {
    /// How many patches that version of the application knew.
    version: usize,
    values: Vec<(String, Bson)>,
    /// The patches that have run since.
    has_met: BTreeSet<usize>,
}

pub struct History {
    pub name: String,
    pub patches: Vec<(Change, Spelling)>,
    /// The application's fields before each patch, and now.
    shapes: Vec<Vec<(String, Content)>>,
    /// By `_id`.
    documents: Vec<Written>,
    dropped_names: Vec<String>,
    serial: i32,
    /// Its operator has withdrawn a patch that miri refused, and writes no more.
    pub is_frozen: bool,
    /// The first value that it lost.
    pub loss: Option<String>,
}

impl History {
    pub fn new(name: String) -> Self {
        let shape = [("f1", Content::TwoWords), ("f2", Content::Word), ("f3", Content::Digits)];
        let shapes = vec![shape.map(|(field, content)| (field.to_owned(), content)).to_vec()];
        let (patches, documents, dropped_names) = Default::default();
        Self { name, patches, shapes, documents, dropped_names, serial: 3, is_frozen: false, loss: None }
    }

    fn fresh(&mut self, start: &str) -> String {
        self.serial += 1;
        format!("{start}{}", self.serial)
    }

    pub fn file(&self, position: usize) -> String {
        format!("{}/{position}.js", self.name)
    }

    fn save(&self, p: &Project, position: usize) {
        let (change, spelling) = &self.patches[position];
        p.write(&self.file(position), spelling.source(change, &self.name));
    }

    pub fn add_patch(&mut self, p: &Project, random: &mut fastrand::Rng) {
        let mut shape = self.shapes.last().unwrap().clone();
        // Mostly on the newest fields, so that patches build on each other.
        let among = if random.u8(..4) > 0 { shape.len().min(2) } else { shape.len() };
        let chosen = shape.len() - 1 - random.usize(..among).min(random.usize(..=among));
        let (field, content) = shape.remove(chosen);
        let (new, other) = (self.fresh("f"), self.fresh("f"));
        let (change, made) = match (random.u8(..12), content.clone()) {
            (0..=2, _) => {
                let values = vec![self.fresh("E"), self.fresh("E")];
                shape.push((field, content));
                match random.u8(..4) {
                    0 => (Change::Enum(new.clone(), values.clone()), vec![(new, Content::OneOf(values))]),
                    1 => (
                        Change::Default(format!("{IN_ITEMS}{new}")),
                        vec![(format!("{IN_ITEMS}{new}"), Content::Word)],
                    ),
                    _ => (Change::Default(new.clone()), vec![(new, Content::Word)]),
                }
            }
            _ if field.starts_with(IN_ITEMS) => {
                let to = format!("{IN_ITEMS}{new}");
                (Change::Rename(field, to.clone()), vec![(to, content)])
            }
            (3..=6, Content::OneOf(values)) => {
                let now = Content::OneOf(values.iter().map(|value| recoded(value)).collect());
                (Change::Recode(field.clone(), values), vec![(field, now)])
            }
            (3..=5, Content::Digits) => (Change::Retype(field.clone()), vec![(field, Content::Number)]),
            (3..=5, Content::TwoWords) => (
                Change::Split(field, [new.clone(), other.clone()]),
                vec![(new, Content::Word), (other, Content::Word)],
            ),
            (3 | 6 | 7, _) if shape.len() > 1 => {
                self.dropped_names.push(field.clone());
                (Change::Drop(field), vec![])
            }
            (4 | 8, _) => {
                (Change::Derive(field.clone(), new.clone()), vec![(field, content), (new, Content::Word)])
            }
            _ => {
                let to = self.dropped_names.pop().unwrap_or(if random.u8(..3) == 0 {
                    format!("prefs.{new}")
                } else {
                    new
                });
                (Change::Rename(field, to.clone()), vec![(to, content)])
            }
        };
        shape.extend(made);
        self.shapes.push(shape);
        self.patches.push((change.clone(), Spelling::random(random, &change)));
        self.save(p, self.patches.len() - 1);
    }

    pub fn edit_patch(&mut self, p: &Project, random: &mut fastrand::Rng) {
        // The older of two, since the edits that matter lie beneath later patches.
        let position = random.usize(..self.patches.len()).min(random.usize(..self.patches.len()));
        self.patches[position].1.edits += 1;
        self.save(p, position);
    }

    pub fn withdraw_last_patch(&mut self, p: &Project) {
        self.patches.pop();
        self.shapes.pop();
        p.remove(&self.file(self.patches.len()));
        // No patch tells of the shape that its application wrote, so nothing can spare those values.
        let ahead = self.documents.iter_mut().filter(|written| written.version > self.patches.len());
        ahead.for_each(|written| written.values.clear());
        self.is_frozen = true;
    }

    pub fn retire_failed_patch(&mut self, p: &Project, position: usize) {
        p.ok(&format!("repair --mark-applied {} {position}", self.name));
        p.write(&self.file(position), p.read(&self.file(position)) + "export const retired = true;\n");
        self.is_frozen = true;
    }

    /// The application that knew `version` patches adds a document.
    pub fn write(&mut self, p: &Project, version: usize) {
        let mut document = doc! { "_id": self.documents.len() as i32, "prefs": {}, "items": [{}] };
        let mut values = vec![];
        for (path, content) in self.shapes[version].clone() {
            let value: Bson = match content {
                Content::Word => self.fresh("v").into(),
                Content::TwoWords => format!("{} {}", self.fresh("v"), self.fresh("v")).into(),
                Content::Digits => self.fresh("").into(),
                Content::Number => self.fresh("").parse::<i32>().unwrap().into(),
                Content::OneOf(values) => values[1].clone().into(),
            };
            match path.split_once('.') {
                Some(("items", key)) => {
                    document.get_array_mut("items").unwrap()[0].as_document_mut().unwrap().insert(key, &value)
                }
                Some((owner, key)) => document.get_document_mut(owner).unwrap().insert(key, &value),
                None => document.insert(&path, &value),
            };
            values.push((path, value));
        }
        p.db.insert(&self.name, [document]);
        self.documents.push(Written { version, values, has_met: BTreeSet::new() });
    }

    /// Whether the value is in its field, or where the patches from `version` on have carried it. A value may be
    /// dropped only once all that is computed from it is there.
    fn keeps(&self, now: &Document, version: usize, field: &str, value: &Bson) -> bool {
        if value_at(now, field) == Some(value) {
            return true;
        }
        let mut derived = vec![];
        for (position, (change, _)) in self.patches.iter().enumerate().skip(version) {
            if let Change::Derive(from, to) = change
                && from == field
            {
                derived.push((position + 1, to.as_str(), derived_from(value)));
            }
            if let Some(carried) = change.carries(field, value) {
                let mut needed: Vec<_> =
                    carried.into_iter().map(|(to, value)| (position + 1, to, value)).collect();
                if needed.is_empty() {
                    needed = derived;
                }
                return needed.iter().all(|(version, field, value)| self.keeps(now, *version, field, value));
            }
        }
        false
    }

    /// An edit is meant to compute its patch's field anew, whatever the application had put there. The `new`
    /// patches of that deploy may move the result on.
    fn is_computed_anew(&self, now: &Document, field: &str, reverted: &[usize], new: &[usize]) -> bool {
        let is_taken =
            new.iter().any(|position| self.patches[*position].0.carries(field, &"1 1".into()).is_some());
        reverted.iter().any(|position| match &self.patches[*position].0 {
            Change::Default(own) | Change::Enum(own, _) | Change::Derive(_, own) if own == field => {
                is_taken || value_at(now, field).is_some_and(|value| *value != Bson::Null)
            }
            _ => false,
        })
    }

    /// `steps` are those of one deploy, for this history.
    pub fn check(&mut self, p: &Project, steps: &[&Value]) {
        let positions = |key: &str, value: &str| -> Vec<usize> {
            let names =
                steps.iter().filter(|step| step[key] == value).map(|step| step["name"].as_str().unwrap());
            names.map(|name| name.trim_end_matches(".js").parse().unwrap()).collect()
        };
        let (reverted, all) = (positions("action", "revert"), p.db.all(&self.name));
        for id in 0..self.documents.len() {
            let now = all.iter().find(|now| now.get_i32("_id") == Ok(id as i32)).cloned().unwrap_or_default();
            let mut values = std::mem::take(&mut self.documents[id].values);
            values.retain(|(field, _)| {
                !self.is_computed_anew(&now, field, &reverted, &positions("reason", "new"))
            });
            let version = self.documents[id].version;
            if let Some((field, value)) =
                values.iter().find(|(field, value)| !self.keeps(&now, version, field, value))
            {
                let patches = self.patches.iter().map(|patch| format!("\n  {patch:?}")).collect::<String>();
                let steps = steps
                    .iter()
                    .map(|step| format!("\n  {} {} ({})", step["action"], step["name"], step["reason"]));
                let (name, steps) = (&self.name, steps.collect::<String>());
                self.loss.get_or_insert(format!(
                    "{name} lost {field} = {value} of version {version}: {now}{patches}{steps}"
                ));
            }
            self.documents[id].values = values;
            self.documents[id].has_met.extend(positions("action", "apply"));
        }
    }

    /// Whether a repair that miri passed by was sound: it would have worked only on documents that still needed
    /// it, and that waited for none of the `skipped` patches before it.
    pub fn was_sound(&self, p: &Project, position: usize, skipped: &[usize]) -> bool {
        let counted = |position: usize| -> Vec<usize> {
            let (change, spelling) = &self.patches[position];
            let filter = Bson::try_from(change.forms(spelling.is_strict).pending).unwrap();
            let found = p.db.list(doc! { "find": &self.name, "filter": filter });
            found.iter().map(|document| document.get_i32("_id").unwrap() as usize).collect()
        };
        let needs = |id: usize, position: usize| {
            self.documents[id].version <= position && !self.documents[id].has_met.contains(&position)
        };
        let waiting: Vec<usize> = (skipped.iter().filter(|earlier| **earlier < position))
            .flat_map(|earlier| counted(*earlier).into_iter().filter(|id| needs(*id, *earlier)))
            .collect();
        let (change, spelling) = &self.patches[position];
        let reached = match spelling.is_wide && !matches!(change, Change::Drop(_)) {
            true => (0..self.documents.len()).collect(),
            false => counted(position),
        };
        !reached.is_empty() && reached.into_iter().all(|id| needs(id, position) && !waiting.contains(&id))
    }
}

fn derived_from(value: &Bson) -> Bson {
    format!("{}+", value.as_str().map_or_else(|| value.to_string(), String::from)).into()
}
