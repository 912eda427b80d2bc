//! Driver-style scripts and other tools' config files, which Node's own loader runs.

use std::{collections::BTreeMap, path::Path};

use swc_ecma_ast::{Expr, Id, Ident, ModuleDecl, ModuleItem, Pat, Program as Tree};
use swc_ecma_visit::{Visit, VisitWith};

use super::{NativeProgram, nodes::print, program::AuthoredFile, translation::translate};
use crate::{
    error::Result,
    script::{
        Code, Export, Program,
        syntax::{self, Language, refuse_decorators},
        with_deep_stack,
    },
    text,
};

/// The names by which other migration tools recognize a last parameter as a callback.
const CALLBACK_NAMES: &[&str] = &["callback", "cb", "next", "done"];

pub fn native_program(code: &Code<'_>) -> Result<Program> {
    let file = &code.bundle.files[0];
    let mut program = for_text(&code.root.join(&file.path), &file.text)?;
    let callback =
        |export: Export| Some((export.name(), callback_position(&code.value(export.name())?.expr)?));
    program.callbacks = [Export::Up, Export::Down].into_iter().filter_map(callback).collect();
    Ok(Program::Native(program))
}

pub fn for_file(path: &Path) -> Result<NativeProgram> {
    with_deep_stack(|| for_text(path, &text::read(path)?))
}

fn for_text(path: &Path, text: &str) -> Result<NativeProgram> {
    // Node knows modules by their real paths.
    let folder = path.parent().and_then(|folder| folder.join(".").canonicalize().ok());
    let real = path.canonicalize().ok().or_else(|| Some(folder?.join(path.file_name()?)));
    let path = real.or_else(|| std::path::absolute(path).ok()).unwrap_or_else(|| path.into());
    let entry = translate(&path, text, false)?;
    let has_usual_ending =
        path.extension().is_some_and(|ending| ["js", "cjs", "mjs"].iter().any(|usual| ending == *usual));
    let loads_as_is = has_usual_ending
        && std::fs::read_to_string(&path).is_ok_and(|saved| saved.replace("\r\n", "\n") == text);
    let source = (!loads_as_is).then_some(entry.source);
    let written = AuthoredFile { text: text.into(), for_node: entry.specifiers };
    let required = entry.facade.and(entry.required);
    let (is_esm, callbacks) = (entry.is_esm, BTreeMap::new());
    Ok(NativeProgram {
        path,
        is_esm,
        calls_this: text.contains("this("),
        source,
        required,
        written,
        callbacks,
        probe: None,
    })
}

/// Strips the types from a TypeScript file, so that mongosh can run it. Returns `None` for any other file.
pub fn without_types(path: &Path, text: &str) -> Result<Option<String>> {
    let file = path.to_string_lossy();
    if Language::of(&file) != Language::TypeScript {
        return Ok(None);
    }
    with_deep_stack(|| {
        let (mut program, _) = syntax::parse(&file, text)?;
        refuse_decorators(&file, text, syntax::first_decorator(&program))?;
        // Stripping `import type` leaves an empty `export {}`, which a script may not have.
        if let Tree::Module(module) = &mut program {
            module.body.retain(|item| {
                !matches!(item, ModuleItem::ModuleDecl(ModuleDecl::ExportNamed(list)) if list.specifiers.is_empty())
            });
        }
        Ok(Some(print(program)))
    })
}

fn callback_position(function: &Expr) -> Option<usize> {
    let parameters: Vec<&Pat> = match function {
        Expr::Arrow(arrow) => arrow.params.iter().collect(),
        Expr::Fn(declared) => declared.function.params.iter().map(|parameter| &parameter.pat).collect(),
        _ => return None,
    };
    let last = parameters.last()?.as_ident()?;
    // A parameter that is never used will never be called, and waiting for it would hang.
    let mut mentions = MentionCounter { of: last.to_id(), count: 0 };
    function.visit_with(&mut mentions);
    (CALLBACK_NAMES.contains(&last.sym.as_str()) && mentions.count > 1).then(|| parameters.len() - 1)
}

struct MentionCounter {
    of: Id,
    count: usize,
}

impl Visit for MentionCounter {
    fn visit_ident(&mut self, name: &Ident) {
        self.count += usize::from(name.to_id() == self.of);
    }
}
