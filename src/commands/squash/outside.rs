//! What a script takes from outside the database, or leaves outside it. Neither can be frozen.

use std::collections::BTreeSet;

use crate::text::lists;
use crate::{
    engine::Sources,
    error::{Error, Result},
    model::{
        Kind, SERVER_DATABASES, ScriptId,
        footprint::{ANY, CollectionUse, Effect, Footprint},
    },
    script::{Analyzer, Export, Script, analysis::surroundings::Surroundings},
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
/// The commands and names whose effects are outside the database's ordinary collections.
const BEYOND_COLLECTIONS: &str = "createUser addUser updateUser dropUser grantRolesToUser revokeRolesFromUser \
    createRole updateRole dropRole grantPrivilegesToRole grantRolesToRole enableSharding shardCollection \
    setParameter setFeatureCompatibilityVersion setProfilingLevel system.js";

pub fn cannot_freeze(reasons: Vec<String>) -> Result<()> {
    if reasons.is_empty() {
        return Ok(());
    }
    Err(Error::input("these scripts cannot be frozen, so no file was changed")
        .with_details(reasons)
        .with_hint("squash up to the script before them, or rename them to come after `--to`; a record follows its file"))
}

/// Refuses the scripts whose code shows that they cannot be frozen, before anything runs.
pub fn refuse(sources: &Sources, squashed: &[Script], database: &str) -> Result<()> {
    let mut reasons = vec![];
    for script in squashed {
        let Found { inputs, outputs } = Found::in_script(&sources.analyzer, script)?;
        reasons.extend(inputs.iter().chain(&outputs).map(|what| format!("{} {what}", script.id)));
        reasons.extend(other_databases(&script.id, &script.footprints.up.seen_from(database)));
    }
    // An init script with outside inputs may seed different documents in each database, so a script that uses
    // those documents cannot be frozen either.
    for init in sources.of_kind(Kind::Init) {
        let Some(input) = Found::in_script(&sources.analyzer, init)?.inputs.pop_first() else { continue };
        let seeds = init.footprints.up.seen_from(database);
        for script in squashed {
            let mut touches = script.footprints.up.seen_from(database);
            touches.add(&script.footprints.test.seen_from(database));
            let meets = |seed: &&CollectionUse| {
                touches.0.iter().any(|touch| touch.at.may_be(&seed.at) && uses_documents(touch))
            };
            reasons.extend(seeds.writes().filter(|seed| seed.fills()).find(meets).map(|seed| {
                format!("{} works on {}, which {} fills, and that {input}", script.id, seed.at, init.id)
            }));
        }
    }
    cannot_freeze(reasons)
}

fn uses_documents(touch: &CollectionUse) -> bool {
    let only_adds = touch.effects.iter().all(|effect| matches!(effect, Effect::Defines | Effect::Inserts));
    !(touch.is_write() && only_adds && touch.reads.is_empty() && touch.changes().is_empty())
}

/// The databases other than the target that the footprint names.
pub fn siblings(footprint: &Footprint, only_written: bool) -> BTreeSet<&str> {
    let touches = footprint.0.iter().filter(|touch| touch.is_write() || !only_written);
    let names = touches.map(|touch| touch.at.database.as_str());
    names.filter(|name| !["", ANY].contains(name) && !SERVER_DATABASES.contains(name)).collect()
}

pub fn other_databases(id: &ScriptId, footprint: &Footprint) -> Vec<String> {
    siblings(footprint, false).into_iter().map(|name| format!("{id} works on the database {name}")).collect()
}

struct Found {
    inputs: BTreeSet<String>,
    outputs: BTreeSet<String>,
}

impl Found {
    fn in_script(analyzer: &Analyzer, script: &Script) -> Result<Self> {
        let used = Surroundings::of(analyzer, script, &[Export::Test, Export::Up])?;
        let globals =
            used.globals.iter().filter_map(|(name, member)| match (name.as_str(), member.as_deref()) {
                ("process", Some(member)) if lists(HARMLESS_OF_PROCESS, member) => None,
                ("miri", Some("backfill")) => None,
                ("miri", _) => Some("reads `miri.environment`".to_owned()),
                _ => GLOBALS.iter().find(|(global, _)| global == name).map(|(_, what)| (*what).into()),
            });
        let modules = used.modules.iter().filter(|name| lists(MODULES, name));
        let mut inputs: BTreeSet<String> = globals.collect();
        inputs.extend(modules.map(|name| format!("reads a file or its surroundings with `{name}`")));
        // A data file in the migrations folder is part of the scripts, but one outside it is likely
        // configuration.
        inputs.extend(used.outer_files.iter().map(|file| format!("reads the file {file}")));
        inputs.extend(script.environments.is_some().then(|| "is for some environments only".into()));
        let words = used.words.iter().filter(|word| lists(BEYOND_COLLECTIONS, word));
        Ok(Self { inputs, outputs: words.map(|word| format!("changes the server with `{word}`")).collect() })
    }
}
