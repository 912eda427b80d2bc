//! Plans for a squash, which is a script that `replaces` others and stands for their records. Those records
//! stay authoritative, so that an older checkout and an older miri see the same state.

use std::collections::{BTreeMap, HashSet};

use super::{Applied, ScriptEntry, Squashed};
use crate::{
    error::{Error, Result},
    model::{
        ScriptId,
        script_id::ROOT,
        stored::{FORMAT, Record},
    },
    script::{Bundle, Difference, Script},
    text::count,
};

/// The end of a squash's file stem. A name with this mark in `replaces` needs no record, because the scripts
/// which that squash replaced are listed too.
pub const MARK: &str = ".squashed";

fn is_marked(id: &ScriptId) -> bool {
    id.stem().ends_with(MARK)
}

pub fn id_of(name: &str) -> ScriptId {
    let (group, name) = name.rsplit_once('/').unwrap_or((ROOT, name));
    ScriptId::new(group, name)
}

/// The `replaces` of a squash of `scripts`.
pub fn names_for(scripts: &[Script]) -> Vec<String> {
    let each = scripts.iter().flat_map(|script| {
        let own = (script.replaces.is_empty() || is_marked(&script.id)).then(|| script.id.to_string());
        script.replaces.iter().cloned().chain(own)
    });
    each.collect()
}

/// The names in the `supersedes` exports of `scripts`, apart from the names of `scripts` themselves.
pub fn superseded_by(scripts: &[Script]) -> Vec<String> {
    let own =
        Names::of(scripts.iter().map(|script| script.id.clone()).chain(Names::replaced_by(scripts).whole));
    let named = scripts.iter().flat_map(|script| script.supersedes.iter().flatten());
    named.filter(|name| !own.has(&id_of(name))).cloned().collect()
}

/// A set of scripts in which a name may lack its extension, as in `replaces` and in other tools' records.
#[derive(Default)]
pub struct Names {
    whole: HashSet<ScriptId>,
    stems: HashSet<ScriptId>,
}

fn bare(id: &ScriptId) -> ScriptId {
    ScriptId { group: id.group.clone(), name: id.stem().into() }
}

impl Names {
    fn of(ids: impl IntoIterator<Item = ScriptId>) -> Self {
        let whole: HashSet<ScriptId> = ids.into_iter().collect();
        Self { stems: whole.iter().map(bare).collect(), whole }
    }

    pub fn replaced_by<'a>(scripts: impl IntoIterator<Item = &'a Script>) -> Self {
        let each = scripts.into_iter().flat_map(|script| {
            script.replaces.iter().map(|name| id_of(name)).filter(|id| !script.id.is_named(&id.to_string()))
        });
        Self::of(each)
    }

    pub fn has(&self, id: &ScriptId) -> bool {
        !self.whole.is_empty()
            && (self.whole.contains(id) || self.stems.contains(id) || self.whole.contains(&bare(id)))
    }

    /// Whether one of `others` has to be judged together with the scripts of this set, because it sorts among
    /// them, as after a late merge, or was applied before one of them.
    pub fn surround<'a>(
        &self,
        others: impl IntoIterator<Item = &'a Script>,
        records: impl Iterator<Item = &'a Record> + Clone,
    ) -> bool {
        let last = self.whole.iter().max();
        let newest = records.clone().filter(|record| self.has(&record.id)).map(Record::first_order).max();
        let earlier: HashSet<&ScriptId> =
            records.filter(|record| Some(record.first_order()) < newest).map(|record| &record.id).collect();
        let is_among = |script: &Script| {
            script.replaces.is_empty() && (Some(&script.id) < last || earlier.contains(&script.id))
        };
        others.into_iter().any(|script| script.id.kind().is_versioned() && is_among(script))
    }
}

/// The errors in the `replaces` exports. `scripts` must not include the scripts that are replaced.
pub fn mistakes(scripts: &[Script]) -> Vec<Error> {
    let (mut errors, mut first) = (vec![], None::<&Script>);
    for script in scripts.iter().filter(|script| !script.replaces.is_empty()) {
        let (id, mut named) = (&script.id, script.replaces.iter().map(|name| id_of(name)));
        let mistake = match named.find(|other| !other.kind().is_versioned() || other.name.is_empty()) {
            _ if !id.kind().is_versioned() => {
                "exports `replaces`, and is no patch or driver-style script".into()
            }
            _ if script.environments.is_some() => "exports `environments`, and a squash is for all".into(),
            _ if script.replaces.iter().any(|name| id.is_named(name)) => "names itself in `replaces`".into(),
            Some(other) => format!("replaces {other}, which is no patch or driver-style script"),
            None => match first.replace(script) {
                Some(first) => format!("and {} are both squashes, and neither replaces the other", first.id),
                None => continue,
            },
        };
        errors.push(Error::input(format!("{id} {mistake}")).with_hint("`miri squash` writes such a script"));
    }
    errors
}

/// Moves the entries of replaced scripts into the entry of their squash. A script with an unfinished step
/// keeps its own entry.
pub fn fold(entries: &mut BTreeMap<ScriptId, ScriptEntry>) {
    let squashes =
        entries.values().filter_map(|entry| entry.local.clone().filter(|script| !script.replaces.is_empty()));
    for script in squashes.collect::<Vec<_>>() {
        if !entries.contains_key(&script.id) {
            continue;
        }
        let names = Names::replaced_by([&script]);
        let taken = entries.extract_if(.., |id, entry| names.has(id) && entry.unfinished.is_none());
        let replaced: Vec<ScriptEntry> = taken.flat_map(|(_, entry)| unfolded(entry)).collect();
        let recorded = Names::of(replaced.iter().map(|entry| entry.id.clone()));
        let needed = script.replaces.iter().map(|name| id_of(name)).filter(|id| !is_marked(id));
        let missing = needed.filter(|id| !recorded.has(id)).collect();
        entries
            .entry(script.id)
            .and_modify(|entry| entry.squash = Some(Squashed { replaced, missing, occupied: None }));
    }
}

fn unfolded(mut entry: ScriptEntry) -> Vec<ScriptEntry> {
    let inner = entry.squash.take().map(|squash| squash.replaced).unwrap_or_default();
    inner.into_iter().chain([entry]).collect()
}

/// Marks a squash as applied if all that it replaces is applied, and gives it their place in the order of
/// application. Unless the squash itself has run, its record exists only in memory.
pub fn conclude(entry: &mut ScriptEntry) {
    let (Some(squash), Some(script)) = (&entry.squash, &entry.local) else { return };
    let records =
        || squash.replaced.iter().filter(|entry| !is_marked(&entry.id)).filter_map(ScriptEntry::record);
    // If the existing records hold only names, the squash has run, and the rest are missing only because that
    // run was cut short. Otherwise the database has just a part of the squash.
    if !squash.missing.is_empty() && records().any(|record| record.hash.is_some() || record.is_legacy()) {
        entry.applied = None;
    }
    let Some(last) = records().max_by_key(|record| record.sequence()) else { return };
    if squash.missing.is_empty() && entry.applied.is_none() && entry.unfinished.is_none() {
        let format = records().filter_map(|record| record.format).max().max(Some(FORMAT));
        let record = Record { format, ..Record::new(&entry.id, 0, "") };
        let (script, difference) = (Some(script.clone()), Some(Difference::None));
        entry.applied = Some(Applied { record, script, difference, is_newly_changed: false });
    }
    if let Some(Applied { record, .. }) = &mut entry.applied {
        (record.order, record.applied_at, record.run) = (last.order, last.applied_at, last.run.clone());
        record.past.get_or_insert_default().first_order = records().map(Record::first_order).max();
    }
}

/// A script without code or hash, from which the record of a replaced script is made. That record holds only
/// the name.
pub fn name_alone(id: &ScriptId, squash: &Script) -> Script {
    let bundle = Bundle::single(String::new(), "").into();
    Script {
        id: id.clone(),
        bundle,
        hash: String::new(),
        description: None,
        replaces: vec![],
        ..squash.clone()
    }
}

/// The entries that the patch history compares with each other. Replaced scripts are included only if another
/// patch came among them.
pub fn for_history(entries: &[ScriptEntry]) -> Vec<&ScriptEntry> {
    let (mut all, scripts) =
        (Vec::from_iter(entries), || entries.iter().filter_map(|entry| entry.local.as_ref()));
    let replaced = entries.iter().flat_map(|entry| &entry.squash).flat_map(|squash| &squash.replaced);
    let records = entries.iter().chain(replaced.clone()).filter_map(ScriptEntry::record);
    if Names::replaced_by(scripts()).surround(scripts(), records) {
        for replaced in replaced {
            let place = all.iter().position(|other| other.squash.is_none() && other.id > replaced.id);
            all.insert(place.unwrap_or(all.len()), replaced);
        }
    }
    all
}

/// Whether the entry is a squash that would run, provided that the database has no data.
pub fn is_due(entry: &ScriptEntry) -> bool {
    entry.applied.is_none()
        && entry.unfinished.is_none()
        && entry.squash.as_ref().is_some_and(|squash| squash.replaced.is_empty())
}

/// Fails if a squash would run on a database that is not fresh. With `is_named`, the user vouches for the
/// existing data.
pub fn refuse_unfit(entry: &ScriptEntry, is_named: bool) -> Result<()> {
    let Some(squash) = entry.squash.as_ref().filter(|_| entry.applied.is_none()) else { return Ok(()) };
    let id = &entry.id;
    let error = match squash.occupied.as_ref().filter(|_| !is_named) {
        Some(collection) => {
            let skipped =
                work_of(entry).map(|work| format!("; both skip its work on {work}")).unwrap_or_default();
            Error::input(format!("{id} is for a fresh database, and this one has data in {collection} and no records"))
                .with_detail("if the database is new, and that data is today's application's or another service's, `miri sync --run-squash` runs it")
                .with_detail(format!("if another tool has applied the old scripts, `miri import` records them; if it has their changes, `miri baseline --to` does{skipped}"))
        }
        None if squash.replaced.is_empty() || squash.missing.is_empty() => return Ok(()),
        None => {
            let lacking = count(squash.missing.len(), "script");
            let more = (squash.missing.len() > 5).then(|| "…".to_owned());
            Error::input(format!("this database has only some of what {id} replaces, and lacks {lacking}"))
                .with_details(squash.missing.iter().take(5).map(ScriptId::to_string).chain(more))
        }
    };
    Err(error
        .with_field("group", &id.group)
        .with_field("name", &id.name)
        .with_hint("deploy the commit before the squash first"))
}

/// Lists the collections that a squash writes to, for a message.
fn work_of(entry: &ScriptEntry) -> Option<String> {
    let writes = entry.local.as_ref()?.footprints.up.writes().filter(|touch| touch.at.is_known());
    let each =
        writes.map(|touch| format!("{}{}", touch.at, if touch.fills() { " (seed documents)" } else { "" }));
    Some(each.collect::<Vec<_>>().join(", ")).filter(|work| !work.is_empty())
}

/// The warning for a baseline of a squash. A baseline claims that the database has all that the squash makes,
/// and nothing checks that later.
pub fn baseline_warning(entry: &ScriptEntry) -> Option<String> {
    let work = work_of(entry).filter(|_| is_due(entry))?;
    Some(format!(
        "a baseline skips the work of {} on {work}; a new database needs `miri sync --run-squash` instead",
        entry.id
    ))
}

/// The note that `status` shows for a squash that cannot run on this database.
pub fn note(entry: &ScriptEntry) -> Option<String> {
    let squash = entry.squash.as_ref()?;
    let why = match refuse_unfit(entry, false).err().and(Some(&squash.occupied))? {
        Some(collection) => format!("{collection} has data; use `miri sync --run-squash`, or"),
        None => format!("lacks {} of them;", squash.missing.len()),
    };
    Some(format!("{why} deploy the commit before the squash first"))
}

pub fn revert_refusal(id: &ScriptId) -> Error {
    Error::input(format!("{id} is a squash, which cannot be reverted")).with_hint(format!(
        "`miri rollback --to {id}` reverts what follows it; to go further, check out the commit before the squash"
    ))
}

/// Fails if a name on the command line belongs to a script that a squash has replaced.
pub fn refuse_replaced(entries: &[ScriptEntry], is_named: impl Fn(&ScriptId) -> bool) -> Result<()> {
    let mut scripts = entries.iter().filter_map(|entry| entry.local.as_ref());
    let found = scripts
        .find_map(|script| Some((script, script.replaces.iter().map(|name| id_of(name)).rfind(&is_named)?)));
    found.map_or(Ok(()), |(script, id)| {
        Err(Error::input(format!("{id} is squashed into {}", script.id))
            .with_hint("name that one, or check out the commit before the squash"))
    })
}
