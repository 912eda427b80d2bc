//! A file that is about to be created.

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
};

use crate::error::{Error, Result};

/// A file that `miri setup` or `miri create` is going to write.
pub struct NewFile {
    pub path: PathBuf,
    pub text: String,
}

impl NewFile {
    pub fn config(path: &Path, keys: &serde_json::Value) -> Self {
        Self { path: path.into(), text: format!("{keys:#}\n") }
    }

    pub fn exists(&self) -> bool {
        self.path.symlink_metadata().is_ok()
    }

    pub fn write(&self) -> Result<()> {
        let folder = self.path.parent().unwrap_or(Path::new(""));
        let written = fs::create_dir_all(folder)
            .and_then(|()| fs::File::create_new(&self.path)?.write_all(self.text.as_bytes()));
        written.map_err(|cause| Error::file("create", &self.path, &cause))
    }
}
