//! What a script uses beyond its own code and the database: globals, packages and files.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use swc_ecma_ast::{CallExpr, Ident, IdentName, MemberExpr, Str};
use swc_ecma_visit::{Visit, VisitWith};

use super::{Spot, Use};
use crate::{
    error::Result,
    script::{
        Analyzer, Bundle, Code, Export, Role, Script,
        imports::{ImportTarget, is_installed, resolve},
        syntax::{Scopes, member_name, required, string_value},
    },
    text::{self, lists},
};

/// The globals that lead out of the database, or that run code which miri has not read.
const OUTSIDE_GLOBALS: &str = "load cat edit fs fetch WebSocket http https http2 net tls dgram dns child_process \
    worker_threads cluster vm snippet Mongo connect MongoClient eval Function require import globalThis global";
const HARMLESS_OF_PROCESS: &str =
    "env stdout stderr exit nextTick hrtime memoryUsage cwd platform version versions";
/// The built-in modules and packages that only compute. Any other module may do anything.
const COMPUTING_MODULES: &str = "assert buffer crypto events os path perf_hooks querystring string_decoder timers url \
    util zlib bson mongodb lodash lodash-es underscore ramda dayjs date-fns luxon moment moment-timezone uuid nanoid \
    slugify validator zod decimal.js big.js bignumber.js libphonenumber-js";

#[derive(Default)]
pub struct Surroundings {
    /// Each global that the script names, with the member that it accesses, unless that member is computed.
    pub globals: BTreeSet<(String, Option<String>)>,
    /// The member names in the script, and its strings that start with `system.`.
    pub words: BTreeSet<String>,
    /// The packages and built-in modules that the script imports.
    pub modules: BTreeSet<String>,
    /// The specifiers of the JSON files that the script imports from outside the migrations folder.
    pub outer_files: BTreeSet<String>,
    /// Whether the script imports code of the project that is not in its bundle.
    pub has_unbundled_code: bool,
}

impl Surroundings {
    /// Collects what the script's top level and the given `exports` use.
    pub fn of(analyzer: &Analyzer, script: &Script, exports: &[Export]) -> Result<Self> {
        let mut found = Self::default();
        let mut pending = analyzer.with(&script.bundle, |code| {
            let is_whole = !script.id.kind().is_versioned() || code.modules[0].has_computed_exports();
            let roots = match is_whole {
                true => code.spots(0, |_| true),
                false => exports.iter().flat_map(|export| code.roots(export.name())).collect(),
            };
            found.search(code, &code.reach(&roots))
        })?;
        found.has_unbundled_code = !pending.is_empty();
        // The imports of a driver-style script are not in its bundle, so they are read from disk.
        let mut seen = BTreeSet::new();
        while let Some(path) = pending.pop() {
            if seen.insert(path.clone()) {
                let bundle = Bundle::single(path.to_string_lossy().into(), &text::read(&path)?);
                pending.extend(analyzer.with(&bundle, |code| found.search(code, &code.spots(0, |_| true)))?);
            }
        }
        Ok(found)
    }

    /// The first name through which the script may reach files, the network, a process or its own connection.
    pub fn way_outside(&self) -> Option<&str> {
        let leads_out = |(name, member): &&(String, Option<String>)| match (name.as_str(), member.as_deref())
        {
            ("process", member) => !member.is_some_and(|member| lists(HARMLESS_OF_PROCESS, member)),
            ("module", member) => member == Some("require"),
            (name, _) => lists(OUTSIDE_GLOBALS, name),
        };
        let global = self.globals.iter().find(leads_out).map(|(name, _)| name);
        let module = self.modules.iter().find(|name| !lists(COMPUTING_MODULES, name));
        global.or(module).or(self.words.get("MongoClient")).map(String::as_str)
    }

    /// Records what `spots` use, and returns the project's files that they import and the bundle lacks.
    fn search(&mut self, code: &Code<'_>, spots: &[Spot]) -> Vec<PathBuf> {
        let (mut further, root) = (vec![], code.root.canonicalize().unwrap_or_default());
        for spot @ (file, _) in spots.iter().copied() {
            let (item, source) = (code.item(spot), &code.bundle.files[file]);
            let scopes = code.modules[file].scopes;
            item.role.node().inspect(|node| node.visit_with(&mut SurroundingsFinder { found: self, scopes }));
            let stated = match &item.role {
                Role::Import { from, .. } | Role::ExportAll { from } => Some(from),
                _ => None,
            };
            let inline = item.uses.iter().filter_map(|used| match used {
                Use::Module { from, .. } => Some(from),
                _ => None,
            });
            for specifier in stated.into_iter().chain(inline) {
                let is_bundled = source.linked(specifier).is_some();
                match resolve(&code.root.join(&source.path), specifier) {
                    ImportTarget::Local(path) if is_json(&path) => {
                        self.outer_files.extend((!path.starts_with(&root)).then(|| specifier.clone()))
                    }
                    ImportTarget::Local(path) if !is_bundled && !is_installed(&path) => further.push(path),
                    // A stored bundle includes its helpers, even if their files are gone.
                    _ if is_bundled => {}
                    _ => self.modules.extend([package_of(specifier).to_owned()]),
                }
            }
        }
        further
    }
}

fn package_of(specifier: &str) -> &str {
    let name = specifier.trim_start_matches("node:");
    if name.starts_with(['.', '@']) { name } else { name.split('/').next().unwrap_or_default() }
}

fn is_json(path: &Path) -> bool {
    path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("json"))
}

struct SurroundingsFinder<'a> {
    found: &'a mut Surroundings,
    scopes: Scopes,
}

impl Visit for SurroundingsFinder<'_> {
    fn visit_call_expr(&mut self, call: &CallExpr) {
        if call.callee.is_import() && call.args.first().and_then(|name| string_value(&name.expr)).is_none() {
            self.found.globals.insert(("import".into(), None));
        }
        // A `require` of a string literal is already among the item's `uses`.
        if required(call, self.scopes).is_none() {
            call.visit_children_with(self);
        }
    }

    fn visit_member_expr(&mut self, member: &MemberExpr) {
        let owner = member.obj.as_ident().filter(|owner| owner.ctxt == self.scopes.global);
        match (owner.map(|owner| owner.sym.as_str()), member_name(member)) {
            (Some("globalThis" | "global"), Some(name)) => drop(self.found.globals.insert((name, None))),
            (Some(owner), name @ Some(_)) => {
                self.found.globals.insert((owner.into(), name));
                member.prop.visit_with(self);
            }
            _ => member.visit_children_with(self),
        }
    }

    fn visit_ident(&mut self, name: &Ident) {
        if name.ctxt == self.scopes.global || name.sym == "MongoClient" {
            self.found.globals.insert((name.sym.to_string(), None));
        }
    }

    fn visit_ident_name(&mut self, name: &IdentName) {
        self.found.words.insert(name.sym.to_string());
    }

    // Other strings are left out, since they may be mere data, such as an action in a seeded permission.
    fn visit_str(&mut self, text: &Str) {
        self.found
            .words
            .extend(text.value.as_str().filter(|text| text.starts_with("system.")).map(String::from));
    }
}
