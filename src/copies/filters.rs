//! Analyzes the filters and updates that a script really sent.

use mongodb::bson::{Bson, Document, doc};

use super::changes::is_present_time;
use crate::model::{footprint::Fields, values::comparable};

/// The field that holds a document's stored form while a pipeline works on it.
const BEFORE: &str = "__miriBefore";

/// How closely a filter names a value that a document has.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Naming {
    /// The filter asks for any value, for all but some, or for a range or a pattern.
    Loose,
    Type,
    Value,
}

fn clauses(list: &Bson) -> impl Iterator<Item = &Document> {
    list.as_array().into_iter().flatten().filter_map(Bson::as_document)
}

/// Drops array positions from a field path, so `items.$[].price` and `items.0.price` become `items.price`.
fn without_positions(path: &str) -> String {
    let named = path
        .split('.')
        .enumerate()
        .filter(|(depth, key)| *depth == 0 || !(key.starts_with('$') || key.parse::<usize>().is_ok()));
    named.map(|(_, key)| key).collect::<Vec<_>>().join(".")
}

pub fn naming(filter: &Document, field: &str, value: &Bson) -> Naming {
    let each = filter.iter().map(|(key, condition)| match (key.as_str(), without_positions(key)) {
        ("$and" | "$or", _) => clauses(condition).map(|clause| naming(clause, field, value)).max(),
        (_, named) if named == field => Some(naming_by(condition, value)),
        (_, named) => {
            let inner = field.strip_prefix(&named)?.strip_prefix('.')?;
            Some(naming(condition.as_document()?.get_document("$elemMatch").ok()?, inner, value))
        }
    });
    each.flatten().max().unwrap_or(Naming::Loose)
}

fn naming_by(condition: &Bson, value: &Bson) -> Naming {
    let is_it = |named: &Bson| {
        let items = value.as_array().into_iter().flatten();
        items.chain([value]).any(|own| comparable(own) == comparable(named))
    };
    let each =
        condition.as_document().into_iter().flatten().map(|(operator, operand)| match operator.as_str() {
            "$eq" if is_it(operand) => Naming::Value,
            "$in" if operand.as_array().is_some_and(|all| all.iter().any(is_it)) => Naming::Value,
            "$size" if operand.as_array().is_none() && value.as_array().is_some_and(Vec::is_empty) => {
                Naming::Value
            }
            "$type" => Naming::Type,
            _ => Naming::Loose,
        });
    if is_it(condition) { Naming::Value } else { each.max().unwrap_or(Naming::Loose) }
}

/// The fields that a filter has conditions on.
pub fn fields_of(filter: &Document) -> Fields {
    let each = filter.iter().flat_map(|(key, condition)| match key.as_str() {
        "$and" | "$or" | "$nor" => clauses(condition).flat_map(fields_of).collect(),
        "$expr" => fields_in_expression(condition),
        _ if key.starts_with('$') => Fields::new(),
        field => [without_positions(field)].into(),
    });
    each.collect()
}

fn fields_in_expression(expression: &Bson) -> Fields {
    match expression {
        Bson::String(text) => text
            .strip_prefix('$')
            .filter(|name| !name.starts_with('$'))
            .map(String::from)
            .into_iter()
            .collect(),
        Bson::Array(items) => items.iter().flat_map(fields_in_expression).collect(),
        Bson::Document(members) => members.values().flat_map(fields_in_expression).collect(),
        _ => Fields::new(),
    }
}

/// The one `_id` that a filter asks for.
pub fn single_id(filter: &Document) -> Option<&Bson> {
    let has_operators =
        |id: &Bson| id.as_document().is_some_and(|id| id.keys().any(|key| key.starts_with('$')));
    filter.get("_id").filter(|id| !has_operators(id) && !matches!(id, Bson::RegularExpression(_)))
}

/// The documents in which an update may replace or remove a value.
#[derive(Debug, PartialEq)]
pub enum Exposed {
    None,
    Matching(Document),
    /// The documents that these aggregation stages output. The stages do not change them.
    LeftBy(Vec<Document>),
}

/// The documents in which `update` may lose a value. `None` stands for a delete, or for a write that cannot
/// be read. `asked` are the fields that `test()` filters on in this collection. If there are any, appending
/// to an array counts as a loss, and so does setting one of them to the current time.
pub fn exposed_to(update: Option<&Bson>, asked: &Fields) -> Exposed {
    match update {
        Some(Bson::Array(stages)) => exposed_to_pipeline(stages, asked).unwrap_or(Exposed::Matching(doc! {})),
        Some(Bson::Document(operators)) if operators.keys().any(|key| key.starts_with('$')) => {
            let each = operators.iter().flat_map(|(operator, fields)| {
                let fields = fields.as_document().into_iter().flatten();
                fields.flat_map(|(path, operand)| exposed_to_operator(operator, path, operand, asked))
            });
            match each.collect::<Vec<_>>() {
                any if any.is_empty() => Exposed::None,
                any => Exposed::Matching(doc! { "$or": any }),
            }
        }
        _ => Exposed::Matching(doc! {}),
    }
}

fn exposed_to_operator(operator: &str, path: &str, operand: &Bson, asked: &Fields) -> Vec<Document> {
    let field = without_positions(path);
    match operator {
        "$setOnInsert" => vec![],
        "$push" | "$addToSet" if asked.is_empty() && !has_slice(operand) => vec![],
        "$addToSet" if field == path && operand.as_document().is_none() => {
            vec![doc! { field: { "$exists": true, "$not": { "$elemMatch": { "$eq": operand } } } }]
        }
        "$currentDate" if !asked.contains(&field) => vec![],
        "$set" if is_present_time(operand) && !asked.contains(&field) => vec![],
        "$set"
            if field == path
                && !matches!(operand, Bson::Array(_) | Bson::Document(_) | Bson::RegularExpression(_)) =>
        {
            vec![doc! { &field: { "$nin": [operand, null] } }, doc! { &field: { "$type": "array" } }]
        }
        _ => vec![doc! { field: { "$exists": true } }],
    }
}

fn has_slice(operand: &Bson) -> bool {
    operand.as_document().is_some_and(|modifiers| modifiers.contains_key("$slice"))
}

/// Turns an update pipeline into a query for the documents that would lose a value. Returns `None` unless
/// each stage names the fields that it changes.
fn exposed_to_pipeline(stages: &[Bson], asked: &Fields) -> Option<Exposed> {
    let (mut paths, stages) =
        (vec![], stages.iter().map(|stage| stage.as_document().cloned()).collect::<Option<Vec<_>>>()?);
    for (name, operand) in stages.iter().flatten() {
        match (name.as_str(), operand) {
            (_, operand)
                if ["\"$$ROOT\"", "\"$$CURRENT\""]
                    .iter()
                    .any(|whole| operand.to_string().contains(whole)) =>
            {
                return None;
            }
            ("$set" | "$addFields", Bson::Document(fields)) => {
                let is_now = |value: &Bson| value.as_str() == Some("$$NOW") || is_present_time(value);
                let at_stake = fields.iter().filter(|(path, value)| !is_now(value) || asked.contains(*path));
                paths.extend(at_stake.map(|(path, _)| path.as_str()))
            }
            ("$unset", Bson::String(path)) => paths.push(path),
            ("$unset", Bson::Array(all)) => paths.extend(all.iter().filter_map(Bson::as_str)),
            _ => return None,
        }
    }
    let is_lost = |path: &&str| {
        let old = format!("${BEFORE}.{path}");
        doc! { "$and": [{ "$gt": [&old, null] }, { "$ne": [&old, format!("${path}")] }] }
    };
    let losing = doc! { "$match": { "$expr": { "$or": paths.iter().map(is_lost).collect::<Vec<_>>() } } };
    let (keep, restore) =
        (doc! { "$set": { BEFORE: "$$ROOT" } }, doc! { "$replaceWith": format!("${BEFORE}") });
    Some(Exposed::LeftBy([vec![keep], stages, vec![losing, restore]].concat()))
}

#[cfg(test)]
mod tests {
    use mongodb::bson::bson;

    use super::*;

    #[test]
    fn a_filter_names_a_value_exactly_only_by_equality_or_type() {
        let cases = [
            (doc! { "a": "x" }, Naming::Value),
            (doc! { "$or": [{ "b": 1 }, { "a": { "$in": ["x", "y"] } }] }, Naming::Value),
            (doc! { "a": { "$exists": true, "$type": "string" } }, Naming::Type),
            (doc! { "a": "y" }, Naming::Loose),
            (doc! { "a": { "$nin": ["y"] } }, Naming::Loose),
            (doc! { "a": { "$not": { "$type": "int" } } }, Naming::Loose),
            (doc! { "$nor": [{ "a": "x" }] }, Naming::Loose),
            (doc! { "ab": "x" }, Naming::Loose),
        ];
        for (filter, expected) in cases {
            assert_eq!(naming(&filter, "a", &"x".into()), expected, "{filter}");
        }
        assert_eq!(
            naming(&doc! { "items": { "$elemMatch": { "n": 1 } } }, "items.n", &1.0.into()),
            Naming::Value
        );
    }

    #[test]
    fn an_update_exposes_the_documents_that_have_a_value_for_it_to_change() {
        let exposed = |update: Bson| exposed_to(Some(&update), &Fields::new());
        assert_eq!(exposed(bson!({ "$push": { "a": 1 }, "$currentDate": { "at": true } })), Exposed::None);
        assert_eq!(
            exposed(bson!({ "$unset": { "items.$[].a": 1 } })),
            Exposed::Matching(doc! { "$or": [{ "items.a": { "$exists": true } }] })
        );
        for whole in
            [bson!({ "a": 1 }), bson!([{ "$project": { "a": 1 } }]), bson!([{ "$set": { "a": "$$ROOT" } }])]
        {
            assert_eq!(exposed(whole), Exposed::Matching(doc! {}));
        }
        assert!(matches!(exposed(bson!([{ "$set": { "a": "$b" } }])), Exposed::LeftBy(_)));
    }

    #[test]
    fn the_fields_of_a_filter_include_those_of_its_expressions() {
        let filter = doc! { "$or": [{ "a.0.b": 1 }], "$expr": { "$gt": ["$c", "$$NOW"] }, "$comment": "d" };
        assert_eq!(fields_of(&filter), ["a.b".into(), "c".into()].into());
    }
}
