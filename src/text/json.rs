//! JSON with comments and trailing commas, in which key order is kept and no key repeats.

use std::{ops::Range, path::Path};

use jsonc_parser::{CollectOptions, ParseOptions, ast, common::Ranged};
use serde_json::{Map, Value};

use super::Place;
use crate::error::{Error, Result};

/// MongoDB limits documents to 100 levels of nesting.
const MAX_DEPTH: usize = 100;

const OPTIONS: ParseOptions = ParseOptions {
    allow_comments: true,
    allow_trailing_commas: true,
    allow_loose_object_property_names: false,
    allow_missing_commas: false,
    allow_single_quoted_strings: false,
    allow_hexadecimal_numbers: false,
    allow_unary_plus_numbers: false,
    allow_bare_decimal_point_numbers: false,
    allow_non_finite_numbers: false,
    allow_extended_string_escapes: false,
};

/// A problem and its byte offset.
type Flaw = (usize, String);

pub fn read(path: &Path) -> Result<Value> {
    parse(&path.display().to_string(), &super::read(path)?)
}

/// Like `read`, for a file that may hold a password: errors do not quote it.
pub fn read_private(path: &Path) -> Result<Value> {
    let text = super::read(path)?;
    value_of(&text).map_err(|(offset, flaw)| {
        hinted(Place::new(path.display(), &text, offset).error_without_excerpt(flaw))
    })
}

pub fn parse(file: &str, text: &str) -> Result<Value> {
    value_of(text).map_err(|(offset, flaw)| hinted(Place::new(file, text, offset).error(flaw)))
}

/// The bytes of the value at `path`, whose parts are keys and positions in lists. For a path that leads nowhere, it is
/// the deepest value on the way.
pub fn span_of(text: &str, path: &[String]) -> Range<usize> {
    let parsed = jsonc_parser::parse_to_ast(text, &CollectOptions::default(), &OPTIONS);
    let Some(root) = parsed.ok().and_then(|parsed| parsed.value) else { return 0..0 };
    let mut node = &root;
    for part in path {
        let inner = match node {
            ast::Value::Object(object) => object.get(part).map(|property| &property.value),
            ast::Value::Array(list) => {
                part.parse().ok().and_then(|position: usize| list.elements.get(position))
            }
            _ => None,
        };
        let Some(inner) = inner else { break };
        node = inner;
    }
    node.start()..node.end()
}

fn hinted(error: Error) -> Error {
    error.with_hint("write JSON, with keys and strings in straight double quotes; comments are allowed")
}

fn value_of(text: &str) -> std::result::Result<Value, Flaw> {
    // The parser descends 512 levels before it refuses, which can outgrow a small thread's stack.
    stacker::maybe_grow(4 << 20, 8 << 20, || {
        let parsed = jsonc_parser::parse_to_ast(text, &CollectOptions::default(), &OPTIONS)
            .map_err(|error| (error.range().start, error.kind().to_string()))?;
        convert(parsed.value.ok_or((0, "the file is empty".to_owned()))?, 0)
    })
}

fn convert(node: ast::Value<'_>, depth: usize) -> std::result::Result<Value, Flaw> {
    if depth > MAX_DEPTH {
        return Err((node.start(), format!("nesting is deeper than the limit of {MAX_DEPTH} levels")));
    }
    Ok(match node {
        ast::Value::NullKeyword(_) => Value::Null,
        ast::Value::BooleanLit(flag) => flag.value.into(),
        ast::Value::StringLit(text) => text.value.into(),
        ast::Value::NumberLit(number) => Value::Number(
            number.value.parse().map_err(|_| (number.start(), "the number is out of range".to_owned()))?,
        ),
        ast::Value::Array(list) => {
            let items = list.elements.into_iter().map(|item| convert(item, depth + 1));
            Value::Array(items.collect::<std::result::Result<_, _>>()?)
        }
        ast::Value::Object(object) => {
            let mut map = Map::new();
            for property in object.properties {
                let (start, key) = (property.start(), property.name.into_string());
                if key != "//" && map.contains_key(&key) {
                    return Err((start, format!("the key `{key}` appears twice")));
                }
                map.insert(key, convert(property.value, depth + 1)?);
            }
            Value::Object(map)
        }
    })
}

/// A boolean, also when it was written as a string.
pub fn boolean(value: &Value) -> Option<bool> {
    value.as_bool().or_else(|| value.as_str()?.trim().to_lowercase().parse().ok())
}

/// A number, also when it was written as a string.
pub fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.trim().parse().ok()).filter(|number| number.is_finite())
}

/// Ends compact JSON with a newline, and escapes the two other characters at which Node.js 24 splits lines.
pub fn as_line(json: &str) -> String {
    json.replace('\u{2028}', "\\u2028").replace('\u{2029}', "\\u2029") + "\n"
}

#[cfg(test)]
mod tests {
    use super::{as_line, parse};

    #[test]
    fn a_line_has_no_separator_but_its_last() {
        let value = serde_json::json!({ "a\u{2028}": "\\\u{2029}\r\n" });
        let line = as_line(&value.to_string());
        assert_eq!(line, concat!(r#"{"a\u2028":"\\\u2029\r\n"}"#, "\n"));
        assert_eq!(parse("f", &line).unwrap(), value);
    }

    #[test]
    fn keeps_key_order_and_allows_comments() {
        let value = parse("f", "{\"2\": 1, /* x */ \"1\": -1, // y\n}").unwrap();
        assert_eq!(value.to_string(), r#"{"2":1,"1":-1}"#);
    }

    #[test]
    fn refusals_name_the_place() {
        let message = |text: &str| parse("f", text).unwrap_err().message().to_owned();
        assert_eq!(message("{\"a\": 1,\n \"a\": 2}"), "f:2:2: the key `a` appears twice");
        assert_eq!(message(" // nothing"), "f:1:1: the file is empty");
        assert!(message(&format!("{}{}", "[".repeat(200), "]".repeat(200))).contains("limit of 100"));
        assert!(message(&"[".repeat(1_000_000)).contains("nesting"));
    }
}
