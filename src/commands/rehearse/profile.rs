//! What a script asked of the scratch server, from its profiler.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::TryStreamExt;
use mongodb::bson::{Bson, Document, doc};

use crate::{
    error::Result,
    model::{
        footprint::{Fields, Footprint, Namespace},
        values::{comparable, integer},
    },
    scratch::{Scratch, copy},
};

const PROFILE_BYTES: i64 = 128 << 20;
const MAX_KEYS: usize = 20_000;
const MAX_FILTERS: usize = 8;
const MAX_QUERIES: usize = 500;
const READS: [&str; 6] = ["find", "aggregate", "count", "distinct", "findAndModify", "findandmodify"];

/// The queries that one step sent.
#[derive(Default)]
pub struct Activity {
    /// The queries grouped by form, in the order of their first use.
    pub queries: Vec<QueryShape>,
    /// The fields that `$lookup` stages join.
    pub joins: BTreeSet<Reference>,
    /// The collections that got an `updateMany`.
    pub updates_many: BTreeSet<Namespace>,
    /// The start of the first operation and the end of the last, in milliseconds since 1970.
    span: Option<(i64, i64)>,
}

/// The queries of one form, which differ in their values alone.
#[derive(Default)]
pub struct QueryShape {
    pub at: Namespace,
    pub verb: String,
    pub fields: Fields,
    /// How many of the queries read the whole collection.
    pub scans: u64,
    /// The fields whose values the script computed. A query with such fields is a look-up.
    pub keyed_by: Vec<String>,
    /// The values of the `keyed_by` fields that a look-up asked for.
    pub keys: BTreeMap<String, Document>,
    /// The filters, if the query is not a look-up.
    pub filters: Vec<Document>,
    /// Whether there were more keys or filters than are kept.
    pub overflows: bool,
}

/// A foreign key: the values of the field `from` identify documents by the field `to`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reference {
    pub from: (Namespace, String),
    pub to: (Namespace, String),
}

pub async fn start(scratch: &Scratch) -> Result<()> {
    for (_, database) in scratch.databases() {
        database.run_command(doc! { "profile": 0 }).await?;
        database.collection::<Document>("system.profile").drop().await?;
        database
            .run_command(doc! { "create": "system.profile", "capped": true, "size": PROFILE_BYTES })
            .await?;
        database.run_command(doc! { "profile": 2 }).await?;
    }
    Ok(())
}

/// Stops the profiler and reads its entries. The footprint `code` tells the script's constants from computed
/// values.
pub async fn stop(scratch: &Scratch, code: &Footprint) -> Result<Activity> {
    let mut activity = Activity::default();
    for (name, database) in scratch.databases() {
        database.run_command(doc! { "profile": 0 }).await?;
        let mut entries = copy::read(&database.collection("system.profile"), doc! {}).await?;
        while let Some(entry) = entries.try_next().await? {
            let collection = entry.get_str("ns").unwrap_or_default().split_once('.').unwrap_or_default().1;
            let is_own = name.is_empty() && scratch.store.owns(collection);
            if !is_own && !collection.starts_with('$') && collection != "system.profile" {
                activity.note(
                    &Namespace { database: name.clone(), collection: collection.into() },
                    &entry,
                    code,
                );
            }
        }
    }
    Ok(activity)
}

impl Activity {
    pub fn milliseconds(&self) -> Option<u64> {
        self.span.map(|(first, last)| (last - first).max(1) as u64)
    }

    fn note(&mut self, at: &Namespace, entry: &Document, code: &Footprint) {
        if let Ok(end) = entry.get_datetime("ts").map(|time| time.timestamp_millis()) {
            let start = end - integer(entry, "millis").unwrap_or_default();
            self.span =
                Some(self.span.map_or((start, end), |(first, last)| (first.min(start), last.max(end))));
        }
        let Ok(command) = entry.get_document("command") else { return };
        let name = command.keys().next().map_or("", String::as_str);
        let verb = match entry.get_str("op").unwrap_or_default() {
            write @ ("update" | "remove") => write,
            "query" if name == "$truncated" => "find",
            // The profiler records a pipeline that ends in `$out` as an insert.
            _ if READS.contains(&name) => name,
            _ => return,
        };
        // The profiler records a writing pipeline under its output, and a view's query under the view's
        // source.
        let at = &command.get_str(verb).map_or(at.clone(), |collection| named(at, collection));
        let stages = command.get_array("pipeline").map_or(&[][..], Vec::as_slice);
        let first_match = || stages.first()?.as_document()?.get_document("$match").ok();
        let filter = ["filter", "q", "query"].iter().find_map(|field| command.get_document(field).ok());
        let filter = filter.or_else(first_match).cloned().unwrap_or_default();
        // A backfill counts its documents once for its progress bar, and that scan is ignored.
        let scans = entry.get_str("planSummary").is_ok_and(|plan| plan.contains("COLLSCAN"))
            && command.get_str("comment") != Ok("miri.backfill");
        let constants = code.0.iter().filter(|touch| touch.at.may_be(at)).flat_map(|touch| &touch.filters);
        let constants: Vec<_> = constants.flat_map(conditions).collect();
        // With the command's own collation, a key matches other documents than a plain look-up in the target
        // would.
        let keys = if command.contains_key("collation") { vec![] } else { keys(&filter, &constants) };
        self.updates_many
            .extend((verb == "update" && command.get_bool("multi") == Ok(true)).then(|| at.clone()));
        self.add(at, verb, filter, keys, scans);
        self.follow(at, stages);
    }

    fn add(&mut self, at: &Namespace, verb: &str, filter: Document, keys: Vec<Document>, scans: bool) {
        let keyed_by: Vec<String> = keys.iter().take(1).flat_map(Document::keys).cloned().collect();
        let fields: Fields = conditions(&filter).into_iter().map(|(field, _)| field.clone()).collect();
        let is_it = |query: &QueryShape| {
            (&query.at, &*query.verb, &query.fields, &query.keyed_by) == (at, verb, &fields, &keyed_by)
        };
        let position = self.queries.iter().position(is_it).unwrap_or(self.queries.len());
        if position == self.queries.len() && position < MAX_QUERIES {
            self.queries.push(QueryShape {
                at: at.clone(),
                verb: verb.into(),
                fields,
                keyed_by,
                ..QueryShape::default()
            });
        }
        let Some(query) = self.queries.get_mut(position) else { return };
        query.scans += u64::from(scans);
        query.overflows |= query.keys.len() >= MAX_KEYS || query.filters.len() >= MAX_FILTERS;
        if query.overflows {
            return;
        }
        if keys.is_empty() && !query.filters.contains(&filter) {
            query.filters.push(filter);
        }
        query.keys.extend(keys.into_iter().map(|key| (comparable(&key.clone().into()), key)));
    }

    /// Records the other collections that a pipeline reads.
    fn follow(&mut self, at: &Namespace, stages: &[Bson]) {
        let mut joined: Vec<(String, Namespace)> = vec![];
        for (name, body) in stages.iter().filter_map(Bson::as_document).flatten() {
            let options = body.as_document().cloned().unwrap_or_default();
            if name == "$facet" {
                options.values().filter_map(Bson::as_array).for_each(|stages| self.follow(at, stages));
            }
            let other = match name.as_str() {
                "$lookup" | "$graphLookup" => options.get_str("from").ok(),
                "$unionWith" => body.as_str().or(options.get_str("coll").ok()),
                "$merge" => body.as_str().or(options.get_str("into").ok()),
                _ => None,
            };
            let Some(other) = other.map(|collection| named(at, collection)) else { continue };
            match joined_fields(&options).filter(|_| name == "$lookup") {
                Some((local, foreign)) => {
                    let within = |(prefix, of): &(String, Namespace)| {
                        Some((of.clone(), local.strip_prefix(prefix)?.into()))
                    };
                    let from = joined.iter().rev().find_map(within).unwrap_or((at.clone(), local.clone()));
                    self.joins.insert(Reference { from, to: (other.clone(), foreign) });
                }
                None => self.add(&other, name, Document::new(), vec![], false),
            }
            self.follow(&other, options.get_array("pipeline").map_or(&[][..], Vec::as_slice));
            joined.extend(options.get_str("as").ok().map(|field| (format!("{field}."), other)));
        }
    }
}

fn named(beside: &Namespace, collection: &str) -> Namespace {
    Namespace { database: beside.database.clone(), collection: collection.into() }
}

/// The local and the foreign field of a `$lookup`, in either of its forms.
fn joined_fields(lookup: &Document) -> Option<(String, String)> {
    if let (Ok(local), Ok(foreign)) = (lookup.get_str("localField"), lookup.get_str("foreignField")) {
        return Some((local.into(), foreign.into()));
    }
    let first = lookup.get_array("pipeline").ok()?.first()?.as_document()?;
    let test = first.get_document("$match").ok()?.get_document("$expr").ok()?;
    let parts = test.get_array("$and").into_iter().flatten().filter_map(Bson::as_document);
    parts.chain([test]).find_map(|part| {
        let sides = part.get_array("$eq").or(part.get_array("$in")).ok()?;
        let sides = || sides.iter().filter_map(Bson::as_str);
        let variable = sides().find_map(|side| side.strip_prefix("$$"))?;
        let foreign = sides().find(|side| !side.starts_with("$$"))?.strip_prefix('$')?;
        let local = lookup.get_document("let").ok()?.get_str(variable).ok()?.strip_prefix('$')?;
        Some((local.into(), foreign.into()))
    })
}

/// Each field of a filter with its condition, at any depth of `$and`, `$or` and `$nor`.
pub fn conditions(filter: &Document) -> Vec<(&String, &Bson)> {
    let each = filter.iter().flat_map(|(field, condition)| match condition {
        Bson::Array(parts) if field.starts_with('$') => {
            parts.iter().filter_map(Bson::as_document).flat_map(conditions).collect()
        }
        _ => vec![(field, condition)],
    });
    each.collect()
}

/// One filter for each computed value in `filter`, so that every matching document matches one of them. The
/// list is empty if there are no computed values.
fn keys(filter: &Document, constants: &[(&String, &Bson)]) -> Vec<Document> {
    let parts = |operator| filter.get_array(operator).into_iter().flatten().filter_map(Bson::as_document);
    let is_constant = |field: &String, condition: &Bson| {
        constants.iter().any(|(known, value)| *known == field && comparable(value) == comparable(condition))
    };
    let mut computed: Vec<(&String, &[Bson])> = filter
        .iter()
        .filter(|(field, condition)| !field.starts_with('$') && !is_constant(field, condition))
        .filter_map(|(field, condition)| Some((field, named_values(condition)?)))
        .collect();
    if computed.iter().any(|(field, _)| *field == "_id") {
        computed.retain(|(field, _)| *field == "_id");
    }
    if let Some((field, values)) = computed.iter().max_by_key(|(_, values)| values.len()) {
        let single = computed.iter().filter(|(_, values)| values.len() == 1);
        let single: Document = single.map(|(field, values)| ((*field).clone(), values[0].clone())).collect();
        let with =
            |value: &Bson| single.clone().into_iter().chain([((*field).clone(), value.clone())]).collect();
        return values.iter().map(with).collect();
    }
    let branches: Vec<_> = parts("$or").map(|branch| keys(branch, constants)).collect();
    let of_all = branches.iter().all(|keys| !keys.is_empty()).then(|| branches.concat());
    parts("$and")
        .map(|part| keys(part, constants))
        .chain(of_all)
        .find(|keys| !keys.is_empty())
        .unwrap_or_default()
}

fn named_values(condition: &Bson) -> Option<&[Bson]> {
    let values = match condition {
        Bson::Document(test) if test.keys().any(|key| key.starts_with('$')) => {
            test.get("$eq").map(std::slice::from_ref).or(test.get_array("$in").ok().map(Vec::as_slice))?
        }
        value => std::slice::from_ref(value),
    };
    values.iter().any(is_key).then_some(values)
}

/// Whether a value can name a document.
pub fn is_key(value: &Bson) -> bool {
    !matches!(
        value,
        Bson::Null | Bson::Undefined | Bson::Boolean(_) | Bson::RegularExpression(_) | Bson::Array(_)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_look_up_is_a_filter_with_values_that_the_code_lacks() {
        let code = doc! { "state": "old", "kind": { "$in": [1.0, 2.0] } };
        let keys = |filter: Document| keys(&filter, &conditions(&code));
        assert!(
            keys(doc! { "state": "old", "kind": { "$in": [1, 2] }, "a": null, "b": { "$gt": 1 } }).is_empty()
        );
        assert_eq!(keys(doc! { "state": "old", "user": 7 }), [doc! { "user": 7 }]);
        assert_eq!(keys(doc! { "name": "x", "_id": { "$eq": 7 } }), [doc! { "_id": 7 }]);
        assert_eq!(
            keys(doc! { "$and": [{ "state": "old" }, { "_id": { "$in": [1, 2] } }] }),
            [doc! { "_id": 1 }, doc! { "_id": 2 }]
        );
        assert_eq!(
            keys(doc! { "shop": 1, "sku": { "$in": [5, 6] } }),
            [doc! { "shop": 1, "sku": 5 }, doc! { "shop": 1, "sku": 6 }]
        );
        assert_eq!(keys(doc! { "$or": [{ "a": 1 }, { "a": 2 }] }), [doc! { "a": 1 }, doc! { "a": 2 }]);
        assert!(keys(doc! { "$or": [{ "a": 1 }, { "a": null }] }).is_empty());
    }

    #[test]
    fn joins_are_read_in_both_forms_and_through_each_other() {
        let at = |collection: &str| named(&Namespace::default(), collection);
        let pipeline = [
            doc! { "$lookup": { "from": "users", "localField": "userId", "foreignField": "_id", "as": "user" } },
            doc! { "$lookup": { "from": "teams", "let": { "t": "$user.team" }, "as": "team",
            "pipeline": [{ "$match": { "$expr": { "$eq": ["$$t", "$code"] } } }] } },
            doc! { "$unionWith": "old" },
        ];
        let mut activity = Activity::default();
        let entry =
            doc! { "op": "command", "command": { "aggregate": "orders", "pipeline": pipeline.to_vec() } };
        activity.note(&at("tmp.agg_out"), &entry, &Footprint::default());
        let link = |from, local: &str, to, foreign: &str| Reference {
            from: (at(from), local.into()),
            to: (at(to), foreign.into()),
        };
        assert_eq!(
            activity.joins,
            [link("orders", "userId", "users", "_id"), link("users", "team", "teams", "code")].into()
        );
        assert_eq!(
            activity.queries.iter().map(|query| &query.at).collect::<Vec<_>>(),
            [&at("orders"), &at("old")]
        );
    }
}
