//! What Node's loader must be told of the files that scripts leave to it: TypeScript without its types,
//! and the imports that only an editor resolves. `js-prelude/node/files.js` is the other side.

use std::{
    collections::{BTreeMap, HashSet},
    path::{Path, PathBuf},
};

use serde::Serialize;

use super::{Program, native::translate, nodes::quote, wrapper::for_require};
use crate::{
    error::Result,
    script::{
        Analyzer, Bundle,
        imports::{Target, is_installed, is_relative, resolve},
        syntax::{Language, with_deep_stack},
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

#[derive(Serialize)]
struct Translation {
    source: String,
    /// Of an ES module: a wrapper function, for `require`.
    required: Option<String>,
}

impl NodeFiles {
    pub fn news<'a>(&mut self, programs: impl Iterator<Item = &'a Program>) -> Result<News> {
        let mut news = News::default();
        for program in programs {
            for (path, source) in program.sources() {
                let mut pending = news.link(path, &source.for_node);
                while let Some(file) = pending.pop() {
                    if !self.seen.insert(file.clone()) {
                        continue;
                    }
                    match with_deep_stack(|| news.add(&file)) {
                        Ok(imported) => pending.extend(imported),
                        // Node has its own say on JavaScript.
                        Err(_) if !is_typed(&file) => {}
                        Err(error) if matches!(program, Program::Native(_)) => return Err(error),
                        // It fails the patches that import it, and not their whole batch.
                        Err(error) => {
                            let source = format!("throw new SyntaxError({});", quote(error.message()));
                            news.typed.insert(name(&file), Translation { source, required: None });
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
            let (Target::Local(file) | Target::Package(file)) = resolve(importer, specifier) else {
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

    fn add(&mut self, file: &Path) -> Result<Vec<PathBuf>> {
        let text = text::read(file)?;
        let translated = translate(file, &text)?;
        if is_typed(file) {
            let wrap = || Analyzer::new(PathBuf::new()).with(&Bundle::single(name(file), &text), for_require);
            let required = translated.is_esm.then(wrap).transpose()?;
            self.typed.insert(name(file), Translation { source: translated.source, required });
        }
        Ok(self.link(file, &translated.specifiers))
    }
}

fn is_typed(file: &Path) -> bool {
    Language::of(&name(file)) == Language::TypeScript
}

fn name(file: &Path) -> String {
    file.to_string_lossy().into()
}
