//! One file in the forms that Node's loaders take.

use std::path::Path;

use serde::Serialize;
use swc_ecma_ast::Program as Tree;

use super::{
    common_js::{self, ModuleFeatures},
    nodes::{print, quote},
};
use crate::{
    error::Result,
    script::{
        Role,
        analysis::{Grain, Module, Slot, top_level},
        imports::{ImportTarget, resolve},
        syntax::{self, Language, METADATA},
        tsconfig::{Compiler, is_in_module_package},
    },
};

/// A file as JavaScript, for both `import` and `require`.
#[derive(Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Translation {
    /// The file's text as JavaScript.
    pub source: String,
    /// Whether `source` can run as an ES module.
    pub is_esm: bool,
    /// A wrapper function through which `require` loads a file that has `import` or `export`.
    pub required: Option<String>,
    /// Set if the project runs the file as CommonJS. `import` then also gets the exports of `required`.
    pub facade: Option<Facade>,
    #[serde(skip)]
    pub specifiers: Vec<String>,
}

/// The exports of the ES module that stands in for a file that runs as CommonJS.
#[derive(Clone, Serialize)]
pub struct Facade {
    names: Vec<String>,
    /// The specifiers of `export *`.
    stars: Vec<String>,
}

pub fn is_typed(file: &Path) -> bool {
    Language::of(&file.to_string_lossy()) == Language::TypeScript
}

/// With `is_compiled`, JavaScript too counts as the input of a compiler, as it does under tsx.
pub fn translate(path: &Path, text: &str, is_compiled: bool) -> Result<Translation> {
    let compiler = is_typed(path).then(|| Compiler::of(path));
    let dialect = compiler.as_ref().map(|compiler| compiler.dialect).unwrap_or_default();
    let (program, scopes) = syntax::parse_as(&path.to_string_lossy(), text, dialect)?;
    let module = top_level::read(program.clone(), scopes, Grain::Members);
    let specifiers = module.specifiers().map(|(specifier, _)| specifier.into()).collect();
    let (mut source, mut helpers) = (text.to_owned(), "");
    if compiler.is_some() {
        source = print(program.clone());
        helpers = if source.contains(METADATA.0) { METADATA.1 } else { "" };
        source += helpers;
    }
    let ties = ModuleFeatures::of(&program, scopes);
    let (Tree::Module(tree), true) = (program, module.is_esm) else {
        return Ok(Translation { source, specifiers, ..Translation::default() });
    };
    let is_common_js = match path.extension().and_then(|ending| ending.to_str()) {
        _ if ties.awaits => false,
        Some("mjs") => false,
        _ if ties.has_exports => true,
        Some("cts") => true,
        Some("mts") => false,
        _ if compiler.as_ref().is_some_and(|compiler| compiler.emits_common_js) => true,
        _ => (compiler.is_some() || is_compiled || ties.has_names) && !is_in_module_package(path),
    };
    let required = (is_common_js || compiler.is_some()).then(|| {
        // tsc keeps an import after `dotenv.config()` in its place, whereas tsx and Node load it first.
        let uses_ts_node = || matches!(resolve(path, "ts-node"), ImportTarget::Package(_));
        let hoists = !(is_common_js && common_js::has_late_imports(&tree) && uses_ts_node());
        if ties.awaits { common_js::REFUSAL.into() } else { common_js::wrap(tree, scopes, hoists, helpers) }
    });
    if compiler.is_some() && ties.has_names {
        source.insert_str(0, &common_js_names(path, &module));
    }
    let is_esm = !(is_common_js && ties.has_exports);
    Ok(Translation { source, is_esm, required, facade: is_common_js.then(|| facade(&module)), specifiers })
}

/// Declares `require`, `__filename` and `__dirname`. TypeScript is mostly compiled to CommonJS, so it often
/// uses these names together with `import`.
fn common_js_names(path: &Path, module: &Module) -> String {
    let [file, folder] = [path, path.parent().unwrap_or(path)].map(|at| quote(&at.to_string_lossy()));
    let require = "(await import('node:module')).createRequire(import.meta.url)".to_owned();
    [("__filename", file), ("__dirname", folder), ("require", require)]
        .into_iter()
        .filter(|(name, _)| !module.items.iter().any(|item| item.role.declares(name)))
        .map(|(name, value)| format!("const {name} = {value};"))
        .collect()
}

fn facade(module: &Module) -> Facade {
    let mut facade = Facade { names: vec![], stars: vec![] };
    for item in &module.items {
        match &item.role {
            Role::Export { slot: Slot::Named(name), .. }
                if name != "default" && !facade.names.contains(name) =>
            {
                facade.names.push(name.clone());
            }
            Role::ExportAll { from } => facade.stars.push(from.clone()),
            _ => {}
        }
    }
    facade
}
