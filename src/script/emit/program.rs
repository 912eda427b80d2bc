//! What the worker is sent.

use std::{
    collections::{BTreeMap, HashMap},
    path::{Path, PathBuf},
    sync::Arc,
};

use serde::Serialize;

/// A script in the form that the worker takes.
#[derive(Serialize)]
#[serde(tag = "style", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Program {
    Shell {
        /// The script first, then its local imports.
        files: Vec<File>,
        /// It does its work as it loads, and need export nothing.
        is_plain: bool,
        /// It only reads and shares nothing, so it may run beside others.
        #[serde(skip)]
        isolated: bool,
    },
    Native(NativeProgram),
}

#[derive(Serialize)]
pub struct File {
    pub path: PathBuf,
    pub imports: HashMap<String, u32>,
    /// The unit's id. The worker gets each unit once, however many scripts import it.
    #[serde(rename = "unit")]
    pub id: String,
    #[serde(skip)]
    pub unit: Unit,
    #[serde(skip)]
    pub written: AuthoredFile,
}

#[derive(Clone, Serialize)]
pub struct Unit {
    pub id: String,
    pub code: String,
    pub rewrite: bool,
}

#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct NativeProgram {
    pub path: PathBuf,
    pub is_esm: bool,
    /// What to load in the place of the file, if that is gone, edited, or not JavaScript in UTF-8.
    pub source: Option<String>,
    /// A wrapper function, if the project compiles its `import` and `export` to CommonJS. It is tried first.
    pub required: Option<String>,
    #[serde(skip)]
    pub written: AuthoredFile,
    /// For each function that ends by calling back, the position of that parameter.
    pub callbacks: BTreeMap<&'static str, usize>,
    pub probe: Option<VariableOverrides>,
}

/// For another tool's config that has been loaded: load it afresh, with these variables set or unset.
pub type VariableOverrides = BTreeMap<String, Option<String>>;

/// A file as its author wrote it.
#[derive(Clone)]
pub struct AuthoredFile {
    pub text: Arc<str>,
    /// The specifiers that are left to Node.
    pub for_node: Vec<String>,
}

impl Program {
    pub fn sources(&self) -> Vec<(&Path, &AuthoredFile)> {
        match self {
            Self::Shell { files, .. } => files.iter().map(|file| (&*file.path, &file.written)).collect(),
            Self::Native(program) => vec![(&program.path, &program.written)],
        }
    }
}
