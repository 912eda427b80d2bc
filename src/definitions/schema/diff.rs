//! Compares a declared collection or view with the one on the server. Nothing here does I/O.

use std::collections::BTreeSet;

use mongodb::bson::{Bson, Document, doc};

use super::{SchemaFile, file::without_additions, transition, without_defaults};
use crate::{
    definitions::{
        Collations,
        selection::{Lapse, Piece, Selection},
    },
    error::Error,
    event::{Action, Stake, Step, Subject},
    model::{
        Collection, Status,
        values::{comparable, comparable_by_type, number, sorted_deeply},
    },
};

/// What miri does to make a collection or a view match its file.
#[derive(Clone)]
pub enum SchemaFix {
    None,
    Create,
    /// The fields of a `collMod`.
    Modify(Document),
    Impossible(Error),
}

/// How a collection or a view differs from its file, and the fix for that.
#[derive(Clone)]
pub struct SchemaDiff {
    pub name: String,
    pub is_view: bool,
    pub declared: Document,
    /// The options that differ.
    pub differences: Vec<String>,
    pub fix: SchemaFix,
    pub stake: Stake,
    /// The collection's `validationLevel` on the server is `constraint`.
    pub is_constrained: bool,
    /// No pending script writes to the collection, so a new one gets its validator at once.
    pub is_untouched: bool,
    /// The collection is created without its validator, which a later step adds.
    pub validator_follows: bool,
    /// The options on the server, without its defaults.
    pub live: Document,
    /// Why the change loosens the collection ahead of a patch, if it does.
    pub loosens_for: Option<String>,
}

const VALIDATION: [&str; 3] = ["validator", "validationLevel", "validationAction"];

/// The options by which the server deletes documents.
pub const RETENTION_OPTIONS: [&str; 3] = ["expireAfterSeconds", "size", "max"];

pub fn is_validation(option: &str) -> bool {
    VALIDATION.contains(&option)
}

/// The validator of these options, if it rejects writes.
pub fn enforced_validator(options: &Document) -> Option<&Document> {
    let is_off =
        options.get_str("validationLevel") == Ok("off") || options.get_str("validationAction") == Ok("warn");
    options.get_document("validator").ok().filter(|rules| !rules.is_empty() && !is_off)
}

impl SchemaDiff {
    pub fn status(&self) -> Status {
        match self.fix {
            SchemaFix::None => Status::Ok,
            SchemaFix::Create => Status::New,
            SchemaFix::Modify(_) | SchemaFix::Impossible(_) => Status::Changed,
        }
    }

    pub fn has_change(&self) -> bool {
        !matches!(self.fix, SchemaFix::None)
    }

    pub fn is_missing_collection(&self) -> bool {
        matches!(self.fix, SchemaFix::Create) && !self.is_view
    }

    pub fn impossibility(&self) -> Option<Error> {
        if let SchemaFix::Impossible(error) = &self.fix { Some(error.clone()) } else { None }
    }

    pub fn outline(&self) -> Option<Step> {
        let (action, reason) = match self.fix {
            SchemaFix::None => return None,
            SchemaFix::Create => {
                (Action::Create, if self.is_view { "new view" } else { "new collection" }.into())
            }
            SchemaFix::Modify(_) | SchemaFix::Impossible(_) => {
                (Action::Modify, self.loosens_for.clone().unwrap_or_else(|| self.differences.join(", ")))
            }
        };
        Some(Step::new(Subject::Schema, &self.name, "", action, &reason).at_stake(&self.stake))
    }

    /// The same diff without validation rules, for a collection whose patches are still to run.
    pub fn unvalidated(&self) -> Self {
        let declared: Document =
            self.declared.clone().into_iter().filter(|(option, _)| !is_validation(option)).collect();
        Self { validator_follows: declared.len() < self.declared.len(), declared, ..self.clone() }
    }

    pub fn privileges(&self) -> &'static [&'static str] {
        match self.fix {
            SchemaFix::Create if self.validator_follows => &["createCollection", "collMod"],
            SchemaFix::Create => &["createCollection"],
            _ => &["collMod"],
        }
    }

    /// The commands that carry out the fix.
    pub fn commands(&self) -> Vec<Document> {
        let on = |command: &str, fields: Document| {
            [(command.to_owned(), self.name.as_str().into())].into_iter().chain(fields).collect()
        };
        let mut change = match &self.fix {
            SchemaFix::Create => return vec![on("create", self.declared.clone())],
            SchemaFix::Modify(change) => change.clone(),
            SchemaFix::None | SchemaFix::Impossible(_) => return vec![],
        };
        // At the level `constraint` a validator cannot change, and that level has to be announced first.
        let (mut before, mut after) = (vec![], vec![]);
        if change.keys().any(|option| is_validation(option)) {
            before.extend(self.is_constrained.then(|| doc! { "validationLevel": "strict" }));
            if self.declared.get_str("validationLevel") == Ok("constraint") {
                change.insert("validationLevel", "strict");
                after = vec![
                    doc! { "prepareConstraintValidationLevel": true },
                    doc! { "validationLevel": "constraint" },
                ];
            }
        }
        [before, vec![change], after].concat().into_iter().map(|fields| on("collMod", fields)).collect()
    }

    /// The declared validator, if the fix would add it or enforce it differently.
    pub fn new_validator(&self) -> Option<&Document> {
        let changes = self.differences.iter().any(|option| is_validation(option));
        self.declared.get_document("validator").ok().filter(|rules| changes && !rules.is_empty())
    }

    pub fn piece(&self, option: &str) -> Piece {
        Piece::Option { collection: self.name.clone(), option: option.into() }
    }

    /// Leaves out the options that `selection` does not include.
    pub fn select(&mut self, selection: &Selection) {
        match self.fix {
            SchemaFix::Create if !selection.includes(&self.piece("validator")) => *self = self.unvalidated(),
            SchemaFix::Modify(_)
                if self.differences.iter().any(|option| !selection.includes(&self.piece(option))) =>
            {
                self.differences = self
                    .differences
                    .iter()
                    .filter(|option| selection.includes(&self.piece(option)))
                    .cloned()
                    .collect();
                let wanted = without_defaults(&self.declared);
                let change: Document = self
                    .differences
                    .iter()
                    .filter_map(|option| in_place(option, &wanted, &self.live))
                    .flatten()
                    .collect();
                if !self.differences.iter().any(|option| RETENTION_OPTIONS.contains(&option.as_str())) {
                    self.stake = Stake::default();
                }
                self.fix = if change.is_empty() { SchemaFix::None } else { SchemaFix::Modify(change) };
            }
            _ => {}
        }
    }

    /// The row that makes `change` ahead of a patch. Nothing is declared in it, since no document has to fit yet.
    pub fn loosened(&self, change: Document, reason: String) -> Self {
        let (declared, stake) = Default::default();
        Self { fix: SchemaFix::Modify(change), loosens_for: Some(reason), declared, stake, ..self.clone() }
    }

    /// The lapse that an earlier run has left in the collection's validator.
    pub fn lapse(&self) -> Option<Lapse> {
        let is_loosened = self.live.get_document("validator").is_ok_and(transition::is_loosened);
        is_loosened.then(|| self.validator_lapse())
    }

    pub fn validator_lapse(&self) -> Lapse {
        let what =
            format!("the validator of {} is loosened, and accepts the old shape or the new", self.name);
        Lapse { what, ends_with: self.piece("validator") }
    }
}

pub fn diff(file: &SchemaFile, live: Option<&Collection>, collations: &Collations) -> SchemaDiff {
    let is_view = file.options.contains_key("viewOn");
    let row = |differences, fix| SchemaDiff {
        name: file.name.clone(),
        is_view,
        declared: file.options.clone(),
        differences,
        fix,
        stake: Stake::default(),
        is_constrained: live.is_some_and(|live| live.options.get_str("validationLevel") == Ok("constraint")),
        is_untouched: false,
        validator_follows: false,
        live: live.map(|live| without_defaults(&live.options)).unwrap_or_default(),
        loosens_for: None,
    };
    let Some(live) = live else { return row(vec![], SchemaFix::Create) };
    let impossible = |what: String| {
        let hint =
            "miri never drops a collection: copy the data to a new one in a patch, or make the file match";
        SchemaFix::Impossible(Error::input(format!("{}: {what}", file.path)).with_hint(hint))
    };
    if live.is_view() != is_view {
        let kind = if live.is_view() { "a view" } else { "a collection" };
        return row(vec!["type".into()], impossible(format!("{} exists as {kind}", file.name)));
    }
    let wanted = without_defaults(&file.options);
    let current = without_defaults(&without_additions(&live.options, &file.options));
    let meaning = |options: &Document, name: &str| match (name, options.get(name)?) {
        ("collation", Bson::Document(collation)) => collations.comparable(collation),
        // Servers before 6.2 round the size up.
        ("size", size) => Some((number(size)? / 256.0).ceil().to_string()),
        // Numeric types count in a pipeline, because the readers of the view see them.
        ("pipeline", stages) => Some(comparable_by_type(stages)),
        ("encryptedFields", fields) => Some(comparable(&sorted_deeply(fields))),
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
    row(differences, if change.is_empty() { SchemaFix::None } else { SchemaFix::Modify(change) })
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

#[cfg(test)]
mod tests {
    use super::*;

    fn row(declared: Document, live: Document) -> SchemaDiff {
        let file = SchemaFile { name: "c".into(), path: "c.json".into(), options: declared };
        let live = Collection::with_options("c", live);
        diff(&file, Some(&live), &Collations::default())
    }

    #[test]
    fn what_a_server_adds_is_no_difference_until_a_file_names_it() {
        let series = doc! { "timeseries": { "timeField": "t" } };
        let listed = doc! { "timeseries": { "timeField": "t", "granularity": "seconds", "bucketMaxSpanSeconds": 3600, "fixedBucketing": true }, "recordIdsReplicated": true };
        assert_eq!(row(series, listed.clone()).status(), Status::Ok);
        let named = doc! { "timeseries": { "timeField": "t" }, "recordIdsReplicated": false };
        assert_eq!(row(named, listed).differences, ["recordIdsReplicated"]);

        let encrypted = doc! { "encryptedFields": { "escCollection": "enxcol_.c.esc", "fields": [{ "keyId": 1, "path": "ssn", "bsonType": "string" }] } };
        let fields =
            |path: &str| doc! { "encryptedFields": { "fields": [{ "bsonType": "string", "path": path }] } };
        let statuses =
            [doc! {}, fields("ssn"), fields("pin")].map(|declared| row(declared, encrypted.clone()).status());
        assert_eq!(statuses, [Status::Ok, Status::Ok, Status::Changed]);
    }

    #[test]
    fn a_views_numbers_keep_their_types() {
        let view = |one: Bson| doc! { "viewOn": "a", "pipeline": [{ "$set": { "n": one } }] };
        let others = [Bson::Double(1.0), Bson::Int64(1), Bson::Decimal128("1".parse().unwrap())];
        assert_eq!(
            others.map(|one| row(view(one), view(1.into())).status()),
            [Status::Ok, Status::Changed, Status::Changed]
        );
    }

    #[test]
    fn a_constraint_is_lowered_changed_and_announced() {
        let requiring = |field: &str| doc! { "validator": { field: { "$exists": true } }, "validationLevel": "constraint" };
        assert_eq!(row(requiring("a"), requiring("a")).status(), Status::Ok);
        assert_eq!(
            row(requiring("b"), requiring("a")).commands(),
            [
                doc! { "collMod": "c", "validationLevel": "strict" },
                doc! { "collMod": "c", "validator": { "b": { "$exists": true } }, "validationLevel": "strict" },
                doc! { "collMod": "c", "prepareConstraintValidationLevel": true },
                doc! { "collMod": "c", "validationLevel": "constraint" },
            ]
        );
    }
}
