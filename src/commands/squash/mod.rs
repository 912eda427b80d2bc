//! Freezes the first scripts into one. The target is only read; `plan::squash` says what a database
//! makes of the result.
//!
//! `outside` refuses code that cannot be frozen, `replay` runs the rest, `delta` tells what it did,
//! `render` writes that down, and `compare` proves it.

mod compare;
mod contents;
mod delta;
mod files;
mod literal;
mod outside;
mod render;
mod replay;

use std::sync::Arc;

use mongodb::bson::Bson;

use self::{
    compare::{Aspect, Differences, Generated},
    contents::leaves,
    delta::Delta,
    render::Style,
    replay::{Replay, Stage},
};
use crate::{
    config::{Settings, Uri},
    context::Context,
    engine::{Invocation, ReadOptions, Session, Sources, prepare::StateSnapshot},
    error::{Error, Result},
    model::{
        Kind, ScriptId, Status,
        footprint::{ANY, Namespace, overlap},
    },
    plan::{ScriptEntry, select, squash},
    script::{Bundle, Script},
    state::git,
    text::{MAX_FILE_BYTES, count},
};

pub use self::files::Squash;

/// Builds and verifies the squash of the scripts up to `to`, without changing any file.
pub async fn prepare(context: &Context, to: &str, scratch: Option<&Uri>) -> Result<Squash> {
    let mut sources = Sources::load(context)?;
    // Hooks are left out of the replays, since they may announce a deploy to the outside world.
    sources.scripts.retain(|script| !script.id.kind().is_hook());
    let target = Session::open(&Invocation::new(context), &sources).await?;
    let prepared = async {
        let mut entries = StateSnapshot::take(&target, &sources, ReadOptions::default()).await?.entries;
        entries.retain(|entry| entry.local.is_some());
        let chosen = choose(&entries, to)?;
        let old: Vec<Script> = chosen.iter().filter_map(|entry| entry.local.clone()).collect();
        outside::refuse(&sources, &old, target.store.database.name())?;
        let squash = freeze(&Stage { context, target: &target.connection, scratch }, sources, &old).await?;
        let pending = chosen.iter().filter(|entry| !matches!(entry.status(), Status::Ok | Status::Updated));
        let pending: Vec<_> = pending.collect();
        if let Some(first) = pending.first().filter(|_| chosen.iter().any(|entry| entry.applied.is_some())) {
            context.warn(format!(
                "this database is not up to date with {} of these, such as {} ({}); deploy them before the squash",
                pending.len(),
                first.id,
                first.status()
            ));
        }
        Ok(squash)
    };
    let prepared = prepared.await;
    target.close(prepared).await
}

/// What `sync --to` would run, without the init scripts.
fn choose<'a>(entries: &'a [ScriptEntry], to: &str) -> Result<Vec<&'a ScriptEntry>> {
    let named = select::target(entries, to)?;
    let last = entries.iter().rposition(|entry| named.iter().any(|named| named.id == entry.id));
    let chosen = entries.iter().take(last.map_or(0, |last| last + 1));
    let chosen: Vec<&ScriptEntry> = chosen.filter(|entry| entry.id.kind().is_versioned()).collect();
    match chosen[..] {
        [only] if only.squash.is_some() => {
            Err(Error::input(format!("{} is a squash already", only.id)).with_hint("name a later script"))
        }
        _ => Ok(chosen),
    }
}

async fn freeze(stage: &Stage<'_>, mut sources: Sources, old: &[Script]) -> Result<Squash> {
    let (context, settings) = (stage.context, &stage.context.settings);
    let with_old = "a fresh database fails with the files as they are";
    context.note(format!("replaying {} twice on a scratch server", count(old.len(), "script")));
    let first = stage.replay(&sources, old).await.map_err(|error| replay::explain(error, with_old))?;
    let second = stage.replay(&sources, old).await.map_err(|error| replay::explain(error, with_old))?;

    let mut generated = Generated::between(&first, &second);
    let unsteady = generated.differences(&first.before, &second.before, &Differences::new());
    let [delta, again] = [&first, &second].map(|replay| Delta::of(replay, &generated, &unsteady));
    let varying = generated.differences(&delta.written(), &again.written(), &Differences::new());
    refuse_varying(&varying, old, &first)?;
    refuse_variables(&delta, settings, old, &first)?;

    let (id, style) = name_and_style(&sources, old, settings)?;
    let replaces = squash::names_for(old);
    let head = git::head(&settings.migrations).await;
    let header = render::Header {
        id: &id,
        replaces: &replaces,
        supersedes: &squash::superseded_by(old),
        records: &settings.collection,
        commit: head,
    };
    let text = render::script(&header, style, &delta, &generated, &first.window);
    if text.len() > MAX_FILE_BYTES {
        return Err(Error::input("the documents that these scripts leave do not fit in a script of 2 MiB")
            .with_hint("squash up to the script before the one that seeds them"));
    }
    let path = if id.kind() == Kind::Driver { id.name.clone() } else { beside(old, &id) };
    let new = sources.analyzer.restore(&id, Arc::new(Bundle::single(path, &text)))?;
    sources.scripts.retain(|script| old.iter().all(|old| old.id != script.id));
    sources.scripts.insert(sources.scripts.partition_point(|script| script.id < id), new.clone());

    context.note("proving the result on a fresh database");
    let third = stage.replay(&sources, &[]).await;
    let third = third.map_err(|error| replay::explain(error, "a fresh database fails with the squash"))?;
    generated.add(&third);
    let unchecked = generated.differences(&first.end, &second.end, &Differences::new());
    let wrong = generated.differences(&first.end, &third.end, &unchecked);
    if !wrong.is_empty() {
        return Err(Error::input(
            "a fresh database would not end the same with the squash, so no file was changed",
        )
        .with_details(wrong.iter().map(|(name, aspect)| format!("they differ in {}", aspect.of(name))))
        .with_hint("squash up to a script before those that make this"));
    }
    for (name, aspect) in &unchecked {
        context
            .warn(format!("unchecked: {}, which the scripts that stay make anew each time", aspect.of(name)));
    }
    Ok(Squash::new(context, &sources, &new, old, &delta).await)
}

/// The path of the new script. It takes the folder's name from an old script, since that may be spelt
/// differently from the group.
fn beside(old: &[Script], id: &ScriptId) -> String {
    let sibling = old.iter().find(|script| script.id.group == id.group);
    let path = std::path::Path::new(sibling.map_or("", |sibling| &sibling.bundle.files[0].path));
    path.with_file_name(&id.name).to_string_lossy().into()
}

/// The squash takes the last script's position and kind, so that the order holds for a miri without support
/// for squashes.
fn name_and_style(sources: &Sources, old: &[Script], settings: &Settings) -> Result<(ScriptId, Style)> {
    let last = old.iter().max_by_key(|script| script.id.kind());
    let last = last.ok_or_else(|| Error::input("there is nothing to squash"))?;
    let named =
        |ending: &str| ScriptId::new(&last.id.group, &format!("{}{}.{ending}", last.id.stem(), squash::MARK));
    if last.id.kind() == Kind::Patch {
        return Ok((named("js"), Style::Patch));
    }
    let ending = last.id.name.rsplit('.').next().unwrap_or_default();
    if ending.to_lowercase().ends_with("ts") && settings.migration_file_extension.is_none() {
        return Ok((named("js"), Style::DriverModule));
    }
    let is_esm = sources.analyzer.with(&last.bundle, |code| code.modules[0].is_esm)?;
    Ok((named(ending), if is_esm { Style::DriverModule } else { Style::DriverCommonJs }))
}

/// Names the scripts that write the collection or field, as far as their footprints tell.
fn authors(old: &[Script], replay: &Replay, collection: &str, field: Option<&str>) -> String {
    let at = Namespace { database: String::new(), collection: collection.into() };
    let writing = |field: Option<&str>| -> Vec<String> {
        let does = |script: &&Script| {
            let writes = replay.footprints.get(&script.id).into_iter().flat_map(|all| all.writes());
            writes.filter(|touch| touch.at.may_be(&at)).any(|touch| {
                let mut fields = touch.writes.iter().chain(&touch.seeds);
                field.is_none_or(|field| fields.any(|other| other == ANY || overlap(other, field)))
            })
        };
        old.iter().filter(does).map(|script| script.id.to_string()).collect()
    };
    let found = [writing(field), writing(None)].into_iter().find(|found| !found.is_empty());
    found.map_or("one of the scripts".into(), |found| found.join(" or "))
}

fn refuse_varying(varying: &Differences, old: &[Script], replay: &Replay) -> Result<()> {
    let each = varying.iter().map(|(name, aspect)| {
        let field = if let Aspect::Field(field) = aspect { Some(field.as_str()) } else { None };
        format!("{}: two replays differ in {}", authors(old, replay, name, field), aspect.of(name))
    });
    outside::cannot_freeze(each.collect())
}

/// Refuses documents that hold a variable's value or the database's name. Comparing the replays misses these,
/// since both replays have the same values, and a package can read a variable unnoticed.
fn refuse_variables(delta: &Delta, settings: &Settings, old: &[Script], replay: &Replay) -> Result<()> {
    // Shorter values, such as `admin` or `true`, are in seeds by chance.
    const TELLING: usize = 8;
    let mut values: Vec<(String, String)> = (settings.variables.iter())
        .map(|(name, value)| (format!("the value of the variable {name}"), value.clone()))
        .chain(settings.uri.secrets().into_iter().map(|secret| ("the database's password".into(), secret)))
        .filter(|(_, value)| value.len() >= TELLING)
        .collect();
    let mut texts = old.iter().flat_map(|script| &script.bundle.files).map(|file| &file.text);
    if texts.any(|text| text.contains("getName") || text.contains("databaseName")) {
        values.push(("the database's name".into(), settings.uri.database().into()));
    }
    let mut found = std::collections::BTreeSet::new();
    for (name, content) in delta.written() {
        for (field, value) in content.documents.iter().flatten() {
            for text in leaves(value).filter_map(Bson::as_str) {
                let holds =
                    |value: &str| text == value || (value.len() >= 2 * TELLING && text.contains(value));
                found.extend(values.iter().filter(|(_, value)| holds(value)).map(|(what, _)| {
                    format!("{}: {name}.{field} holds {what}", authors(old, replay, &name, Some(field)))
                }));
            }
        }
    }
    outside::cannot_freeze(found.into_iter().collect())
}
