//! Walks a model beside the census of its documents, and lists where they may differ.

use std::collections::BTreeSet;

use mongodb::bson::{Bson, Document, bson, doc};

use super::{
    DefaultValue, Kind, Place, Shape, Value,
    conversions::Conversion,
    place::{Step, has_type},
};
use crate::{
    census::{Census, Field},
    model::values::{inline, to_json},
};

/// One way in which documents may differ from their model.
#[derive(Debug, Clone)]
pub struct Difference {
    pub place: Place,
    pub problem: Problem,
}

#[derive(Debug, Clone)]
pub enum Problem {
    /// `is_new` means that no document has the field.
    LacksDefault {
        default: Bson,
        is_new: bool,
    },
    LacksComputedDefault,
    /// `counts_missing` is false if a default covers the missing values. A required string may not be empty.
    LacksRequired {
        counts_missing: bool,
    },
    OtherType {
        found: &'static str,
        wanted: String,
        conversion: Option<Box<Conversion>>,
    },
    OutsideEnum {
        allowed: Vec<Bson>,
        types: Vec<String>,
    },
    /// `successors` are the model's fields beside it that could take its values, and that are mostly missing.
    Unknown {
        count: u64,
        ids: Vec<Bson>,
        successors: Vec<String>,
    },
}

impl Difference {
    /// The filter for the documents that have it. An unknown field needs none, since the census has counted it.
    pub fn filter(&self) -> Option<Document> {
        let holds = |value: &str| match &self.problem {
            Problem::LacksDefault { .. } | Problem::LacksComputedDefault => has_type(value, &["missing"]),
            Problem::LacksRequired { counts_missing } => {
                let types: &[&str] =
                    if *counts_missing { &["missing", "null", "undefined"] } else { &["null", "undefined"] };
                bson!({ "$or": [has_type(value, types), { "$eq": [value, ""] }] })
            }
            Problem::OtherType { found, .. } => has_type(value, &[found]),
            Problem::OutsideEnum { allowed, types } => {
                let fits = has_type(value, &Vec::from_iter(types.iter().map(String::as_str)));
                bson!({ "$and": [fits, { "$not": [{ "$in": [value, { "$literal": allowed }] }] }] })
            }
            Problem::Unknown { .. } => false.into(),
        };
        (!matches!(self.problem, Problem::Unknown { .. })).then(|| doc! { "$expr": self.place.any(&holds) })
    }

    /// The filter for those of its documents that a conversion would change.
    pub fn convertible(&self) -> Option<Document> {
        let Problem::OtherType { conversion: Some(conversion), .. } = &self.problem else { return None };
        Some(doc! { "$expr": self.place.any(&|value| conversion.is_exact(value)) })
    }
}

impl Problem {
    /// A word for programs, and a phrase for people.
    pub fn describe(&self) -> (&'static str, String) {
        let shown = |value: &Bson| inline(&to_json(value));
        match self {
            Self::LacksDefault { default, .. } => {
                ("missingDefault", format!("is missing, and has the default {}", shown(default)))
            }
            Self::LacksComputedDefault => {
                ("missingComputedDefault", "is missing, and its default is a function".into())
            }
            Self::LacksRequired { .. } => ("missingRequired", "is required, and has no value".into()),
            Self::OtherType { found, wanted, .. } => {
                ("otherType", format!("has the type {found}, not {wanted}"))
            }
            Self::OutsideEnum { allowed, .. } => {
                ("outsideEnum", format!("is none of {}", shown(&allowed.into())))
            }
            Self::Unknown { .. } => ("unknownField", "is in no model".into()),
        }
    }
}

/// The paths of the objects whose keys are data, for the census.
pub fn maps_of(shape: &Shape) -> BTreeSet<String> {
    let places =
        all_places(shape).into_iter().filter(|(_, value)| matches!(value.kind, Kind::Map(_) | Kind::Any));
    places.map(|(place, _)| place.path()).collect()
}

/// Every place that a shape describes, each before those within it.
pub fn all_places(shape: &Shape) -> Vec<(Place, &Value)> {
    let (mut all, mut waiting) = (vec![], fields_of(&Place::default(), shape));
    waiting.reverse();
    while let Some((place, value)) = waiting.pop() {
        let inner = match &value.kind {
            Kind::Object(shape) | Kind::Nested(shape) => fields_of(&place, shape),
            Kind::Array(item) => vec![(place.then(Step::Items), &**item)],
            Kind::Map(item) => vec![(place.then(Step::Values), &**item)],
            Kind::Any | Kind::Scalar(_) => vec![],
        };
        waiting.extend(inner.into_iter().rev());
        all.push((place, value));
    }
    all
}

fn fields_of<'a>(place: &Place, shape: &'a Shape) -> Vec<(Place, &'a Value)> {
    let step = |name: &String, value: &Value| {
        if let Kind::Nested(_) = value.kind { Step::Group(name.clone()) } else { Step::Key(name.clone()) }
    };
    shape.fields.iter().map(|(name, value)| (place.then(step(name, value)), value)).collect()
}

/// What the census has counted at a place, if any document has a value there.
pub fn counted_at<'a>(census: &'a Census, place: &Place) -> Option<&'a Field> {
    place.0.iter().try_fold(census.root(), |field, step| match step {
        Step::Key(name) | Step::Group(name) => {
            field.named.iter().map(|at| census.field(*at)).find(|inner| inner.name == *name)
        }
        Step::Items => field.items.map(|at| census.field(at)),
        Step::Values => field.data_keys.map(|at| census.field(at)),
    })
}

/// The differences to count. Those that the census cannot rule out are listed too.
pub fn candidates(shape: &Shape, census: &Census) -> Vec<Difference> {
    let mut all = unknown_fields(&Place::default(), shape, census);
    for (place, value) in all_places(shape) {
        let counted = counted_at(census, &place);
        let mut problems = other_types(value, counted);
        if place.last_key().is_some() {
            problems.extend(match &value.default {
                DefaultValue::Constant(default) => {
                    Some(Problem::LacksDefault { default: default.clone(), is_new: counted.is_none() })
                }
                DefaultValue::Computed => Some(Problem::LacksComputedDefault),
                DefaultValue::None => None,
            });
        }
        problems.extend(
            value
                .is_required
                .then_some(Problem::LacksRequired { counts_missing: value.default == DefaultValue::None }),
        );
        if !value.allowed.is_empty() && counted.is_some() {
            let types = value.kind.types().into_iter().map(String::from).collect();
            problems.push(Problem::OutsideEnum { allowed: value.allowed.clone(), types });
        }
        all.extend(problems.into_iter().map(|problem| Difference { place: place.clone(), problem }));
        if let Kind::Object(shape) | Kind::Nested(shape) = &value.kind {
            all.extend(unknown_fields(&place, shape, census));
        }
    }
    all
}

pub fn other_types(value: &Value, counted: Option<&Field>) -> Vec<Problem> {
    let fitting = value.kind.types();
    let found = counted.map(Field::ranked_types).unwrap_or_default().into_iter().map(|(name, _)| name);
    let misfits = found.filter(|name| !fitting.is_empty() && !fitting.contains(name) && *name != "null");
    misfits
        .map(|found| Problem::OtherType {
            found,
            wanted: value.kind.name().into(),
            conversion: Conversion::between(found, &value.kind).map(Box::new),
        })
        .collect()
}

fn unknown_fields(place: &Place, shape: &Shape, census: &Census) -> Vec<Difference> {
    let Some(holder) = counted_at(census, place).filter(|_| !shape.is_open) else { return vec![] };
    let named = holder
        .named
        .iter()
        .map(|at| census.field(*at))
        .filter(|field| field.name != "_id" && shape.get(&field.name).is_none());
    let of_data = holder.data_keys.map(|at| (Step::Values, census.field(at)));
    let each =
        named.map(|field| (Step::Key(field.name.clone()), field)).chain(of_data).map(|(step, field)| {
            let could_take_it = |(new, value): &(Place, &Value)| {
                let is_rarer =
                    counted_at(census, new).is_none_or(|counted| counted.present.count < field.present.count);
                let fits = other_types(value, Some(field))
                    .iter()
                    .all(|problem| matches!(problem, Problem::OtherType { conversion: Some(_), .. }));
                is_rarer && fits && value.kind != Kind::Any
            };
            let successors = fields_of(place, shape).into_iter().filter(could_take_it);
            let successors = successors.filter_map(|(new, _)| new.last_key().map(String::from)).collect();
            let problem = Problem::Unknown {
                count: field.present.count,
                ids: field.present.examples.clone(),
                successors,
            };
            Difference { place: place.then(step), problem }
        });
    each.collect()
}
