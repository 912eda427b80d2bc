//! What MongoDB's filters, updates, pipelines and commands read, write and take away.

use mongodb::bson::{Document, doc};
use serde_json::Value;

use super::shape::Shape;
use crate::model::{
    footprint::{ANY, CollectionUse, Effect, Fields, Footprint, Namespace},
    mongodb_commands::CommandKind,
};

/// Stages after which a field's name no longer means the stored field.
const RESHAPING: &[&str] =
    &["$group", "$project", "$replaceRoot", "$replaceWith", "$facet", "$count", "$bucket"];

/// The footprint of the commands that the worker saw, each with its `$db`.
pub fn of_commands(commands: &[Value]) -> Footprint {
    let mut footprint = Footprint::default();
    for command in commands {
        run_command(&mut footprint, command["$db"].as_str().unwrap_or(ANY), &Shape::of_json(command));
    }
    footprint
}

/// Drops array positions from a field path, so `items.$[].price` and `items.0.price` become `items.price`.
fn path(written: &str) -> String {
    let mut parts = written.split('.');
    let first = parts.next();
    let named = parts.filter(|part| !part.starts_with('$') && part.parse::<usize>().is_err());
    first.into_iter().chain(named).collect::<Vec<_>>().join(".")
}

/// The fields of `at` that a value is computed from. In an aggregation, the string `$name` refers to a field.
fn sources(at: &Namespace, value: &Shape, is_aggregation: bool) -> Fields {
    let within = |inner: &Shape| sources(at, inner, is_aggregation);
    match value {
        Shape::Literal(_) if is_aggregation => {
            let text = value.as_str().unwrap_or_default();
            let field = text.strip_prefix("$$ROOT.").or(text.strip_prefix("$$CURRENT."));
            field
                .or(text.strip_prefix('$').filter(|name| !name.starts_with('$')))
                .map(path)
                .into_iter()
                .collect()
        }
        Shape::Object { members, .. } => members
            .iter()
            .flat_map(|(key, inner)| sources(at, inner, is_aggregation && key != "$literal"))
            .collect(),
        Shape::List { items, .. } | Shape::Either(items) => items.iter().flat_map(within).collect(),
        Shape::Unknown(from) => {
            from.iter().filter(|(of, _)| of == at).map(|(_, field)| field.clone()).collect()
        }
        _ => Fields::new(),
    }
}

fn may_remove(expression: &Shape) -> bool {
    match expression {
        Shape::Object { members, .. } => members.iter().any(|(_, inner)| may_remove(inner)),
        Shape::List { items, .. } | Shape::Either(items) => items.iter().any(may_remove),
        other => other.as_str() == Some("$$REMOVE"),
    }
}

pub fn read_conditions(touch: &mut CollectionUse, filter: &Shape) {
    for (key, condition) in filter.members() {
        match key {
            "$and" | "$or" | "$nor" => {
                condition.items().into_iter().for_each(|part| read_conditions(touch, part))
            }
            "$expr" => touch.reads.extend(sources(&touch.at, condition, true)),
            "$where" | "$jsonSchema" => touch.reads.extend([ANY.into()]),
            _ if key.starts_with('$') => {}
            field => touch.reads.extend([path(field)]),
        }
    }
}

/// Records that an operation selects the documents that match both `filter` and `narrowed`.
fn choose(touch: &mut CollectionUse, filter: &Shape, narrowed: Option<Document>) {
    read_conditions(touch, filter);
    for choice in filter.choices() {
        // An `_id` that was read from this collection names a document that an earlier filter selected.
        let is_chosen =
            |(key, id): &(&str, &Shape)| *key == "_id" && sources(&touch.at, id, false).contains("_id");
        if !choice.members().iter().any(is_chosen) {
            let mut known = choice.known_conditions();
            if let Some(narrowed) = narrowed.clone() {
                let others = known.get_array("$and").cloned().unwrap_or_default();
                known.insert("$and", [others, vec![narrowed.into()]].concat());
            }
            touch.filters.push(known);
        }
    }
}

pub fn find(touch: &mut CollectionUse, filter: &Shape) {
    choose(touch, filter, None);
}

pub fn delete(touch: &mut CollectionUse, filter: &Shape) {
    choose(touch, filter, None);
    touch.effects.insert(Effect::Deletes);
}

pub fn insert(touch: &mut CollectionUse, documents: &Shape) {
    touch.effects.insert(Effect::Inserts);
    for document in documents.items() {
        note_origin(touch, document);
        touch.seeds.extend(document.members().into_iter().map(|(field, _)| field.to_owned()));
        touch.filters.push(document.get("_id").to_bson().map_or_else(Document::new, |id| doc! { "_id": id }));
    }
}

/// Records that a collection may be changed in any way, because the code does not reveal how.
pub fn anything(touch: &mut CollectionUse) {
    for fields in [&mut touch.reads, &mut touch.writes, &mut touch.takes] {
        fields.insert(ANY.into());
    }
    touch.filters.push(Document::new());
}

pub fn whole(touch: &mut CollectionUse, effect: Effect) {
    touch.effects.insert(effect);
    touch.filters.extend((effect != Effect::Defines).then(Document::new));
}

fn set(touch: &mut CollectionUse, field: &str, value: &Shape, is_aggregation: bool) {
    let (field, from) = (path(field), sources(&touch.at, value, is_aggregation));
    // A field that is set to another field's value or else to `$$REMOVE` is being filled, not removed.
    let removes = is_aggregation && may_remove(value) && (from.is_empty() || from.contains(&field));
    if removes {
        touch.takes.insert(field.clone());
    }
    touch.moves.extend(
        from.iter()
            .filter(|from| **from != field && *from != "_id")
            .map(|from| (from.clone(), field.clone())),
    );
    touch.rewrites.extend(from.get(&field).cloned());
    touch.reads.extend(from);
    if !removes && field != "_id" {
        touch.writes.insert(field);
    }
}

pub fn update(touch: &mut CollectionUse, filter: &Shape, change: &Shape, upserts: bool) {
    let operators = change.members();
    // `$rename` and `$unset` do nothing to a document that lacks the field.
    let only_takes = !upserts
        && !operators.is_empty()
        && operators.iter().all(|(name, _)| ["$rename", "$unset"].contains(name));
    let taken: Vec<&str> =
        operators.iter().flat_map(|(_, fields)| fields.members()).map(|(field, _)| field).collect();
    let narrowed = (only_takes && !taken.is_empty() && !taken.contains(&ANY))
        .then(|| doc! { "$or": taken.iter().map(|field| doc! { path(field): { "$exists": true } }).collect::<Vec<_>>() });
    choose(touch, filter, narrowed);
    if upserts {
        insert(touch, filter);
    }
    for choice in change.choices() {
        match choice {
            Shape::List { .. } => choice.items().into_iter().for_each(|stage| rewrite(touch, stage)),
            _ if choice.members().iter().any(|(key, _)| key.starts_with('$')) => {
                choice.members().into_iter().for_each(|(operator, fields)| modify(touch, operator, fields))
            }
            Shape::Absent | Shape::Literal(_) => {}
            Shape::Object { members, origin: None, .. } if members.is_empty() => {}
            replacement => replace(touch, replacement),
        }
    }
}

fn modify(touch: &mut CollectionUse, operator: &str, fields: &Shape) {
    for (field, value) in fields.members() {
        match operator {
            ANY => return anything(touch),
            "$unset" => touch.takes.extend([path(field)]),
            "$rename" => {
                touch.takes.insert(path(field));
                let from = Shape::Unknown(vec![(touch.at.clone(), path(field))]);
                value.names().into_iter().for_each(|to| set(touch, to, &from, false));
            }
            "$setOnInsert" => touch.seeds.extend([path(field)]),
            "$set" | "$currentDate" => set(touch, field, value, false),
            _ => {
                touch.reads.insert(path(field));
                set(touch, field, value, false);
            }
        }
    }
}

/// Records where a document that is stored as a whole was read.
fn note_origin(touch: &mut CollectionUse, document: &Shape) {
    match document {
        Shape::Object { origin, .. } => touch.whole_documents_of.extend(origin.clone()),
        Shape::Unknown(_) => touch.whole_documents_of.extend([Namespace::unknown()]),
        _ => {}
    }
}

fn replace(touch: &mut CollectionUse, replacement: &Shape) {
    note_origin(touch, replacement);
    if !matches!(replacement, Shape::Object { origin: Some(origin), .. } if *origin == touch.at) {
        touch.takes.insert(ANY.into());
    }
    for (field, value) in replacement.members() {
        match value {
            Shape::Absent => touch.takes.extend([field.into()]),
            _ => set(touch, field, value, false),
        }
    }
}

/// Records one stage of a pipeline whose result is stored in the documents that it came from.
fn rewrite(touch: &mut CollectionUse, stage: &Shape) {
    for (name, body) in stage.members() {
        match name {
            "$set" | "$addFields" => {
                body.members().into_iter().for_each(|(field, value)| set(touch, field, value, true))
            }
            "$unset" => touch.takes.extend(body.names().into_iter().map(path)),
            "$project" => {
                for (field, value) in body.members() {
                    touch.takes.insert(if value.may_hold() { ANY.into() } else { path(field) });
                    if !matches!(value, Shape::Literal(flag) if flag.as_str().is_none()) {
                        set(touch, field, value, true);
                    }
                }
            }
            _ if name == ANY || RESHAPING.contains(&name) => {
                touch.reads.extend(sources(&touch.at, body, true));
                touch.writes.insert(ANY.into());
                touch.takes.insert(ANY.into());
                note_defaults(
                    touch,
                    &if name == "$replaceRoot" { body.get("newRoot") } else { body.clone() },
                );
            }
            _ => {}
        }
    }
}

/// Records the fields that `$mergeObjects` lays beneath the document, which fill it where it lacks them.
fn note_defaults(touch: &mut CollectionUse, new_root: &Shape) {
    let merged = new_root.get("$mergeObjects");
    let parts = merged.items();
    let document = parts.iter().position(|part| matches!(part.as_str(), Some("$$ROOT" | "$$CURRENT")));
    for (field, _) in parts[..document.unwrap_or(0)].iter().flat_map(|part| part.members()) {
        if !field.starts_with('$') {
            touch.reads.insert(field.into());
            touch.writes.insert(field.into());
        }
    }
}

/// The collections that `$lookup`, `$out` or `$merge` may mean by `name`, a string or `{ db, coll }`.
fn named(beside: &Namespace, name: &Shape) -> Vec<Namespace> {
    let (database, collection) = if matches!(name, Shape::Object { .. }) {
        (name.get("db"), name.get("coll"))
    } else {
        (Shape::Absent, name.clone())
    };
    let database = database.names().first().map_or(beside.database.clone(), |name| (*name).into());
    collection
        .names()
        .into_iter()
        .map(|collection| Namespace { database: database.clone(), collection: collection.into() })
        .collect()
}

pub fn aggregate(footprint: &mut Footprint, at: &Namespace, pipeline: &Shape) {
    let stages = pipeline.items();
    let first_match = stages.first().map_or(Shape::Absent, |stage| stage.get("$match"));
    find(footprint.at(at), &first_match);
    let mut is_reshaped = false;
    for (name, body) in stages.iter().flat_map(|stage| stage.members()) {
        let touch = footprint.at(at);
        match name {
            _ if is_reshaped => {}
            "$match" => read_conditions(touch, body),
            "$project" => touch.reads.extend(
                body.members().into_iter().map(|(field, _)| path(field)).chain(sources(at, body, true)),
            ),
            "$lookup" => {
                touch.reads.extend(body.get("localField").names().into_iter().map(path).chain(sources(
                    at,
                    &body.get("let"),
                    true,
                )))
            }
            ANY => touch.reads.extend([ANY.into()]),
            _ => touch.reads.extend(sources(at, body, true)),
        }
        is_reshaped |= RESHAPING.contains(&name);
        match name {
            "$lookup" | "$graphLookup" | "$unionWith" => {
                let from = if body.as_str().is_some() {
                    body.clone()
                } else {
                    body.get(if name == "$unionWith" { "coll" } else { "from" })
                };
                for other in named(at, &from) {
                    aggregate(footprint, &other, &body.get("pipeline"));
                    // The fields that later stages read from the joined documents count as reads of `other`.
                    let prefix = format!("{}.", body.get("as").as_str().unwrap_or(ANY));
                    let joined = sources(at, pipeline, true)
                        .into_iter()
                        .filter_map(|field| field.strip_prefix(&prefix).map(String::from));
                    footprint
                        .at(&other)
                        .reads
                        .extend(body.get("foreignField").names().into_iter().map(path).chain(joined));
                }
            }
            "$out" | "$merge" => {
                let into =
                    if name == "$merge" && body.as_str().is_none() { body.get("into") } else { body.clone() };
                let replaces = name == "$out" || body.get("whenMatched").as_str() == Some("replace");
                let on: Fields = body.get("on").names().into_iter().map(String::from).collect();
                for target in named(at, &into) {
                    store_result(footprint.at(&target), at, &stages, replaces);
                    footprint.at(&target).merge_keys.extend((name == "$merge").then(|| on.clone()));
                }
            }
            _ => {}
        }
    }
}

fn store_result(target: &mut CollectionUse, from: &Namespace, stages: &[&Shape], replaces: bool) {
    let mut result = CollectionUse { at: from.clone(), ..CollectionUse::default() };
    stages.iter().for_each(|stage| rewrite(&mut result, stage));
    target.writes.extend(result.writes);
    target.whole_documents_of.insert(from.clone());
    if target.at == *from {
        target.moves.extend(result.moves);
        target.takes.extend(result.takes.into_iter().filter(|_| replaces));
    } else {
        target.writes.insert(ANY.into());
        whole(target, if replaces { Effect::Overwrites } else { Effect::Inserts });
    }
}

pub fn rename(footprint: &mut Footprint, from: &Namespace, to: &Namespace, drops_target: bool) {
    whole(footprint.at(from), Effect::Drops);
    whole(footprint.at(to), Effect::Arrives);
    if drops_target {
        whole(footprint.at(to), Effect::Overwrites);
    }
}

pub fn run_command(footprint: &mut Footprint, database: &str, command: &Shape) {
    let Some((name, subject)) = command.members().first().copied() else { return };
    let in_full = |namespace: &str| match namespace.split_once('.') {
        Some((database, collection)) => {
            Namespace { database: database.into(), collection: collection.into() }
        }
        None => Namespace::unknown(),
    };
    for collection in subject.names() {
        let at = Namespace { database: database.into(), collection: collection.into() };
        match name {
            ANY => anything(footprint.at(&Namespace::unknown())),
            "find" => find(footprint.at(&at), &command.get("filter")),
            "count" | "distinct" => find(footprint.at(&at), &command.get("query")),
            "aggregate" if collection != ANY || !matches!(subject, Shape::Literal(_)) => {
                aggregate(footprint, &at, &command.get("pipeline"))
            }
            "insert" => insert(footprint.at(&at), &command.get("documents")),
            "update" => {
                for one in command.get("updates").items() {
                    update(footprint.at(&at), &one.get("q"), &one.get("u"), one.get("upsert").may_hold());
                }
            }
            "delete" => command
                .get("deletes")
                .items()
                .into_iter()
                .for_each(|one| delete(footprint.at(&at), &one.get("q"))),
            "findAndModify" | "findandmodify" => find_and_modify(footprint.at(&at), command),
            "drop" => whole(footprint.at(&at), Effect::Drops),
            "dropDatabase" => whole(footprint.at(&Namespace { collection: ANY.into(), ..at }), Effect::Drops),
            "renameCollection" => {
                for to in command.get("to").names() {
                    rename(
                        footprint,
                        &in_full(collection),
                        &in_full(to),
                        command.get("dropTarget").may_hold(),
                    );
                }
            }
            "convertToCapped" => whole(footprint.at(&at), Effect::Defines),
            _ => match CommandKind::of(name) {
                Some(CommandKind::Definitions) => whole(footprint.at(&at), Effect::Defines),
                // A `bulkWrite` names no collection here, and the worker reports its operations as the older commands.
                Some(CommandKind::DocumentWrites) if collection != ANY => anything(footprint.at(&at)),
                _ => {}
            },
        }
    }
}

pub fn find_and_modify(touch: &mut CollectionUse, options: &Shape) {
    if options.get("remove").may_hold() {
        delete(touch, &options.get("query"));
    }
    update(touch, &options.get("query"), &options.get("update"), options.get("upsert").may_hold());
}
