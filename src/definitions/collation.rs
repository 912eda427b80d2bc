//! Compares collations by their meaning, given the defaults that the server fills in for each locale.

use std::collections::HashMap;

use mongodb::bson::{Bson, Document, doc};

use crate::model::values::{comparable, sorted};

const BY_LOCALE: [&str; 5] = ["caseFirst", "alternate", "maxVariable", "normalization", "backwards"];

/// The server's expansions of the collations that are being compared.
#[derive(Default)]
pub struct Collations {
    expanded: HashMap<String, Document>,
    /// The collations whose defaults the server would not fill in.
    unexpanded: Vec<Document>,
}

impl Collations {
    /// Notes the server's answer about `collation`, which is `None` if it would not fill the defaults in.
    pub fn learn(&mut self, collation: Document, expanded: Option<Document>) {
        match expanded {
            Some(expanded) => drop(self.expanded.insert(collation.to_string(), expanded)),
            None => self.unexpanded.push(collation),
        }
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

    /// A string that is equal for collations that mean the same, or `None` for binary comparison.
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

    /// Keeps only the fields that differ from `base`, which stands for a locale's defaults. The server must
    /// have been asked about `base`.
    pub fn shorten(&self, collation: &Document, base: &Document) -> Document {
        let (mut short, defaults) = (Self::locale_of(collation), self.expand(base));
        let differs = |(key, value): &(&String, &Bson)| {
            *key != "version" && defaults.get(key).map(comparable) != Some(comparable(value))
        };
        short.extend(collation.iter().filter(differs).map(|(key, value)| (key.clone(), value.clone())));
        short
    }
}
