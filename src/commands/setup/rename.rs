//! The text of the two patches that rename a field while two versions of an application run.

use std::fmt;

use serde_json::{Value, json};

use crate::{
    error::{Error, Result},
    model::{ScriptId, footprint::overlap, values::inline},
};

const FORM: &str = "write collection.old=new, as in users.mail=email or users.address.zip=address.postcode";

pub struct FieldRename {
    collection: String,
    /// Both paths start at the top of the document, as in `$rename`.
    old: String,
    new: String,
}

impl FieldRename {
    /// A collection's name may hold dots too, so the `known` ones are tried first.
    pub fn parse<'a>(spec: &str, known: impl Iterator<Item = &'a str>) -> Result<Self> {
        let refuse =
            |why: &str| Error::input(format!("`--rename {}`: {why}", spec.escape_debug())).with_hint(FORM);
        let (source, new) = spec.split_once('=').ok_or_else(|| refuse("it has no `=`"))?;
        let (source, new) = (source.trim(), new.trim());
        let declared = known.filter_map(|name| Some((name, source.strip_prefix(name)?.strip_prefix('.')?)));
        let split = declared.max_by_key(|(name, _)| name.len()).or(source.split_once('.'));
        let (collection, old) = split.ok_or_else(|| refuse("it names no collection"))?;
        let mut names = [collection, old, new].into_iter().flat_map(|path| path.split('.'));
        let is_special = |letter: char| letter.is_control() || "=\u{2028}\u{2029}".contains(letter);
        if let Some(name) = names.find(|name| {
            name.is_empty() || name.starts_with('$') || name.contains(is_special) || *name == "__proto__"
        }) {
            return Err(refuse(&format!(
                "`{}` cannot be the name of a collection or a field",
                name.escape_debug()
            )));
        }
        if [old, new].iter().flat_map(|path| path.split('.').skip(1)).any(|name| name.parse::<u32>().is_ok())
            || spec.contains("[]")
        {
            return Err(refuse("it reaches into an array")
                .with_hint("write that patch with `$map`; `miri create <description>` starts one"));
        }
        match () {
            () if overlap(old, "_id") || overlap(new, "_id") => Err(refuse("`_id` cannot change")),
            () if overlap(old, new) => {
                Err(refuse("the two fields are the same, or one lies within the other"))
            }
            () => Ok(Self { collection: collection.into(), old: old.into(), new: new.into() }),
        }
    }

    /// A remark for a new name that may have been meant to stay within the old field's parent.
    pub fn remark(&self) -> Option<String> {
        let (parent, _) = self.old.rsplit_once('.').filter(|_| !self.new.contains('.'))?;
        Some(format!(
            "`{0}` will be at the top of the document; to keep it within `{parent}`, write ={parent}.{0}",
            self.new
        ))
    }

    pub fn expand_patch(&self) -> String {
        self.fill(include_str!("templates/expand.txt"), "")
    }

    pub fn contract_patch(&self, expand: &ScriptId) -> String {
        self.fill(include_str!("templates/contract.txt"), &expand.as_literal())
    }

    /// The files of examples for the expand patch and for the contract.
    pub fn examples(&self) -> [String; 2] {
        let with = |paths: &[&String]| {
            let mut document = json!({ "_id": 1 });
            // The parents of the old field stay, even if they are empty.
            parents(&self.old).for_each(|parent| *value_at(&mut document, parent) = json!({}));
            paths.iter().for_each(|path| *value_at(&mut document, path) = json!("a value"));
            inline(&json!({ &self.collection: [document] }))
        };
        let [old, both, new] = [&[&self.old][..], &[&self.old, &self.new], &[&self.new]].map(with);
        [("copies the value", &old, &both), ("moves the value", &both, &new)].map(|(name, before, after)| {
format!("[\n  {{\n    \"name\": \"{name}\",\n    \"before\": {before},\n    \"after\": {after}\n  }}\n]\n")
})
    }

    /// Every second part between the guillemets is a placeholder. One pass keeps the user's names from being read as such.
    fn fill(&self, template: &str, expand_name: &str) -> String {
        let Self { old, new, .. } = self;
        let each = template.split(['«', '»']).enumerate().map(|(position, part)| match part {
            text if position % 2 == 0 => text.into(),
            "title" => self.to_string(),
            "old" => old.clone(),
            "new" => new.clone(),
            "oldKey" => key(old),
            "newKey" => key(new),
            "oldName" => literal(old),
            "oldValue" => literal(&format!("${old}")),
            "newValue" => literal(&format!("${new}")),
            "collection" => self.collection_code(),
            "expandName" => expand_name.into(),
            "expandDescription" => literal(&format!("Copy {self}")),
            "contractDescription" => literal(&format!("Move {self}")),
            "guardFunction" => self.guard_function().unwrap_or_default(),
            "guardCall" => {
                self.guard_function().map(|_| "\n  refuseOddParents();".into()).unwrap_or_default()
            }
            _ => self.remove_parents(),
        });
        each.collect()
    }

    fn collection_code(&self) -> String {
        format!("db.getCollection({})", literal(&self.collection))
    }

    fn guard_function(&self) -> Option<String> {
        let mut all: Vec<&str> = parents(&self.old).chain(parents(&self.new)).collect();
        all.sort_unstable();
        all.dedup();
        let conditions = all.iter().map(|parent| {
            format!("    {{ {0}: {{ $type: 'array' }} }},\n    {{ {0}: {{ $exists: true, $not: {{ $type: ['object', 'null'] }} }} }},\n", key(parent))
        });
        let (conditions, collection) = (conditions.collect::<String>(), self.collection_code());
        let problem = literal(&format!("{} must be an embedded document, and is not in ", all.join(" and ")));
        (!all.is_empty()).then(|| {
            format!(
                "\n// A dotted path would mix up the elements of an array, and replace any other value.\n\
                 const refuseOddParents = () => {{\n  const $or = [\n{conditions}  ];\n  \
                 const odd = {collection}.findOne({{ ...pending, $or }}, {{ _id: 1 }});\n  \
                 if (odd) throw new Error({problem} + EJSON.stringify(odd));\n}};\n"
            )
        })
    }

    /// The statements by which `down()` removes the embedded documents that only the new field has made.
    fn remove_parents(&self) -> String {
        let made = parents(&self.new).filter(|parent| !overlap(parent, &self.old));
        let statement = |parent| {
            format!(
                "\n  {0}.updateMany({{ {1}: {{}} }}, {{ $unset: {{ {1}: 1 }} }});",
                self.collection_code(),
                key(parent)
            )
        };
        made.rev().map(statement).collect()
    }
}

impl fmt::Display for FieldRename {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{} to {}", self.collection, self.old, self.new)
    }
}

fn parents(path: &str) -> impl DoubleEndedIterator<Item = &str> {
    path.match_indices('.').map(|(end, _)| &path[..end])
}

fn value_at<'a>(document: &'a mut Value, path: &str) -> &'a mut Value {
    path.split('.').fold(document, |parent, name| &mut parent[name])
}

fn literal(text: &str) -> String {
    if text.contains(['\'', '\\']) { json!(text).to_string() } else { format!("'{text}'") }
}

fn key(path: &str) -> String {
    let is_name = path.starts_with(|letter: char| letter.is_ascii_alphabetic())
        && path.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_');
    if is_name { path.into() } else { literal(path) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(spec: &str) -> Result<FieldRename> {
        FieldRename::parse(spec, ["fs", "fs.files"].into_iter())
    }

    #[test]
    fn the_longest_known_collection_wins() {
        let rename = parse("fs.files.meta.by = meta.author").unwrap();
        assert_eq!([rename.collection, rename.old, rename.new], ["fs.files", "meta.by", "meta.author"]);
        assert!(parse("users.address.zip=postcode").unwrap().remark().unwrap().contains("=address.postcode"));
    }

    #[test]
    fn what_cannot_be_renamed_is_refused() {
        for spec in [
            "users.a",
            "a=b",
            "u.a=",
            "u.a=a",
            "u.a=a.b",
            "u._id=a",
            "u.a=$b",
            "u.a.0=b",
            "u.a[].b=c",
            "u.a=b\nc",
            "u.a=b=c",
        ] {
            assert!(parse(spec).is_err(), "{spec}");
        }
    }

    #[test]
    fn names_stay_text() {
        let patch = parse("it's.«new»=a\\b").unwrap().expand_patch();
        assert!(
            patch.contains(
                r#"db.getCollection("it's").updateMany(pending, [{ $set: { "a\\b": '$«new»' } }]);"#
            ),
            "{patch}"
        );
    }
}
