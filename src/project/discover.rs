//! Walks the migrations folder. A file that looks meant to run, and will not, gets a warning.

use std::{
    fs,
    path::{Path, PathBuf},
};

use super::{EXAMPLES, INDEXES, SCHEMA, SEARCH};
use crate::{
    error::{Error, Result},
    model::{
        Kind, ScriptId,
        script_id::{AFTER_HOOKS, BEFORE_HOOKS, INIT, REPEATABLE, ROOT, is_script},
    },
    text::{closest, nfc},
};

const FOREIGN_SCRIPTS: &[&str] = &["jsx", "tsx", "coffee", "es6", "mongodb", "mongo", "sh", "py", "sql"];
const DATA: &[&str] = &["json", "txt", "csv", "map"];
const IGNORED_ENDINGS: &[&str] = &[".md", "~", ".swp", ".orig", ".bak", ".d.ts", ".d.mts", ".d.cts"];

/// The files of the migrations folder, sorted by what miri does with them.
#[derive(Default)]
pub struct Layout {
    /// The scripts, in the order in which they run.
    pub scripts: Vec<(ScriptId, PathBuf)>,
    /// The index files, each with the name of its collection.
    pub indexes: Vec<(String, PathBuf)>,
    pub schemas: Vec<(String, PathBuf)>,
    pub search: Vec<(String, PathBuf)>,
    /// The scripts in subfolders of a group. They do not run, and only parsing can tell whether they are
    /// helpers.
    pub too_deep: Vec<PathBuf>,
    /// The files of examples, each with the group and the name, without its extension, of the script that it is for.
    pub examples: Vec<(ScriptId, PathBuf)>,
    pub warnings: Vec<String>,
}

struct FolderEntry {
    name: String,
    path: PathBuf,
    is_folder: bool,
}

impl Layout {
    /// `root_extension` limits the driver-style scripts, as migrate-mongo's setting does.
    pub fn discover(root: &Path, root_extension: Option<&str>) -> Result<Self> {
        if !root.is_dir() {
            return Err(Error::input(format!("the migrations folder {} does not exist", root.display()))
                .with_hint(
                    "run miri from the project's root, pass -m <folder>, or start with `miri setup`",
                ));
        }
        let mut layout = Self::default();
        for entry in entries(root)? {
            if entry.is_folder {
                layout.add_folder(&entry)?;
            } else if entry
                .name
                .strip_prefix('_')
                .is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
                && is_script(&entry.name)
            {
                layout.skip(&entry.path, "a name that starts with `_` is never a migration");
            } else if entry.name.starts_with('_') || entry.name.starts_with("sample-migration.") {
                continue;
            } else if is_script(&entry.name) && root_extension.is_none_or(|only| entry.name.ends_with(only)) {
                layout.scripts.push((ScriptId::new(ROOT, &entry.name), entry.path));
            } else if is_script(&entry.name) {
                layout.skip(
                    &entry.path,
                    "`migrationFileExtension` excludes it; to run it, remove that key from .mirirc",
                );
            } else if has_extension(&entry.name, FOREIGN_SCRIPTS) {
                layout.skip(&entry.path, "miri runs JavaScript and TypeScript files");
            }
        }
        layout.scripts.sort();
        Ok(layout)
    }

    /// Makes driver-style scripts of those in the folders that hold no patch, at any depth. They are known by their file
    /// names alone, so that moving one changes nothing.
    pub fn take_driver_scripts_from_folders(
        &mut self,
        root: &Path,
        extension: Option<&str>,
        kind_of: impl Fn(&Path) -> Option<Kind>,
    ) -> Result<()> {
        let in_groups =
            || self.scripts.iter().filter(|(id, _)| id.kind() == Kind::Patch).map(|(_, path)| path);
        let top_folder = |path: &Path| {
            path.strip_prefix(root).ok().and_then(|inner| Some(nfc(inner.iter().next()?.to_str()?)))
        };
        let with_patches: Vec<_> = in_groups()
            .filter(|path| kind_of(path) == Some(Kind::Patch))
            .map(|path| top_folder(path))
            .collect();
        let is_of_drivers = |path: &&PathBuf| {
            let folder = top_folder(path);
            !with_patches.contains(&folder)
                && folder.is_some_and(|folder| ScriptId::new(&folder, "").kind() == Kind::Patch)
        };
        let files: Vec<PathBuf> = in_groups().chain(&self.too_deep).filter(is_of_drivers).cloned().collect();
        self.scripts.retain(|(_, path)| !files.contains(path));
        for path in files {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            self.too_deep.retain(|other| *other != path);
            match kind_of(&path) {
                _ if !is_script(&name) || extension.is_some_and(|only| !name.ends_with(only)) => {
                    self.skip(&path, "it does not have the ending of a script")
                }
                // A file that does not parse counts as a script, so that its error is reported.
                Some(_) => self.scripts.push((ScriptId::new(ROOT, &name), path)),
                None => {}
            }
        }
        self.scripts.sort();
        self.scripts
            .windows(2)
            .find(|pair| pair[0].0 == pair[1].0)
            .map_or(Ok(()), |twins| Err(same_name(&twins[0].1, &twins[1].1)))
    }

    fn add_folder(&mut self, folder: &FolderEntry) -> Result<()> {
        match folder.name.as_str() {
            INDEXES => self.indexes = self.definitions(&folder.path)?,
            SCHEMA => self.schemas = self.definitions(&folder.path)?,
            SEARCH => self.search = self.definitions(&folder.path)?,
            REPEATABLE => self.add_group(REPEATABLE, &folder.path)?,
            EXAMPLES => self.add_examples(ROOT, &folder.path)?,
            "_hooks" => {
                for hooks in entries(&folder.path)?.iter().filter(|entry| !entry.name.starts_with('_')) {
                    match hooks.name.as_str() {
                        "before" if hooks.is_folder => self.add_group(BEFORE_HOOKS, &hooks.path)?,
                        "after" if hooks.is_folder => self.add_group(AFTER_HOOKS, &hooks.path)?,
                        _ => self.skip(&hooks.path, "hooks go in _hooks/before/ and _hooks/after/"),
                    }
                }
            }
            name if is_backup(name) => self.skip(&folder.path, "its name is that of a backup"),
            name => {
                let scripts_before = self.scripts.len();
                if !name.starts_with('_') {
                    self.add_group(name, &folder.path)?;
                }
                let special = [INIT, INDEXES, SCHEMA, SEARCH, REPEATABLE, "_hooks"];
                let meant =
                    closest(name, special).or(["index", "indices"].contains(&name).then_some(INDEXES));
                if let Some(meant) =
                    meant.filter(|meant| *meant != name && self.scripts.len() == scripts_before)
                {
                    self.skip(&folder.path, &format!("did you mean `{meant}`?"));
                }
            }
        }
        Ok(())
    }

    fn add_group(&mut self, group: &str, folder: &Path) -> Result<()> {
        for entry in entries(folder)?.into_iter().filter(|entry| !entry.name.starts_with('_')) {
            if entry.is_folder {
                self.add_too_deep(&entry.path)?;
            } else if is_script(&entry.name) {
                self.scripts.push((ScriptId::new(group, &entry.name), entry.path));
            } else if !has_extension(&entry.name, DATA) {
                self.skip(&entry.path, "miri runs JavaScript and TypeScript files");
            }
        }
        Ok(())
    }

    /// Other files are left alone without a word, since a project may keep tests of its own in this folder.
    fn add_examples(&mut self, group: &str, folder: &Path) -> Result<()> {
        for entry in entries(folder)?.into_iter().filter(|entry| !entry.name.starts_with('_')) {
            match entry.name.strip_suffix(".json") {
                _ if entry.is_folder && group == ROOT => self.add_examples(&entry.name, &entry.path)?,
                Some(stem) if !entry.is_folder => {
                    self.examples.push((ScriptId::new(group, stem), entry.path))
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn add_too_deep(&mut self, folder: &Path) -> Result<()> {
        if folder.is_symlink() {
            // A symbolic link is not followed, since it may loop.
            self.too_deep.push(folder.into());
            return Ok(());
        }
        for entry in entries(folder)?.into_iter().filter(|entry| !entry.name.starts_with('_')) {
            if entry.is_folder {
                self.add_too_deep(&entry.path)?;
            } else if is_script(&entry.name) || has_extension(&entry.name, FOREIGN_SCRIPTS) {
                self.too_deep.push(entry.path);
            }
        }
        Ok(())
    }

    /// Lists index or schema files. A leading `_` does not hide them, since a collection's name may start
    /// with one.
    fn definitions(&mut self, folder: &Path) -> Result<Vec<(String, PathBuf)>> {
        let mut found: Vec<(String, PathBuf)> = vec![];
        for entry in entries(folder)? {
            let named = entry.name.rsplit_once('.').filter(|_| has_extension(&entry.name, &["json"]));
            let Some((collection, _)) = named.filter(|_| !entry.is_folder) else {
                self.skip(&entry.path, "this folder takes <collection>.json files");
                continue;
            };
            if let Some((_, twin)) = found.iter().find(|(known, _)| known == collection) {
                return Err(same_name(twin, &entry.path));
            }
            found.push((collection.into(), entry.path));
        }
        Ok(found)
    }

    fn skip(&mut self, path: &Path, why: &str) {
        self.warnings.push(format!("{} is not used: {why}", path.display()));
    }
}

/// Whether the name is that of a backup, an editor's temporary file, Markdown or type declarations.
pub fn is_backup(name: &str) -> bool {
    IGNORED_ENDINGS.iter().any(|ending| name.ends_with(ending))
        || (name.starts_with('#') && name.ends_with('#'))
}

fn has_extension(name: &str, known: &[&str]) -> bool {
    name.rsplit_once('.')
        .is_some_and(|(_, ending)| known.iter().any(|known| known.eq_ignore_ascii_case(ending)))
}

/// A folder's entries in NFC and in order, without the hidden and the ignored ones.
fn entries(folder: &Path) -> Result<Vec<FolderEntry>> {
    let mut found = vec![];
    for entry in fs::read_dir(folder).map_err(|cause| Error::file("read", folder, &cause))? {
        let entry = entry.map_err(|cause| Error::file("read", folder, &cause))?;
        let (path, raw_name) = (entry.path(), entry.file_name());
        let lower = raw_name.to_string_lossy().to_lowercase();
        let is_backup = is_backup(&lower) && !path.is_dir();
        if is_backup || lower.starts_with('.') || lower == "node_modules" {
            continue;
        }
        let name = raw_name.to_str().map(nfc).ok_or_else(|| {
            Error::input(format!("the name of {} is not valid UTF-8", path.display())).with_hint("rename it")
        })?;
        // A dangling link may have been a group; reading it as absent would make its patches Removed.
        let kind = entry.file_type().and_then(|kind| match kind.is_symlink() {
            true => path.metadata().map(|target| target.file_type()),
            false => Ok(kind),
        });
        let kind = kind.map_err(|cause| Error::file("follow", &path, &cause))?;
        if !kind.is_dir() && !kind.is_file() {
            return Err(
                Error::input(format!("{} is not a regular file", path.display())).with_hint("remove it")
            );
        }
        found.push(FolderEntry { name, path, is_folder: kind.is_dir() });
    }
    found.sort_by(|a, b| a.name.cmp(&b.name));
    match found.windows(2).find(|pair| pair[0].name == pair[1].name) {
        Some(twins) => Err(same_name(&twins[0].path, &twins[1].path)),
        None => Ok(found),
    }
}

fn same_name(first: &Path, second: &Path) -> Error {
    Error::input(format!("{} and {} have the same name for miri", first.display(), second.display()))
        .with_hint("remove or rename one of them")
}
