//! Checks unique indexes and validators against all of the target.
//!
//! The documents that violate a constraint join the sample, so the rehearsed plan either fails on them or
//! fixes them first.

use mongodb::bson::{Bson, Document, doc};

use super::{Answer, ENOUGH, Sample};
use crate::{
    commands::rehearse::{profile::conditions, writers::Writers},
    model::{
        footprint::{ANY, Fields, Namespace},
        values::is_truthy,
    },
    text::count,
};

pub fn is_unique(index: &Document) -> bool {
    index.get("unique").is_some_and(is_truthy)
}

pub fn key_fields(index: &Document) -> Vec<String> {
    index.get_document("key").into_iter().flat_map(Document::keys).cloned().collect()
}

pub fn index_subject(at: &Namespace, index: &Document) -> String {
    format!("the unique index {at}.{}", index.get_str("name").unwrap_or_default())
}

pub async fn unique_index(sample: &mut Sample, at: &Namespace, index: &Document, writers: &Writers) {
    let subject = index_subject(at, index);
    let partial = index.get_document("partialFilterExpression").cloned().unwrap_or_default();
    let fields: Fields = key_fields(index).into_iter().chain(read_by(&partial)).collect();
    if !sample.is_new_question(format!("{subject} {index}")) {
        return;
    }
    let found = async |sample: &mut Sample| {
        let groups = sample.reader.aggregate(at, duplicates(index, partial), index.get("collation")).await?;
        let ids: Vec<&Bson> =
            groups.iter().flat_map(|group| [group.get("least"), group.get("greatest")]).flatten().collect();
        if !ids.is_empty() {
            sample.bring(at, &doc! { "_id": { "$in": ids } }, 0).await?;
        }
        Ok(groups.len() as u64)
    };
    let found = if sample.is_partial(at) { Some(found(sample).await) } else { None };
    conclude(sample, at, subject, found, "repeated key", writers.of_documents(at, &fields));
}

/// A pipeline that finds two `_id`s for each repeated key. The index on the scratch server decides whether
/// they really clash.
fn duplicates(index: &Document, partial: Document) -> Vec<Document> {
    let (fields, mut stages) = (key_fields(index), vec![doc! { "$match": partial }]);
    if index.get("sparse").is_some_and(is_truthy) {
        let absent: Document =
            fields.iter().map(|field| (field.clone(), doc! { "$exists": false }.into())).collect();
        stages.push(doc! { "$match": { "$nor": [absent] } });
    }
    let values: Document =
        fields.iter().map(|field| (field.replace('.', "/"), format!("${field}").into())).collect();
    stages.push(doc! { "$project": { "id": "$_id", "of": values } });
    let mut key = vec![];
    for field in fields {
        // Each member of an array is a key of its own, at every step of the path, and absence is null.
        let path = format!("$of.{}", field.replace('.', "/"));
        stages.extend(
            field
                .split('.')
                .map(|_| doc! { "$unwind": { "path": &path, "preserveNullAndEmptyArrays": true } }),
        );
        key.push(doc! { "$ifNull": [path, null] });
    }
    stages.push(doc! { "$group": { "_id": { "key": key }, "least": { "$min": "$id" }, "greatest": { "$max": "$id" } } });
    stages.push(doc! { "$match": { "$expr": { "$lt": ["$least", "$greatest"] } } });
    stages.extend([doc! { "$limit": ENOUGH as i64 }, doc! { "$unset": "_id" }]);
    stages
}

/// Checks a validator against the target. Rules on fields that an earlier step writes are checked separately,
/// so that the documents that fail them do not hide other failures.
pub async fn validator(sample: &mut Sample, at: &Namespace, validator: &Document, writers: &Writers) {
    if !sample.is_new_question(format!("validator {at:?} {validator}")) {
        return;
    }
    let (mut untouched, mut touched) = (vec![], vec![]);
    for (fields, rule) in rules(validator) {
        match writers.of_documents(at, &fields) {
            Some(writer) => touched.push((fields, vec![rule], Some(writer))),
            None => untouched.push(rule),
        }
    }
    let rest = if touched.is_empty() { "" } else { ", in its other rules" };
    touched.extend((!untouched.is_empty()).then_some((Fields::new(), untouched, None)));
    for (fields, rules, writer) in touched {
        let subject = match writer {
            Some(_) if fields.contains(ANY) => format!("the validator of {at}, on whole documents"),
            Some(_) => format!("the validator of {at}, on {}", Vec::from_iter(fields).join(", ")),
            None => format!("the validator of {at}{rest}"),
        };
        let misfit = doc! { "$nor": [{ "$and": rules }] };
        let found = async |sample: &mut Sample| match sample.reader.count(at, &misfit, ENOUGH).await? {
            0 => Ok(0),
            found => sample.bring(at, &misfit, ENOUGH).await.map(|_| found),
        };
        let found = if sample.is_partial(at) { Some(found(sample).await) } else { None };
        conclude(sample, at, subject, found, "misfit", writer);
    }
}

/// Records the result of a check in the coverage. `found` is `None` if the sample has all of the target's
/// documents.
fn conclude(
    sample: &mut Sample,
    at: &Namespace,
    subject: String,
    found: Option<Answer<u64>>,
    noun: &str,
    writer: Option<&str>,
) {
    let size = sample.sizes.get(at).and_then(|size| size.in_target);
    let all = size.map_or("all documents".into(), |size| format!("all {}", count(size, "document")));
    let found = found.map(|found| {
        found.map(|found| format!("{}{}", if found >= ENOUGH { "at least " } else { "" }, count(found, noun)))
    });
    let has_gaps = sample.sizes.values().any(|size| !size.is_whole);
    let coverage = match (found, writer) {
        (Some(Err(why)), _) => Err(format!("checked on the sample alone: {why}")),
        (Some(Ok(found)), Some(writer)) => Err(format!(
            "{writer} writes there first, so its result was checked on the sample alone; today the target has {found}"
        )),
        (Some(Ok(found)), None) => Ok(format!("{found} in {all}")),
        (None, Some(writer)) if has_gaps && size.is_none() => {
            Err(format!("{writer} fills the collection first, from the sample alone"))
        }
        (None, _) if size.is_none() => return,
        (None, _) => Ok(format!("the sample has {all}")),
    };
    sample.coverage.insert(subject, coverage);
}

fn read_by(filter: &Document) -> Fields {
    let name = |(field, _): (&String, _)| if field.starts_with('$') { ANY.into() } else { field.clone() };
    conditions(filter).into_iter().map(name).collect()
}

/// Splits a validator into filters, each with the fields that it reads. A document is valid exactly if it
/// matches them all.
fn rules(validator: &Document) -> Vec<(Fields, Document)> {
    let each = validator.iter().flat_map(|(name, rule)| match (name.as_str(), rule) {
        ("$and", Bson::Array(parts)) => parts.iter().filter_map(Bson::as_document).flat_map(rules).collect(),
        ("$jsonSchema", Bson::Document(schema)) => schema_rules(schema),
        _ => vec![(read_by(&doc! { name: rule }), doc! { name: rule })],
    });
    each.collect()
}

fn schema_rules(schema: &Document) -> Vec<(Fields, Document)> {
    let (mut rest, properties) =
        (schema.clone(), schema.get_document("properties").cloned().unwrap_or_default());
    let required = schema.get_array("required").into_iter().flatten().filter_map(Bson::as_str);
    let required: Fields = required.map(String::from).collect();
    let mut rules = vec![];
    for field in &required | &properties.keys().cloned().collect() {
        let mut rule =
            doc! { "properties": { &field: properties.get(&field).cloned().unwrap_or(doc! {}.into()) } };
        rule.extend(required.contains(&field).then(|| ("required".to_owned(), vec![field.clone()].into())));
        rules.push(([field].into(), doc! { "$jsonSchema": rule }));
    }
    for said in ["required", "properties", "bsonType", "type", "title", "description"] {
        rest.remove(said);
    }
    if !rest.is_empty() {
        // `additionalProperties` needs the names of the declared properties.
        rest.insert(
            "properties",
            properties.keys().map(|field| (field.clone(), doc! {}.into())).collect::<Document>(),
        );
        rules.push(([ANY.into()].into(), doc! { "$jsonSchema": rest }));
    }
    rules
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_validator_falls_into_one_rule_for_each_field() {
        let validator = doc! {
            "$and": [{ "a": { "$gt": 0 } }, { "$or": [{ "b": 1 }, { "c": 1 }] }],
            "$jsonSchema": { "bsonType": "object", "required": ["d"], "properties": { "e": { "bsonType": "int" } }, "additionalProperties": false },
        };
        let (fields, rules): (Vec<_>, Vec<_>) = rules(&validator)
            .into_iter()
            .map(|(fields, rule)| (Vec::from_iter(fields).join(" "), rule))
            .unzip();
        assert_eq!(fields, ["a", "b c", "d", "e", "*"]);
        assert_eq!(
            rules[2..],
            [
                doc! { "$jsonSchema": { "properties": { "d": {} }, "required": ["d"] } },
                doc! { "$jsonSchema": { "properties": { "e": { "bsonType": "int" } } } },
                doc! { "$jsonSchema": { "additionalProperties": false, "properties": { "e": {} } } },
            ]
        );
    }
}
