//! A place within documents, which may lie inside arrays and maps, and the filters and updates that reach it.

use mongodb::bson::{Bson, Document, bson, doc};

use crate::census;

#[derive(Debug, Clone, PartialEq)]
pub enum Step {
    Key(String),
    /// A key whose object counts as empty where it is missing.
    Group(String),
    /// Each item of an array.
    Items,
    /// Each value of a map.
    Values,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Place(pub Vec<Step>);

/// Makes an expression from the expression for a value, such as `$age`.
pub type Expression<'a> = &'a dyn Fn(&str) -> Bson;

const VARIABLES: [&str; 3] = ["item", "inner", "innermost"];

fn variable(depth: usize) -> String {
    VARIABLES.get(depth).map_or(format!("item{depth}"), |name| (*name).into())
}

pub fn has_type(value: &str, types: &[&str]) -> Bson {
    match types {
        [only] => bson!({ "$eq": [{ "$type": value }, *only] }),
        _ => bson!({ "$in": [{ "$type": value }, types] }),
    }
}

impl Step {
    pub fn key(&self) -> Option<&str> {
        if let Self::Key(name) | Self::Group(name) = self { Some(name) } else { None }
    }
}

impl Place {
    pub fn then(&self, step: Step) -> Self {
        Self([&self.0[..], &[step]].concat())
    }

    pub fn parent(&self) -> Self {
        Self(self.0.split_last().map(|(_, rest)| rest.into()).unwrap_or_default())
    }

    pub fn last_key(&self) -> Option<&str> {
        self.0.last()?.key()
    }

    /// The path as the census and `miri inspect` write it.
    pub fn path(&self) -> String {
        self.0.iter().fold(String::new(), |path, step| match step {
            Step::Key(name) | Step::Group(name) => census::path_within(&path, Some(name)),
            Step::Items => format!("{path}[]"),
            Step::Values => census::path_within(&path, None),
        })
    }

    /// The path as a filter or a footprint has it, without the steps into arrays.
    pub fn dotted(&self) -> String {
        let parts = self.0.iter().filter(|step| **step != Step::Items).map(|step| step.key().unwrap_or("*"));
        parts.collect::<Vec<_>>().join(".")
    }

    /// Whether a document has at most one value here.
    pub fn is_single(&self) -> bool {
        self.0.iter().all(|step| step.key().is_some())
    }

    /// Whether query operators and positional updates reach it.
    pub fn is_queryable(&self) -> bool {
        !self.0.contains(&Step::Values) && self.0.windows(2).all(|pair| pair != [Step::Items, Step::Items])
    }

    /// An expression that is true if `holds` for some value here.
    pub fn any(&self, holds: Expression<'_>) -> Bson {
        any(&self.0, None, "", 0, holds)
    }

    /// A pipeline that gives each value here the result of `change`. The document must have such a value.
    pub fn rewriting(&self, change: Expression<'_>) -> Bson {
        let keys = self.0.iter().take_while(|step| step.key().is_some()).count();
        let path = Self(self.0[..keys].into()).dotted();
        let value = rewritten(&self.0[keys..], None, &format!("${path}"), 0, change);
        bson!([{ "$set": { path: value } }])
    }

    /// A filter for the documents in which a field here meets `condition`, and could be set.
    pub fn matching(&self, condition: &Document) -> Document {
        matching("", &self.0, condition)
    }

    /// The positional path of the fields here that meet `condition`, with its `arrayFilters`.
    pub fn positional(&self, condition: &Document) -> (String, Vec<Document>) {
        let (mut parts, mut filters) = (vec![], vec![]);
        for (position, step) in self.0.iter().enumerate() {
            let name = variable(filters.len());
            parts.push(step.key().map_or(format!("$[{name}]"), String::from));
            if *step == Step::Items {
                let mut filter = doc! { &name: { "$type": "object" } };
                filter.extend(matching(&name, &self.0[position + 1..], condition));
                filters.push(filter);
            }
        }
        (parts.join("."), filters)
    }

    /// The smallest document that has `value` here, or the object that would hold it.
    pub fn example(&self, value: Option<Bson>) -> Document {
        let whole = self.0.iter().rev().fold(value, |inner, step| match step {
            Step::Items => Some(Bson::Array(Vec::from_iter(inner))),
            _ => Some(
                Document::from_iter(inner.map(|inner| (step.key().unwrap_or("key").to_owned(), inner)))
                    .into(),
            ),
        });
        whole.and_then(|whole| whole.as_document().cloned()).unwrap_or_default()
    }
}

/// The test that `value`, which `holder` led to, can have fields.
fn can_have_fields(holder: Option<&Step>, value: &str) -> Bson {
    has_type(value, if matches!(holder, Some(Step::Group(_))) { &["object", "missing"] } else { &["object"] })
}

fn any(steps: &[Step], holder: Option<&Step>, value: &str, depth: usize, holds: Expression<'_>) -> Bson {
    let Some((step, rest)) = steps.split_first() else { return holds(value) };
    let name = variable(depth);
    let (list, each) = match step {
        Step::Key(key) | Step::Group(key) if value.is_empty() => {
            return any(rest, Some(step), &format!("${key}"), depth, holds);
        }
        Step::Key(key) | Step::Group(key) => {
            let inner = any(rest, Some(step), &format!("{value}.{key}"), depth, holds);
            return bson!({ "$and": [can_have_fields(holder, value), inner] });
        }
        Step::Items => (bson!({ "$cond": [{ "$isArray": value }, value, []] }), format!("$${name}")),
        Step::Values => (
            bson!({ "$cond": [has_type(value, &["object"]), { "$objectToArray": value }, []] }),
            format!("$${name}.v"),
        ),
    };
    let inner = any(rest, Some(step), &each, depth + 1, holds);
    bson!({ "$anyElementTrue": [{ "$map": { "input": list, "as": name, "in": inner } }] })
}

/// With no `holder`, the value is known to have the type that the first step needs.
fn rewritten(
    steps: &[Step],
    holder: Option<&Step>,
    value: &str,
    depth: usize,
    change: Expression<'_>,
) -> Bson {
    let Some((step, rest)) = steps.split_first() else { return change(value) };
    let name = variable(depth);
    let (fits, result) = match step {
        Step::Key(key) | Step::Group(key) => {
            let inner = rewritten(rest, Some(step), &format!("{value}.{key}"), depth, change);
            (can_have_fields(holder, value), bson!({ "$mergeObjects": [value, { key: inner }] }))
        }
        Step::Items => {
            let inner = rewritten(rest, Some(step), &format!("$${name}"), depth + 1, change);
            (bson!({ "$isArray": value }), bson!({ "$map": { "input": value, "as": name, "in": inner } }))
        }
        Step::Values => {
            let inner = rewritten(rest, Some(step), &format!("$${name}.v"), depth + 1, change);
            let entry = doc! { "k": format!("$${name}.k"), "v": inner };
            let entries = doc! { "$map": { "input": { "$objectToArray": value }, "as": name, "in": entry } };
            (has_type(value, &["object"]), bson!({ "$arrayToObject": entries }))
        }
    };
    // A group that is missing stays so, unless it gets a field.
    let is_made_in_vain = matches!(holder, Some(Step::Group(_))) && step.key().is_some();
    let fits = if is_made_in_vain {
        bson!({ "$or": [has_type(value, &["object"]), { "$and": [fits, { "$ne": [&result, {}] }] }] })
    } else {
        fits
    };
    if holder.is_some() { bson!({ "$cond": [fits, result, value] }) } else { result }
}

fn matching(prefix: &str, steps: &[Step], condition: &Document) -> Document {
    let (mut filter, mut path, mut misfits) = (doc! {}, prefix.to_owned(), vec![]);
    let is_for_missing = condition.get_bool("$exists") == Ok(false);
    for (position, step) in steps.iter().enumerate() {
        let Some(key) = step.key() else { break };
        path = if path.is_empty() { key.into() } else { format!("{path}.{key}") };
        match (step, steps.get(position + 1)) {
            (_, None) => _ = filter.insert(&path, condition),
            (_, Some(Step::Items)) => {
                _ = filter
                    .insert(&path, doc! { "$elemMatch": matching("", &steps[position + 2..], condition) })
            }
            _ if !is_for_missing => {}
            (Step::Group(_), _) => {
                // An array that holds an object has the type `object` too.
                misfits.extend([
                    doc! { &path: { "$exists": true, "$not": { "$type": "object" } } },
                    doc! { &path: { "$type": "array" } },
                ])
            }
            _ => _ = filter.insert(&path, doc! { "$type": "object", "$not": { "$type": "array" } }),
        }
    }
    filter.extend((!misfits.is_empty()).then(|| ("$nor".to_owned(), misfits.into())));
    filter
}
