//! Builds a planner's input from the text of patches.

use std::sync::Arc;

use mongodb::bson::{Document, doc};
use serde_json::Value;

use crate::{
    config::Undeclared,
    definitions::{
        comparison::Comparison,
        indexes::{
            IndexFile, IndexRules,
            diff::{Live, diff},
            file::default_name,
        },
        schema::{self, SchemaFile},
    },
    model::Collection,
};
use crate::{
    error::Result,
    model::{ScriptId, stored::Record},
    plan::{
        Applied, Plan, PlanInput, ScriptEntry,
        history::PatchHistory,
        sync::{self, SyncOptions, SyncScope},
    },
    script::{Analyzer, Bundle, Difference, Script},
};

/// A patch on `users` whose `test()` counts `filter`.
pub fn updating(filter: &str, up: &str, down: &str) -> String {
    format!(
        "export const test = () => db.users.countDocuments({filter});
         export const up = () => db.users.updateMany({filter}, {up});
         export const down = () => db.users.updateMany({{}}, {down});"
    )
}

pub fn renaming(from: &str, to: &str) -> String {
    let rename = |from, to| format!("{{ $rename: {{ '{from}': '{to}' }} }}");
    updating(&format!("{{ '{from}': {{ $exists: true }} }}"), &rename(from, to), &rename(to, from))
}

/// Gives the users that lack `field` the value of the aggregation expression `value`.
pub fn filling(field: &str, value: &str) -> String {
    updating(
        &format!("{{ {field}: {{ $exists: false }} }}"),
        &format!("[{{ $set: {{ {field}: {value} }} }}]"),
        &format!("{{ $unset: {{ {field}: 1 }} }}"),
    )
}

pub fn id(name: &str) -> ScriptId {
    ScriptId::new("g", &format!("{name}.js"))
}

fn script(name: &str, text: &str) -> Script {
    let bundle = Arc::new(Bundle::single(format!("g/{name}.js"), text));
    Analyzer::new("".into()).restore(&id(name), bundle).unwrap()
}

/// The patches of the group `g`. The applied ones were applied in the order in which they are added.
#[derive(Default)]
pub struct Project {
    entries: Vec<ScriptEntry>,
    catalog: Comparison,
}

impl Project {
    pub fn pending(mut self, name: &str, text: &str) -> Self {
        self.entries.push(ScriptEntry::new(&id(name), Some(script(name, text))));
        self
    }

    pub fn applied(self, name: &str, text: &str) -> Self {
        self.recorded(name, text, Some(text), Some(Difference::None))
    }

    pub fn edited(self, name: &str, stored: &str, file: &str) -> Self {
        self.recorded(name, stored, Some(file), Some(Difference::Up))
    }

    pub fn removed(self, name: &str, stored: &str) -> Self {
        self.recorded(name, stored, None, None)
    }

    fn recorded(
        mut self,
        name: &str,
        stored: &str,
        file: Option<&str>,
        difference: Option<Difference>,
    ) -> Self {
        let stored = script(name, stored);
        let order = self.entries.len() as i64 + 1;
        let record = Record { hash: Some(stored.hash.clone()), ..Record::new(&id(name), order, "run") };
        let applied = Applied { record, script: Some(stored), difference, is_newly_changed: false };
        let entry = ScriptEntry::new(&id(name), file.map(|text| script(name, text)));
        self.entries.push(ScriptEntry { applied: Some(applied), ..entry });
        self
    }

    /// Compares two index files of `users`, of which the server has the first.
    pub fn indexes(mut self, live: Value, declared: Value) -> Self {
        let [live, declared] =
            [live, declared].map(|file| IndexFile::from_json("users", "users.json", &file).unwrap());
        let named = |spec: &Document| {
            let mut named = doc! { "name": default_name(spec.get_document("key").unwrap()) };
            named.extend(spec.clone());
            named
        };
        let (indexes, collection, collations) =
            (Vec::from_iter(live.specs.iter().map(named)), <_>::default(), <_>::default());
        let rules = IndexRules {
            undeclared: Undeclared::Drop,
            converts_in_place: true,
            has_coarse_signatures: false,
            is_sharded: false,
            is_standalone: false,
        };
        let live =
            Live { collection: &collection, indexes: &indexes, building: &[], collations: &collations };
        self.catalog.indexes = diff(&declared, &live, rules).unwrap();
        self
    }

    /// Compares two sets of options of `users`, of which the server has the first.
    pub fn options(mut self, live: Document, declared: Document) -> Self {
        let file = SchemaFile { name: "users".into(), path: "users.json".into(), options: declared };
        self.catalog.schemas =
            vec![schema::diff(&file, Some(&Collection::with_options("users", live)), &<_>::default())];
        self
    }

    pub fn input(&self) -> PlanInput {
        let mut entries = self.entries.clone();
        entries.sort_by_key(|entry| entry.id.clone());
        let history = PatchHistory::new(&entries, "app", false);
        PlanInput {
            history,
            entries,
            database: "app".into(),
            catalog: self.catalog.clone(),
            has_queue: true,
            ..PlanInput::default()
        }
    }

    pub fn sync(&self, options: &SyncOptions) -> Result<Plan> {
        sync::plan(&self.input(), options, SyncScope::Everything)
    }

    /// The whole text of the error with which a sync is refused.
    pub fn refusal(&self, options: &SyncOptions) -> String {
        let error = self.sync(options).err().expect("a refusal");
        format!("{}; {}", error.message(), error.details().join("; "))
    }
}
