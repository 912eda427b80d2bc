//! Brings a collection's index file in line with its model, and leaves the entries alone that people wrote.

use mongodb::bson::Document;
use serde_json::Value;

use super::Model;
use crate::{
    definitions::{
        Collations,
        indexes::{
            IndexFile,
            file::{default_name, render, shorten},
            shape::IndexShape,
        },
    },
    error::Result,
    model::values::{inline, to_json},
    text::json,
};

/// The start of the comment by which an entry is known as one that `miri models pull` wrote.
const MARK: &str = "from the model ";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum IndexProblem {
    /// The model has the index, and the file does not.
    Missing,
    /// The file has it from the model, which has it no more, or has it otherwise.
    Outdated,
    /// An entry that a person wrote stands in the way of the model's.
    Contradicted,
}

pub struct IndexComparison {
    /// Each with the index's entry.
    pub problems: Vec<(String, IndexProblem)>,
    /// The text that the file should have.
    pub text: String,
}

/// `text` is that of the index file at `path`.
pub fn compare(model: &Model, path: &str, text: &str) -> Result<IndexComparison> {
    let written = json::parse(path, text)?;
    let declared = IndexFile::from_json(&model.collection, path, &written)?.specs;
    let source = format!("the indexes of the model {}", model.name);
    let wanted = IndexFile::from_json(&model.collection, &source, &model.indexes.clone().into())?.specs;

    let collations = Collations::default();
    let shape = |spec: &Document| IndexShape::of(spec, None, &collations);
    let name = |spec: &Document| {
        spec.get_str("name").map_or_else(|_| default_name(&shorten(spec, &collations).0), String::from)
    };
    let is_same = |a: &Document, b: &Document| {
        shape(a).differences(&shape(b)).is_empty() && shape(b).differences(&shape(a)).is_empty()
    };
    let entry = |spec: &Document| render(shorten(spec, &collations));

    let (mut problems, mut kept) = (vec![], vec![]);
    for (position, spec) in declared.iter().enumerate() {
        let is_pulled = written[position][1]["//"].as_str().is_some_and(|comment| comment.starts_with(MARK));
        match is_pulled && !wanted.iter().any(|own| is_same(own, spec) && name(own) == name(spec)) {
            true => problems.push((entry(spec), IndexProblem::Outdated)),
            false => kept.push(position),
        }
    }
    let mut added = vec![];
    for spec in wanted.iter().filter(|spec| !kept.iter().any(|position| is_same(spec, &declared[*position])))
    {
        let is_in_the_way =
            |other: &Document| name(other) == name(spec) || shape(other).excludes(&shape(spec));
        if kept.iter().any(|position| is_in_the_way(&declared[*position])) {
            problems.push((entry(spec), IndexProblem::Contradicted));
            continue;
        }
        problems.push((entry(spec), IndexProblem::Missing));
        let (keys, mut options) = shorten(spec, &collations);
        options.insert("//", format!("{MARK}{}", model.name));
        added.push(inline(&Value::from([keys, options].map(|part| to_json(&part.into())))));
    }
    let is_unchanged = added.is_empty() && kept.len() == declared.len();
    Ok(IndexComparison {
        problems,
        text: if is_unchanged { text.into() } else { rewritten(text, declared.len(), &kept, &added) },
    })
}

/// The file with only the entries `kept` of its `count`, and `added` after them. All comments stay.
fn rewritten(text: &str, count: usize, kept: &[usize], added: &[String]) -> String {
    let list = json::span_of(text, &[]);
    let (mut lines, mut end) = (vec![], list.start + 1);
    let add_comments = |lines: &mut Vec<String>, gap: &str| {
        // The comma after an entry is written anew.
        let gap = gap.trim_start_matches([' ', '\t']);
        let (own_line, below) = gap
            .strip_prefix(',')
            .unwrap_or(gap)
            .split_once('\n')
            .unwrap_or((gap.trim_start_matches(','), ""));
        let comments =
            [own_line].into_iter().chain(below.lines()).map(|line| line.trim().trim_start_matches(','));
        lines.extend(comments.filter(|line| !line.is_empty()).map(String::from));
    };
    for position in 0..count {
        let span = json::span_of(text, &[position.to_string()]);
        add_comments(&mut lines, &text[end..span.start]);
        lines.extend(kept.contains(&position).then(|| format!("{},", &text[span.clone()])));
        end = span.end;
    }
    let last_kept = lines.iter().rposition(|line| line.ends_with(',') && line.starts_with(['{', '[']));
    add_comments(&mut lines, &text[end..list.end - 1]);
    lines.extend(added.iter().map(|entry| format!("{entry},")));
    if let Some(last) = if added.is_empty() { last_kept } else { Some(lines.len() - 1) } {
        lines[last].pop();
    }
    let body: String = lines.iter().map(|line| format!("  {line}\n")).collect();
    format!("{}[{}{body}]{}", &text[..list.start], if body.is_empty() { "" } else { "\n" }, &text[list.end..])
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn pulled(indexes: Value, text: &str) -> IndexComparison {
        let model = json!({ "name": "User", "collection": "users", "shape": { "fields": [], "isOpen": false }, "indexes": indexes, "variants": [] });
        compare(&serde_json::from_value(model).unwrap(), "users.json", text).unwrap()
    }

    #[test]
    fn a_pull_keeps_what_people_wrote_and_takes_back_only_its_own() {
        let own = "// Ours.\n[\n  // For the report.\n  { \"day\": -1 }, // Slow.\n  { \"a\": 1 }\n]\n";
        let first =
            pulled(json!([[{ "a": 1 }, { "background": true }], [{ "b": 1 }, { "unique": true }]]), own);
        let marked = r#"[{ "b": 1 }, { "unique": true, "//": "from the model User" }]"#;
        assert_eq!(
            first.text,
            format!(
                "// Ours.\n[\n  // For the report.\n  {{ \"day\": -1 }},\n  // Slow.\n  {{ \"a\": 1 }},\n  {marked}\n]\n"
            )
        );

        let again = pulled(json!([{ "a": 1 }, [{ "b": 1 }, { "unique": true }]]), &first.text);
        assert_eq!((again.problems.len(), &again.text), (0, &first.text));

        let without = pulled(json!([[{ "a": 1 }, { "unique": true }]]), &first.text);
        assert_eq!(
            Vec::from_iter(without.problems.iter().map(|(_, problem)| *problem)),
            [IndexProblem::Outdated, IndexProblem::Contradicted]
        );
        assert_eq!(json::parse("f", &without.text).unwrap(), json!([{ "day": -1 }, { "a": 1 }]));
    }
}
