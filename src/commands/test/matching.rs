//! Compares the documents that an example expects with those that are there.

use mongodb::bson::{Bson, Document};

use crate::{
    census::type_name,
    model::values::{inline, to_json},
    scratch::compare::is_same,
};

pub const ANY_KEY: &str = "$any";
pub const TYPE_NAMES: &str = "objectId date string number int long double decimal bool object array binData timestamp regex null \
     minKey maxKey undefined symbol javascript javascriptWithScope dbPointer";

/// The lines of a diff by document and field. There are none if each expected document has an actual one to itself, and
/// none of those is left.
pub fn diff(collection: &str, expected: &[Document], actual: &[Document]) -> Vec<String> {
    let owners = assign(expected, actual);
    let mut surplus: Vec<&Document> = actual
        .iter()
        .zip(&owners)
        .filter(|(_, owner)| owner.is_none())
        .map(|(document, _)| document)
        .collect();
    let mut lines = vec![];
    for wanted in expected
        .iter()
        .enumerate()
        .filter(|(position, _)| !owners.contains(&Some(*position)))
        .map(|(_, wanted)| wanted)
    {
        let has_its_id = |found: &Document| {
            wanted.get("_id").zip(found.get("_id")).is_none_or(|(wanted, found)| fits(wanted, found))
        };
        let kin = surplus.iter().enumerate().filter(|(_, found)| has_its_id(found));
        match kin.min_by_key(|(_, found)| differences(wanted, found).len()).map(|(position, _)| position) {
            Some(position) => {
                let found = surplus.remove(position);
                lines.push(format!("{collection}, _id {}:", shown(found.get("_id"))));
                lines.extend(differences(wanted, found));
            }
            None => lines.push(format!("{collection} lacks {}", shown(Some(&wanted.into())))),
        }
    }
    lines.extend(
        surplus.into_iter().map(|found| format!("{collection} also has {}", shown(Some(&found.into())))),
    );
    lines
}

/// For each actual document, the expected one that it stands for. `$any` lets one fit several, so a choice may have to
/// be taken back.
fn assign(expected: &[Document], actual: &[Document]) -> Vec<Option<usize>> {
    fn place(
        wanted: usize,
        fitting: &[Vec<usize>],
        owners: &mut [Option<usize>],
        tried: &mut [bool],
    ) -> bool {
        fitting[wanted].iter().any(|&found| {
            let is_free = !std::mem::replace(&mut tried[found], true)
                && owners[found].is_none_or(|owner| place(owner, fitting, owners, tried));
            if is_free {
                owners[found] = Some(wanted);
            }
            is_free
        })
    }
    let fitting_ones =
        |wanted| (0..actual.len()).filter(|found| differences(wanted, &actual[*found]).is_empty()).collect();
    let (fitting, mut owners): (Vec<Vec<usize>>, _) =
        (expected.iter().map(fitting_ones).collect(), vec![None; actual.len()]);
    for wanted in 0..expected.len() {
        place(wanted, &fitting, &mut owners, &mut vec![false; actual.len()]);
    }
    owners
}

/// An expected document without an `_id` takes any.
fn differences(wanted: &Document, found: &Document) -> Vec<String> {
    let (mut found, mut lines) = (found.clone(), vec![]);
    if !wanted.contains_key("_id") {
        found.remove("_id");
    }
    compare("", Some(&wanted.into()), Some(&found.into()), &mut lines);
    lines
}

pub fn fits(wanted: &Bson, found: &Bson) -> bool {
    let mut lines = vec![];
    compare("", Some(wanted), Some(found), &mut lines);
    lines.is_empty()
}

fn compare(path: &str, wanted: Option<&Bson>, found: Option<&Bson>, lines: &mut Vec<String>) {
    let inner = |name: &str| if path.is_empty() { name.to_owned() } else { format!("{path}.{name}") };
    let any = wanted.and_then(Bson::as_document).and_then(|pattern| pattern.get_str(ANY_KEY).ok());
    let kind = found.map(|found| type_name(found.element_type()));
    match (wanted, found) {
        _ if any.is_some() && any == kind => {}
        _ if any == Some("number") && matches!(kind, Some("int" | "long" | "double" | "decimal")) => {}
        (Some(Bson::Document(wanted)), Some(Bson::Document(found))) if any.is_none() => {
            for name in wanted.keys().chain(found.keys().filter(|name| !wanted.contains_key(name))) {
                compare(&inner(name), wanted.get(name), found.get(name), lines);
            }
        }
        (Some(Bson::Array(wanted)), Some(Bson::Array(found))) => {
            (0..wanted.len().max(found.len())).for_each(|position| {
                compare(&inner(&position.to_string()), wanted.get(position), found.get(position), lines)
            });
        }
        (Some(wanted), Some(found)) if is_same(wanted, found) => {}
        _ => {
            let wanted_kind = wanted.map(|wanted| type_name(wanted.element_type())).filter(|_| any.is_none());
            let types = wanted_kind
                .zip(kind)
                .filter(|(wanted, found)| wanted != found)
                .map(|(wanted, found)| format!(" ({found}, not {wanted})"));
            lines.push(format!(
                "  {path}: expected {}, got {}{}",
                shown(wanted),
                shown(found),
                types.unwrap_or_default()
            ));
        }
    }
}

fn shown(value: Option<&Bson>) -> String {
    value.map_or("nothing".into(), |value| inline(&to_json(value)))
}

#[cfg(test)]
mod tests {
    use mongodb::bson::{doc, oid::ObjectId};

    use super::*;

    #[test]
    fn order_does_not_count_and_a_wildcard_leaves_the_exact_match_to_its_owner() {
        let expected = [doc! { "n": { "$any": "number" }, "a": 1 }, doc! { "a": 1, "n": 1 }];
        let actual = [doc! { "_id": ObjectId::new(), "a": 1, "n": 1 }, doc! { "_id": 2, "a": 1, "n": 2.5 }];
        assert_eq!(diff("c", &expected, &actual), [""; 0]);
    }

    #[test]
    fn a_diff_names_the_document_the_field_and_a_wrong_type() {
        let expected =
            [doc! { "_id": 1, "a": { "n": 1, "at": { "$any": "date" } }, "tags": ["x"] }, doc! { "_id": 2 }];
        let actual =
            [doc! { "_id": 3 }, doc! { "_id": 1, "a": { "n": 1.0, "at": "today" }, "tags": ["x", "y"] }];
        assert_eq!(
            diff("c", &expected, &actual),
            [
                "c, _id 1:",
                "  a.n: expected 1, got 1.0 (double, not int)",
                r#"  a.at: expected { "$any": "date" }, got "today""#,
                r#"  tags.1: expected nothing, got "y""#,
                r#"c lacks { "_id": 2 }"#,
                r#"c also has { "_id": 3 }"#,
            ]
        );
    }
}
