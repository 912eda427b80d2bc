//! Prepares what Node's loader needs for the files that it loads itself: TypeScript without its types, and
//! the imports that only an editor resolves. `js-prelude/node/files.js` receives the result.

use std::{
    collections::{BTreeMap, HashSet},
    path::{Path, PathBuf},
};

use serde::Serialize;

use super::{
    nodes::quote,
    program::MODEL_PREFIX,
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

/// Remembers which files one worker has already been told about.
#[derive(Default)]
pub struct NodeFiles {
    seen: HashSet<PathBuf>,
}

/// The translated files and resolved imports that a worker has not received yet.
#[derive(Default, Serialize)]
pub struct UnsentFiles {
    typed: BTreeMap<String, Translation>,
    /// The file that each import means, by importer and specifier. Node uses a link only if its own lookup
    /// fails.
    links: BTreeMap<String, BTreeMap<String, String>>,
}

impl NodeFiles {
    pub fn news<'a>(
        &mut self,
        programs: impl Iterator<Item = (&'a String, &'a Program)>,
    ) -> Result<UnsentFiles> {
        let mut news = UnsentFiles::default();
        for (id, program) in programs {
            for (path, source) in program.sources() {
                let is_compiled = matches!(program, Program::Native(_)) && is_typed(path);
                let mut pending = news.link(path, &source.for_node);
                // A model file is loaded by its path, as the files that import it load it.
                pending.extend(id.starts_with(MODEL_PREFIX).then(|| path.to_path_buf()));
                while let Some(file) = pending.pop() {
                    if !self.seen.insert(file.clone()) {
                        continue;
                    }
                    match with_deep_stack(|| news.add(&file, is_compiled)) {
                        Ok(imported) => pending.extend(imported),
                        // Node reports the errors in a JavaScript file itself.
                        Err(_) if !is_typed(&file) => {}
                        Err(error) if matches!(program, Program::Native(_)) => return Err(error),
                        // The error fails only the patches that import the file, and not their whole batch.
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

impl UnsentFiles {
    /// Records the imports that Node may not resolve, and returns the imported files to examine next.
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
