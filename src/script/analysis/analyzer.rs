//! Turns bundles into `Code`.

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::{Arc, Mutex, PoisonError},
};

use super::{Grain, Module, footprint::footprints, summary::summarize, top_level};
use crate::{
    error::{Error, Result},
    model::{Kind, ScriptId, footprint::LazyFootprints},
    script::{
        Bundle, Code, Script,
        source::SourceFile,
        syntax::{self, Language},
        with_deep_stack,
    },
};

/// Parses bundles. Helpers, which many scripts share, are parsed once.
#[derive(Clone)]
pub struct Analyzer {
    pub root: PathBuf,
    helpers: Arc<Mutex<HashMap<Text, Arc<Module>>>>,
}

type Text = (Language, Grain, Arc<str>);

impl Analyzer {
    pub fn new(root: PathBuf) -> Self {
        Self { root, helpers: Arc::default() }
    }

    /// Parses one file. `position` is the file's index in its bundle, so any position above 0 is a helper.
    pub fn module(&self, file: &SourceFile, position: usize, helpers: Grain) -> Result<Arc<Module>> {
        let (is_helper, known) =
            (position > 0, || self.helpers.lock().unwrap_or_else(PoisonError::into_inner));
        let key = (Language::of(&file.path), helpers, file.text.clone());
        if let Some(module) = is_helper.then(|| known().get(&key).cloned()).flatten() {
            return Ok(module);
        }
        let (program, scopes) = syntax::parse(&self.shown(&file.path), &file.text)?;
        let module =
            Arc::new(top_level::read(program, scopes, if is_helper { helpers } else { Grain::Members }));
        if is_helper {
            known().insert(key, module.clone());
        }
        Ok(module)
    }

    pub fn shown(&self, path: &str) -> String {
        self.root.join(path).display().to_string()
    }

    /// Parses a bundle and hands it to `work`, on a stack that is deep enough for any walk.
    pub fn with<T>(&self, bundle: &Bundle, work: impl FnOnce(&Code<'_>) -> T) -> Result<T> {
        self.with_grain(bundle, Grain::Members, work)
    }

    pub fn with_grain<T>(
        &self,
        bundle: &Bundle,
        helpers: Grain,
        work: impl FnOnce(&Code<'_>) -> T,
    ) -> Result<T> {
        let links = bundle.files.iter().flat_map(|file| &file.imports);
        if bundle.files.is_empty() || links.into_iter().any(|link| link.file as usize >= bundle.files.len()) {
            return Err(Error::database("the stored source is incomplete"));
        }
        with_deep_stack(|| {
            let files = bundle.files.iter().enumerate();
            let modules = files.map(|(position, file)| self.module(file, position, helpers));
            Ok(work(&Code { bundle, modules: modules.collect::<Result<_>>()?, root: &self.root }))
        })
    }

    /// Builds a script from the source that a record or the journal holds.
    pub fn restore(&self, id: &ScriptId, bundle: Arc<Bundle>) -> Result<Script> {
        self.with(&bundle, |code| self.script(code, id, bundle.clone()))
    }

    /// Builds a script from `bundle`, which the caller has already parsed into `code`.
    pub fn script(&self, code: &Code<'_>, id: &ScriptId, bundle: Arc<Bundle>) -> Script {
        summarize(code, id, bundle.clone(), self.footprints(id.kind(), bundle))
    }

    /// Defers the footprints until they are needed, and then parses the bundle again. The bundle must be
    /// known to parse.
    fn footprints(&self, kind: Kind, bundle: Arc<Bundle>) -> LazyFootprints {
        let analyzer = self.clone();
        LazyFootprints::new(move || {
            analyzer.with(&bundle, |code| footprints(code, kind)).unwrap_or_default().into()
        })
    }
}
