//! What Node's loader must be told of the files that scripts leave to it: TypeScript without its types,
//! and the imports that only an editor resolves. `js-prelude/node/files.js` is the other side.

use std::{
    collections::{BTreeMap, HashSet},
    path::{Path, PathBuf},
};

use serde::Serialize;

use super::{
    nodes::quote,
    translation::{Translation, is_typed, translate},
};
use crate::{
    error::Result,
    script::{
        Program,
        imports::{ImportTarget, is_installed, is_relative, resolve},
        syntax::Language,
        with_deep_stack,
    },
    text,
};

/// Remembers what one worker has been told.
#[derive(Default)]
pub struct NodeFiles {
    seen: HashSet<PathBuf>,
}

#[derive(Default, Serialize)]
pub struct News {
    typed: BTreeMap<String, Translation>,
    /// By importer and specifier. Node asks only where it finds nothing itself.
    links: BTreeMap<String, BTreeMap<String, String>>,
}

impl NodeFiles {
    pub fn news<'a>(&mut self, programs: impl Iterator<Item = &'a Program>) -> Result<News> {
        let mut news = News::default();
        for program in programs {
            for (path, source) in program.sources() {
                let is_compiled = matches!(program, Program::Native(_)) && is_typed(path);
                let mut pending = news.link(path, &source.for_node);
                while let Some(file) = pending.pop() {
                    if !self.seen.insert(file.clone()) {
                        continue;
                    }
                    match with_deep_stack(|| news.add(&file, is_compiled)) {
                        Ok(imported) => pending.extend(imported),
                        // Node has its own say on JavaScript.
                        Err(_) if !is_typed(&file) => {}
                        Err(error) if matches!(program, Program::Native(_)) => return Err(error),
                        // It fails the patches that import it, and not their whole batch.
                        Err(error) => {
                            let source = format!("throw new SyntaxError({});", quote(error.message()));
                            news.typed.insert(name(&file), Translation { source, ..Default::default() });
                        }
                    }
                }
            }
        }
        Ok(news)
    }
}

impl News {
    /// Returns the files that may need help in their turn.
    fn link(&mut self, importer: &Path, specifiers: &[String]) -> Vec<PathBuf> {
        let mut imported = vec![];
        for specifier in specifiers {
            let (ImportTarget::Local(file) | ImportTarget::Package(file)) = resolve(importer, specifier)
            else {
                continue;
            };
            let is_plain_package = is_installed(&file) && !is_typed(&file);
            let is_written_out =
                is_relative(specifier) && file.file_name() == Path::new(specifier).file_name();
            if !is_written_out && (!is_plain_package || is_relative(specifier)) {
                self.links.entry(name(importer)).or_default().insert(specifier.clone(), name(&file));
            }
            imported
                .extend((!is_plain_package && Language::of(&name(&file)) != Language::Json).then_some(file));
        }
        imported
    }

    fn add(&mut self, file: &Path, is_compiled: bool) -> Result<Vec<PathBuf>> {
        let translation = translate(file, &text::read(file)?, is_compiled)?;
        let imported = self.link(file, &translation.specifiers);
        if is_typed(file) || translation.required.is_some() {
            self.typed.insert(name(file), translation);
        }
        Ok(imported)
    }
}

fn name(file: &Path) -> String {
    file.to_string_lossy().into()
}
