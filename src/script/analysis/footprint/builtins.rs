//! The functions of JavaScript's `Object`, lists and cursors through which names and documents pass.

use super::heap::{Heap, Object, UNKNOWN, Value};
use crate::model::footprint::ANY;

/// Methods that call their first argument with each item.
pub const ITERATORS: &[&str] =
    &["forEach", "map", "flatMap", "filter", "find", "some", "every", "reduce", "findIndex"];

/// Evaluates a static method, such as `Object.keys(…)` or `Array.from(…)`. Returns `None` for an unknown one.
pub fn call_static(heap: &mut Heap<'_>, owner: &str, method: &str, arguments: &[Value]) -> Option<Value> {
    let first = arguments.first()?;
    Some(match (owner, method) {
        ("Object", "freeze" | "seal") | ("Promise", "all" | "resolve") => first.clone(),
        ("Array", "from") if arguments.len() == 1 => first.clone(),
        ("Object", "keys" | "values" | "entries") => {
            let each = heap.entries(first).into_iter().map(|(key, value)| {
                let key = if key == ANY { UNKNOWN } else { Value::text(&key) };
                match method {
                    "keys" => key,
                    "values" => value,
                    _ => heap.list(vec![key, value], false),
                }
            });
            let items = each.collect();
            heap.list(items, false)
        }
        ("Object", "fromEntries") => {
            let (pairs, is_exact) = heap.items(first);
            let mut object = Object { is_loose: !is_exact, ..Object::default() };
            for pair in pairs {
                let (parts, _) = heap.items(&pair);
                let keys = parts.first().unwrap_or(&UNKNOWN).names();
                object.is_loose |= keys.len() > 1;
                object
                    .members
                    .extend(keys.into_iter().map(|key| (key, parts.last().cloned().unwrap_or(UNKNOWN))));
            }
            heap.add(object)
        }
        ("Object", "assign") => {
            let Value::Object(target) = first else { return None };
            let mut merged = heap.objects[*target].clone();
            arguments[1..].iter().for_each(|more| spread(heap, &mut merged, more));
            *heap.change(*target) = Object { is_loose: true, ..merged };
            first.clone()
        }
        _ => return None,
    })
}

/// Evaluates `{ ...object, ...more }` into `object`.
pub fn spread(heap: &Heap<'_>, object: &mut Object, more: &Value) {
    match more {
        Value::Object(more)
            if !heap.objects[*more].is_list && heap.budget.copy(&heap.objects[*more].members) =>
        {
            let more = &heap.objects[*more];
            object.origin = object.origin.take().or(more.origin.clone());
            object.is_loose |= more.is_loose;
            object.members.extend(more.members.clone());
        }
        // `more` may hold any key, and so may replace any member.
        _ => {
            object.is_loose = true;
            object.members.extend(heap.entries(more));
        }
    }
}

/// Evaluates the methods of lists and cursors that take no callback.
pub fn call_method(
    heap: &mut Heap<'_>,
    receiver: &Value,
    method: &str,
    arguments: &[Value],
) -> Option<Value> {
    match (receiver, method) {
        (Value::Cursor(at), "next" | "tryNext" | "at" | "pop" | "shift") => Some(heap.document(at)),
        (Value::Cursor(_), "count" | "itcount" | "size" | "hasNext") => Some(UNKNOWN),
        (Value::Cursor(_), _) => Some(receiver.clone()),
        (Value::Object(list), _) if heap.objects[*list].is_list => {
            let (mut items, is_exact) = heap.items(receiver);
            if ["pop", "shift", "splice", "sort", "reverse", "delete", "clear"].contains(&method) {
                heap.change(*list).is_loose = true;
            }
            Some(match method {
                "push" | "unshift" | "add" | "set" => {
                    // A `Map` is a list of pairs.
                    let added = if method == "set" {
                        vec![heap.list(arguments.to_vec(), false)]
                    } else {
                        arguments.to_vec()
                    };
                    let list = heap.change(*list);
                    list.members.extend(added.into_iter().map(|item| (String::new(), item)));
                    list.is_loose = true;
                    UNKNOWN
                }
                "pop" | "shift" | "at" => Value::either(items),
                "toArray" => receiver.clone(),
                "slice" | "splice" | "sort" | "reverse" | "toSorted" | "toReversed" | "values" => {
                    heap.list(items, true)
                }
                "concat" | "flat" => {
                    items.extend_from_slice(if method == "concat" { arguments } else { &[] });
                    let flat = flatten(heap, items);
                    heap.list(flat, !is_exact)
                }
                _ => return None,
            })
        }
        _ => None,
    }
}

pub fn flatten(heap: &mut Heap<'_>, items: Vec<Value>) -> Vec<Value> {
    let each = items.into_iter().flat_map(|item| match item {
        Value::Object(inner) if heap.objects[inner].is_list => heap.items(&item).0,
        other => vec![other],
    });
    each.collect()
}

/// Evaluates `a + b`, since scripts build the names of collections and fields from parts.
pub fn concatenate(heap: &Heap<'_>, left: Value, right: Value) -> Value {
    let is_text = |value: &Value| {
        value
            .clone()
            .choices()
            .iter()
            .all(|choice| matches!(choice, Value::Literal(text) if text.as_str().is_some()))
    };
    let (starts, ends) = (left.names(), right.names());
    if !(is_text(&left) || is_text(&right))
        || starts.iter().chain(&ends).any(|part| part == ANY || part.len() > 1000)
    {
        return heap.derived(&[left, right]);
    }
    Value::either(
        starts.iter().flat_map(|start| ends.iter().map(move |end| Value::text(&format!("{start}{end}")))),
    )
}
