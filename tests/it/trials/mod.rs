//! Repairs, reverts and retries are tried on copies of the documents before they touch them.

pub mod copies;
mod defaults;
mod overwrites;
mod retries;
mod reverts;
mod settling;
mod stranded;

use crate::rig::*;

/// A patch whose `test()` counts `q` in the collection `c`. `up` may use both names.
fn counting(collection: &str, q: &str, up: &str) -> String {
    format!(
        "const c = db.{collection}, q = {q};\nexport const test = () => c.countDocuments(q);\n\
         export const up = () => {{ {up}; }};\nexport const down = () => {{}};\n"
    )
}

fn updating(collection: &str, q: &str, update: &str) -> String {
    counting(collection, q, &format!("c.updateMany(q, {update})"))
}

fn default(collection: &str, field: &str, value: &str) -> String {
    updating(
        collection,
        &format!("{{ {field}: {{ $exists: false }} }}"),
        &format!("{{ $set: {{ {field}: {value} }} }}"),
    )
}

fn rename(collection: &str, from: &str, to: &str) -> String {
    updating(
        collection,
        &format!("{{ {from}: {{ $exists: true }} }}"),
        &format!("{{ $rename: {{ {from}: '{to}' }} }}"),
    )
}

/// Writes the patches as `<group>/1.js` and so on.
fn chain(p: &Project, group: &str, patches: &[String]) {
    patches.iter().zip(1..).for_each(|(patch, number)| p.write(&format!("{group}/{number}.js"), patch));
}

/// More documents than a trial copies, with the `_id`s from 1,000 on.
fn crowd(fields: Document) -> impl Iterator<Item = Document> {
    (1000..2500).map(move |id| doc! { "_id": id }.into_iter().chain(fields.clone()).collect())
}
