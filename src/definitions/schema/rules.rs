//! Splits a validator into its single rules, so that each can be counted by itself.

use mongodb::bson::{Bson, Document, doc};

/// Keywords that constrain nothing, or that count only together with another.
const NO_RULES: [&str; 5] =
    ["title", "description", "exclusiveMinimum", "exclusiveMaximum", "additionalItems"];

pub struct ValidatorRule {
    /// The field that it is about. It is empty for a rule about the whole document.
    pub path: String,
    /// Its keyword or its operators.
    pub name: String,
    /// A validator that has this rule alone.
    pub filter: Document,
}

pub fn split(validator: &Document) -> Vec<ValidatorRule> {
    let each = validator.iter().flat_map(|(key, rule)| match (key.as_str(), rule) {
        ("$comment", _) => vec![],
        ("$jsonSchema", Bson::Document(schema)) => of_schema("", schema, &|part| doc! { key: part }),
        ("$and", Bson::Array(parts)) => parts.iter().filter_map(Bson::as_document).flat_map(split).collect(),
        (operator, _) if operator.starts_with('$') => {
            vec![ValidatorRule { path: String::new(), name: key.clone(), filter: doc! { key: rule } }]
        }
        _ => {
            let operators =
                rule.as_document().into_iter().flat_map(Document::keys).filter(|name| name.starts_with('$'));
            let name = operators.cloned().reduce(|all, next| format!("{all} {next}")).unwrap_or("$eq".into());
            vec![ValidatorRule { path: key.clone(), name, filter: doc! { key: rule } }]
        }
    });
    each.collect()
}

/// `enclose` puts a schema for the value at `path` into a whole validator.
fn of_schema(path: &str, schema: &Document, enclose: &dyn Fn(Document) -> Document) -> Vec<ValidatorRule> {
    let inner = |name: &str| if path.is_empty() { name.to_owned() } else { format!("{path}.{name}") };
    let each = schema.iter().flat_map(|(keyword, rule)| {
        let whole = |path: String, part| ValidatorRule { path, name: keyword.clone(), filter: enclose(part) };
        match (keyword.as_str(), rule) {
            (keyword, _) if NO_RULES.contains(&keyword) => vec![],
            ("required", Bson::Array(names)) => names
                .iter()
                .filter_map(Bson::as_str)
                .map(|name| whole(inner(name), doc! { keyword: [name] }))
                .collect(),
            ("properties", Bson::Document(properties)) => {
                let schemas = properties.iter().filter_map(|(name, rule)| Some((name, rule.as_document()?)));
                schemas
                    .flat_map(|(name, rule)| {
                        of_schema(&inner(name), rule, &|part| enclose(doc! { keyword: { name: part } }))
                    })
                    .collect()
            }
            ("items", Bson::Document(items)) => {
                of_schema(&format!("{path}[]"), items, &|part| enclose(doc! { keyword: part }))
            }
            ("allOf", Bson::Array(parts)) => parts
                .iter()
                .filter_map(Bson::as_document)
                .flat_map(|part| of_schema(path, part, enclose))
                .collect(),
            _ => vec![whole(path.into(), with_companions(keyword, schema))],
        }
    });
    each.collect()
}

/// The keyword, and the others of `schema` that its meaning depends on.
fn with_companions(keyword: &str, schema: &Document) -> Document {
    let each = schema.iter().filter_map(|(other, rule)| match (keyword, other.as_str()) {
        ("additionalProperties", "properties" | "patternProperties") => {
            let names = rule.as_document()?.keys().map(|name| (name.clone(), doc! {}.into()));
            Some((other.clone(), names.collect::<Document>().into()))
        }
        ("minimum", "exclusiveMinimum") | ("maximum", "exclusiveMaximum") | ("items", "additionalItems") => {
            Some((other.clone(), rule.clone()))
        }
        _ => (other == keyword).then(|| (other.clone(), rule.clone())),
    });
    each.collect()
}

#[test]
fn each_rule_stands_alone_at_its_path() {
    let items = doc! { "properties": { "price": { "minimum": 0, "exclusiveMinimum": true } }, "additionalProperties": false };
    let rules = split(
        &doc! { "n": { "$gt": 0, "$lt": 9 }, "$jsonSchema": { "title": "t", "required": ["a"], "properties": { "items": { "items": items } } } },
    );
    let named: Vec<String> = rules.iter().map(|rule| format!("{} {}", rule.path, rule.name)).collect();
    assert_eq!(named, ["n $gt $lt", "a required", "items[].price minimum", "items[] additionalProperties"]);
    let closed = doc! { "properties": { "price": {} }, "additionalProperties": false };
    assert_eq!(rules[3].filter, doc! { "$jsonSchema": { "properties": { "items": { "items": closed } } } });
}
