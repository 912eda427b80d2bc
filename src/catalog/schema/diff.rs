//! Pure: a declared collection or view against the live one.

use std::collections::BTreeSet;

use mongodb::bson::{Bson, Document, doc};

use super::{SchemaFile, definition::without_defaults};
use crate::{
    catalog::{Collations, Collection, values::comparable},
    error::Error,
    event::{Action, Stake, Step, Subject},
    status::Status,
    stored::number,
};

#[derive(Clone)]
pub enum Fix {
    None,
    Create,
    /// The fields of a `collMod`.
    Modify(Document),
    Impossible(Error),
}

#[derive(Clone)]
pub struct Row {
    pub name: String,
    pub is_view: bool,
    pub declared: Document,
    /// The options that differ.
    pub differences: Vec<String>,
    pub fix: Fix,
    pub stake: Stake,
}

impl Row {
    pub fn status(&self) -> Status {
        match self.fix {
            Fix::None => Status::Ok,
            Fix::Create => Status::New,
            Fix::Modify(_) | Fix::Impossible(_) => Status::Changed,
        }
    }

    pub fn is_missing_collection(&self) -> bool {
        matches!(self.fix, Fix::Create) && !self.is_view
    }

    pub fn impossibility(&self) -> Option<Error> {
        if let Fix::Impossible(error) = &self.fix { Some(error.clone()) } else { None }
    }

    pub fn outline(&self) -> Option<Step> {
        let (action, reason) = match self.fix {
            Fix::None => return None,
            Fix::Create => (Action::Create, if self.is_view { "new view" } else { "new collection" }.into()),
            Fix::Modify(_) | Fix::Impossible(_) => (Action::Modify, self.differences.join(", ")),
        };
        Some(Step::new(Subject::Schema, &self.name, "", action, &reason).at_stake(&self.stake))
    }

    /// The row with no validation rules, for a collection whose patches are still to run.
    pub fn unvalidated(&self) -> Self {
        let declared =
            self.declared.clone().into_iter().filter(|(option, _)| !option.starts_with("validat")).collect();
        Self { declared, ..self.clone() }
    }

    /// The validator, if this row would bring it in or enforce it differently.
    pub fn new_validator(&self) -> Option<&Document> {
        let changes = self.differences.iter().any(|option| option.starts_with("validat"));
        self.declared.get_document("validator").ok().filter(|rules| changes && !rules.is_empty())
    }
}

pub fn diff(file: &SchemaFile, live: Option<&Collection>, collations: &Collations) -> Row {
    let is_view = file.options.contains_key("viewOn");
    let row = |differences, fix| Row {
        name: file.name.clone(),
        is_view,
        declared: file.options.clone(),
        differences,
        fix,
        stake: Stake::default(),
    };
    let Some(live) = live else { return row(vec![], Fix::Create) };
    let impossible = |what: String| {
        let hint =
            "miri never drops a collection: copy the data to a new one in a patch, or make the file match";
        Fix::Impossible(Error::input(format!("{}: {what}", file.path)).with_hint(hint))
    };
    if live.is_view != is_view {
        let kind = if live.is_view { "a view" } else { "a collection" };
        return row(vec!["type".into()], impossible(format!("{} exists as {kind}", file.name)));
    }
    let (wanted, current) = (without_defaults(&file.options), without_defaults(&live.options));
    let meaning = |options: &Document, name: &str| match (name, options.get(name)?) {
        ("collation", Bson::Document(collation)) => collations.comparable(collation),
        // Servers before 6.2 round the size up.
        ("size", size) => Some((number(size)? / 256.0).ceil().to_string()),
        (_, value) => Some(comparable(value)),
    };
    let names: BTreeSet<&String> = wanted.keys().chain(current.keys()).collect();
    let differences: Vec<String> =
        names.into_iter().filter(|name| meaning(&wanted, name) != meaning(&current, name)).cloned().collect();
    let mut change = Document::new();
    for name in &differences {
        match in_place(name, &wanted, &current) {
            Some(fields) => change.extend(fields),
            None => {
                let fix = impossible(format!("`{name}` of {} cannot change in place", file.name));
                return row(differences.clone(), fix);
            }
        }
    }
    row(differences, if change.is_empty() { Fix::None } else { Fix::Modify(change) })
}

/// The `collMod` fields that bring one option to its declared value.
fn in_place(option: &str, wanted: &Document, current: &Document) -> Option<Document> {
    let or = |name: &str, default: Bson| wanted.get(name).cloned().unwrap_or(default);
    Some(match option {
        "validator" => doc! { option: or(option, doc! {}.into()) },
        "validationLevel" => doc! { option: or(option, "strict".into()) },
        "validationAction" => doc! { option: or(option, "error".into()) },
        "expireAfterSeconds" => doc! { option: or(option, "off".into()) },
        "changeStreamPreAndPostImages" => doc! { option: or(option, doc! { "enabled": false }.into()) },
        "viewOn" | "pipeline" => {
            doc! { "viewOn": wanted.get("viewOn"), "pipeline": or("pipeline", Bson::Array(vec![])) }
        }
        "size" => doc! { "cappedSize": wanted.get(option)? },
        "max" => doc! { "cappedMax": or(option, 0.into()) },
        "timeseries" => {
            let (mut wanted, current) =
                (wanted.get_document(option).ok()?.clone(), current.get_document(option).ok()?);
            let same_fields = ["timeField", "metaField"]
                .iter()
                .all(|field| wanted.remove(field).as_ref() == current.get(field));
            let rank = |series: &Document| {
                ["minutes", "hours"].iter().position(|coarse| series.get_str("granularity") == Ok(coarse))
            };
            (same_fields && rank(&wanted) >= rank(current) && !wanted.is_empty())
                .then(|| doc! { option: wanted })?
        }
        _ => return None,
    })
}
