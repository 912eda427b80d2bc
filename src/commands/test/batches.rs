//! Lets examples share a database on their way through the later patches. One by one, a hundred patches on one
//! collection would take five thousand steps.

use std::collections::BTreeSet;

use mongodb::bson::{Bson, Document, oid::ObjectId};

use super::{
    examples::Collections,
    server::{TestServer, Variables, in_target},
};
use crate::{
    model::{
        footprint::{CollectionUse, Effect},
        values::comparable,
    },
    script::Script,
};

/// An example's documents, as its own patch has left them.
#[derive(Clone)]
pub struct Migrated {
    /// The position of its example among all.
    pub case: usize,
    pub script: Script,
    pub env: Variables,
    pub documents: Collections,
}

/// The first batch has the examples that cannot disturb each other, with `_id`s of their own. Each other example is alone.
pub fn split(server: &TestServer, all: Vec<Migrated>) -> Vec<Vec<Migrated>> {
    let uses: Vec<CollectionUse> =
        server.sources.scripts.iter().flat_map(|script| server.up_of(script).0).collect();
    let treats_each_alone = |name: &String| {
        let mut own = uses.iter().filter(|touch| touch.at.may_be(&in_target(name)));
        own.all(|touch| touch.ids.is_none() && touch.effects.iter().all(|effect| *effect == Effect::Defines))
    };
    let (mut shared, mut others, mut taken) = (vec![], vec![], BTreeSet::new());
    for mut example in all {
        example.documents.retain(|_, documents| !documents.is_empty());
        let is_simple = example.env.is_empty()
            && example.documents.len() == 1
            && example.documents.keys().all(treats_each_alone);
        let mut renumbered = example.clone();
        match is_simple
            && renumbered.documents.values_mut().flatten().all(|document| give_own_id(document, &mut taken))
        {
            true => shared.push(renumbered),
            false => others.push(vec![example]),
        }
    }
    std::iter::once(shared).chain(others).filter(|batch| !batch.is_empty()).collect()
}

/// A new `_id` keeps its type, since a patch may compute from it. Returns false if there can be none.
fn give_own_id(document: &mut Document, taken: &mut BTreeSet<String>) -> bool {
    while let Some(id) = document.get("_id") {
        if taken.insert(comparable(id)) {
            return true;
        }
        let other: Bson = match id {
            Bson::Int32(number) => number.wrapping_add(1000).into(),
            Bson::String(text) => format!("{text}{}", taken.len()).into(),
            Bson::ObjectId(_) => ObjectId::new().into(),
            _ => break,
        };
        document.insert("_id", other);
    }
    false
}
