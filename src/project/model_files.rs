//! Finds the files that the setting `models` names.

use std::path::{Path, PathBuf};

use globset::GlobBuilder;
use walkdir::WalkDir;

use crate::{
    error::{Error, Result},
    model::script_id::is_script,
};

/// Loading these would run tests, or declare nothing.
const NO_MODELS: [&str; 5] = [".d.ts", ".d.mts", ".d.cts", ".test.", ".spec."];

/// The files that match any of the patterns, which start at `folder`. Each pattern must match some file.
pub fn find(folder: &Path, patterns: &[String]) -> Result<Vec<PathBuf>> {
    let mut all = vec![];
    for pattern in patterns {
        let found = matching(folder, pattern)?;
        if found.is_empty() {
            return Err(Error::input(format!(
                "`models` in .mirirc: no JavaScript or TypeScript file matches {pattern}"
            ))
            .with_hint(r#"write a pattern from the folder of .mirirc, such as "src/models/**/*.ts""#));
        }
        all.extend(found);
    }
    all.sort();
    all.dedup();
    Ok(all)
}

pub fn matching(folder: &Path, pattern: &str) -> Result<Vec<PathBuf>> {
    // The walk starts at the last folder before the first wildcard.
    let wildcard = pattern.find(['*', '?', '[', '{']).unwrap_or(pattern.len());
    let (start, rest) = pattern.split_at(pattern[..wildcard].rfind('/').map_or(0, |slash| slash + 1));
    let glob = GlobBuilder::new(rest).literal_separator(true).build().map_err(|cause| {
        Error::input(format!("`models` in .mirirc: {cause}"))
            .with_hint("a pattern may have *, **, ? and {a,b}")
    })?;
    let (glob, start) = (glob.compile_matcher(), Path::new(".").join(folder).join(start));
    let is_searched = |name: &str| name != "node_modules" && !name.starts_with('.');
    let entries = WalkDir::new(&start)
        .min_depth(1)
        .into_iter()
        .filter_entry(|entry| is_searched(&entry.file_name().to_string_lossy()));
    let files = entries.flatten().map(walkdir::DirEntry::into_path).filter(|path| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        is_script(&name)
            && !NO_MODELS.iter().any(|part| name.contains(part))
            && path.strip_prefix(&start).is_ok_and(|inner| glob.is_match(inner))
    });
    Ok(files.map(|path| path.strip_prefix(".").map_or(path.clone(), PathBuf::from)).collect())
}
