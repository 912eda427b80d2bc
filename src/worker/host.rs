//! Which program runs a script: mongosh, or for driver-style scripts the project's Node.js.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use crate::{
    config::Settings,
    error::{Error, Result},
    model::Kind,
    script::imports::{ImportTarget, resolve},
};

/// The major and minor version of the first Node.js with module hooks.
const OLDEST_NODE: (u32, u32) = (20, 6);
const WITHOUT_NODE: &str =
    "install Node.js 20.6 or later, or take `node` out of .mirirc to run driver-style scripts in mongosh";

#[derive(Debug, Clone, Default, PartialEq)]
pub enum Host {
    #[default]
    Mongosh,
    Node {
        program: PathBuf,
        /// A path from which `require` finds the project's driver.
        importer: PathBuf,
    },
}

impl Host {
    /// Node.js as the host of the scripts in `folder`, or `None` if they cannot import a `mongodb` package.
    pub fn node(program: &Path, folder: &Path) -> Option<Self> {
        let importer = folder.canonicalize().or_else(|_| std::path::absolute(folder)).ok()?.join("script.js");
        let has_driver = matches!(resolve(&importer, "mongodb"), ImportTarget::Package(_));
        has_driver.then(|| Self::Node { program: program.into(), importer })
    }

    pub fn of(kind: Kind, settings: &Settings) -> Self {
        let program = settings.node.as_deref().filter(|_| kind == Kind::Driver);
        program.and_then(|program| Self::node(program, &settings.migrations)).unwrap_or_default()
    }

    pub fn find(&self, settings: &Settings) -> Result<PathBuf> {
        let Self::Node { program, .. } = self else { return super::launch::find(settings) };
        which::which(program).map_err(|_| {
            Error::connection(format!("cannot run Node.js: {} is not a program", program.display()))
                .with_hint(WITHOUT_NODE)
        })
    }

    pub(super) fn require_version(&self, version: &str) -> Result<()> {
        if *self == Self::Mongosh {
            return super::launch::require_version(version);
        }
        let mut parts = version.split('.').map(|part| part.parse::<u32>().unwrap_or_default());
        match (parts.next().unwrap_or_default(), parts.next().unwrap_or_default()) >= OLDEST_NODE {
            true => Ok(()),
            false => Err(Error::connection(format!("Node.js {version} is too old")).with_hint(WITHOUT_NODE)),
        }
    }

    /// Adds a hint to the error of a worker that did not start or connect.
    pub(super) fn advise(&self, error: Error, for_mongosh: &str) -> Error {
        error.with_hint(match self {
            Self::Mongosh => for_mongosh,
            Self::Node { .. } => "check `node` in .mirirc, and the project's `mongodb` package",
        })
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Mongosh { "mongosh" } else { "Node.js" })
    }
}
