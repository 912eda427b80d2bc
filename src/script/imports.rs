//! Resolves the specifier of an import to a file.

use std::{
    path::{Path, PathBuf},
    sync::LazyLock,
};

use oxc_resolver::{
    ResolveError, ResolveOptions, Resolver, TsconfigDiscovery, TsconfigOptions, TsconfigReferences,
};

const ENDINGS: &[&str] = &[".js", ".ts", ".cjs", ".mjs", ".json", ".JS", ".TS", ".mts", ".cts"];

pub enum ImportTarget {
    /// A file of the project, by its real path: a relative import, or an alias of `paths`.
    Local(PathBuf),
    /// The entry of a package, by its real path.
    Package(PathBuf),
    /// One of Node's own modules, or a URL.
    BuiltIn,
    Missing,
}

/// Whether a specifier is a path from the importing file.
pub fn is_relative(specifier: &str) -> bool {
    specifier.starts_with("./") || specifier.starts_with("../") || specifier == "." || specifier == ".."
}

/// The real path that a relative specifier means, and the specifier with its ending filled in.
pub fn resolve_relative(importer: &Path, specifier: &str) -> Option<(PathBuf, String)> {
    let endings = [&[""], ENDINGS, &["/index.js", "/index.ts"]].concat();
    // TypeScript imports `a.ts` as `a.js`.
    let typed = specifier.strip_suffix("js").map(|stem| format!("{stem}ts"));
    let mut candidates = endings.iter().map(|ending| format!("{specifier}{ending}")).chain(typed);
    candidates.find_map(|written| {
        let path = importer.parent()?.join(&written);
        path.is_file().then(|| Some((path.canonicalize().ok()?, written)))?
    })
}

/// Resolves as Node does before it tries the `paths` of a tsconfig, so that an alias never redirects an
/// import that Node can find.
pub fn resolve(importer: &Path, specifier: &str) -> ImportTarget {
    if is_relative(specifier) {
        return resolve_relative(importer, specifier)
            .map_or(ImportTarget::Missing, |(real, _)| ImportTarget::Local(real));
    }
    if ["node:", "file:", "data:"].iter().any(|scheme| specifier.starts_with(scheme)) {
        return ImportTarget::BuiltIn;
    }
    let importer = std::path::absolute(importer).unwrap_or_else(|_| importer.into());
    let folder = importer.parent().unwrap_or(&importer);
    // The resolver is not reused: it caches the file system, which may change between two calls of the
    // library.
    let find = |condition: &str, config: Option<PathBuf>| {
        let found = Resolver::new(options(condition, config)).resolve(folder, specifier);
        found.map(|found| found.into_path_buf())
    };
    match find("require", None).or_else(|_| find("import", None)) {
        Ok(entry) => return ImportTarget::Package(entry),
        Err(ResolveError::Builtin { .. }) => return ImportTarget::BuiltIn,
        Err(_) => {}
    }
    // Every config up the tree is tried, since the nearest may be from `miri setup` and have no `paths`.
    let configs =
        folder.ancestors().flat_map(|at| ["tsconfig.json", "jsconfig.json"].map(|name| at.join(name)));
    let aliased =
        configs.filter(|config| config.is_file()).find_map(|config| find("import", Some(config)).ok());
    match aliased {
        Some(file) if is_installed(&file) => ImportTarget::Package(file),
        Some(file) => ImportTarget::Local(file),
        None => ImportTarget::Missing,
    }
}

pub fn is_installed(real: &Path) -> bool {
    real.components().any(|part| part.as_os_str() == "node_modules")
}

fn options(condition: &str, config: Option<PathBuf>) -> ResolveOptions {
    static USUAL: LazyLock<ResolveOptions> = LazyLock::new(|| ResolveOptions {
        extensions: ENDINGS.iter().chain(&[".node"]).map(|ending| (*ending).into()).collect(),
        extension_alias: [(".js", ".ts"), (".mjs", ".mts"), (".cjs", ".cts")]
            .map(|(plain, typed)| (plain.into(), vec![plain.into(), typed.into()]))
            .into(),
        builtin_modules: true,
        ..ResolveOptions::default()
    });
    let manual = |config_file| {
        TsconfigDiscovery::Manual(TsconfigOptions { config_file, references: TsconfigReferences::Auto })
    };
    ResolveOptions {
        condition_names: vec!["node".into(), condition.into()],
        tsconfig: config.map(manual),
        ..USUAL.clone()
    }
}

/// The relative path from `folder` to `file`. Both must be real paths.
pub fn path_from(folder: &Path, file: &Path) -> PathBuf {
    let shared = folder.components().zip(file.components()).take_while(|(a, b)| a == b).count();
    let up = folder.components().skip(shared).map(|_| std::path::Component::ParentDir);
    up.chain(file.components().skip(shared)).collect()
}
