//! Compares a collection's declared and existing indexes, and decides what to do about each. Nothing here
//! does I/O.

use std::collections::HashSet;

use mongodb::bson::{Document, doc};

use super::{IndexFile, file::default_name, shape::IndexShape};
use crate::definitions::selection::{Lapse, Piece, Selection};
use crate::model::values::integer;
use crate::{
    config::Undeclared,
    definitions::Collations,
    error::Result,
    event::{Action, Stake, Step, Subject},
    model::{Collection, Status},
};

/// A declared or an existing index.
#[derive(Debug, Clone)]
pub struct Index {
    pub name: String,
    /// The specification in the form that `createIndexes` takes.
    pub spec: Document,
    pub shape: IndexShape,
}

/// What miri does to make one index match its file.
#[derive(Debug, Clone)]
pub enum IndexFix {
    None,
    Create(Index),
    /// Runs `collMod` to set these options to their values in `wanted`.
    Modify {
        wanted: Index,
        options: Vec<String>,
    },
    Replace(Index),
    Hide,
    Drop,
}

/// How one index differs between the file and the server, and the fix for that.
#[derive(Debug, Clone)]
pub struct IndexDiff {
    pub collection: String,
    pub name: String,
    pub status: Status,
    pub existing: Option<Index>,
    pub fix: IndexFix,
    /// The definition as a file would hold it.
    pub definition: String,
    pub reason: String,
    pub stake: Stake,
    /// The index is left alone because the user may not read the shard key.
    pub may_be_shard_key: bool,
}

/// The settings and the server's abilities that decide how an index can be changed.
#[derive(Clone, Copy)]
pub struct IndexRules {
    pub undeclared: Undeclared,
    /// `collMod` can make an index unique and give it a TTL, as from MongoDB 6.0.
    pub converts_in_place: bool,
    pub has_coarse_signatures: bool,
    pub is_sharded: bool,
    pub is_standalone: bool,
}

/// A collection and its indexes as they exist on the server.
pub struct Live<'a> {
    pub collection: &'a Collection,
    pub indexes: &'a [Document],
    /// The names of the indexes whose build is under way, and may still fail.
    pub building: &'a [String],
    pub collations: &'a Collations,
}

/// Ends the name of a partial unique index that miri keeps while a field is being renamed or added.
pub const PARTIAL_STAND_IN: &str = "_miri_partial";
pub const STAND_IN_REASON: &str = "a partial stand-in for the time of a migration";

impl Index {
    fn new(spec: &Document, inherited: Option<&Document>, live: &Live<'_>, rules: IndexRules) -> Self {
        let mut shape = IndexShape::of(spec, inherited, live.collations);
        shape.has_coarse_signature = rules.has_coarse_signatures;
        let mut spec: Document = spec.clone().into_iter().filter(|(name, _)| name != "ns").collect();
        // Without an explicit simple collation, the index would inherit the collection's collation, or be
        // refused because of it.
        if live.collection.options.contains_key("collation") && !shape.has("collation") {
            spec.insert("collation", doc! { "locale": "simple" });
        }
        Self { name: spec.get_str("name").unwrap_or_default().into(), spec, shape }
    }

    pub fn keys(&self) -> Document {
        self.spec.get_document("key").cloned().unwrap_or_default()
    }

    pub fn is_partial_stand_in(&self) -> bool {
        self.name.ends_with(PARTIAL_STAND_IN)
    }

    pub fn lifetime(&self) -> Option<i64> {
        integer(&self.spec, "expireAfterSeconds")
    }

    pub fn named(mut self, name: &str) -> Self {
        self.spec.insert("name", name);
        self.name = name.into();
        self
    }

    /// Whether the server refuses to build `wanted` while this exists.
    pub fn blocks(&self, wanted: &Self) -> bool {
        self.name == wanted.name || self.shape.excludes(&wanted.shape)
    }
}

impl IndexDiff {
    pub fn outline(&self) -> Option<Step> {
        let action = match self.fix {
            IndexFix::None => return None,
            IndexFix::Create(_) => Action::Create,
            IndexFix::Modify { .. } => Action::Modify,
            IndexFix::Replace(_) => Action::Replace,
            IndexFix::Hide => Action::Hide,
            IndexFix::Drop => Action::Drop,
        };
        let step = Step::new(Subject::Index, &self.collection, &self.name, action, &self.reason);
        // Nobody has to agree when miri drops an index of its own.
        Some(if self.drops_stand_in() {
            Step { destructive: false, ..step }
        } else {
            step.at_stake(&self.stake)
        })
    }

    pub fn has_change(&self) -> bool {
        !matches!(self.fix, IndexFix::None)
    }

    pub fn drops_stand_in(&self) -> bool {
        self.to_remove().is_some_and(Index::is_partial_stand_in)
    }

    /// The index that the row drops or hides.
    pub fn to_remove(&self) -> Option<&Index> {
        self.existing
            .as_ref()
            .filter(|_| matches!(self.fix, IndexFix::Replace(_) | IndexFix::Hide | IndexFix::Drop))
    }

    /// The index that the row builds, or turns an existing one into.
    pub fn wanted(&self) -> Option<&Index> {
        if let IndexFix::Modify { wanted, .. } = &self.fix { Some(wanted) } else { self.to_build() }
    }

    pub fn build_piece(&self) -> Option<Piece> {
        self.wanted().map(|_| Piece::Build {
            collection: self.collection.clone(),
            definition: self.definition.clone(),
        })
    }

    pub fn removal_piece(&self) -> Option<Piece> {
        self.to_remove()
            .map(|old| Piece::Removal { collection: self.collection.clone(), name: old.name.clone() })
    }

    /// Leaves out the build or the removal, or both, unless `selection` includes them.
    pub fn select(&mut self, selection: &Selection) {
        let [builds, removes] = [self.build_piece(), self.removal_piece()]
            .map(|piece| piece.map(|piece| selection.includes(&piece)));
        match (self.fix.clone(), builds, removes) {
            (_, Some(true) | None, Some(true) | None) => {}
            (IndexFix::Replace(wanted), Some(true), _) => {
                self.stake.text.take_if(|_| !self.stake.deletes_documents);
                (self.fix, self.existing) = (IndexFix::Create(wanted), None);
            }
            (IndexFix::Replace(_), _, Some(true)) => {
                self.name = self.existing.as_ref().map(|old| old.name.clone()).unwrap_or_default();
                (self.fix, self.reason) = (IndexFix::Drop, format!("replaced by {}", self.definition));
                self.stake.deletes_documents = false;
            }
            _ => self.fix = IndexFix::None,
        }
    }

    /// The lapse that this row ends, if it drops a stand-in.
    pub fn lapse(&self) -> Option<Lapse> {
        let fields = self.to_remove().filter(|old| old.is_partial_stand_in())?.keys();
        let (collection, fields) = (&self.collection, Vec::from_iter(fields.keys().cloned()).join(", "));
        let what = format!(
            "{collection} ({fields}) is unique only among the documents that have it, by the index {}",
            self.name
        );
        Some(Lapse { what, ends_with: self.removal_piece()? })
    }

    pub fn privileges(&self) -> &'static [&'static str] {
        match &self.fix {
            IndexFix::None => &[],
            IndexFix::Create(_) => &["createIndex"],
            // Without collMod, an index becomes unique by being built again.
            IndexFix::Modify { options, .. } if options.iter().any(|option| option == "unique") => &[],
            IndexFix::Modify { .. } | IndexFix::Hide => &["collMod"],
            IndexFix::Replace(_) => &["createIndex", "dropIndex"],
            IndexFix::Drop => &["dropIndex"],
        }
    }

    pub fn to_build(&self) -> Option<&Index> {
        match &self.fix {
            IndexFix::Create(wanted) | IndexFix::Replace(wanted) => Some(wanted),
            _ => None,
        }
    }
}

/// Whether the server makes this index by itself: `_id_`, a clustered index, or an index of a time series or
/// of Queryable Encryption.
pub fn is_built_in(spec: &Document, collection: &Collection) -> bool {
    let keys = spec.get_document("key").map(default_name).unwrap_or_default();
    let series = collection.options.get_document("timeseries").ok();
    let own = series.and_then(|series| {
        Some(format!("{}_1_{}_1", series.get_str("metaField").ok()?, series.get_str("timeField").ok()?))
    });
    ["_id_1", "__safeContent___1"].contains(&keys.as_str())
        || spec.contains_key("clustered")
        || (own.is_some_and(|own| own == keys)
            && spec.get_str("name") == Ok(&keys)
            && !spec.contains_key("partialFilterExpression"))
}

pub fn diff(file: &IndexFile, live: &Live<'_>, rules: IndexRules) -> Result<Vec<IndexDiff>> {
    let inherited = live.collection.options.get_document("collation").ok();
    let declared: Vec<Index> =
        file.specs.iter().map(|spec| Index::new(spec, inherited, live, rules)).collect();
    file.refuse_twins(&declared.iter().map(|index| index.shape.clone()).collect::<Vec<_>>())?;
    let declared: Vec<Index> =
        declared.into_iter().filter(|index| default_name(&index.keys()) != "_id_1").collect();
    let existing: Vec<Index> = live.indexes.iter().map(|spec| Index::new(spec, None, live, rules)).collect();
    let pairs = pair(&declared, &existing, live, rules);

    let row = |name: &str, status, shown: &Index, existing: Option<&Index>, fix, reason: String| {
        let (keys, mut options) = super::file::shorten(&shown.spec, live.collations);
        options.remove("name");
        let (collection, definition) = (file.collection.clone(), super::file::render((keys, options)));
        let reason = if reason.is_empty() { definition.clone() } else { reason };
        IndexDiff {
            collection,
            name: name.into(),
            status,
            existing: existing.cloned(),
            fix,
            definition,
            reason,
            stake: Stake::default(),
            may_be_shard_key: false,
        }
    };
    let mut taken: HashSet<String> =
        declared.iter().chain(&existing).map(|index| index.name.clone()).collect();
    let mut rows = vec![];
    for (wanted, paired) in declared.iter().zip(&pairs) {
        let old = paired.map(|(position, _)| &existing[position]);
        let mut options = old.map(|old| wanted.shape.differences(&old.shape)).unwrap_or_default();
        rows.push(match (old, paired) {
            // Asking for the same index again waits for its build.
            (Some(old), Some((_, Kinship::Same))) if live.building.contains(&old.name) => row(
                &old.name,
                Status::New,
                wanted,
                None,
                IndexFix::Create(old.clone()),
                "still being built".into(),
            ),
            (Some(old), Some((_, Kinship::Same))) => {
                row(&old.name, Status::Ok, wanted, Some(old), IndexFix::None, String::new())
            }
            (Some(old), Some((_, Kinship::Modifiable))) => {
                let reason = format!("{} in place", options.join(", "));
                row(
                    &old.name,
                    Status::Changed,
                    wanted,
                    Some(old),
                    IndexFix::Modify { wanted: wanted.clone(), options },
                    reason,
                )
            }
            _ => {
                let name = if wanted.name.is_empty() {
                    free_name(wanted, old, &declared, &mut taken)
                } else {
                    wanted.name.clone()
                };
                let new = wanted.clone().named(&name);
                options.extend(
                    old.filter(|old| !wanted.name.is_empty() && old.name != name).map(|_| "name".into()),
                );
                match old {
                    None => row(&name, Status::New, wanted, None, IndexFix::Create(new), String::new()),
                    Some(old) => {
                        let what = if options.is_empty() { "name".into() } else { options.join(", ") };
                        row(
                            &name,
                            Status::Changed,
                            wanted,
                            Some(old),
                            IndexFix::Replace(new),
                            format!("differs from {} in {what}", old.name),
                        )
                    }
                }
            }
        });
    }
    let paired: HashSet<usize> = pairs.iter().flatten().map(|(position, _)| *position).collect();
    let unpaired = existing
        .iter()
        .enumerate()
        .filter(|(position, old)| !paired.contains(position) && !is_built_in(&old.spec, live.collection));
    for (_, old) in unpaired {
        let is_in_the_way = rows.iter().filter_map(IndexDiff::to_build).any(|wanted| old.blocks(wanted));
        let (fix, reason) = match rules.undeclared {
            _ if old.is_partial_stand_in() => (IndexFix::Drop, STAND_IN_REASON),
            _ if is_in_the_way => (IndexFix::Drop, "not declared, and in the way of a declared index"),
            Undeclared::Drop => (IndexFix::Drop, "not declared"),
            Undeclared::Hide if !old.shape.has("hidden") => (IndexFix::Hide, "not declared"),
            Undeclared::Hide => (IndexFix::None, "not declared, and hidden"),
            Undeclared::Keep => (IndexFix::None, "not declared, and kept"),
        };
        rows.push(row(&old.name, Status::Removed, old, Some(old), fix, reason.into()));
    }
    Ok(rows)
}

/// How an existing index relates to a declared one, closest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kinship {
    Same,
    Modifiable,
    Blocking,
    SameKeys,
}

fn pair(
    declared: &[Index],
    existing: &[Index],
    live: &Live<'_>,
    rules: IndexRules,
) -> Vec<Option<(usize, Kinship)>> {
    let kinship = |wanted: &Index, old: &Index| {
        let name_fits = match wanted.name.is_empty() {
            // An unnamed entry fits any name, unless another entry declares that name.
            true => declared.iter().all(|other| other.name != old.name),
            false => wanted.name == old.name,
        };
        let differences = wanted.shape.differences(&old.shape);
        // `collMod` does not check the kind of index: a unique wildcard index crashes the server.
        let converts = rules.converts_in_place
            && old.shape.is_ordinary()
            && !live.collection.options.contains_key("timeseries");
        let changes_in_place = |option: &String| match option.as_str() {
            "hidden" => true,
            "prepareUnique" => converts || !wanted.shape.has(option),
            "expireAfterSeconds" => wanted.shape.has(option) && (old.shape.has(option) || converts),
            "unique" => {
                let has_twin = existing.iter().any(|other| other.shape.has_signature_of(&wanted.shape));
                wanted.shape.has(option) && converts && !has_twin
            }
            _ => false,
        };
        match () {
            () if name_fits && differences.is_empty() => Some(Kinship::Same),
            () if name_fits && differences.iter().all(changes_in_place) => Some(Kinship::Modifiable),
            () if is_built_in(&old.spec, live.collection) || old.is_partial_stand_in() => None,
            () if old.blocks(wanted) => Some(Kinship::Blocking),
            // Where undeclared indexes stay, one that is not in the way stays too.
            () => (old.shape.keys == wanted.shape.keys && rules.undeclared == Undeclared::Drop)
                .then_some(Kinship::SameKeys),
        }
    };
    let mut candidates = vec![];
    for (entry, wanted) in declared.iter().enumerate() {
        for (position, old) in existing.iter().enumerate() {
            let needs_converting = old.shape.has("unique") != wanted.shape.has("unique");
            let distance = (needs_converting, default_name(&old.keys()) != default_name(&wanted.keys()));
            candidates.extend(kinship(wanted, old).map(|kinship| (kinship, distance, entry, position)));
        }
    }
    candidates.sort();
    let mut pairs: Vec<Option<(usize, Kinship)>> = vec![None; declared.len()];
    for (kinship, _, entry, position) in candidates {
        if pairs[entry].is_none() && pairs.iter().flatten().all(|(taken, _)| *taken != position) {
            pairs[entry] = Some((position, kinship));
        }
    }
    pairs
}

/// The default name, with a number if it is taken, so that the old index can stay during the build.
fn free_name(wanted: &Index, old: Option<&Index>, declared: &[Index], taken: &mut HashSet<String>) -> String {
    let usual = default_name(&wanted.keys());
    let must_go_first = old.is_some_and(|old| old.name == usual && old.shape.excludes(&wanted.shape));
    if must_go_first && declared.iter().all(|other| other.name != usual) {
        return usual;
    }
    let numbered = (2..).map(|number| format!("{usual}_v{number}"));
    std::iter::once(usual.clone()).chain(numbered).find(|name| taken.insert(name.clone())).unwrap_or_default()
}

/// Cancels the fixes of the rows that `is_kept` accepts, and of the rows whose builds a kept index blocks.
/// Returns the cancelled steps.
pub fn spare(rows: &mut [IndexDiff], why: &str, is_kept: impl Fn(&IndexDiff) -> bool) -> Vec<Step> {
    let kept = rows.iter().filter(|row| is_kept(row));
    let kept: Vec<(String, Index)> =
        kept.filter_map(|row| Some((row.collection.clone(), row.existing.clone()?))).collect();
    let mut spared = vec![];
    for row in rows {
        let is_blocked = row
            .to_build()
            .is_some_and(|wanted| kept.iter().any(|(of, old)| *of == row.collection && old.blocks(wanted)));
        if let Some(step) = row.outline().filter(|_| is_blocked || is_kept(row)) {
            (row.fix, row.reason, row.stake) = (IndexFix::None, why.into(), Stake::default());
            spared.push(step);
        }
    }
    spared
}
