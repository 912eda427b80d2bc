//! Turns bundles into `Code`.

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::{Arc, Mutex, PoisonError},
};

use super::{
    Bundle, Code, Script, lower,
    module::Module,
    parse::{self, Language},
    with_deep_stack,
};
use crate::{
    error::{Error, Result},
    project::ScriptId,
};

/// Parses bundles. Helpers, which many scripts share, are parsed once.
pub struct Analyzer {
    pub root: PathBuf,
    helpers: Mutex<HashMap<Text, Arc<Module>>>,
}

type Text = (Language, Arc<str>);

impl Analyzer {
    pub fn new(root: PathBuf) -> Self {
        Self { root, helpers: Mutex::default() }
    }

    pub(super) fn module(&self, path: &str, text: &Arc<str>, is_helper: bool) -> Result<Arc<Module>> {
        let helpers = || self.helpers.lock().unwrap_or_else(PoisonError::into_inner);
        let key = (Language::of(path), text.clone());
        if let Some(known) = is_helper.then(|| helpers().get(&key).cloned()).flatten() {
            return Ok(known);
        }
        let (program, scopes) = parse::parse(&self.shown(path), text)?;
        let module = Arc::new(lower::lower(program, scopes));
        if is_helper {
            helpers().insert(key, module.clone());
        }
        Ok(module)
    }

    pub fn shown(&self, path: &str) -> String {
        self.root.join(path).display().to_string()
    }

    /// Parses a bundle and hands it to `work`, on a stack that is deep enough for any walk.
    pub fn with<T>(&self, bundle: &Bundle, work: impl FnOnce(&Code<'_>) -> T) -> Result<T> {
        let links = bundle.files.iter().flat_map(|file| &file.imports);
        if bundle.files.is_empty() || links.into_iter().any(|link| link.file as usize >= bundle.files.len()) {
            return Err(Error::database("the stored source is incomplete"));
        }
        with_deep_stack(|| {
            let files = bundle.files.iter().enumerate();
            let modules = files.map(|(position, file)| self.module(&file.path, &file.text, position > 0));
            Ok(work(&Code { bundle, modules: modules.collect::<Result<_>>()?, analyzer: self }))
        })
    }

    /// A script from the source that a record or the journal holds.
    pub fn restore(&self, id: &ScriptId, bundle: Arc<Bundle>) -> Result<Script> {
        self.with(&bundle, |code| code.script(id, bundle.clone()))
    }
}
