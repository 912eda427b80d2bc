//! Which file an import means.

use std::path::{Path, PathBuf};

/// Whether a specifier names a file of the project, as opposed to a package or a Node built-in.
pub fn is_local(specifier: &str) -> bool {
    specifier.starts_with("./") || specifier.starts_with("../") || specifier == "." || specifier == ".."
}

/// The real path that a relative specifier means, and the specifier with its ending filled in.
pub fn resolve(importer: &Path, specifier: &str) -> Option<(PathBuf, String)> {
    const ENDINGS: &[&str] =
        &["", ".js", ".ts", ".cjs", ".mjs", ".json", ".JS", ".TS", "/index.js", "/index.ts"];
    // TypeScript imports `a.ts` as `a.js`.
    let typed = specifier.strip_suffix("js").map(|stem| format!("{stem}ts"));
    let mut candidates = ENDINGS.iter().map(|ending| format!("{specifier}{ending}")).chain(typed);
    candidates.find_map(|written| {
        let path = importer.parent()?.join(&written);
        path.is_file().then(|| Some((path.canonicalize().ok()?, written)))?
    })
}
