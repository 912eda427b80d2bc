//! Reads a script and its local imports from disk, and checks its exports.

use std::{
    collections::HashMap,
    path::{Component, Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    thread,
};

use super::{
    Analyzer, Bundle, Code, Mistyped, Role, Script,
    analysis::{Grain, Module, Slot},
    imports::{ImportTarget, is_relative, path_from, resolve, resolve_relative},
    source::{Link, SourceFile},
    syntax::{self, Language},
    with_deep_stack,
};
use crate::{
    error::{Error, Result},
    model::{Kind, ScriptId},
    text::{self, MAX_FILE_BYTES, Place, did_you_mean},
};

const MAX_BUNDLE_BYTES: usize = 2 * MAX_FILE_BYTES;
const MAX_THREADS: usize = 4;
const FILES_WORTH_A_THREAD: usize = 32;

/// Loads scripts from disk, and reads each helper that they share only once.
pub struct Loader<'a> {
    analyzer: &'a Analyzer,
    imports: Mutex<Imports>,
}

#[derive(Default)]
struct Imports {
    /// The helpers read so far, by real path.
    helpers: HashMap<PathBuf, Arc<str>>,
    /// The files that driver-style scripts import.
    left_to_node: Vec<PathBuf>,
    /// The local file that a non-relative specifier means, if any, by importing folder and specifier.
    aliases: HashMap<(PathBuf, String), Option<PathBuf>>,
}

impl<'a> Loader<'a> {
    pub fn new(analyzer: &'a Analyzer) -> Self {
        Self { analyzer, imports: Mutex::default() }
    }

    fn imports(&self) -> MutexGuard<'_, Imports> {
        self.imports.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn was_imported(&self, path: &Path) -> bool {
        let Imports { helpers, left_to_node, .. } = &*self.imports();
        path.canonicalize()
            .is_ok_and(|real| helpers.keys().chain(left_to_node).any(|helper| helper.starts_with(&real)))
    }

    /// Returns false only for a file that parses and surely does not export `test`.
    pub fn may_be_a_patch(&self, path: &Path) -> bool {
        let bundle = text::read(path).map(|text| Bundle::single(path.to_string_lossy().into(), &text));
        let passes_exports_on =
            |code: &Code<'_>| !code.spots(0, |role| matches!(role, Role::ExportAll { .. })).is_empty();
        bundle
            .and_then(|bundle| {
                self.analyzer.with(&bundle, |code| code.value("test").is_some() || passes_exports_on(code))
            })
            .unwrap_or(true)
    }

    /// Whether the file is a patch or a driver-style script by its exports, or else a helper.
    pub fn exported_kind(&self, path: &Path) -> Option<Kind> {
        if self.may_be_a_patch(path) {
            return Some(Kind::Patch);
        }
        let bundle = Bundle::single(path.to_string_lossy().into(), &text::read(path).ok()?);
        let has_up = self
            .analyzer
            .with(&bundle, |code| code.value("up").is_some() || code.modules[0].has_computed_exports());
        has_up.ok()?.then_some(Kind::Driver)
    }

    /// Loads the files and keeps their order. Parsing takes most of the time of a run that has nothing to do,
    /// so a long list is split among threads.
    pub fn load_all(&self, files: &[&(ScriptId, PathBuf)]) -> Vec<Result<Option<Script>>> {
        let load = |share: &[&(ScriptId, PathBuf)]| {
            with_deep_stack(|| share.iter().map(|(id, path)| self.load(id, path)).collect::<Vec<_>>())
        };
        let threads = thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS);
        let mut shares = files.chunks(files.len().div_ceil(threads).max(FILES_WORTH_A_THREAD));
        thread::scope(|scope| {
            let own = shares.next().unwrap_or_default();
            let start = |share| (share, thread::Builder::new().spawn_scoped(scope, move || load(share)).ok());
            let others: Vec<_> = shares.map(start).collect();
            let mut loaded = load(own);
            for (share, thread) in others {
                loaded.extend(thread.and_then(|thread| thread.join().ok()).unwrap_or_else(|| load(share)));
            }
            loaded
        })
    }

    /// Returns `None` for a file directly in the migrations folder that is not a migration.
    pub fn load(&self, id: &ScriptId, path: &Path) -> Result<Option<Script>> {
        with_deep_stack(|| {
            let (bundle, modules) = self.gather(id, path)?;
            let bundle = Arc::new(bundle);
            let code = Code { bundle: &bundle, modules, root: &self.analyzer.root };
            check_imports(&code)?;
            Ok(check_exports(&code, id, path)?.then(|| self.analyzer.script(&code, id, bundle.clone())))
        })
    }

    fn gather(&self, id: &ScriptId, entry: &Path) -> Result<(Bundle, Vec<Arc<Module>>)> {
        let relative = entry.strip_prefix(&self.analyzer.root).unwrap_or(entry);
        let mut bundle = Bundle::single(relative.to_string_lossy().into(), &text::read(entry)?);
        let (mut paths, mut modules) = (vec![entry.to_path_buf()], vec![]);
        while let Some(file) = bundle.files.get(modules.len()).cloned() {
            let position = modules.len();
            let module = self.analyzer.module(&file, position, Grain::Members)?;
            if id.kind() != Kind::Driver && Language::of(&file.path) == Language::TypeScript {
                let first = module.items.iter().find_map(|item| syntax::first_decorator(&item.role.node()?));
                syntax::refuse_decorators(&self.analyzer.shown(&file.path), &file.text, first)?;
            }
            for (specifier, span) in module.specifiers() {
                // Node loads a driver-style script's imports, which may be the whole application.
                if id.kind() == Kind::Driver {
                    if let ImportTarget::Local(real) = resolve(entry, specifier) {
                        self.imports().left_to_node.push(real);
                    }
                    continue;
                }
                if bundle.files[position].linked(specifier).is_some() {
                    continue;
                }
                let (real, path) = if is_relative(specifier) {
                    let (real, written) = resolve_relative(&paths[position], specifier).ok_or_else(|| {
                        Place::new(self.analyzer.shown(&file.path), &file.text, syntax::offset(span))
                            .error(format!("cannot find `{specifier}`"))
                            .with_hint("the path is relative to this file")
                    })?;
                    (real, Path::new(&file.path).with_file_name(written))
                } else if let Some(real) = self.aliased(&paths[position], specifier) {
                    let path = path_from(&self.analyzer.root.canonicalize().unwrap_or_default(), &real);
                    (real, path)
                } else {
                    continue;
                };
                let target = match paths.iter().position(|known| *known == real) {
                    Some(known) => known,
                    None => {
                        let path = tidy(&path);
                        bundle.files.push(SourceFile { path, text: self.helper(&real)?, imports: vec![] });
                        paths.push(real);
                        paths.len() - 1
                    }
                };
                bundle.files[position]
                    .imports
                    .push(Link { specifier: specifier.into(), file: target as u32 });
            }
            modules.push(module);
            if bundle.files.iter().map(|file| file.text.len()).sum::<usize>() > MAX_BUNDLE_BYTES {
                return Err(Error::input(format!(
                    "{} and its imports are larger than the limit of 4 MiB",
                    entry.display()
                ))
                .with_hint(
                    "they are stored with the record; read bulk data with `fs` instead of importing it",
                ));
            }
        }
        Ok((bundle, modules))
    }

    fn aliased(&self, importer: &Path, specifier: &str) -> Option<PathBuf> {
        let key = (importer.with_file_name(""), specifier.to_owned());
        let find =
            || if let ImportTarget::Local(real) = resolve(importer, specifier) { Some(real) } else { None };
        self.imports().aliases.entry(key).or_insert_with(find).clone()
    }

    fn helper(&self, real: &Path) -> Result<Arc<str>> {
        let helpers = &mut self.imports().helpers;
        if !helpers.contains_key(real) {
            helpers.insert(real.into(), text::read(real)?.into());
        }
        Ok(helpers[real].clone())
    }
}

/// Removes `.` and inner `..` from a path.
fn tidy(path: &Path) -> String {
    let mut tidied = PathBuf::new();
    for part in path.components() {
        match part {
            Component::CurDir => {}
            Component::ParentDir if tidied.file_name().is_some() => drop(tidied.pop()),
            part => tidied.push(part),
        }
    }
    tidied.to_string_lossy().into()
}

/// Refuses an import of a name that the helper does not export. The name would be `undefined`, which in a
/// filter matches every document without the field.
fn check_imports(code: &Code<'_>) -> Result<()> {
    for (file, item) in code
        .modules
        .iter()
        .enumerate()
        .flat_map(|(file, module)| module.items.iter().map(move |item| (file, item)))
    {
        let Role::Import { from, member: Some(member), by_require: false, .. } = &item.role else { continue };
        let Some(target) = code.bundle.files[file].linked(from) else { continue };
        let helper = &code.modules[target];
        let passes_on_a_package =
            |role: &Role| matches!(role, Role::ExportAll { from } if !is_relative(from));
        let is_unknowable = match helper.is_esm {
            true => code
                .modules
                .iter()
                .flat_map(|module| &module.items)
                .any(|item| passes_on_a_package(&item.role)),
            false => member == "default" || helper.has_computed_exports(),
        };
        if !is_unknowable && code.exported(target, std::slice::from_ref(member)).is_empty() {
            let names = helper.items.iter().filter_map(|item| match &item.role {
                Role::Export { slot: Slot::Named(name), .. } => Some(name.as_str()),
                _ => None,
            });
            let mut hint = did_you_mean(member, names, "export it there");
            if Language::of(&code.bundle.files[file].path) == Language::TypeScript {
                hint += " (a type is passed on with `export type`)";
            }
            return Err(code
                .place(file, item.span)
                .error(format!("`{from}` does not export `{member}`"))
                .with_hint(hint));
        }
    }
    Ok(())
}

/// Checks the exports that the script's kind requires, and returns whether the file is a migration at all.
fn check_exports(code: &Code<'_>, id: &ScriptId, path: &Path) -> Result<bool> {
    let file = path.display();
    let lacks = |export: &&str| code.value(export).is_none();
    match id.kind() {
        Kind::Driver if !lacks(&"test") => {
            return Err(Error::input(format!(
                "{file} exports `test`, so it is a patch, but it is in no group"
            ))
            .with_hint("move it into a group's folder, such as version-1/"));
        }
        Kind::Driver => return Ok(!lacks(&"up") || code.modules[0].has_computed_exports()),
        Kind::Patch => {
            let missing: Vec<_> =
                ["test", "up", "down"].into_iter().filter(lacks).map(|name| format!("`{name}`")).collect();
            let hint = match code.modules[0].has_computed_exports() {
                true => "name each export plainly, as in `module.exports = { test, up, down }`",
                false => "a patch exports the functions test, up and down; shared helpers go in _lib/",
            };
            if !missing.is_empty() {
                return Err(
                    Error::input(format!("{file} does not export {}", missing.join(" or "))).with_hint(hint)
                );
            }
        }
        _ => {}
    }
    let unloadable = Mistyped::all_in(code).into_iter().find(Mistyped::prevents_loading);
    unloadable.map_or(Ok(true), |export| Err(export.error()))
}
