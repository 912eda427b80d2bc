//! The validator for the time in which documents go from the shape of one validator to that of another.

use mongodb::bson::{Bson, Document, doc};

use crate::model::{
    footprint::{ANY, Fields, may_share, shared},
    values::comparable,
};

/// By this comment a later run knows that the validator on the server is a loosened one.
const MARK: &str = "Loosened by miri for a migration. The next complete `miri sync` tightens it.";

/// Fields that pending patches change together, such as the old and the new name of a rename.
pub struct FieldGroup {
    pub fields: Fields,
    /// The fields go straight from their old shape to the new one. Otherwise they pass through a shape that no
    /// validator describes, and cannot be checked in between.
    pub is_direct: bool,
}

pub fn is_loosened(validator: &Document) -> bool {
    validator.get_str("$comment") == Ok(MARK)
}

/// Accepts a document of the old shape, of the new one, or with each group of fields in either. The result is `None`
/// if `live` is a loosened validator that accepts all those already.
pub fn accepting_both(live: &Document, new: &Document, groups: &[FieldGroup]) -> Option<Document> {
    // The shapes of an unfinished run stay acceptable, since some documents may have them. The first is the original.
    let earlier = live.get_array("$or").ok().filter(|_| is_loosened(live));
    let mut shapes: Vec<Bson> = earlier.cloned().unwrap_or_else(|| vec![live.into()]);
    let (known, old) = (shapes.len(), shapes.first()?.as_document()?.clone());
    let mixed = (!groups.is_empty()).then(|| mixed_shape(&old, new, groups));
    for shape in [Some(new.clone()), mixed].into_iter().flatten().map(Bson::from) {
        if shapes.iter().all(|other| comparable(other) != comparable(&shape)) {
            shapes.push(shape);
        }
    }
    (shapes.len() > known).then(|| doc! { "$comment": MARK, "$or": shapes })
}

/// Two renames, or a copy under `additionalProperties: false`, leave documents that neither validator accepts.
fn mixed_shape(old: &Document, new: &Document, groups: &[FieldGroup]) -> Document {
    let either = |part: Part| {
        let both = [old, new].map(|validator| part_of(validator, &part));
        both.iter().all(|rules| !rules.is_empty()).then(|| doc! { "$or": both.to_vec() })
    };
    let changed: Fields = groups.iter().flat_map(|group| group.fields.clone()).collect();
    let direct = groups.iter().filter(|group| group.is_direct);
    let of_groups =
        direct.map(|group| Part { about: Some(group.fields.clone()), blind_to: &changed - &group.fields });
    let of_the_rest = Part { about: None, blind_to: changed.clone() };
    let rules: Vec<Document> = std::iter::once(of_the_rest).chain(of_groups).filter_map(either).collect();
    if rules.is_empty() {
        doc! {}
    } else {
        doc! { "$and": rules }
    }
}

/// Some of the rules of a validator. The paths are relative to the object that the rules describe.
struct Part {
    /// The rules must look at one of these fields. With `None`, they may be about anything.
    about: Option<Fields>,
    /// The rules must hold whatever these fields contain.
    blind_to: Fields,
}

impl Part {
    /// Whether it has a rule that cannot be split, and that looks at the fields `named`.
    fn has_rule_on(&self, named: &Fields) -> bool {
        let is_about_it = |about: &Fields| !named.contains(ANY) && !shared(named, about).is_empty();
        self.about.as_ref().is_none_or(is_about_it) && !may_share(named, &self.blind_to)
    }

    /// Whether it has rules on the property `name`, or on something within it.
    fn has_property(&self, name: &str) -> bool {
        let is_about_it = |about: &Fields| !shared(&[name.into()].into(), about).is_empty();
        self.about.as_ref().is_none_or(is_about_it) && !self.blind_to.contains(name)
    }

    fn within(&self, name: &str) -> Self {
        let inner = |paths: &Fields| {
            paths
                .iter()
                .filter_map(|path| path.strip_prefix(name)?.strip_prefix('.').map(String::from))
                .collect()
        };
        Self {
            about: self.about.as_ref().filter(|about| !about.contains(name)).map(inner),
            blind_to: inner(&self.blind_to),
        }
    }
}

fn part_of(validator: &Document, part: &Part) -> Document {
    let each = validator.iter().filter_map(|(key, rule)| {
        let kept: Bson = match (key.as_str(), rule) {
            ("$comment", _) => return None,
            ("$jsonSchema", Bson::Document(schema)) => non_empty(part_of_schema(schema, part))?.into(),
            ("$and", Bson::Array(rules)) => parts_of(rules, |rule| part_of(rule, part))?,
            _ => part.has_rule_on(&fields_of(&doc! { key: rule })).then(|| rule.clone())?,
        };
        Some((key.clone(), kept))
    });
    each.collect()
}

fn part_of_schema(schema: &Document, part: &Part) -> Document {
    let each = schema.iter().filter_map(|(keyword, rule)| {
        let kept: Bson = match (keyword.as_str(), rule) {
            ("required", Bson::Array(names)) => {
                let kept = Vec::from_iter(
                    names
                        .iter()
                        .filter(|name| name.as_str().is_some_and(|name| part.has_property(name)))
                        .cloned(),
                );
                (!kept.is_empty()).then_some(kept)?.into()
            }
            ("properties", Bson::Document(properties)) => {
                let each = properties.iter().filter(|(name, _)| part.has_property(name));
                let each = each.filter_map(|(name, rule)| {
                    Some((name.clone(), part_of_schema(rule.as_document()?, &part.within(name)).into()))
                });
                non_empty(each.collect())?.into()
            }
            ("items", Bson::Document(items)) => part_of_schema(items, part).into(),
            ("allOf", Bson::Array(schemas)) => parts_of(schemas, |schema| part_of_schema(schema, part))?,
            ("additionalProperties" | "patternProperties", _) => {
                part.about.is_none().then(|| rule.clone())?
            }
            _ => part.has_rule_on(&fields_of_schema(&doc! { keyword: rule })).then(|| rule.clone())?,
        };
        Some((keyword.clone(), kept))
    });
    let mut kept: Document = each.collect();
    if kept.contains_key("additionalProperties") {
        // The changed fields must not count as additional ones.
        let mut properties = kept.get_document("properties").cloned().unwrap_or_default();
        for name in part.blind_to.iter().filter_map(|path| path.split('.').next()) {
            properties.entry(name.into()).or_insert_with(|| doc! {}.into());
        }
        kept.insert("properties", properties);
    }
    kept
}

fn parts_of(rules: &[Bson], part_of: impl Fn(&Document) -> Document) -> Option<Bson> {
    let parts: Vec<Document> =
        rules.iter().filter_map(|rule| non_empty(part_of(rule.as_document()?))).collect();
    (!parts.is_empty()).then(|| parts.into())
}

fn non_empty(document: Document) -> Option<Document> {
    (!document.is_empty()).then_some(document)
}

/// The fields that a validator or a filter looks at. `ANY` is among them if it may also mind fields that it does not name.
pub fn fields_of(filter: &Document) -> Fields {
    let each = filter.iter().flat_map(|(key, rule)| match (key.as_str(), rule) {
        ("$jsonSchema", Bson::Document(schema)) => fields_of_schema(schema),
        ("$and" | "$or" | "$nor", Bson::Array(rules)) => {
            rules.iter().filter_map(Bson::as_document).flat_map(fields_of).collect()
        }
        ("$expr", expression) => fields_of_expression(expression),
        (operator, _) if operator.starts_with('$') => Fields::new(),
        // Footprints name no positions in arrays.
        (path, _) => {
            [Vec::from_iter(path.split('.').filter(|part| part.parse::<u32>().is_err())).join(".")].into()
        }
    });
    each.collect()
}

fn fields_of_schema(schema: &Document) -> Fields {
    let each = schema.iter().flat_map(|(keyword, rule)| match (keyword.as_str(), rule) {
        ("required", Bson::Array(names)) => names.iter().filter_map(Bson::as_str).map(String::from).collect(),
        ("properties", Bson::Document(properties)) => properties.keys().cloned().collect(),
        ("allOf" | "anyOf" | "oneOf", Bson::Array(schemas)) => {
            schemas.iter().filter_map(Bson::as_document).flat_map(fields_of_schema).collect()
        }
        ("not", Bson::Document(schema)) => fields_of_schema(schema),
        ("additionalProperties", Bson::Boolean(true)) => Fields::new(),
        (
            "additionalProperties"
            | "patternProperties"
            | "minProperties"
            | "maxProperties"
            | "dependencies"
            | "enum",
            _,
        ) => [ANY.into()].into(),
        _ => Fields::new(),
    });
    each.collect()
}

fn fields_of_expression(expression: &Bson) -> Fields {
    match expression {
        Bson::String(text) if text.starts_with("$$ROOT") || text.starts_with("$$CURRENT") => {
            [ANY.into()].into()
        }
        Bson::String(text) => text
            .strip_prefix('$')
            .filter(|path| !path.starts_with('$'))
            .map(String::from)
            .into_iter()
            .collect(),
        Bson::Array(operands) => operands.iter().flat_map(fields_of_expression).collect(),
        Bson::Document(operator) => operator.values().flat_map(fields_of_expression).collect(),
        _ => Fields::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn group(fields: &[&str]) -> FieldGroup {
        FieldGroup { fields: fields.iter().map(ToString::to_string).collect(), is_direct: true }
    }

    fn requiring(field: &str) -> Document {
        let properties = doc! { "_id": {}, field: { "bsonType": "string" } };
        doc! { "$jsonSchema": { "required": ["_id", field], "properties": properties, "additionalProperties": false } }
    }

    #[test]
    fn the_mixed_shape_keeps_the_other_rules_and_wants_one_of_the_two_names() {
        let others = doc! { "$jsonSchema": {
            "required": ["_id"], "properties": { "_id": {}, "email": {}, "mail": {} }, "additionalProperties": false,
        } };
        let only = |field: &str| doc! { "$jsonSchema": { "required": [field], "properties": { field: { "bsonType": "string" } } } };
        assert_eq!(
            mixed_shape(&requiring("mail"), &requiring("email"), &[group(&["mail", "email"])]),
            doc! { "$and": [{ "$or": [&others, &others] }, { "$or": [only("mail"), only("email")] }] }
        );
    }

    #[test]
    fn fields_that_pass_through_a_third_shape_are_not_checked() {
        let [old, new] = ["a", "c"].map(|field| doc! { field: { "$type": "string" }, "n": { "$gt": 0 } });
        let indirect = FieldGroup { is_direct: false, ..group(&["a", "b", "c"]) };
        let others = doc! { "n": { "$gt": 0 } };
        assert_eq!(mixed_shape(&old, &new, &[indirect]), doc! { "$and": [{ "$or": [&others, &others] }] });
    }

    #[test]
    fn a_rule_on_a_renamed_field_and_another_one_is_kept_and_so_are_patterns() {
        let one_of = |field: &str| doc! { "$jsonSchema": { "anyOf": [{ "required": [field] }, { "required": ["phone"] }] } };
        let (old, new, groups) = (one_of("mail"), one_of("email"), [group(&["mail", "email"])]);
        assert_eq!(mixed_shape(&old, &new, &groups), doc! { "$and": [{ "$or": [&old, &new] }] });
        let closed =
            doc! { "$jsonSchema": { "patternProperties": { "^x_": {} }, "additionalProperties": false } };
        assert!(mixed_shape(&closed, &closed, &groups).to_string().contains("patternProperties"));
    }

    #[test]
    fn loosening_again_keeps_the_original_and_adds_only_what_is_missing() {
        let (old, new, groups) = (requiring("mail"), requiring("email"), [group(&["mail", "email"])]);
        let loosened = accepting_both(&old, &new, &groups).unwrap();
        assert!(is_loosened(&loosened) && !is_loosened(&old));
        assert_eq!(accepting_both(&loosened, &new, &groups), None);
        let again = accepting_both(&loosened, &requiring("address"), &[]).unwrap();
        let shapes = again.get_array("$or").unwrap();
        assert_eq!((shapes.len(), &shapes[0]), (4, &old.into()));
    }

    #[test]
    fn fields_are_found_in_every_kind_of_rule() {
        let validator = doc! {
            "$or": [{ "tags.0": { "$exists": true } }, { "$expr": { "$lt": ["$from", "$$NOW"] } }],
            "$jsonSchema": { "anyOf": [{ "required": ["a"] }], "not": { "properties": { "b": {} } } },
        };
        assert_eq!(Vec::from_iter(fields_of(&validator)), ["a", "b", "from", "tags"]);
        assert!(fields_of(&requiring("a")).contains(ANY));
    }
}
