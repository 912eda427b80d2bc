//! The server fills a collation in with defaults that depend on the locale, so the server is asked.

use std::collections::HashMap;

use futures_util::future::try_join_all;
use mongodb::bson::{Bson, Document, doc};

use super::values::{comparable, sorted};
use crate::{
    error::{Error, Result},
    state::Store,
};

#[derive(Default)]
pub struct Collations(HashMap<String, Document>);

impl Collations {
    pub async fn ask(store: &Store, collations: Vec<Document>) -> Result<Self> {
        let distinct: HashMap<String, Document> =
            collations.into_iter().map(|collation| (collation.to_string(), collation)).collect();
        let asked = distinct.into_iter().map(|(key, collation)| async move {
            let explain = doc! { "explain": { "find": store.probe.name(), "collation": &collation }, "verbosity": "queryPlanner" };
            let reply = store.database.run_command(explain).await;
            let reply = reply.map_err(|cause| Error::from(cause).within(format!("the collation {collation}")))?;
            let expanded = reply.get_document("queryPlanner").and_then(|planner| planner.get_document("collation"));
            Ok::<_, Error>((key, expanded.cloned().unwrap_or(collation)))
        });
        Ok(Self(try_join_all(asked).await?.into_iter().collect()))
    }

    /// A collection's collation in full. Unlike an index, `create` fills in the same defaults for every
    /// locale, except for `backwards`.
    pub fn as_created(collation: &Document) -> Document {
        if collation.get_str("locale") == Ok("simple") {
            return collation.clone();
        }
        let mut full = doc! {
            "caseLevel": false, "caseFirst": "off", "strength": 3, "numericOrdering": false,
            "alternate": "non-ignorable", "maxVariable": "punct", "normalization": false,
        };
        full.extend(collation.clone());
        full
    }

    fn expand(&self, collation: &Document) -> Document {
        let mut full = Self::as_created(&doc! { "backwards": false });
        full.extend(self.0.get(&collation.to_string()).unwrap_or(collation).clone());
        full.remove("version");
        full
    }

    /// Equal for collations that mean the same. `None` for binary comparison.
    pub fn comparable(&self, collation: &Document) -> Option<String> {
        (collation.get_str("locale") != Ok("simple"))
            .then(|| comparable(&sorted(&self.expand(collation)).into()))
    }

    pub fn locale_of(collation: &Document) -> Document {
        doc! { "locale": collation.get("locale") }
    }

    /// Only what differs from `base`, a locale's defaults, which must have been asked for.
    pub fn shorten(&self, collation: &Document, base: &Document) -> Document {
        let (mut short, defaults) = (Self::locale_of(collation), self.expand(base));
        let differs = |(key, value): &(&String, &Bson)| {
            *key != "version" && defaults.get(key).map(comparable) != Some(comparable(value))
        };
        short.extend(collation.iter().filter(differs).map(|(key, value)| (key.clone(), value.clone())));
        short
    }
}
