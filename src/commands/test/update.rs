//! `--update`, which writes an example's `after` from what its patch did. The rest of the file stays as it is.

use mongodb::bson::{Bson, Document, doc};

use super::{examples::Collections, matching::ANY_KEY};
use crate::{
    census::type_name,
    model::values::{inline, to_json},
    scratch::compare::is_same,
    text::json,
};

/// The outcome of two runs on the same documents, with `$any` for each value that was generated anew.
pub fn generalise(first: &Collections, second: &Collections) -> Collections {
    let each = first.iter().map(|(name, documents)| {
        let others = second.get(name).map_or(&[][..], Vec::as_slice);
        let general = documents.iter().enumerate().map(|(position, own)| {
            others.get(position).map_or(own.clone(), |other| of_documents(own, other))
        });
        (name.clone(), general.collect())
    });
    each.collect()
}

fn of_documents(own: &Document, other: &Document) -> Document {
    own.iter()
        .map(|(name, value)| {
            (name.clone(), other.get(name).map_or(value.clone(), |other| of_values(value, other)))
        })
        .collect()
}

fn of_values(own: &Bson, other: &Bson) -> Bson {
    match (own, other) {
        _ if is_same(own, other) => own.clone(),
        (Bson::Document(own), Bson::Document(other)) => of_documents(own, other).into(),
        (Bson::Array(own), Bson::Array(other)) if own.len() == other.len() => {
            own.iter().zip(other).map(|(own, other)| of_values(own, other)).collect()
        }
        _ => doc! { ANY_KEY: type_name(own.element_type()) }.into(),
    }
}

/// The file's text, in which the example at `position` has this `after`.
pub fn with_after(text: &str, position: usize, after: &Collections) -> String {
    let span = |key: &[&str]| {
        json::span_of(
            text,
            &Vec::from_iter([position.to_string()].into_iter().chain(key.iter().map(ToString::to_string))),
        )
    };
    let (case, before, old) = (span(&[]), span(&["before"]), span(&["after"]));
    let line = &text[text[..before.start].rfind('\n').map_or(0, |end| end + 1)..before.start];
    let indent = " ".repeat(line.find('"').unwrap_or_default());
    let collections = after.iter().map(|(name, documents)| {
        let lines: Vec<String> = documents
            .iter()
            .map(|document| format!("\n{indent}    {}", inline(&to_json(&document.into()))))
            .collect();
        let closing = if lines.is_empty() { String::new() } else { format!("\n{indent}  ") };
        format!("\n{indent}  {}: [{}{closing}]", serde_json::json!(name), lines.join(","))
    });
    let value = if after.is_empty() {
        "{}".into()
    } else {
        format!("{{{}\n{indent}}}", collections.collect::<Vec<_>>().join(","))
    };
    match old == case {
        true => format!("{},\n{indent}\"after\": {value}{}", &text[..before.end], &text[before.end..]),
        false => format!("{}{value}{}", &text[..old.start], &text[old.end..]),
    }
}

#[test]
fn only_the_after_is_written_and_generated_values_become_wildcards() {
    let run = |at: i64| {
        Collections::from([(
            "u".into(),
            vec![doc! { "_id": 1, "at": mongodb::bson::DateTime::from_millis(at) }],
        )])
    };
    let after = generalise(&run(1), &run(2));
    let text = with_after("[ // kept\n  { \"before\": {} /* kept */ }\n]", 0, &after);
    let expected = "[ // kept\n  { \"before\": {},\n    \"after\": {\n      \"u\": [\n        { \"_id\": 1, \"at\": { \"$any\": \"date\" } }\n      ]\n    } /* kept */ }\n]";
    assert_eq!(text, expected);
    assert_eq!(with_after(&text, 0, &after), text);
}
