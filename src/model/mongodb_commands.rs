//! What each of MongoDB's commands does. The table is `mongodb_commands.json`, which the prelude reads too.

use std::{collections::HashMap, sync::LazyLock};

use serde::Deserialize;

/// The kinds of command, which are the keys of `mongodb_commands.json`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum CommandKind {
    /// Commands that insert, change or delete documents.
    DocumentWrites,
    /// Commands that create a collection, or change its indexes or options.
    Definitions,
    /// Commands that change whole collections, users or the cluster.
    OtherWrites,
    /// Commands that write only if they are given a collection for their output.
    OutputsOnRequest,
    /// Commands that change no document and no definition, but put load on the server.
    Maintenance,
    /// Commands that describe the server or its catalog, and cannot run in a transaction.
    Descriptions,
    /// Commands that read documents, or manage cursors, sessions and logins.
    Reads,
}

impl CommandKind {
    /// Looks a command up, ignoring case, because the server accepts some names in several spellings.
    pub fn of(name: &str) -> Option<Self> {
        static TABLE: LazyLock<HashMap<CommandKind, Vec<&str>>> =
            LazyLock::new(|| serde_json::from_str(include_str!("mongodb_commands.json")).unwrap_or_default());
        let is_it = |listed: &&str| listed.eq_ignore_ascii_case(name);
        TABLE.iter().find(|(_, names)| names.iter().any(is_it)).map(|(kind, _)| *kind)
    }

    pub fn always_writes(self) -> bool {
        matches!(self, Self::DocumentWrites | Self::Definitions | Self::OtherWrites)
    }
}

#[test]
fn each_command_has_one_kind_in_any_spelling() {
    let table: HashMap<CommandKind, Vec<String>> =
        serde_json::from_str(include_str!("mongodb_commands.json")).unwrap();
    for (kind, names) in table {
        for name in names {
            assert_eq!((CommandKind::of(&name.to_uppercase()), name.to_lowercase()), (Some(kind), name));
        }
    }
    assert_eq!(CommandKind::of("somethingNew"), None);
}
