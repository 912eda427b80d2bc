//! The forms in which scripts are sent to the worker.

use std::{
    collections::{BTreeMap, HashMap},
    path::{Path, PathBuf},
    sync::Arc,
};

use serde::Serialize;

/// The start of the id of each program that is a model file of the application. The worker finds them by it.
pub const MODEL_PREFIX: &str = "model ";

/// A script in the form that the worker takes.
#[derive(Serialize)]
#[serde(tag = "style", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Program {
    Shell {
        /// The script first, then its local imports.
        files: Vec<File>,
        /// Whether the script does its work as it loads, and so needs no exports.
        is_plain: bool,
        /// Whether the script only reads and shares no state, so that it may run concurrently with others.
        #[serde(skip)]
        isolated: bool,
    },
    Native(NativeProgram),
}

/// One file of a script that runs as mongosh code.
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

/// The wrapper function of one file. `rewrite` says whether mongosh's async rewriter must process it.
#[derive(Clone, Serialize)]
pub struct Unit {
    pub id: String,
    pub code: String,
    pub rewrite: bool,
}

/// A driver-style script or another tool's config file, which Node's own loader runs.
#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct NativeProgram {
    pub path: PathBuf,
    pub is_esm: bool,
    /// The script may ask for a model with `this('User')`, as in migrate-mongoose.
    pub calls_this: bool,
    /// The source to load instead of the file, if the file is gone, edited, or not JavaScript in UTF-8.
    pub source: Option<String>,
    /// A wrapper function, if the project compiles its `import` and `export` to CommonJS. It is tried first.
    pub required: Option<String>,
    #[serde(skip)]
    pub written: AuthoredFile,
    /// For each exported function that takes a callback, the position of that parameter.
    pub callbacks: BTreeMap<&'static str, usize>,
    pub probe: Option<VariableOverrides>,
}

/// The environment variables to set, or with `None` to unset, while another tool's config is loaded again.
pub type VariableOverrides = BTreeMap<String, Option<String>>;

/// A file as its author wrote it.
#[derive(Clone)]
pub struct AuthoredFile {
    pub text: Arc<str>,
    /// The import specifiers that Node resolves, because their files are not in the bundle.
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
