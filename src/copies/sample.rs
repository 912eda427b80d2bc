//! Chooses a few of many documents so that each shape that matters is among them, however rare it is.

use futures_util::{StreamExt, TryStreamExt};
use mongodb::{
    Collection, Cursor,
    bson::{Bson, Document, doc},
};

use super::Tried;
use crate::model::{
    footprint::{ANY, CollectionUse, shared},
    values::as_stored,
};

/// Up to this many matching documents are all taken.
const FEW: usize = 30;
const MAX_FIELDS: usize = 24;
const MAX_FILTERS: usize = 12;
/// A field with no more values than this is an enum, on which a script may branch.
const MAX_ENUM_VALUES: i32 = 20;
/// The most documents that are grouped by value, since each distinct value takes memory.
const MAX_GROUPED: i32 = 200_000;

/// A filter with what it needs to mean the same as in the script's command.
#[derive(Clone, Default)]
pub struct Query {
    pub filter: Document,
    /// `collation` and `let`, where the command had them.
    pub options: Document,
}

impl Query {
    pub fn and(&self, other: Document) -> Self {
        Self { filter: doc! { "$and": [&self.filter, other] }, options: self.options.clone() }
    }

    pub async fn find(&self, source: &Collection<Document>, limit: usize) -> Tried<Vec<Document>> {
        self.run(source, doc! { "find": source.name(), "filter": &self.filter, "limit": limit as i64 }).await
    }

    pub async fn aggregate(
        &self,
        source: &Collection<Document>,
        stages: Vec<Document>,
    ) -> Tried<Vec<Document>> {
        let pipeline = [vec![doc! { "$match": &self.filter }], stages].concat();
        self.run(
            source,
            doc! { "aggregate": source.name(), "pipeline": pipeline, "allowDiskUse": true, "cursor": {} },
        )
        .await
    }

    async fn run(&self, source: &Collection<Document>, mut command: Document) -> Tried<Vec<Document>> {
        command.extend(self.options.clone());
        let database = source.client().database(&source.namespace().db);
        read_all(database.run_cursor_command(command).await?).await
    }
}

pub async fn read_all(cursor: Cursor<Document>) -> Tried<Vec<Document>> {
    let each = cursor.with_type().map(|raw| Ok::<_, mongodb::error::Error>(as_stored(raw?)?));
    Ok(each.try_collect().await?)
}

/// Chooses a sample of the documents that match `query`. `aims` say how the script, and then each later
/// patch, uses this collection.
pub async fn choose(
    source: &Collection<Document>,
    query: &Query,
    aims: &[&CollectionUse],
) -> Tried<Vec<Document>> {
    let mut chosen = query.find(source, FEW + 1).await?;
    if chosen.len() > FEW {
        let facets = query.aggregate(source, vec![doc! { "$facet": facets(aims) }]).await?;
        let groups = facets.iter().flat_map(Document::values).filter_map(Bson::as_array).flatten();
        let ids: Vec<&Bson> =
            groups.filter_map(|group| group.as_document()?.get_array("ids").ok()).flatten().collect();
        chosen.truncate(FEW / 3);
        chosen.extend(
            Query { filter: doc! { "_id": { "$in": &ids } }, ..Query::default() }
                .find(source, ids.len() + 1)
                .await?,
        );
    }
    Ok(chosen)
}

/// An expression for a field's type, or for the set of its items' types if it is an array.
fn type_of(field: &str) -> Document {
    let value = format!("${field}");
    let of_items = doc! { "$setUnion": [{ "$map": { "input": &value, "in": { "$type": "$$this" } } }] };
    doc! { "$cond": [{ "$isArray": &value }, of_items, { "$type": &value }] }
}

/// The `$facet` pipelines that pick the sample in one scan. Each yields documents with an array `ids`.
fn facets(aims: &[&CollectionUse]) -> Document {
    let mut fields: Vec<&String> = vec![];
    let named = aims
        .iter()
        .flat_map(|touch| touch.writes.iter().chain(&touch.takes).chain(&touch.seeds).chain(&touch.reads));
    for field in named
        .filter(|field| !field.split('.').any(|key| key.is_empty() || key == ANY || key.starts_with('$')))
    {
        if fields.len() < MAX_FIELDS && !fields.contains(&field) {
            fields.push(field);
        }
    }
    let one_of_each = |kind: Bson, most: i32| {
        vec![
            doc! { "$group": { "_id": kind, "id": { "$first": "$_id" } } },
            doc! { "$limit": most },
            doc! { "$project": { "_id": 0, "ids": ["$id"] } },
        ]
    };
    // Names may be computed, so every top-level field counts, in each of its types.
    let members =
        [doc! { "$project": { "member": { "$objectToArray": "$$ROOT" } } }, doc! { "$unwind": "$member" }];
    let by_member =
        one_of_each(vec![Bson::from("$member.k"), doc! { "$type": "$member.v" }.into()].into(), 100);
    let mut all = vec![[members.to_vec(), by_member].concat()];
    all.push(one_of_each(fields.iter().map(|field| type_of(field)).collect::<Vec<_>>().into(), 30));
    all.extend(fields.iter().map(|field| {
        let value = doc! { "value": format!("${field}"), "id": "$_id" };
        vec![
            doc! { "$group": { "_id": type_of(field), "least": { "$min": &value }, "most": { "$max": &value } } },
            doc! { "$limit": 6 },
            doc! { "$project": { "_id": 0, "ids": ["$least.id", "$most.id"] } },
        ]
    }));
    all.extend(fields.iter().map(|field| {
        vec![
            doc! { "$match": { *field: { "$type": ["string", "bool", "number"] } } },
            doc! { "$limit": MAX_GROUPED },
            doc! { "$group": { "_id": format!("${field}"), "id": { "$first": "$_id" } } },
            doc! { "$limit": MAX_ENUM_VALUES + 1 },
            doc! { "$group": { "_id": null, "ids": { "$push": "$id" } } },
            doc! { "$match": { format!("ids.{MAX_ENUM_VALUES}"): { "$exists": false } } },
        ]
    }));
    all.extend(later_conditions(aims).take(MAX_FILTERS).map(|filter| {
        vec![doc! { "$match": filter }, doc! { "$limit": 2 }, doc! { "$project": { "ids": ["$_id"] } }]
    }));
    all.into_iter().enumerate().map(|(number, stages)| (format!("facet{number}"), stages.into())).collect()
}

/// The filters of later patches, without their conditions on the fields that the script itself changes.
fn later_conditions<'a>(aims: &'a [&CollectionUse]) -> impl Iterator<Item = Document> + 'a {
    let given = aims.first().map(|own| own.changes()).unwrap_or_default();
    let each = aims.iter().skip(1).flat_map(|touch| &touch.filters).map(move |filter| {
        let is_lasting = |(field, _): &(String, Bson)| {
            !field.starts_with('$') && shared(&[field.clone()].into(), &given).is_empty()
        };
        filter.clone().into_iter().filter(is_lasting).collect::<Document>()
    });
    each.filter(|filter| !filter.is_empty())
}
