//! A script as a plain value: its text, the text of its local imports, and the settings that it exports.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::imports::is_relative;
use crate::model::{
    Kind,
    footprint::{Footprint, Hint},
};
use crate::model::{ScriptId, footprint::LazyFootprints};

/// The files that a record needs to run a script again: the script itself, then its local imports.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Bundle {
    pub files: Vec<SourceFile>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SourceFile {
    /// The file's path, relative to the migrations folder.
    pub path: String,
    pub text: Arc<str>,
    pub imports: Vec<Link>,
}

/// An import that refers to another file of the same bundle.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub specifier: String,
    /// The index of the imported file in the bundle.
    pub file: u32,
}

impl Bundle {
    pub fn single(path: String, text: &str) -> Self {
        Self { files: vec![SourceFile { path, text: text.into(), imports: vec![] }] }
    }

    /// Whether this bundle differs from `stored` only by files imported through aliases, which a bundle
    /// stored by an earlier release lacks.
    pub fn only_adds_aliases_to(&self, stored: &Self) -> bool {
        let has_aliases = |bundle: &Self| {
            bundle.files.iter().flat_map(|file| &file.imports).any(|link| !is_relative(&link.specifier))
        };
        let is_kept = |old: &SourceFile| self.files.iter().any(|file| file.text == old.text);
        has_aliases(self)
            && !has_aliases(stored)
            && self.files[0].text == stored.files[0].text
            && stored.files.iter().all(is_kept)
    }

    /// Paths are left out, so that a moved script keeps its hash.
    pub fn hash(&self) -> String {
        let mut hasher = Sha256::new();
        for file in &self.files {
            hasher.update((file.text.len() as u64).to_be_bytes());
            hasher.update(file.text.as_bytes());
            file.imports.iter().for_each(|link| hasher.update(link.file.to_be_bytes()));
        }
        hex::encode(hasher.finalize())
    }
}

impl SourceFile {
    pub fn linked(&self, specifier: &str) -> Option<usize> {
        self.imports.iter().find(|link| link.specifier == specifier).map(|link| link.file as usize)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Export {
    Test,
    Up,
    Down,
}

impl Export {
    pub const ALL: [Self; 3] = [Self::Test, Self::Up, Self::Down];

    pub fn name(self) -> &'static str {
        match self {
            Self::Test => "test",
            Self::Up => "up",
            Self::Down => "down",
        }
    }
}

/// A script that parsed, from a file or from the database. It keeps text, not syntax trees,
/// since most scripts of most runs are only compared by hash.
#[derive(Debug, Clone)]
pub struct Script {
    pub id: ScriptId,
    pub bundle: Arc<Bundle>,
    /// The hash of the bundle.
    pub hash: String,
    pub description: Option<String>,
    pub idempotent: bool,
    pub irreversible: bool,
    /// Whether the patch is never tested or repaired once it is applied.
    pub retired: bool,
    /// The patches named in the `supersedes` export. With `None`, miri infers them from the footprints.
    pub supersedes: Option<Vec<String>>,
    pub depends_on: Vec<String>,
    pub replaces: Vec<String>,
    /// The environments in which the script runs. `None` means all of them.
    pub environments: Option<Vec<String>>,
    /// False if the script exports `undo = false`.
    pub may_keep_images: bool,
    pub is_transactional: bool,
    pub hints: Vec<Hint>,
    /// Whether the patch must wait until the old version of the application is gone, if it says so either way.
    pub after_deploy: Option<bool>,
    /// This is set for a patch that exports `background = true`.
    pub background: Option<PaceLimits>,
    pub footprints: LazyFootprints,
    /// Whether the file is still as `miri create` wrote it.
    pub draft: bool,
    pub has_down: bool,
    /// The exports of the wrong type, which keep the script from running.
    pub mistyped: Vec<super::Mistyped>,
}

/// The `maxRate` and `maxLagSeconds` that a background patch exports.
#[derive(Debug, Clone, Copy)]
pub struct PaceLimits {
    pub max_rate: Option<f64>,
    pub max_lag_seconds: Option<f64>,
}

/// The first line of a script that is rebuilt from a record of the npm tool. The mark is part of the text so
/// that the journal keeps it.
pub const REBUILT: &str = "// Rebuilt from a record of the npm tool.\n";

impl Script {
    /// The exports that relate the script to other scripts: `retired`, `supersedes` and `dependsOn`.
    pub fn declarations(&self) -> (bool, &Option<Vec<String>>, &[String]) {
        (self.retired, &self.supersedes, &self.depends_on)
    }

    /// The footprint of `up()` in the database `target`. A driver-style script that shows no write probably writes
    /// through a package, so it may do anything.
    pub fn effective_up(&self, target: &str) -> Footprint {
        let is_opaque = self.id.kind() == Kind::Driver && self.footprints.up.writes().next().is_none();
        if is_opaque { Footprint::anything() } else { self.footprints.up.seen_from(target) }
    }

    pub fn is_after_deploy(&self) -> bool {
        self.after_deploy == Some(true)
    }

    /// Whether the script was rebuilt from a record of the npm tool. Such code may lack helpers and
    /// statements that its file has, so it must never be used to upgrade a record.
    pub fn is_rebuilt(&self) -> bool {
        self.bundle.files[0].text.starts_with(REBUILT)
    }
}
