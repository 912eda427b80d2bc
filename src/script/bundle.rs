//! A script's text with that of its local imports: all that a record needs to run it again.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// The script itself comes first.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Bundle {
    pub files: Vec<SourceFile>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SourceFile {
    /// Relative to the migrations folder.
    pub path: String,
    pub text: Arc<str>,
    pub imports: Vec<Link>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub specifier: String,
    /// A position in the bundle.
    pub file: u32,
}

impl Bundle {
    pub fn single(path: String, text: &str) -> Self {
        Self { files: vec![SourceFile { path, text: text.into(), imports: vec![] }] }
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

/// Whether a specifier names a file of the project, as opposed to a package or a Node built-in.
pub fn is_local(specifier: &str) -> bool {
    specifier.starts_with("./") || specifier.starts_with("../") || specifier == "." || specifier == ".."
}
