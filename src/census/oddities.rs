//! What stands out in a census, and is likely to trip a patch.

use std::collections::BTreeMap;

use mongodb::bson::{Bson, spec::ElementType};
use serde::Serialize;

use super::{Census, Field};
use crate::text::count;

/// A field that at most one in so many documents has, or lacks, is odd.
const ONE_IN: u64 = 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum OddityKind {
    MixedTypes,
    AlmostAll,
    SimilarNames,
    AlmostNone,
}

pub struct Oddity<'a> {
    pub kind: OddityKind,
    pub path: &'a str,
    pub message: String,
    /// The `_id`s of some documents that are the exception.
    pub examples: Vec<&'a Bson>,
}

pub fn find(census: &Census) -> Vec<Oddity<'_>> {
    let mut all: Vec<Oddity<'_>> = census.all().into_iter().filter_map(mixed_types).collect();
    for parent in [census.root()].into_iter().chain(census.all()) {
        let named: Vec<&Field> = parent.named.iter().map(|position| census.field(*position)).collect();
        let holders = parent.of_type(ElementType::EmbeddedDocument).map_or(0, |tally| tally.count);
        all.extend(named.iter().filter_map(|field| odd_share(field, holders)));
        all.extend(similar_names(&named));
    }
    all.sort_by_key(|oddity| oddity.kind);
    all
}

fn mixed_types(field: &Field) -> Option<Oddity<'_>> {
    let ranked = Some(field.ranked_types()).filter(|ranked| ranked.len() > 1)?;
    let parts: Vec<String> =
        ranked.iter().map(|(name, tally)| format!("{name} in {}", tally.count)).collect();
    let examples = ranked[1..].iter().flat_map(|(_, tally)| &tally.examples).collect();
    Some(Oddity {
        kind: OddityKind::MixedTypes,
        path: &field.path,
        message: format!("is {}", parts.join(", ")),
        examples,
    })
}

/// `holders` is the number of documents that have the field's parent.
fn odd_share(field: &Field, holders: u64) -> Option<Oddity<'_>> {
    let (present, lacking) = (field.present.count, holders - field.present.count);
    let (kind, message, tally) = match () {
        () if lacking > 0 && lacking * ONE_IN <= holders => {
            (OddityKind::AlmostAll, format!("is missing in {lacking} of {holders}"), &field.missing)
        }
        () if present * ONE_IN <= holders => {
            (OddityKind::AlmostNone, format!("is only in {present} of {holders}"), &field.present)
        }
        () => return None,
    };
    Some(Oddity { kind, path: &field.path, message, examples: tally.examples.iter().collect() })
}

fn similar_names<'a>(siblings: &[&'a Field]) -> Vec<Oddity<'a>> {
    let mut alike = BTreeMap::<String, Vec<&Field>>::new();
    // `id` beside `_id` is a common pair, and no slip.
    for field in siblings.iter().filter(|field| field.name != "_id") {
        alike.entry(field.name.to_lowercase().replace(['_', '-', ' '], "")).or_default().push(field);
    }
    let each = alike.into_values().flat_map(|mut fields| {
        fields.sort_by_key(|field| std::cmp::Reverse(field.present.count));
        let usual = fields.remove(0);
        fields.into_iter().map(move |field| Oddity {
            kind: OddityKind::SimilarNames,
            path: &field.path,
            message: format!(
                "is in {}, and looks like {}",
                count(field.present.count, "document"),
                usual.path
            ),
            examples: field.present.examples.iter().collect(),
        })
    });
    each.collect()
}
