//! What each of MongoDB's commands does. The table is `mongodb_commands.json`, which the prelude reads too.

use std::{collections::HashMap, sync::LazyLock};

use serde::Deserialize;

/// The keys of the table.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum CommandKind {
    /// They insert, change or delete documents.
    DocumentWrites,
    /// They create a collection, or change its indexes or options.
    Definitions,
    /// They change whole collections, users or the cluster.
    OtherWrites,
    /// They write only if they are given a collection for their output.
    OutputsOnRequest,
    /// They change no document and no definition, but weigh on the server.
    Maintenance,
    /// They tell about the server or its catalog, and no transaction takes them.
    Descriptions,
    /// They read documents, or manage cursors, sessions and logins.
    Reads,
}

impl CommandKind {
    /// The server takes some names in several spellings, so the table has them in lower case.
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
