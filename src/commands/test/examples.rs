//! The files in `_tests/`, which say what a patch should do to given documents.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use mongodb::bson::{Bson, Document};
use serde_json::{Map, Value};

use super::matching::{ANY_KEY, TYPE_NAMES};
use crate::{
    error::{Error, Result},
    model::{ScriptId, script_id::ROOT},
    project::{EXAMPLES, Layout},
    script::Script,
    text::{self, Place, closest, did_you_mean, json, lists},
};

const KEYS: [&str; 6] = ["name", "before", "after", "env", "fails", "//"];
const FORM: &str =
    r#"write [{ "name": "…", "before": { "users": [{ … }] }, "after": { "users": [{ … }] } }]"#;

/// Documents by the name of their collection.
pub type Collections = BTreeMap<String, Vec<Document>>;

pub struct ExampleFile {
    pub path: PathBuf,
    pub text: String,
    pub script: Script,
    pub cases: Vec<Case>,
}

pub struct Case {
    pub name: String,
    pub line: usize,
    pub before: Collections,
    /// It may hold `$any`.
    pub after: Collections,
    /// The script's `__env`, without the prefix `MIRI_`.
    pub env: BTreeMap<String, String>,
    /// A part of the message with which `up()` must fail.
    pub fails: Option<String>,
}

#[derive(Default)]
pub struct Examples {
    /// In the order of their scripts.
    pub files: Vec<ExampleFile>,
    /// The files for which there is no patch.
    pub orphans: Vec<PathBuf>,
    pub errors: Vec<Error>,
}

/// Where the examples of a script stand, within the migrations folder.
pub fn path_for(id: &ScriptId) -> PathBuf {
    let folder = Path::new(EXAMPLES).join(if id.group == ROOT { "" } else { &id.group });
    folder.join(format!("{}.json", id.stem()))
}

pub fn read_all(root: &Path, scripts: &[Script]) -> Result<Examples> {
    let (mut all, layout) = (Examples::default(), Layout::discover(root, None)?);
    let is_for = |named: &ScriptId, id: &ScriptId| {
        id.kind().is_versioned() && id.group == named.group && id.answers_to(&named.name)
    };
    // A script that does not parse has its own error, and its examples are no orphans.
    let orphans =
        layout.examples.iter().filter(|(named, _)| !layout.scripts.iter().any(|(id, _)| is_for(named, id)));
    all.orphans = orphans.map(|(_, path)| path.clone()).collect();
    for script in scripts {
        for (_, path) in layout.examples.iter().filter(|(named, _)| is_for(named, &script.id)) {
            let read =
                text::read(path).and_then(|text| Ok((parse(&path.display().to_string(), &text)?, text)));
            match read {
                Ok((cases, text)) => {
                    all.files.push(ExampleFile { path: path.clone(), text, script: script.clone(), cases })
                }
                Err(error) => all.errors.push(error),
            }
        }
    }
    Ok(all)
}

/// A value of a file, with the way to it, so that an error can name its line.
struct Located<'a> {
    file: &'a str,
    text: &'a str,
    path: Vec<String>,
    value: &'a Value,
}

fn parse(file: &str, text: &str) -> Result<Vec<Case>> {
    let value = json::parse(file, text)?;
    let root = Located { file, text, path: vec![], value: &value };
    root.items("the file must hold a list of examples")?
        .iter()
        .enumerate()
        .map(|(position, case)| case.as_case(position))
        .collect()
}

impl<'a> Located<'a> {
    fn place(&self) -> Place {
        Place::new(self.file, self.text, json::span_of(self.text, &self.path).start)
    }

    fn refuse(&self, problem: impl std::fmt::Display) -> Error {
        self.place().error(problem).with_hint(FORM)
    }

    fn at(&self, part: impl ToString, value: &'a Value) -> Self {
        Self { path: [&self.path[..], &[part.to_string()]].concat(), value, ..*self }
    }

    fn items(&self, problem: &str) -> Result<Vec<Self>> {
        let items = self.value.as_array().ok_or_else(|| self.refuse(problem))?;
        Ok(items.iter().enumerate().map(|(position, item)| self.at(position, item)).collect())
    }

    fn members(&self, problem: &str) -> Result<Vec<(&'a String, Self)>> {
        let members: &Map<String, Value> = self.value.as_object().ok_or_else(|| self.refuse(problem))?;
        Ok(members
            .iter()
            .filter(|(key, _)| *key != "//")
            .map(|(key, value)| (key, self.at(key, value)))
            .collect())
    }

    fn text(&self, what: &str) -> Result<String> {
        self.value.as_str().map(String::from).ok_or_else(|| self.refuse(format!("{what} must be a string")))
    }

    fn as_case(&self, position: usize) -> Result<Case> {
        let (before, after, env, fails) = Default::default();
        let mut case = Case {
            name: format!("example {}", position + 1),
            line: self.place().line,
            before,
            after,
            env,
            fails,
        };
        for (key, member) in self.members("an example must be an object")? {
            match key.as_str() {
                "name" => case.name = member.text("`name`")?,
                "fails" => case.fails = Some(member.text("`fails`")?),
                "before" => case.before = member.as_collections(false)?,
                "after" => case.after = member.as_collections(true)?,
                "env" => {
                    for (name, value) in member.members("`env` must be an object")? {
                        let text = Some(value.text("a variable")?)
                            .filter(|text| !text.contains('\0') && !name.contains(['\0', '=']));
                        case.env.insert(
                            name.trim_start_matches("MIRI_").into(),
                            text.ok_or_else(|| value.refuse("no variable can have this name or value"))?,
                        );
                    }
                }
                _ => {
                    return Err(member
                        .refuse(format!("an example has no key `{key}`"))
                        .with_hint(did_you_mean(key, KEYS, FORM)));
                }
            }
        }
        if case.fails.is_some() && !case.after.is_empty() {
            return Err(self
                .place()
                .error("an example with `fails` cannot have an `after`")
                .with_hint("remove one of the two"));
        }
        match self.value.get("before") {
            Some(_) => Ok(case),
            None => Err(self.refuse("this example has no `before`; write `{}` for an empty database")),
        }
    }

    fn as_collections(&self, allows_any: bool) -> Result<Collections> {
        let each = self
            .members("this must be an object with a list of documents for each collection")?
            .into_iter()
            .map(|(name, list)| {
                if name.is_empty() || name.contains(['$', '\0']) || name.starts_with("system.") {
                    return Err(list.refuse(format!("`{name}` cannot be the name of a collection")));
                }
                let documents = list.items("a collection must be a list of documents")?.into_iter().map(
                    |item| match item.as_bson(allows_any)? {
                        Bson::Document(document) if !document.contains_key(ANY_KEY) => Ok(document),
                        _ => Err(item.refuse("a document must be an object")),
                    },
                );
                Ok((name.clone(), documents.collect::<Result<_>>()?))
            });
        each.collect()
    }

    fn as_bson(&self, allows_any: bool) -> Result<Bson> {
        let first_key = self.value.as_object().and_then(|members| members.keys().next()).map(String::as_str);
        match (self.value, first_key) {
            (Value::Array(_), _) => self.items("")?.iter().map(|item| item.as_bson(allows_any)).collect(),
            (_, Some(ANY_KEY)) if !allows_any => Err(self.refuse("`$any` can only stand in `after`")),
            (Value::Object(members), Some(ANY_KEY)) => {
                match members[ANY_KEY].as_str().filter(|_| members.len() == 1) {
                    Some(name) if lists(TYPE_NAMES, name) => Ok(mongodb::bson::doc! { ANY_KEY: name }.into()),
                    name => {
                        let hint = did_you_mean(
                            name.unwrap_or_default(),
                            TYPE_NAMES.split(' '),
                            r#"write { "$any": "objectId" }, or another name that $type takes"#,
                        );
                        Err(self.refuse("`$any` takes the name of one BSON type").with_hint(hint))
                    }
                }
            }
            (Value::Object(_), key) if !key.is_some_and(names_a_type) => {
                let each = self
                    .members("")?
                    .into_iter()
                    .map(|(key, member)| Ok((key.clone(), member.as_bson(allows_any)?)));
                each.collect::<Result<Document>>().map(Bson::from)
            }
            _ => {
                let hint = r#"write { "$date": "2024-01-31T00:00:00Z" }, { "$oid": "<24 hex digits>" } or { "$numberLong": "5" }"#;
                match Bson::try_from(self.value.clone()) {
                    Ok(Bson::Document(unknown)) if !unknown.contains_key("$ref") => {
                        Err(self.refuse("this is no type of Extended JSON").with_hint(hint))
                    }
                    read => read.map_err(|cause| {
                        self.refuse(format!("this is not valid Extended JSON: {cause}")).with_hint(hint)
                    }),
                }
            }
        }
    }
}

/// Whether the key is one of Extended JSON, or a misspelling of one. A stored document may have other keys with a `$`.
fn names_a_type(key: &str) -> bool {
    const TYPE_KEYS: &str = "$oid $date $numberInt $numberLong $numberDouble $numberDecimal $binary $uuid $timestamp \
        $regularExpression $regex $options $symbol $code $scope $minKey $maxKey $undefined $dbPointer $ref $any";
    key.starts_with('$') && (lists(TYPE_KEYS, key) || closest(key, TYPE_KEYS.split(' ')).is_some())
}

#[test]
fn a_key_with_a_dollar_sign_may_be_data() {
    let cases = parse("f", r#"[{ "before": { "u": [{ "m": { "$k": 1 } }] } }]"#).unwrap();
    assert_eq!(cases[0].before["u"], [mongodb::bson::doc! { "m": { "$k": 1 } }]);
}

#[test]
fn a_mistake_is_reported_at_its_line() {
    let case = |members: &str| format!("[\n{{ \"name\": \"a\",\n{members} }}]");
    let mistakes = [
        (r#""befor": {}"#, "f:3:10: an example has no key `befor`"),
        (r#""after": {}"#, "f:2:1: this example has no `before`"),
        (r#""before": { "users": {} }"#, "f:3:22: a collection must be a list"),
        (r#""before": { "users": [1] }"#, "f:3:23: a document must be an object"),
        (r#""before": { "u": [{ "a": { "$any": "int" } }] }"#, "f:3:26: `$any` can only stand in `after`"),
        (
            r#""before": {}, "after": { "u": [{ "a": [{ "$any": "oid" }] }] }"#,
            "f:3:40: `$any` takes the name",
        ),
        (r#""before": { "u": [{ "a": { "$date": "today" } }] }"#, "f:3:26: this is not valid Extended JSON"),
        (r#""before": { "u": [{ "a": { "$oi": "1" } }] }"#, "f:3:26: this is no type of Extended JSON"),
        (r#""before": {}, "env": { "A": 1 }"#, "f:3:29: a variable must be a string"),
    ];
    for (members, start) in mistakes {
        let error = parse("f", &case(members)).err().unwrap();
        assert!(error.message().starts_with(start), "{}", error.message());
    }
    let typed =
        parse("f", &case(r#""before": { "u": [{ "a": 1, "b": 1.0, "c": { "$numberLong": "1" } }] }"#))
            .unwrap();
    assert_eq!(typed[0].before["u"], [mongodb::bson::doc! { "a": 1, "b": 1.0, "c": 1_i64 }]);
}
