//! Replaces indexes that the server will not hold beside their successors.

use mongodb::bson::{Document, doc};

use super::{
    Row,
    apply::{Applier, names},
    diff::Index,
    shape::Shape,
};
use crate::{
    catalog,
    error::{Error, ErrorKind, Result},
};

impl Applier<'_> {
    pub(super) async fn swap(&self, wanted: &[&Index], blockers: &[&Index], rows: &[Row]) -> Result<()> {
        self.prove(wanted).await?;
        let stand_ins = stand_ins(wanted, blockers, rows).map_err(|index| {
            Error::database(format!(
                "cannot replace {}.{} without a moment in which nothing enforces uniqueness",
                self.collection, index.name
            ))
            .with_hint("the server will not hold the old and the new index at once; keep the old name and options, or drop it by hand")
        })?;
        let stand_ins: Vec<&Index> = stand_ins.iter().collect();
        self.build(&stand_ins).await?;

        let swapped = async {
            for old in blockers {
                self.drop(&old.name).await?;
            }
            self.build(wanted).await
        };
        let outcome = match swapped.await {
            Err(error) if error.kind() == ErrorKind::Database => match self.build(blockers).await {
                Ok(()) => Err(error.with_detail(format!("restored {}", names(blockers)))),
                Err(again) => {
                    return Err(error
                        .with_detail(format!("and restoring failed: {again}"))
                        .with_hint(MISSING));
                }
            },
            // The stand-ins stay, and the next sync drops them once it has built the new indexes.
            Err(error) => return Err(error.with_hint(MISSING)),
            Ok(()) => Ok(()),
        };
        for stand_in in stand_ins {
            self.drop(&stand_in.name).await?;
        }
        outcome
    }

    /// Has the server judge the definitions on an empty collection, before anything is dropped.
    async fn prove(&self, wanted: &[&Index]) -> Result<()> {
        let probe = &self.store.probe;
        let specs: Vec<&Document> = wanted.iter().map(|index| &index.spec).collect();
        probe.drop().await?;
        let verdict =
            catalog::change(&self.store.database, doc! { "createIndexes": probe.name(), "indexes": specs })
                .await;
        probe.drop().await?;
        match verdict {
            Ok(()) => Ok(()),
            Err(cause) => Err(self.explain(cause, wanted).await),
        }
    }
}

const MISSING: &str = "the old index may be gone; run `miri indexes sync` again to finish the change";

/// An index with its directions turned round enforces the same uniqueness, and the server takes it
/// for another index. Fails with the index for which there is no such twin.
fn stand_ins<'a>(
    wanted: &[&'a Index],
    blockers: &[&Index],
    rows: &[Row],
) -> std::result::Result<Vec<Index>, &'a Index> {
    let others: Vec<&Index> = rows.iter().flat_map(|row| row.existing.iter().chain(row.to_build())).collect();
    let is_busy = |index: &Index| wanted.iter().chain(blockers).any(|busy| std::ptr::eq(*busy, index));
    let mut made: Vec<Index> = vec![];
    for index in wanted
        .iter()
        .filter(|index| index.shape.has("unique") && blockers.iter().any(|old| old.shape.has("unique")))
    {
        let twins: Vec<Shape> =
            (1..=index.shape.keys.len()).rev().filter_map(|count| index.shape.flipped(count)).collect();
        let holds = |other: &Index| twins.iter().any(|twin| twin.has_signature_of(&other.shape));
        if others.iter().copied().filter(|other| !is_busy(other)).chain(&made).any(holds) {
            continue;
        }
        let shape = twins
            .iter()
            .find(|twin| others.iter().all(|other| !other.shape.excludes(twin)))
            .ok_or(*index)?
            .clone();
        let mut spec = index.spec.clone();
        let direction =
            |kind: &str| kind.parse::<i32>().map_or_else(|_| kind.trim_matches('"').into(), Into::into);
        spec.insert(
            "key",
            shape.keys.iter().map(|(field, kind)| (field.clone(), direction(kind))).collect::<Document>(),
        );
        // It must not delete documents on the strength of a definition that may yet fail.
        spec.remove("expireAfterSeconds");
        let name = format!("{}_stand_in_{}", index.name, mongodb::bson::oid::ObjectId::new());
        made.push(Index { name: String::new(), spec, shape }.named(&name));
    }
    Ok(made)
}
