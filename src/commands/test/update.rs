//! `--update`, which writes an example's `after` from what its patch did. The rest of the file stays as it is.

use mongodb::bson::{Bson, Document, doc};

use super::{
    examples::Collections,
    matching::{ANY_KEY, fits},
};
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

/// The file's text, in which the example at `position` has `after` in place of `old`. Only what differs is written, so
/// the author's comments and each `$any` that still fits stay.
pub fn with_after(text: &str, position: usize, old: &Collections, after: &Collections) -> String {
    let paired = |(name, documents): (&String, &Vec<Document>)| {
        (name.clone(), in_place_of(old.get(name).map_or(&[], Vec::as_slice), documents))
    };
    let after: Collections = after.iter().map(paired).collect();
    let sizes = |all: &Collections| {
        Vec::from_iter(all.iter().map(|(name, documents)| (name.clone(), documents.len())))
    };
    if sizes(old) != sizes(&after) || old.is_empty() {
        return rewritten(text, position, &after);
    }
    let as_value = |all: &Collections| {
        Bson::from(Document::from_iter(all.iter().map(|(name, documents)| (name.clone(), documents.into()))))
    };
    let mut text = text.to_owned();
    edit(&mut text, &[position.to_string(), "after".into()], &as_value(old), &as_value(&after));
    text
}

/// The new documents, in the order and with the wildcards of the old ones that they stand for.
fn in_place_of(old: &[Document], new: &[Document]) -> Vec<Document> {
    let (mut left, mut placed) = (new.to_vec(), vec![]);
    for own in old {
        let has_its_id = |found: &Document| {
            own.get("_id").zip(found.get("_id")).is_none_or(|(own, found)| stays(own, found))
        };
        let Some(position) = left.iter().position(has_its_id) else { continue };
        let mut found = left.remove(position);
        if !own.contains_key("_id") {
            found.remove("_id");
        }
        placed.push(keeping_wildcards(own, &found));
    }
    [placed, left].concat()
}

fn stays(old: &Bson, new: &Bson) -> bool {
    is_same(old, new) || fits(old, new)
}

fn keeping_wildcards(old: &Document, new: &Document) -> Document {
    fn merged(old: Option<&Bson>, new: &Bson) -> Bson {
        match (old, new) {
            (Some(old), _) if stays(old, new) => old.clone(),
            (Some(Bson::Document(old)), Bson::Document(new)) => keeping_wildcards(old, new).into(),
            (Some(Bson::Array(old)), Bson::Array(new)) => {
                new.iter().enumerate().map(|(position, item)| merged(old.get(position), item)).collect()
            }
            _ => new.clone(),
        }
    }
    new.iter().map(|(name, value)| (name.clone(), merged(old.get(name), value))).collect()
}

/// Replaces the smallest values at `path` in which the two differ.
fn edit(text: &mut String, path: &[String], old: &Bson, new: &Bson) {
    let inner = |part: String| [path, &[part]].concat();
    match (old, new) {
        _ if is_same(old, new) => {}
        (Bson::Document(old), Bson::Document(new))
            if old.len() == new.len() && old.keys().all(|name| new.contains_key(name)) =>
        {
            for (name, own, other) in old.iter().filter_map(|(name, own)| Some((name, own, new.get(name)?))) {
                edit(text, &inner(name.clone()), own, other);
            }
        }
        (Bson::Array(old), Bson::Array(new)) if old.len() == new.len() => {
            for (position, (own, other)) in old.iter().zip(new).enumerate() {
                edit(text, &inner(position.to_string()), own, other);
            }
        }
        _ => text.replace_range(json::span_of(text, path), &inline(&to_json(new))),
    }
}

/// Writes the whole `after` anew, with a line for each document.
fn rewritten(text: &str, position: usize, after: &Collections) -> String {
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
    let text = with_after("[ // kept\n  { \"before\": {} /* kept */ }\n]", 0, &Collections::new(), &after);
    let expected = "[ // kept\n  { \"before\": {},\n    \"after\": {\n      \"u\": [\n        { \"_id\": 1, \"at\": { \"$any\": \"date\" } }\n      ]\n    } /* kept */ }\n]";
    assert_eq!(text, expected);
    assert_eq!(with_after(&text, 0, &after, &after), text);
}

#[test]
fn comments_and_wildcards_that_still_fit_stay() {
    let text = r#"[{ "before": {}, "after": { /* why */ "u": [{ "_id": 2 }, { "_id": 1, "n": 4, "day": { "$any": "string" } }] } }]"#;
    let old = Collections::from([(
        "u".into(),
        vec![doc! { "_id": 2 }, doc! { "_id": 1, "n": 4, "day": { ANY_KEY: "string" } }],
    )]);
    let new = Collections::from([(
        "u".into(),
        vec![doc! { "_id": 1, "n": 5, "day": "Friday" }, doc! { "_id": 2 }],
    )]);
    assert_eq!(with_after(text, 0, &old, &new), text.replace('4', "5"));
}
