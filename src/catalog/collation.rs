//! The server fills a collation in with defaults that depend on the locale, so the server is asked.

use std::collections::HashMap;

use futures_util::future::try_join_all;
use mongodb::bson::{Bson, Document, doc};

use super::values::{comparable, sorted};
use crate::{
    connect::{is_refusal, server_code},
    error::{Error, Result},
    state::Store,
};

/// What a server answers to a collation that is wrong, as opposed to a command that it does not offer.
const MALFORMED: &[i32] = &[2, 9, 14, 51024, 40414, 40415];
const BY_LOCALE: [&str; 5] = ["caseFirst", "alternate", "maxVariable", "normalization", "backwards"];

#[derive(Default)]
pub struct Collations {
    expanded: HashMap<String, Document>,
    /// Those that the server would not fill in.
    unexpanded: Vec<Document>,
}

impl Collations {
    pub async fn ask(store: &Store, collations: Vec<Document>) -> Result<Self> {
        let distinct: HashMap<String, Document> =
            collations.into_iter().map(|collation| (collation.to_string(), collation)).collect();
        let asked = distinct.into_values().map(|collation| async move {
            let explain = doc! { "explain": { "find": store.probe.name(), "collation": &collation }, "verbosity": "queryPlanner" };
            match store.database.run_command(explain).await {
                Ok(reply) => Ok((explained(&reply).cloned(), collation)),
                Err(cause) if is_refusal(&cause) && server_code(&cause).is_some_and(|code| !MALFORMED.contains(&code)) => Ok((None, collation)),
                Err(cause) => Err(Error::from(cause).within(format!("the collation {collation}"))),
            }
        });
        let mut all = Self::default();
        for (expanded, collation) in try_join_all(asked).await? {
            match expanded {
                Some(expanded) => drop(all.expanded.insert(collation.to_string(), expanded)),
                None => all.unexpanded.push(collation),
            }
        }
        Ok(all)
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
        full.extend(self.expanded.get(&collation.to_string()).unwrap_or(collation).clone());
        full.remove("version");
        full
    }

    /// Equal for collations that mean the same. `None` for binary comparison.
    pub fn comparable(&self, collation: &Document) -> Option<String> {
        let mut full = self.expand(collation);
        // Where the locale's defaults are unknown, only what a file names can differ.
        let kin: Vec<_> =
            self.unexpanded.iter().filter(|other| other.get("locale") == collation.get("locale")).collect();
        for field in BY_LOCALE
            .iter()
            .filter(|field| !kin.is_empty() && !kin.iter().any(|other| other.contains_key(field)))
        {
            full.remove(field);
        }
        (collation.get_str("locale") != Ok("simple")).then(|| comparable(&sorted(&full).into()))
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

/// A `mongos` has it in each shard's part.
fn explained(reply: &Document) -> Option<&Document> {
    let planner = reply.get_document("queryPlanner").ok()?;
    let shard = || planner.get_document("winningPlan").ok()?.get_array("shards").ok()?.first()?.as_document();
    planner.get_document("collation").ok().or_else(|| shard()?.get_document("collation").ok())
}
