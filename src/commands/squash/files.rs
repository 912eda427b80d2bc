//! A verified squash, and the change that it makes to the migrations folder.

use std::{
    collections::BTreeSet,
    fs,
    io::Write,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use serde::Serialize;

use super::delta::{Delta, Work};
use crate::{
    context::Context,
    engine::Sources,
    error::{Error, Result},
    script::Script,
    text,
};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Squash {
    pub file: PathBuf,
    pub script: String,
    pub deletes: Vec<PathBuf>,
    /// The files that only the deleted scripts import. They are not deleted.
    pub unused_helpers: BTreeSet<PathBuf>,
    pub collections: usize,
    pub indexes: usize,
    pub documents: usize,
    /// The text of each file in `deletes`, as it was replayed.
    #[serde(skip)]
    texts: Vec<Arc<str>>,
}

impl Squash {
    /// `sources` are the scripts that remain after the squash.
    pub(super) async fn new(
        context: &Context,
        sources: &Sources,
        new: &Script,
        old: &[Script],
        delta: &Delta,
    ) -> Self {
        let root = &context.settings.migrations;
        let helpers = |scripts: &[Script]| -> BTreeSet<PathBuf> {
            scripts
                .iter()
                .flat_map(|script| &script.bundle.files[1..])
                .map(|file| root.join(&file.path))
                .collect()
        };
        let paths: Vec<&str> = old.iter().map(|script| script.bundle.files[0].path.as_str()).collect();
        if !is_committed(root, &paths).await {
            context.warn("git does not have these scripts as they are; a database that has only some of them will need them");
        }
        let sum = |of: fn(&Work) -> usize| delta.steps.iter().map(|(_, work)| of(work)).sum();
        Self {
            file: root.join(&new.bundle.files[0].path),
            script: new.bundle.files[0].text.to_string(),
            deletes: paths.iter().map(|path| root.join(path)).collect(),
            unused_helpers: &helpers(old) - &helpers(&sources.scripts),
            collections: delta.written().len(),
            indexes: sum(|work| if let Work::CreateIndexes(specs) = work { specs.len() } else { 0 }),
            documents: sum(|work| match work {
                Work::Insert(documents) => documents.len(),
                other => matches!(other, Work::Update { .. } | Work::Delete(_)).into(),
            }),
            texts: old.iter().map(|script| script.bundle.files[0].text.clone()).collect(),
        }
    }

    /// Writes the new file atomically before it deletes the old ones, which no longer count once the new file
    /// exists.
    pub fn write(&self) -> Result<()> {
        for (path, replayed) in self.deletes.iter().zip(&self.texts) {
            if text::read(path)? != **replayed {
                return Err(Error::input(format!(
                    "{} was edited meanwhile, so no file was changed",
                    path.display()
                ))
                .with_hint("run the squash again"));
            }
        }
        let store = || {
            let mut builder = tempfile::Builder::new();
            let folder = self.file.parent().unwrap_or(Path::new("."));
            let mut draft = builder.permissions(fs::Permissions::from_mode(0o666)).tempfile_in(folder)?;
            draft.write_all(self.script.as_bytes())?;
            draft.as_file().sync_all()?;
            Ok(draft.persist_noclobber(&self.file)?)
        };
        store().map_err(|cause| Error::file("write", &self.file, &cause))?;
        for path in &self.deletes {
            fs::remove_file(path).map_err(|cause| {
                Error::file("delete", path, &cause)
                    .with_hint("the squash is written; delete the other scripts by hand")
            })?;
            // The folder is removed only if it is empty.
            let _ = path.parent().map(fs::remove_dir);
        }
        Ok(())
    }
}

/// Whether git has the files as they are. False without git or a repository.
async fn is_committed(folder: &Path, paths: &[&str]) -> bool {
    let mut git = tokio::process::Command::new("git");
    git.args(["--literal-pathspecs", "status", "--porcelain", "--ignored", "--untracked-files", "--"])
        .args(paths);
    let output = git.current_dir(folder).stdin(std::process::Stdio::null()).output().await;
    output.is_ok_and(|output| output.status.success() && output.stdout.is_empty())
}
