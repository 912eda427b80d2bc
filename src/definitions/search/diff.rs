//! Compares the declared search indexes of a collection with the server's.

use super::{Build, Listed, SearchFile, meaning::differences};
use crate::{
    config::Undeclared,
    definitions::selection::Piece,
    event::{Action, Step, Subject},
    model::{SearchChange, SearchIndex, Status},
};

/// One search index that is declared, exists, or both.
#[derive(Clone)]
pub struct SearchDiff {
    pub collection: String,
    pub name: String,
    pub declared: Option<SearchIndex>,
    pub live: Option<Listed>,
    pub status: Status,
    /// What a sync does about it, if anything.
    pub action: Option<Action>,
    /// Why it does that, or nothing.
    pub reason: String,
}

pub fn diff(file: &SearchFile, listed: &[Listed], undeclared: Undeclared) -> Vec<SearchDiff> {
    let existing = || listed.iter().filter(|live| live.build != Build::Deleting);
    let row = |name: &str, declared: Option<&SearchIndex>, live: Option<&Listed>| {
        let (status, action, reason) = judge(declared, live, undeclared);
        let (collection, name) = (file.collection.clone(), name.into());
        SearchDiff {
            collection,
            name,
            declared: declared.cloned(),
            live: live.cloned(),
            status,
            action,
            reason,
        }
    };
    let of_file = file
        .indexes
        .iter()
        .map(|index| row(&index.name, Some(index), existing().find(|live| live.index.name == index.name)));
    let others = existing().filter(|live| file.indexes.iter().all(|index| index.name != live.index.name));
    of_file.chain(others.map(|live| row(&live.index.name, None, Some(live)))).collect()
}

fn judge(
    declared: Option<&SearchIndex>,
    live: Option<&Listed>,
    undeclared: Undeclared,
) -> (Status, Option<Action>, String) {
    let (declared, live) = match (declared, live) {
        (Some(declared), Some(live)) => (declared, live),
        (Some(declared), None) => return (Status::New, Some(Action::Create), declared.kind.clone()),
        (None, _) => {
            let reason = if undeclared == Undeclared::Hide {
                "not declared, and a search index cannot be hidden"
            } else {
                "not declared"
            };
            return (
                Status::Removed,
                (undeclared == Undeclared::Drop).then_some(Action::Drop),
                reason.into(),
            );
        }
    };
    if declared.kind != live.index.kind {
        let reason = format!(
            "its type changes from {} to {}; queries find nothing until it is built",
            live.index.kind, declared.kind
        );
        return (Status::Changed, Some(Action::Replace), reason);
    }
    let paths = differences(&declared.definition, &live.index.definition);
    match &live.build {
        _ if !paths.is_empty() => {
            (Status::Changed, Some(Action::Modify), format!("differs in {}", paths.join(", ")))
        }
        Build::Failed(why) => (Status::Failed, Some(Action::Modify), format!("its last build failed: {why}")),
        Build::Running => (Status::Running, None, "the server is building it".into()),
        Build::Stale => (Status::Ok, None, "stale: it has stopped following the collection".into()),
        Build::Ready | Build::Deleting => (Status::Ok, None, String::new()),
    }
}

impl SearchDiff {
    pub fn outline(&self) -> Option<Step> {
        Some(Step::new(Subject::SearchIndex, &self.collection, &self.name, self.action?, &self.reason))
    }

    pub fn piece(&self) -> Piece {
        Piece::SearchIndex { collection: self.collection.clone(), name: self.name.clone() }
    }

    pub fn change(&self) -> SearchChange {
        let before = self.live.as_ref().map(|live| live.index.clone());
        SearchChange { name: self.name.clone(), before, after: self.declared.clone() }
    }

    pub fn privileges(&self) -> &'static [&'static str] {
        match self.action {
            Some(Action::Create) => &["createSearchIndexes"],
            Some(Action::Modify) => &["updateSearchIndex"],
            Some(Action::Replace) => &["dropSearchIndex", "createSearchIndexes"],
            Some(_) => &["dropSearchIndex"],
            None => &[],
        }
    }

    /// The name by which a project's state lists it among the ordinary indexes.
    pub fn name_in_project(&self) -> (String, String) {
        (self.collection.clone(), format!("$search {}", self.name))
    }
}
