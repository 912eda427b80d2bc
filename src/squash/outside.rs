//! What a script takes from outside the database, or leaves outside it. Neither can be frozen.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use swc_ecma_ast::{Ident, IdentName, MemberExpr, Str};
use swc_ecma_visit::{Visit, VisitWith};

use crate::{
    error::{Error, Result},
    footprint::{ANY, Effect, Footprint, Touch},
    project::{Kind, ScriptId},
    rehearse::scratch::SERVERS_OWN,
    run::Sources,
    script::{
        Analyzer, Bundle, Code, Role, Script,
        analysis::{Spot, Use},
        imports::{Target, is_installed, resolve},
    },
    text,
};

const GLOBALS: &[(&str, &str)] = &[
    ("__env", "reads `__env`"),
    ("process", "reads `process.env`"),
    ("load", "reads a file with `load()`"),
    ("cat", "reads a file with `cat()`"),
    ("fs", "reads a file with `fs`"),
    ("os", "asks the machine with `os`"),
    ("fetch", "asks the network with `fetch()`"),
];
const HARMLESS_OF_PROCESS: &str = "stdout stderr exit nextTick hrtime memoryUsage";
const MODULES: &str = "fs fs-extra process child_process os http https net dotenv config";
/// Their work is in no collection of the database.
const BEYOND_COLLECTIONS: &str = "createUser addUser updateUser dropUser grantRolesToUser revokeRolesFromUser \
    createRole updateRole dropRole grantPrivilegesToRole grantRolesToRole enableSharding shardCollection \
    setParameter setFeatureCompatibilityVersion setProfilingLevel system.js";

fn lists(names: &str, name: &str) -> bool {
    names.split(' ').any(|listed| listed == name)
}

pub fn cannot_freeze(reasons: Vec<String>) -> Result<()> {
    if reasons.is_empty() {
        return Ok(());
    }
    Err(Error::input("these scripts cannot be frozen, so no file was changed")
        .with_details(reasons)
        .with_hint("squash up to the script before them, or rename them to come after `--to`; a record follows its file"))
}

/// From the code alone, before anything runs.
pub fn refuse(sources: &Sources, squashed: &[Script], database: &str) -> Result<()> {
    let mut reasons = vec![];
    for script in squashed {
        let Found { inputs, outputs } = Found::in_script(&sources.analyzer, script)?;
        reasons.extend(inputs.iter().chain(&outputs).map(|what| format!("{} {what}", script.id)));
        reasons.extend(other_databases(&script.id, &script.footprints.up.seen_from(database)));
    }
    // What a script makes of such an init script's documents is no more the same everywhere than they are.
    for init in sources.of_kind(Kind::Init) {
        let Some(input) = Found::in_script(&sources.analyzer, init)?.inputs.pop_first() else { continue };
        let seeds = init.footprints.up.seen_from(database);
        for script in squashed {
            let mut touches = script.footprints.up.seen_from(database);
            touches.add(&script.footprints.test.seen_from(database));
            let meets = |seed: &&Touch| {
                touches.0.iter().any(|touch| touch.at.may_be(&seed.at) && uses_documents(touch))
            };
            reasons.extend(seeds.writes().filter(|seed| seed.fills()).find(meets).map(|seed| {
                format!("{} works on {}, which {} fills, and that {input}", script.id, seed.at, init.id)
            }));
        }
    }
    cannot_freeze(reasons)
}

fn uses_documents(touch: &Touch) -> bool {
    let only_adds = touch.effects.iter().all(|effect| matches!(effect, Effect::Defines | Effect::Inserts));
    !(touch.is_write() && only_adds && touch.reads.is_empty() && touch.changes().is_empty())
}

/// The databases beside the target that it names.
pub fn siblings(footprint: &Footprint, only_written: bool) -> BTreeSet<&str> {
    let touches = footprint.0.iter().filter(|touch| touch.is_write() || !only_written);
    let names = touches.map(|touch| touch.at.database.as_str());
    names.filter(|name| !["", ANY].contains(name) && !SERVERS_OWN.contains(name)).collect()
}

pub fn other_databases(id: &ScriptId, footprint: &Footprint) -> Vec<String> {
    siblings(footprint, false).into_iter().map(|name| format!("{id} works on the database {name}")).collect()
}

#[derive(Default)]
struct Found {
    inputs: BTreeSet<String>,
    outputs: BTreeSet<String>,
}

impl Found {
    fn in_script(analyzer: &Analyzer, script: &Script) -> Result<Self> {
        let mut found = Self::default();
        found.inputs.extend(script.environments.is_some().then(|| "is for some environments only".into()));
        let mut pending = analyzer.with(&script.bundle, |code| {
            let is_whole = !script.id.kind().is_versioned() || code.modules[0].has_computed_exports();
            let roots = if is_whole {
                code.spots(0, |_| true)
            } else {
                [code.roots("test"), code.roots("up")].concat()
            };
            found.search(code, &code.reach(&roots))
        })?;
        // What a driver-style script imports is not in its bundle.
        let mut seen = BTreeSet::new();
        while let Some(path) = pending.pop() {
            if seen.insert(path.clone()) {
                let bundle = Bundle::single(path.to_string_lossy().into(), &text::read(&path)?);
                pending.extend(analyzer.with(&bundle, |code| found.search(code, &code.spots(0, |_| true)))?);
            }
        }
        Ok(found)
    }

    /// Returns the project's files that `spots` import and the bundle lacks.
    fn search(&mut self, code: &Code<'_>, spots: &[Spot]) -> Vec<PathBuf> {
        let (mut further, root) = (vec![], code.root.canonicalize().unwrap_or_default());
        for spot @ (file, _) in spots.iter().copied() {
            let (item, source) = (code.item(spot), &code.bundle.files[file]);
            let global = code.modules[file].scopes.global;
            item.role.node().inspect(|node| node.visit_with(&mut Search { found: self, global }));
            let stated = match &item.role {
                Role::Import { from, .. } | Role::ExportAll { from } => Some(from),
                _ => None,
            };
            let inline = item.uses.iter().filter_map(|used| match used {
                Use::Module { from, .. } => Some(from),
                _ => None,
            });
            for specifier in stated.into_iter().chain(inline) {
                let package = specifier.trim_start_matches("node:").split('/').next().unwrap_or_default();
                match resolve(&code.root.join(&source.path), specifier) {
                    // Data beside the scripts is part of them; elsewhere it is likely a configuration.
                    Target::Local(path) if is_json(&path) => self
                        .inputs
                        .extend((!path.starts_with(&root)).then(|| format!("reads the file {specifier}"))),
                    Target::Local(path) => further
                        .extend((source.linked(specifier).is_none() && !is_installed(&path)).then_some(path)),
                    _ => self.inputs.extend(
                        lists(MODULES, package)
                            .then(|| format!("reads a file or its surroundings with `{package}`")),
                    ),
                }
            }
        }
        further
    }
}

fn is_json(path: &Path) -> bool {
    path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("json"))
}

struct Search<'a> {
    found: &'a mut Found,
    global: swc_common::SyntaxContext,
}

impl Search<'_> {
    fn global(&mut self, name: &str) {
        let known = GLOBALS.iter().find(|(global, _)| *global == name);
        self.found.inputs.extend(known.map(|(_, what)| (*what).into()));
    }

    fn word(&mut self, word: &str) {
        self.found
            .outputs
            .extend(lists(BEYOND_COLLECTIONS, word).then(|| format!("changes the server with `{word}`")));
    }
}

impl Visit for Search<'_> {
    fn visit_member_expr(&mut self, member: &MemberExpr) {
        let owner =
            member.obj.as_ident().filter(|owner| owner.ctxt == self.global).map(|owner| owner.sym.as_str());
        let written = member.prop.as_computed().and_then(|key| key.expr.as_lit()?.as_str()?.value.as_str());
        match (owner, member.prop.as_ident().map(|name| name.sym.as_str()).or(written)) {
            (Some("process"), Some(name)) if lists(HARMLESS_OF_PROCESS, name) => {}
            (Some("globalThis" | "global"), Some(name)) => self.global(name),
            (Some("miri"), Some("backfill")) => {}
            _ => member.visit_children_with(self),
        }
    }

    fn visit_ident(&mut self, name: &Ident) {
        match name.sym.as_str() {
            _ if name.ctxt != self.global => {}
            "miri" => self.found.inputs.extend(["reads `miri.environment`".into()]),
            other => self.global(other),
        }
    }

    fn visit_ident_name(&mut self, name: &IdentName) {
        self.word(&name.sym);
    }

    // As a value, any other of these words may be an action in a seeded permission.
    fn visit_str(&mut self, text: &Str) {
        text.value.as_str().filter(|text| text.starts_with("system.")).inspect(|text| self.word(text));
    }
}
