//! The many ways to write one change as a patch.

use super::change::Change;
use crate::{rig::*, years::patch};

#[derive(Clone, Copy, Debug)]
enum Method {
    Operators,
    Pipeline,
    LoopOfUpdates,
    LoopOfReplacements,
    DeleteAndInsert,
    BulkWrite,
    Merge,
    Out,
}

#[derive(Clone, Copy, Debug)]
pub struct Spelling {
    method: Method,
    /// Its filter excludes the documents that later patches have changed.
    pub is_strict: bool,
    /// `up()` works on all documents, and not only on those that `test()` counts.
    pub is_wide: bool,
    has_computed_names: bool,
    pub edits: usize,
}

impl Spelling {
    pub fn random(random: &mut fastrand::Rng, change: &Change) -> Self {
        use Method::*;
        let methods = [
            Operators,
            Operators,
            Pipeline,
            LoopOfUpdates,
            LoopOfReplacements,
            DeleteAndInsert,
            BulkWrite,
            Merge,
            Out,
        ];
        let may_be_wide = matches!(change, Change::Default(_) | Change::Derive(..) | Change::Drop(_));
        Self {
            method: methods[random.usize(..methods.len())],
            is_strict: random.bool(),
            is_wide: may_be_wide && random.u8(..6) == 0,
            has_computed_names: random.u8(..6) == 0,
            edits: 0,
        }
    }

    pub fn source(self, change: &Change, collection: &str) -> String {
        let forms = change.forms(self.is_strict);
        let literal = |value: &Value| match self.has_computed_names {
            true => format!("JSON.parse(decodeURIComponent('{value}'))"),
            false => value.to_string(),
        };
        let (all, stages, edit) = (format!("db.{collection}"), literal(&forms.stages), &forms.statements);
        let chosen = if self.is_wide { "{}" } else { "pending" };
        let each = format!("{all}.find({chosen}).toArray()");
        let work = match (self.method, &forms.operators) {
            (Method::Operators, Some(operators)) => {
                format!("{all}.updateMany({chosen}, {})", literal(operators))
            }
            (Method::Operators | Method::Pipeline, _) => format!("{all}.updateMany({chosen}, {stages})"),
            (Method::LoopOfUpdates, _) => {
                format!("{each}.forEach((d) => {all}.updateOne({{ _id: d._id }}, {stages}))")
            }
            (Method::LoopOfReplacements, _) => {
                format!("{each}.forEach((d) => {{ {edit} {all}.replaceOne({{ _id: d._id }}, d); }})")
            }
            (Method::DeleteAndInsert, _) => {
                format!(
                    "{each}.forEach((d) => {{ {edit} {all}.deleteOne({{ _id: d._id }}); {all}.insertOne(d); }})"
                )
            }
            (Method::BulkWrite, _) => format!(
                "const writes = {each}.map((d) => {{ {edit} return {{ replaceOne: {{ filter: {{ _id: d._id }}, replacement: d }} }}; }}); \
                 if (writes.length > 0) {all}.bulkWrite(writes)"
            ),
            (Method::Merge, _) => format!(
                "{all}.aggregate([{{ $match: {chosen} }}, ...{stages}, {{ $merge: {{ into: '{collection}', whenMatched: 'replace' }} }}]).toArray()"
            ),
            (Method::Out, _) => format!(
                "{all}.aggregate([{{ $match: {chosen} }}, ...{stages}, \
                 {{ $unionWith: {{ coll: '{collection}', pipeline: [{{ $match: {{ $nor: [{chosen}] }} }}] }} }}, {{ $out: '{collection}' }}]).toArray()"
            ),
        };
        let down = forms.down.map_or("{}".into(), |(filter, change)| {
            format!("{all}.updateMany({}, {})", literal(&filter), literal(&change))
        });
        format!(
            "const name = (text) => {};\nconst pending = {};\n{}",
            if self.has_computed_names { "decodeURIComponent(text)" } else { "text" },
            literal(&forms.pending),
            patch(
                &format!("{all}.countDocuments(pending)"),
                &format!("{{ Math.abs({}); {work}; }}", self.edits),
                &down
            )
        )
    }
}
