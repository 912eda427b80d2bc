//! Driver-style scripts and other tools' config files, which Node's own loader runs.

use std::{
    collections::{BTreeMap, HashSet},
    path::{Path, PathBuf},
};

use swc_common::{DUMMY_SP, Span};
use swc_ecma_ast::{Expr, Id, Ident, Pat};
use swc_ecma_visit::{Visit, VisitMut, VisitMutWith, VisitWith};

use super::{
    nodes::quote,
    program::{Helper, NativeProgram, Program},
};
use crate::{
    error::Result,
    script::{
        Code, Export,
        analysis::{Grain, top_level},
        imports::{is_local, resolve},
        syntax::{self, Language, with_deep_stack},
    },
    text,
};

/// What the older tools took a last parameter's name to mean.
const CALLBACK_NAMES: &[&str] = &["callback", "cb", "next", "done"];

pub fn native_program(code: &Code<'_>) -> Result<Program> {
    let file = &code.bundle.files[0];
    let mut program = for_text(&code.root.join(&file.path), &file.text)?;
    let callback =
        |export: Export| Some((export.name(), callback_position(&code.value(export.name())?.expr)?));
    program.callbacks = [Export::Up, Export::Down].into_iter().filter_map(callback).collect();
    Ok(Program::Native(program))
}

pub fn for_file(path: &Path) -> Result<Program> {
    with_deep_stack(|| for_text(path, &text::read(path)?).map(Program::Native))
}

fn for_text(path: &Path, text: &str) -> Result<NativeProgram> {
    // Node knows modules by their real paths.
    let folder = path.parent().and_then(|folder| folder.join(".").canonicalize().ok());
    let real = path.canonicalize().ok().or_else(|| Some(folder?.join(path.file_name()?)));
    let path = real.or_else(|| std::path::absolute(path).ok()).unwrap_or_else(|| path.into());
    let (entry, mut pending) = translate(&path, text)?;
    let (mut helpers, mut seen) = (BTreeMap::new(), HashSet::new());
    while let Some(helper) = pending.pop() {
        if Language::of(&helper.to_string_lossy()) == Language::TypeScript && seen.insert(helper.clone()) {
            let (translated, imports) = translate(&helper, &text::read(&helper)?)?;
            helpers.insert(helper, translated);
            pending.extend(imports);
        }
    }
    let has_usual_ending =
        path.extension().is_some_and(|ending| ["js", "cjs", "mjs"].iter().any(|usual| ending == *usual));
    let loads_as_is = has_usual_ending
        && std::fs::read_to_string(&path).is_ok_and(|saved| saved.replace("\r\n", "\n") == text);
    let source = (!loads_as_is).then_some(entry.source);
    Ok(NativeProgram { path, is_esm: entry.is_esm, source, helpers, callbacks: BTreeMap::new() })
}

/// The file as JavaScript, and the files that it imports by a relative path.
fn translate(path: &Path, text: &str) -> Result<(Helper, Vec<PathBuf>)> {
    let file = path.to_string_lossy();
    let (mut program, scopes) = syntax::parse(&file, text)?;
    let module = top_level::read(program.clone(), scopes, Grain::Members);
    let local = module.specifiers().filter(|(specifier, _)| is_local(specifier));
    let imports = local.filter_map(|(specifier, _)| Some(resolve(path, specifier)?.0)).collect();
    if Language::of(&file) != Language::TypeScript {
        return Ok((Helper { source: text.into(), is_esm: module.is_esm }, imports));
    }
    let mut source = String::new();
    // TypeScript is mostly compiled to CommonJS, so its `import` stands beside these names.
    let folder = path.parent().unwrap_or(path).to_string_lossy();
    let require = "(await import('node:module')).createRequire(import.meta.url)".to_owned();
    for (name, value) in [("__filename", quote(&file)), ("__dirname", quote(&folder)), ("require", require)] {
        if module.is_esm && text.contains(name) && !module.items.iter().any(|item| item.role.declares(name)) {
            source += &format!("const {name} = {value};");
        }
    }
    program.visit_mut_with(&mut ForgetSpans);
    Ok((Helper { source: source + &swc_ecma_codegen::to_code(&program), is_esm: module.is_esm }, imports))
}

fn callback_position(function: &Expr) -> Option<usize> {
    let parameters: Vec<&Pat> = match function {
        Expr::Arrow(arrow) => arrow.params.iter().collect(),
        Expr::Fn(declared) => declared.function.params.iter().map(|parameter| &parameter.pat).collect(),
        _ => return None,
    };
    let last = parameters.last()?.as_ident()?;
    // A parameter that is never used will never be called, and waiting for it would hang.
    let mut mentions = Mentions { of: last.to_id(), count: 0 };
    function.visit_with(&mut mentions);
    (CALLBACK_NAMES.contains(&last.sym.as_str()) && mentions.count > 1).then(|| parameters.len() - 1)
}

struct Mentions {
    of: Id,
    count: usize,
}

impl Visit for Mentions {
    fn visit_ident(&mut self, name: &Ident) {
        self.count += usize::from(name.to_id() == self.of);
    }
}

struct ForgetSpans;

impl VisitMut for ForgetSpans {
    fn visit_mut_span(&mut self, span: &mut Span) {
        *span = DUMMY_SP;
    }
}
