//! Which documents a command chooses, and what it does to them.

use mongodb::bson::{Bson, Document};

use super::sample::Query;
use crate::model::footprint::Namespace;

/// One query of a command, with the update that it applies to the matching documents.
#[derive(Default)]
pub struct Statement {
    pub query: Query,
    /// The update. It is `None` for a read, a delete, or a write that may do anything.
    pub update: Option<Bson>,
}

impl Statement {
    /// A text that is equal for the statements of one loop, which differ only in their values.
    pub fn kind(&self) -> String {
        format!(
            "{} {}",
            keys_in(&(&self.query.filter).into(), 1),
            self.update.as_ref().map(|update| keys_in(update, 2)).unwrap_or_default()
        )
    }
}

fn keys_in(value: &Bson, depth: usize) -> String {
    match value {
        Bson::Array(items) => items.iter().map(|item| keys_in(item, depth)).collect(),
        Bson::Document(members) if depth > 0 => {
            members.iter().map(|(key, inner)| format!("{key}({})", keys_in(inner, depth - 1))).collect()
        }
        _ => String::new(),
    }
}

/// The statements of `command` on the collection `at`. A command that could not be read may match any
/// document.
pub fn statements_of(command: Option<&Document>, at: &Namespace) -> Vec<Statement> {
    let Some(command) = command else { return vec![Statement::default()] };
    let statement = |part: &Document, filter: Option<&Bson>, update: Option<&Bson>| {
        let options = [("collation", part), ("let", command)]
            .map(|(name, owner)| Some((name.to_owned(), owner.get(name)?.clone())));
        let filter = filter.and_then(Bson::as_document).cloned().unwrap_or_default();
        Statement {
            query: Query { filter, options: options.into_iter().flatten().collect() },
            update: update.cloned(),
        }
    };
    let listed = |list: &str| {
        let parts = command.get_array(list).into_iter().flatten().filter_map(Bson::as_document);
        parts.map(|part| statement(part, part.get("q"), part.get("u"))).collect()
    };
    match command.keys().next().map(|name| name.to_lowercase()).unwrap_or_default().as_str() {
        "update" => listed("updates"),
        "delete" => listed("deletes"),
        "aggregate" if command.get_str("aggregate") == Ok(&at.collection) => {
            let (filter, update) = of_pipeline(command.get_array("pipeline").map_or(&[], Vec::as_slice));
            vec![statement(command, filter, update.as_ref())]
        }
        "aggregate" => vec![Statement::default()],
        _ => vec![statement(command, command.get("filter").or(command.get("query")), command.get("update"))],
    }
}

/// The leading `$match` of a pipeline, and the stages after it if they work as an update of the same documents.
fn of_pipeline(stages: &[Bson]) -> (Option<&Bson>, Option<Bson>) {
    let operand = |stage: Option<&'_ Bson>, name: &str| stage?.as_document()?.get(name).cloned();
    let filter = stages.first().and_then(|stage| stage.as_document()?.get("$match"));
    let between = || Bson::from(&stages[usize::from(filter.is_some())..stages.len() - 1]);
    match (operand(stages.last(), "$out"), operand(stages.last(), "$merge")) {
        // `$out` deletes the documents that the filter leaves out, so every document is affected.
        (Some(_), _) => (None, filter.is_none().then(between)),
        (_, Some(Bson::Document(merge)))
            if merge.contains_key("on") || merge.get_array("whenMatched").is_ok() =>
        {
            (None, None)
        }
        (_, Some(_)) => (filter, Some(between())),
        _ => (filter, None),
    }
}

#[cfg(test)]
mod tests {
    use mongodb::bson::{bson, doc};

    use super::*;

    fn chosen(command: Document) -> Vec<(Document, Option<Bson>)> {
        let at = Namespace { database: String::new(), collection: "users".into() };
        statements_of(Some(&command), &at).into_iter().map(|one| (one.query.filter, one.update)).collect()
    }

    #[test]
    fn a_merge_into_its_source_is_an_update_and_any_other_output_may_touch_everything() {
        let (filter, set) = (doc! { "a": 1 }, bson!({ "$set": { "b": 1 } }));
        let ending_in = |source: &str, output: Document| doc! { "aggregate": source, "pipeline": [{ "$match": &filter }, &set, output] };
        assert_eq!(
            chosen(ending_in("users", doc! { "$merge": "users" })),
            [(filter.clone(), Some(bson!([&set])))]
        );
        assert_eq!(chosen(ending_in("users", doc! { "$out": "users" })), [(doc! {}, None)]);
        assert_eq!(chosen(ending_in("orders", doc! { "$merge": "users" })), [(doc! {}, None)]);
        assert_eq!(
            chosen(doc! { "delete": "users", "deletes": [{ "q": &filter }] }),
            [(filter.clone(), None)]
        );
    }
}
