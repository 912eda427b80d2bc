//! What `miri inspect` says about one collection. The only values in it are `_id`s.

use std::collections::BTreeMap;

use mongodb::bson::Bson;
use serde::Serialize;
use serde_json::Value;

use crate::{
    census::{
        Census, Field,
        oddities::{self, OddityKind},
    },
    model::values::to_json,
    text::count,
};

/// The fields of one collection or view.
#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Inspection {
    /// The collection's name.
    pub name: String,
    /// How many documents were read.
    pub documents: u64,
    /// Only a random sample was read.
    pub sampled: bool,
    /// Only the documents that match a filter were read.
    pub filtered: bool,
    /// Every path, each followed by those within it.
    pub fields: Vec<FieldReport>,
    /// What stands out, the most telling first.
    pub oddities: Vec<OddField>,
    /// The documents that break the live validator, and the declared one if that differs.
    pub validators: Vec<ValidatorReport>,
    /// What a limit has left out, in sentences.
    pub left_out: Vec<String>,
}

/// One path within the documents.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct FieldReport {
    /// In the path, `[]` stands for the items of an array, and `*` for keys that are data.
    pub path: String,
    /// How many documents have it.
    pub count: u64,
    /// For each `$type` name, how many documents hold that type there.
    pub types: BTreeMap<&'static str, u64>,
    /// For each type but the commonest, up to three `_id`s in Extended JSON.
    pub examples: BTreeMap<&'static str, Vec<Value>>,
    #[serde(skip)]
    pub(crate) depth: usize,
    /// The length of its parent's path, with which its own begins.
    #[serde(skip)]
    pub(crate) parent_length: usize,
}

/// A field that is likely to trip a patch.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct OddField {
    pub(crate) kind: OddityKind,
    /// The field's path.
    pub path: String,
    /// What is odd about it.
    pub message: String,
    /// The `_id`s of some documents that are the exception.
    pub examples: Vec<Value>,
}

/// How the documents fare under one validator.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ValidatorReport {
    /// `live`, `declared`, or `live and declared` if the two are the same.
    pub source: &'static str,
    /// How many documents break it.
    pub rejected: u64,
    /// The rules that some document breaks.
    pub violations: Vec<Violation>,
}

/// One rule of a validator, and the documents that break it.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Violation {
    /// The field that the rule is about. It is empty for the whole document.
    pub path: String,
    /// The rule's keyword or operators, such as `required`.
    pub rule: String,
    /// How many documents break it.
    pub count: u64,
    /// Up to three of their `_id`s.
    pub examples: Vec<Value>,
}

impl Inspection {
    pub(super) fn new(name: &str, census: &Census) -> Self {
        let mut lengths = vec![0];
        let fields = census.all().into_iter().map(|field| {
            lengths.truncate(field.depth);
            lengths.push(field.path.len());
            FieldReport::new(field, lengths[field.depth - 1])
        });
        let oddities = oddities::find(census).into_iter().map(|oddity| OddField {
            kind: oddity.kind,
            path: oddity.path.into(),
            message: oddity.message,
            examples: ids(oddity.examples),
        });
        let overflowing =
            [census.root()].into_iter().chain(census.all()).filter(|field| field.left_out.count > 0);
        let left_out = overflowing.map(|field| {
            let place = if field.path.is_empty() {
                "at the top level".into()
            } else {
                format!("within {}", field.path)
            };
            format!("more fields {place} than miri counts, in {}", count(field.left_out.count, "document"))
        });
        let unreadable = (census.unreadable.count > 0)
            .then(|| format!("the rest of {} with invalid BSON", count(census.unreadable.count, "document")));
        Self {
            name: name.into(),
            documents: census.documents,
            sampled: false,
            filtered: false,
            fields: fields.collect(),
            oddities: oddities.collect(),
            validators: vec![],
            left_out: left_out.chain(unreadable).collect(),
        }
    }
}

impl FieldReport {
    fn new(field: &Field, parent_length: usize) -> Self {
        let ranked = field.ranked_types();
        Self {
            path: field.path.clone(),
            count: field.present.count,
            types: ranked.iter().map(|(name, tally)| (*name, tally.count)).collect(),
            examples: ranked.iter().skip(1).map(|(name, tally)| (*name, ids(&tally.examples))).collect(),
            depth: field.depth,
            parent_length,
        }
    }
}

fn ids<'a>(examples: impl IntoIterator<Item = &'a Bson>) -> Vec<Value> {
    examples.into_iter().map(to_json).collect()
}
