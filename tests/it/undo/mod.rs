//! `miri undo`, and patches that run in one transaction.

mod across;
mod model;
mod runs;
mod transactions;

use futures_util::TryStreamExt;
use mongodb::bson::RawDocumentBuf;

use crate::rig::{database::*, *};

pub fn keeping(server: &Mongod) -> Project {
    let p = Project::on(server);
    p.configure(json!({ "undo": true }));
    p
}

/// One that always has work.
pub fn patch(up: &str) -> String {
    format!("export const test = () => 1, down = () => {{}};\nexport const up = () => {{\n{up}\n}};\n")
}

/// Of a collection: its options and indexes, and then its documents' bytes.
pub type Stored = (String, Vec<RawDocumentBuf>);

/// Without miri's own collections.
pub fn contents(db: &Db) -> std::collections::BTreeMap<String, Stored> {
    let names = db
        .collections()
        .into_iter()
        .filter(|name| !["migrations", "miri_", "system.v"].iter().any(|own| name.starts_with(own)));
    let each = names.map(|name| {
        let mut options = db.options(&name);
        // A validator that was taken away leaves these defaults behind.
        for (option, default) in [("validationLevel", "strict"), ("validationAction", "error")] {
            if options.get_str(option) == Ok(default) {
                options.remove(option);
            }
        }
        let indexes = if options.contains_key("viewOn") { vec![] } else { db.indexes(&name) };
        let found =
            async { db.0.collection(&name).find(doc! {}).sort(doc! { "_id": 1 }).await?.try_collect().await };
        let stored = (format!("{options} {indexes:?}"), block_on(found).unwrap());
        (name, stored)
    });
    each.collect()
}
