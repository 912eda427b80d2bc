//! Tells the worker where each command of a trial goes, and first copies the documents that the command asks for.
//! `js-prelude/trial/redirect.js` is the other side.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use base64::{Engine, engine::general_purpose::STANDARD};
use futures_util::future::BoxFuture;
use mongodb::bson::{Bson, Document, doc};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    Copies, Halt, MAX_DOCUMENTS, Tried,
    collections::too_many,
    filters::{Exposed, exposed_to, fields_of, single_id},
    sample::{self, Query},
    statements::{Statement, statements_of},
};
use crate::{
    error::Error,
    model::{
        footprint::{Fields, Footprint, Namespace},
        values::comparable,
    },
    worker::Answers,
};

/// Once a copy has this many documents, a command adds only those that it may harm.
const ENOUGH: usize = 200;
/// A read goes to the real collection if it matches more than this many documents that `test()` does not
/// count.
const MAX_LOOKED_UP: usize = 20;
/// The limit on a copy's size when it takes in documents that a write may harm and `test()` does not count.
const MAX_EXPOSED: usize = 1000;
const FILTERS_IN_ONE_QUERY: usize = 500;

/// The stage of a trial, which decides whether more documents are copied.
#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// `test()` runs for the first time, and what it reads decides the sample.
    Counting,
    /// The script runs for the first time, and its commands fetch more documents.
    Exploring,
    /// No more documents are copied, so that runs can be compared.
    Comparing,
}

#[derive(Deserialize)]
#[serde(tag = "op", rename_all = "camelCase")]
enum RoutingRequest {
    Route {
        database: String,
        collection: String,
        access: Access,
        sent: Option<Sent>,
        #[serde(default)]
        inserts: usize,
    },
    Refuse {
        why: String,
    },
}

/// The command, as BSON in base64 or in Extended JSON.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
enum Sent {
    Bson(String),
    Json(serde_json::Map<String, Value>),
}

impl Sent {
    fn decode(self) -> Option<Document> {
        match self {
            Self::Bson(text) => Document::from_reader(&STANDARD.decode(text).ok()?[..]).ok(),
            Self::Json(members) => members.try_into().ok(),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Access {
    Read,
    /// A read that must see the copy if there is one, such as the source of a `$merge`.
    Source,
    Join,
    Write,
    Indexes,
}

/// Redirects a trial's commands to the copies, and fills the copies with the documents that they need.
pub struct Router {
    pub copies: Copies,
    pub phase: Phase,
    /// The footprint of the script, followed by that of each later patch.
    aims: Vec<Footprint>,
    /// The queries that `test()` sent, by collection. It is `None` in a trial without a `test()`.
    counted: Option<BTreeMap<Namespace, Vec<Query>>>,
    /// A collection in which a write may harm too many documents to copy, none of which `test()` counts.
    pub overexposed: Option<Namespace>,
    /// Whether the script used a copy during `Phase::Exploring` while documents could still be added to it.
    pub has_explored_partial_copy: bool,
    /// Why the trial has ended, whether or not the script caught the error.
    pub halt: Option<Halt>,
    /// The collection and `Statement::kind` of each write in the current call.
    pub writes: Vec<String>,
    /// Every command fails after this many writes, as if the script had thrown there.
    pub fails_after: Option<usize>,
    inserted: usize,
    written: BTreeSet<Namespace>,
    /// The filters whose reads went to the real collection, each with the number of writes before the read.
    read_in_place: HashMap<String, usize>,
    not_views: BTreeSet<Namespace>,
}

impl Answers for Router {
    fn answer(&mut self, question: Value) -> BoxFuture<'_, crate::error::Result<Value>> {
        Box::pin(async move {
            let is_cut_short = self.fails_after.is_some_and(|most| self.writes.len() >= most);
            if self.halt.is_none() && !is_cut_short {
                match self.reply_to(question).await {
                    Ok(place) => return Ok(place),
                    Err(halt) => self.halt = Some(halt),
                }
            }
            Err(Error::input("the trial has ended"))
        })
    }
}

impl Router {
    pub fn new(copies: Copies, aims: Vec<Footprint>) -> Self {
        Self {
            copies,
            phase: Phase::Exploring,
            aims,
            counted: None,
            overexposed: None,
            has_explored_partial_copy: false,
            halt: None,
            writes: vec![],
            fails_after: None,
            inserted: 0,
            written: BTreeSet::new(),
            read_in_place: HashMap::new(),
            not_views: BTreeSet::new(),
        }
    }

    pub fn begin_call(&mut self) {
        (self.writes, self.inserted) = (vec![], 0);
        if self.phase == Phase::Counting {
            self.counted.get_or_insert_default();
        }
    }

    /// The filters by which `test()` read a collection.
    pub fn counted_filters(&self, at: &Namespace) -> impl Iterator<Item = &Document> {
        self.counted.iter().filter_map(|all| all.get(at)).flatten().map(|query| &query.filter)
    }

    /// The fields on which `test()` has conditions.
    pub fn asked_fields(&self, at: &Namespace) -> Fields {
        self.counted_filters(at).flat_map(fields_of).collect()
    }

    pub fn test_reads_documents(&self) -> bool {
        self.counted.as_ref().is_some_and(|all| !all.is_empty())
    }

    /// Each document of the copies that a filter of `test()` matches now, once for each such filter.
    pub async fn matched_by_test(&self) -> Tried<Vec<(Namespace, String)>> {
        let mut matched = vec![];
        for (at, queries) in self.counted.iter().flatten() {
            for query in queries {
                matched
                    .extend(self.copies.matching(at, query).await?.into_iter().map(|key| (at.clone(), key)));
            }
        }
        Ok(matched)
    }

    async fn reply_to(&mut self, question: Value) -> Tried<Value> {
        let unreadable =
            |_| Halt::CannotTell("it names a collection in a way that miri does not know".into());
        let (database, collection, access, sent, inserts) =
            match serde_json::from_value(question).map_err(unreadable)? {
                RoutingRequest::Refuse { why } => return Err(Halt::CannotTell(why)),
                RoutingRequest::Route { database, collection, access, sent, inserts } => {
                    (database, collection, access, sent, inserts)
                }
            };
        let target = self.copies.store().database.name().to_owned();
        let at = Namespace {
            database: if database == target { String::new() } else { database.clone() },
            collection,
        };
        let command = sent.and_then(Sent::decode);
        let uses_copy = match access {
            Access::Write | Access::Indexes => {
                self.before_write(&at, command.as_ref(), access, inserts).await.map(|()| true)?
            }
            _ => self.before_read(&at, command.as_ref(), access).await?,
        };
        self.has_explored_partial_copy |= self.phase == Phase::Exploring && self.copies.is_partial(&at);
        Ok(match self.copies.name_of(&at).filter(|_| uses_copy) {
            Some(copy) => json!({ "database": target, "collection": copy }),
            None => json!({ "database": database, "collection": at.collection }),
        })
    }

    fn may_be_written(&self, at: &Namespace) -> bool {
        self.aims.iter().flat_map(Footprint::writes).any(|touch| touch.at.may_be(at))
    }

    async fn sample(&mut self, at: &Namespace, query: &Query) -> Tried<()> {
        if !self.copies.is_partial(at) {
            return Ok(());
        }
        let aims: Vec<_> =
            self.aims.iter().flat_map(|aim| &aim.0).filter(|touch| touch.at.may_be(at)).collect();
        let chosen = sample::choose(&self.copies.source(at), query, &aims).await?;
        self.copies.add(at, chosen).await
    }

    async fn open(&mut self, at: &Namespace) -> Tried<()> {
        if self.copies.name_of(at).is_some() {
            return Ok(());
        }
        self.copies.open(at).await?;
        match self.phase {
            Phase::Exploring if self.counted.is_none() && self.copies.is_data(at) => {
                self.sample(at, &Query::default()).await
            }
            _ => Ok(()),
        }
    }

    /// Copies the documents that a read needs, and returns whether the read may go to the copy.
    async fn before_read(
        &mut self,
        at: &Namespace,
        command: Option<&Document>,
        access: Access,
    ) -> Tried<bool> {
        let query = statements_of(command, at).pop().map(|statement| statement.query).unwrap_or_default();
        let counts = self.phase == Phase::Counting && access == Access::Read;
        let works_on_it = counts || (self.phase == Phase::Exploring && self.counted.is_none());
        if self.copies.name_of(at).is_none() {
            self.refuse_view(at).await?;
            if works_on_it && self.may_be_written(at) {
                self.open(at).await?;
            }
        }
        if counts {
            if self.copies.copied_from(at).len() < ENOUGH {
                self.sample(at, &query).await?;
            }
            self.counted.get_or_insert_default().entry(at.clone()).or_default().push(query);
            return Ok(true);
        }
        match access {
            Access::Join => Ok(!self.copies.is_partial(at) || self.written.contains(at)),
            Access::Read if self.phase == Phase::Exploring && self.is_open_to(at, &query) => {
                self.top_up(at, &query).await?;
                self.look_up(at, &query).await
            }
            _ => Ok(true),
        }
    }

    /// Ends the trial if `at` is a view, which reads the real collection and so would not show the trial's
    /// writes.
    async fn refuse_view(&mut self, at: &Namespace) -> Tried<()> {
        if self.not_views.insert(at.clone())
            && self.copies.definition(at).await?.is_some_and(|found| found.get_str("type") == Ok("view"))
        {
            return Err(Halt::CannotTell(format!("it reads the view {at}")));
        }
        Ok(())
    }

    /// Whether the real collection may have a matching document that was not copied.
    fn is_open_to(&self, at: &Namespace, query: &Query) -> bool {
        let is_copied = |id: &Bson| self.copies.copied_from(at).contains_key(&comparable(id));
        self.copies.is_partial(at)
            && self.copies.is_data(at)
            && !single_id(&query.filter).is_some_and(is_copied)
    }

    fn not_copied(&self, at: &Namespace) -> Document {
        let ids: Vec<&Bson> =
            self.copies.copied_from(at).values().filter_map(|copied| copied.get("_id")).collect();
        doc! { "_id": { "$nin": ids } }
    }

    /// Matches the documents that are neither copied nor counted. `None` in a trial without a `test()`.
    fn beyond_the_count(&self, at: &Namespace) -> Option<Document> {
        self.counted.as_ref()?;
        let (mut filter, counted) = (self.not_copied(at), self.counted_filters(at).collect::<Vec<_>>());
        if !counted.is_empty() {
            filter.insert("$nor", counted);
        }
        Some(filter)
    }

    /// Copies a few matching documents, so that each command, such as the look-up of a parent, finds
    /// something.
    async fn top_up(&mut self, at: &Namespace, query: &Query) -> Tried<()> {
        if self.copies.copied_from(at).len() < ENOUGH {
            let found = query.and(self.not_copied(at)).find(&self.copies.source(at), 3).await?;
            self.copies.add(at, found).await?;
        }
        Ok(())
    }

    /// Copies the matching documents that `test()` does not count, or returns false to send the read to the
    /// real collection. A loop over such documents must see them all, since only its writes show which it
    /// would change.
    async fn look_up(&mut self, at: &Namespace, query: &Query) -> Tried<bool> {
        let Some(uncounted) = self.beyond_the_count(at) else { return Ok(true) };
        let found = query.and(uncounted).find(&self.copies.source(at), MAX_LOOKED_UP + 1).await?;
        if found.len() > MAX_LOOKED_UP {
            let writes_then = self.read_in_place.insert(format!("{at} {}", query.filter), self.writes.len());
            if writes_then.is_none_or(|writes| writes == self.writes.len()) {
                return Ok(false);
            }
            // The script may be waiting to see its own writes, which the real collection never shows.
            self.overexposed = Some(at.clone());
        }
        if self.overexposed.is_none() || self.copies.copied_from(at).len() < ENOUGH {
            self.copies.add(at, found).await?;
        }
        Ok(true)
    }

    async fn before_write(
        &mut self,
        at: &Namespace,
        command: Option<&Document>,
        access: Access,
        inserts: usize,
    ) -> Tried<()> {
        if self.phase == Phase::Counting {
            return Err(Halt::CannotTell("its test() writes".into()));
        }
        self.open(at).await?;
        self.copies.will_be_written(at);
        self.inserted += inserts;
        if self.inserted > MAX_DOCUMENTS {
            return Err(too_many(at));
        }
        if access == Access::Indexes || !self.copies.is_data(at) {
            return Ok(());
        }
        let mut statements = if inserts > 0 { vec![] } else { statements_of(command, at) };
        self.writes.push(format!("{at} {:?}", statements.first().map(Statement::kind)));
        self.written.insert(at.clone());
        statements
            .retain(|statement| self.phase == Phase::Exploring && self.is_open_to(at, &statement.query));
        if let Some(first) = statements.first() {
            self.top_up(at, &first.query).await?;
        }
        self.fetch_exposed(at, &statements).await
    }

    /// Asks the whole collection for the documents that `test()` does not count, and that the statements may harm.
    async fn fetch_exposed(&mut self, at: &Namespace, statements: &[Statement]) -> Tried<()> {
        let (mut plain, mut questions, asked) = (vec![], vec![], self.asked_fields(at));
        for Statement { query, update } in statements {
            match exposed_to(update.as_ref(), &asked) {
                Exposed::None => {}
                Exposed::Matching(filter) if query.options.is_empty() => plain.push(query.and(filter).filter),
                Exposed::Matching(filter) => questions.push((query.and(filter), None)),
                Exposed::LeftBy(stages) => questions.push((query.clone(), Some(stages))),
            }
        }
        let joined = plain
            .chunks(FILTERS_IN_ONE_QUERY)
            .map(|any| Query { filter: doc! { "$or": any }, ..Query::default() });
        for (query, stages) in questions.into_iter().chain(joined.map(|query| (query, None))) {
            let Some(uncounted) = self.beyond_the_count(at).filter(|_| self.overexposed.is_none()) else {
                break;
            };
            let (query, source) = (query.and(uncounted), self.copies.source(at));
            let room = MAX_EXPOSED.saturating_sub(self.copies.copied_from(at).len());
            let mut found = match stages {
                Some(stages) => {
                    query
                        .aggregate(&source, [stages, vec![doc! { "$limit": room as i64 + 1 }]].concat())
                        .await?
                }
                None => query.find(&source, room + 1).await?,
            };
            if found.len() > room {
                // A few are enough to give the warning an example.
                found.truncate(MAX_LOOKED_UP);
                self.overexposed = Some(at.clone());
            }
            self.copies.add(at, found).await?;
        }
        Ok(())
    }
}
