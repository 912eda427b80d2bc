//! A JSON Schema of `.mirirc`, for editors.

use serde_json::{Map, Value, json};

use super::keys::{KEYS, Key, KeyType};

pub fn schema() -> Value {
    let keys: Map<String, Value> = KEYS.iter().map(|key| (key.name.into(), property(key))).collect();
    let block = |properties: &Map<String, Value>| {
        json!({
            "type": "object",
            "properties": properties,
            "patternProperties": { "^[$_#/]": true },
            "additionalProperties": false,
        })
    };
    let environments = json!({
        "description": "Settings by the name that -e chooses",
        "type": ["object", "null"],
        "additionalProperties": block(&keys),
    });
    let mut schema = block(&keys);
    schema["properties"]["environments"] = environments;
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = super::FILE_NAME.into();
    schema
}

fn property(key: &Key) -> Value {
    let mut forms = vec![match key.kind {
        KeyType::Text | KeyType::Raw | KeyType::Path | KeyType::Program => json!({ "type": "string" }),
        KeyType::Names => json!({ "type": ["string", "array"], "items": { "type": "string" } }),
        KeyType::Flag => json!({ "type": "boolean" }),
        KeyType::Choice(words) => json!({ "enum": words }),
        KeyType::Port => json!({ "type": "integer", "minimum": 1, "maximum": 65_535 }),
        KeyType::Count => json!({ "type": "integer", "minimum": 1 }),
        KeyType::Seconds(least) => json!({ "type": "number", "minimum": least }),
        KeyType::Quantity(_) => json!({ "type": ["number", "string"] }),
    }];
    if matches!(
        key.kind,
        KeyType::Flag | KeyType::Choice(_) | KeyType::Port | KeyType::Count | KeyType::Seconds(_)
    ) {
        forms.push(json!({ "type": "string", "pattern": r"\$\{|^(true|false|[0-9.]*)$" }));
    }
    forms.extend(key.default.is_none().then(|| json!({ "type": "null" })));
    let mut property = json!({ "description": key.about, "anyOf": forms });
    if let Some(default) = key.default.and_then(|default| key.kind.coerce(&default.into()).ok()) {
        property["default"] = default;
    }
    property
}
