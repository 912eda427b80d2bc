//! The methods of mongosh's and the Node driver's clients, databases, collections and bulks.

use std::rc::Rc;

use super::{
    heap::{Heap, UNKNOWN, Value},
    operations::{self, aggregate, anything, delete, find, insert, update, whole},
    shape::Shape,
};
use crate::model::{
    footprint::{ANY, CollectionUse, Effect, Footprint, Namespace},
    shell_methods::Method,
};

/// Evaluates a method call. Returns `None` if the receiver is not a client, database, collection or bulk.
pub fn call(heap: &mut Heap<'_>, receiver: &Value, method: &str, arguments: &[Value]) -> Option<Value> {
    let shapes: Vec<Shape> = match receiver {
        Value::Client | Value::Database(_) | Value::Collection(_) | Value::Selection(..) => {
            arguments.iter().map(|argument| heap.shape(argument)).collect()
        }
        _ => return None,
    };
    let argument = |position: usize| shapes.get(position).unwrap_or(&Shape::Absent);
    let named = |make: &dyn Fn(&str) -> Value| Value::either(argument(0).names().into_iter().map(make));
    Some(match (receiver, method) {
        (Value::Client, "db") if arguments.is_empty() => Value::Database(String::new()),
        (Value::Client, "db" | "getDB" | "getDatabase")
        | (Value::Database(_), "getSiblingDB" | "getSisterDB") => named(&|name| Value::Database(name.into())),
        (Value::Client, "startSession" | "getMongo") | (_, "getMongo") => Value::Client,
        (Value::Client, "bulkWrite") => {
            argument(0).items().into_iter().for_each(|model| on_client_bulk(&mut heap.footprint, model));
            UNKNOWN
        }
        (Value::Client, _) => return None,
        // The empty name stands for the target database, also when the script passes it on to `getDB`.
        (Value::Database(name), "getName") => Value::text(name),
        (Value::Database(database), _) => {
            let at = |name: &str| Namespace { database: database.clone(), collection: name.into() };
            on_database(&mut heap.footprint, database, method, &shapes);
            match method {
                "getCollection" | "collection" | "createCollection" => {
                    named(&|name| Value::Collection(at(name)))
                }
                "collections" => heap.list(vec![Value::Collection(at(ANY))], true),
                _ => UNKNOWN,
            }
        }
        (Value::Collection(at), "getName") => Value::text(&at.collection),
        (Value::Collection(at), "getDB") => Value::Database(at.database.clone()),
        (Value::Collection(at), "initializeOrderedBulkOp" | "initializeUnorderedBulkOp") => {
            Value::Selection(at.clone(), Rc::new(Value::Absent))
        }
        (Value::Collection(at), _) => {
            on_collection(&mut heap.footprint, at, method, &shapes);
            match method {
                "find" | "aggregate" => Value::Cursor(at.clone()),
                "distinct" => Value::Unknown(
                    argument(0).names().into_iter().map(|field| (at.clone(), field.into())).collect(),
                ),
                _ if method.starts_with("find") => heap.document(at),
                _ => UNKNOWN,
            }
        }
        (Value::Selection(at, _), "find") => {
            Value::Selection(at.clone(), Rc::new(arguments.first()?.clone()))
        }
        (Value::Selection(at, filter), _) => {
            let (filter, touch) = (heap.shape(filter), heap.footprint.at(at));
            match method {
                "insert" => insert(touch, argument(0)),
                "upsert" => insert(touch, &filter),
                "update" | "updateOne" | "replaceOne" => update(touch, &filter, argument(0), false),
                "delete" | "deleteOne" | "remove" | "removeOne" => delete(touch, &filter),
                _ => {}
            }
            receiver.clone()
        }
        _ => return None,
    })
}

fn on_database(footprint: &mut Footprint, database: &str, method: &str, arguments: &[Shape]) {
    let first = arguments.first().unwrap_or(&Shape::Absent);
    let at = |name: &str| Namespace { database: database.into(), collection: name.into() };
    match (method, Method::named(method)) {
        (_, Some(Method::RunCommand)) => {
            first.choices().iter().for_each(|command| operations::run_command(footprint, database, command))
        }
        ("dropDatabase", _) => whole(footprint.at(&at(ANY)), Effect::Drops),
        (ANY, _) => anything(footprint.at(&at(ANY))),
        // On a database, these methods take the collection's name first, and then the usual arguments.
        (_, Some(Method::Define | Method::Drop | Method::Rename)) => {
            for name in first.names() {
                on_collection(footprint, &at(name), method, arguments.get(1..).unwrap_or_default());
            }
        }
        _ => {}
    }
}

/// Whether the option `name` may be set. The legacy shell takes a plain flag in place of the options.
fn has(options: &Shape, name: &str) -> bool {
    if let Shape::Literal(_) = options {
        options.may_hold()
    } else {
        matches!(options.get(name), flag @ Shape::Literal(_) if flag.may_hold())
    }
}

fn bulk_operation(touch: &mut CollectionUse, kind: &str, write: &Shape) {
    let (filter, upserts) = (write.get("filter"), has(write, "upsert"));
    match kind {
        "insertOne" => insert(touch, &write.get("document")),
        "updateOne" | "updateMany" => update(touch, &filter, &write.get("update"), upserts),
        "replaceOne" => update(touch, &filter, &write.get("replacement"), upserts),
        "deleteOne" | "deleteMany" => delete(touch, &filter),
        _ => anything(touch),
    }
}

/// One operation of MongoDB 8.0's `client.bulkWrite`, which names its own collection.
fn on_client_bulk(footprint: &mut Footprint, model: &Shape) {
    for namespace in model.get("namespace").names() {
        let (database, collection) = namespace.split_once('.').unwrap_or((ANY, ANY));
        let touch = footprint.at(&Namespace { database: database.into(), collection: collection.into() });
        model.get("name").names().into_iter().for_each(|kind| bulk_operation(touch, kind, model));
    }
}

fn on_collection(footprint: &mut Footprint, at: &Namespace, method: &str, arguments: &[Shape]) {
    let [first, second, third] = [0, 1, 2].map(|position| arguments.get(position).unwrap_or(&Shape::Absent));
    let touch = footprint.at(at);
    let Some(method) = Method::named(method).or((method == ANY).then_some(Method::Unreadable)) else {
        return;
    };
    match method {
        Method::Find => find(touch, first),
        Method::Distinct => {
            touch.reads.extend(first.names().into_iter().map(String::from));
            find(touch, second);
        }
        Method::Aggregate if arguments.len() > 1 && !matches!(first, Shape::List { .. }) => {
            aggregate(footprint, at, &Shape::List { items: arguments.to_vec(), is_exact: true })
        }
        Method::Aggregate => aggregate(footprint, at, first),
        Method::Insert => insert(touch, first),
        Method::Update => update(touch, first, second, has(third, "upsert")),
        Method::Save => update(touch, &Shape::object(vec![("_id".into(), first.get("_id"))]), first, false),
        Method::Delete => delete(touch, first),
        Method::FindAndModify => operations::find_and_modify(touch, first),
        Method::BulkWrite => {
            for (kind, write) in first.items().into_iter().flat_map(Shape::members) {
                bulk_operation(touch, kind, write);
            }
        }
        Method::Drop => whole(touch, Effect::Drops),
        Method::Rename => {
            for name in first.names() {
                operations::rename(
                    footprint,
                    at,
                    &Namespace { collection: name.into(), ..at.clone() },
                    has(second, "dropTarget"),
                );
            }
        }
        Method::Define => whole(touch, Effect::Defines),
        Method::RunCommand | Method::Unreadable => anything(touch),
        Method::OtherWrite => {}
    }
}
