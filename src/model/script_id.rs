//! A script's name, its kind, and the order in which scripts run.

use std::{cmp::Ordering, fmt};

use serde::{Deserialize, Serialize};

use crate::text::nfc;

pub const INIT: &str = "init";
/// The group of the driver-style scripts, which lie directly in the migrations folder.
pub const ROOT: &str = ".";
pub const REPEATABLE: &str = "_repeatable";
pub const BEFORE_HOOKS: &str = "_hooks/before";
pub const AFTER_HOOKS: &str = "_hooks/after";

pub const SCRIPTS: &[&str] = &["js", "cjs", "mjs", "ts", "cts", "mts"];

/// Whether a file's name ends in one of the extensions that miri runs.
pub fn is_script(name: &str) -> bool {
    name.rsplit_once('.')
        .is_some_and(|(_, ending)| SCRIPTS.iter().any(|known| known.eq_ignore_ascii_case(ending)))
}

/// The kinds of script, in the order in which a `sync` runs them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    BeforeHook,
    Init,
    Driver,
    Patch,
    Repeatable,
    AfterHook,
}

impl Kind {
    /// Whether scripts of this kind export `up` and `down`. The other kinds are plain scripts.
    pub fn is_versioned(self) -> bool {
        matches!(self, Self::Driver | Self::Patch)
    }

    pub fn is_hook(self) -> bool {
        matches!(self, Self::BeforeHook | Self::AfterHook)
    }
}

/// Identifies a script by its group and its file name. Ids sort by kind, then by group and name.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ScriptId {
    pub group: String,
    pub name: String,
}

impl ScriptId {
    pub fn new(group: &str, name: &str) -> Self {
        Self { group: nfc(group), name: nfc(name) }
    }

    pub fn kind(&self) -> Kind {
        match self.group.as_str() {
            INIT => Kind::Init,
            ROOT => Kind::Driver,
            REPEATABLE => Kind::Repeatable,
            BEFORE_HOOKS => Kind::BeforeHook,
            AFTER_HOOKS => Kind::AfterHook,
            _ => Kind::Patch,
        }
    }

    /// The name without a script's extension.
    pub fn stem(&self) -> &str {
        self.name.rsplit_once('.').filter(|_| is_script(&self.name)).map_or(&self.name, |(stem, _)| stem)
    }

    /// The stem without the folders that another tool's record may have in its name.
    pub fn bare_name(&self) -> &str {
        self.stem().rsplit('/').next().unwrap_or_default()
    }

    /// Whether a name typed by the user, with or without its extension, means this script.
    pub fn answers_to(&self, name: &str) -> bool {
        let name = nfc(name);
        self.name == name || self.stem() == name
    }

    /// Whether `path`, a `group/name` with or without the extension as in `dependsOn`, means this script.
    pub fn is_named(&self, path: &str) -> bool {
        let (group, name) = path.rsplit_once('/').unwrap_or((ROOT, path));
        (self.group == group || (!group.is_ascii() && self.group == nfc(group))) && self.answers_to(name)
    }

    /// The `group/name` without the extension, as a JavaScript string literal.
    pub fn as_literal(&self) -> String {
        let path = format!("{}/{}", self.group, self.stem());
        format!("'{}'", path.replace('\\', r"\\").replace('\'', r"\'"))
    }

    /// The two arguments of `miri patch apply`, ready to paste into a shell.
    pub fn as_arguments(&self) -> String {
        format!("{} {}", quoted(&self.group), quoted(&self.name))
    }

    /// The script as one shell argument, `group/name`.
    pub fn as_argument(&self) -> String {
        quoted(&self.to_string())
    }
}

fn quoted(word: &str) -> String {
    match word.chars().all(|c| c.is_alphanumeric() || "._-/".contains(c)) {
        true => word.to_owned(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

impl Ord for ScriptId {
    fn cmp(&self, other: &Self) -> Ordering {
        self.kind().cmp(&other.kind()).then_with(|| match self.kind() {
            // migrate-mongo uses JavaScript's default sort.
            Kind::Driver => self.name.encode_utf16().cmp(other.name.encode_utf16()),
            _ => natural(&self.group, &other.group).then_with(|| natural(&self.name, &other.name)),
        })
    }
}

impl PartialOrd for ScriptId {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

fn natural(a: &str, b: &str) -> Ordering {
    if a == b { Ordering::Equal } else { alphanumeric_sort::compare_str(a, b).then_with(|| a.cmp(b)) }
}

impl fmt::Display for ScriptId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.group, self.name)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::ScriptId;

    #[test]
    fn kinds_then_groups_then_names() {
        let order = [
            ("init", "z.js"),
            (".", "10.js"),
            (".", "9.js"),
            ("version-2", "01-a.js"),
            ("version-2", "1-b.js"),
            ("version-2", "2.js"),
            ("version-2", "010.js"),
            ("version-2", "99999999999999999999998-z.js"),
            ("version-2", "99999999999999999999999-a.js"),
            ("version-10", "1.js"),
            ("_repeatable", "a.js"),
        ]
        .map(|(group, name)| ScriptId::new(group, name));
        for pair in order.windows(2) {
            assert!(pair[0] < pair[1], "{} {}", pair[0], pair[1]);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(300))]
        #[test]
        fn the_order_is_total(names in prop::collection::vec("[019aZ é中.-]{0,5}", 20)) {
            let mut ids: Vec<_> = names.iter().map(|name| ScriptId::new("g", name)).collect();
            ids.sort();
            for (position, earlier) in ids.iter().enumerate() {
                prop_assert!(ids[position..].iter().all(|later| earlier <= later));
            }
        }
    }
}
