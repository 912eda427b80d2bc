//! `miri models draft`.

use std::path::PathBuf;

use mongodb::bson::Bson;
use serde::Serialize;

use super::{
    ModelDifference,
    load::load,
    survey::{self, Survey},
};
use crate::{
    app_models::{
        Kind, Place,
        differences::{Problem, all_places, counted_at, other_types},
        draft::{Change, Draft},
        example_of,
    },
    commands::setup,
    context::Context,
    engine::{Invocation, ReadOptions, Session, prepare::StateSnapshot},
    error::{Error, Result},
    model::{
        Status,
        footprint::{Namespace, shared},
    },
    plan::ScriptEntry,
    text::did_you_mean,
};

/// The flags of `miri models draft`. Start from `DraftOptions::default()` and set fields.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct DraftOptions {
    /// The fields that have a new name in the model, each as `users.nick=nickname`.
    pub renames: Vec<String>,
    /// The fields to unset that are in no model, each as `users.legacy`.
    pub removals: Vec<String>,
    /// The group for the patches, in the place of the last one.
    pub group: Option<String>,
    /// Only report the files.
    pub dry_run: bool,
}

/// What `miri models draft` has written, and what it has left.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct DraftReport {
    /// The patches, each followed by its examples.
    pub paths: Vec<PathBuf>,
    /// The differences that need a decision.
    pub undecided: Vec<ModelDifference>,
}

/// Asks a person whether the first field has been renamed to the second.
pub type AskRename<'a> = &'a (dyn Fn(&str, &str) -> bool + Sync);

/// One patch to write.
struct Wanted<'a> {
    survey: &'a Survey,
    place: Place,
    change: Change,
}

pub async fn draft(context: &Context, options: &DraftOptions, ask: AskRename<'_>) -> Result<DraftReport> {
    context.settings.require_one_database()?;
    let (invocation, models) = (Invocation::new(context), load(context).await?);
    let sources = invocation.sources()?;
    let session = Session::open(&invocation, &sources).await?;
    let read = async {
        let entries = StateSnapshot::take(&session, &sources, ReadOptions::default()).await?.entries;
        Ok((entries, survey::of_models(&session, &models).await?))
    };
    let read = read.await;
    let (entries, surveys) = session.close(read).await?;

    refuse_unknown_names(&surveys, options)?;
    let (mut wanted, mut undecided) = (vec![], vec![]);
    for survey in &surveys {
        for finding in &survey.findings {
            let place = &finding.difference.place;
            let mut want =
                |place: &Place, change| wanted.push(Wanted { survey, place: place.clone(), change });
            let cover = covering(&entries, &survey.collection, place, context.settings.uri.database());
            match (&finding.difference.problem, cover) {
                (_, Some(pending)) => context.note(format!(
                    "{}.{} is left to the pending {}",
                    survey.collection,
                    place.path(),
                    pending.id
                )),
                (Problem::LacksDefault { default, is_new }, _) => {
                    want(place, Change::SetDefault { default: default.clone(), is_new: *is_new })
                }
                (Problem::OtherType { found, wanted, conversion: Some(conversion) }, _)
                    if finding.convertible > 0 =>
                {
                    want(
                        place,
                        Change::Convert {
                            conversion: (**conversion).clone(),
                            from: found,
                            to: wanted.clone(),
                        },
                    )
                }
                (Problem::Unknown { .. }, _)
                    if options.removals.iter().any(|typed| names(typed, survey, place)) =>
                {
                    want(place, Change::Remove)
                }
                (Problem::Unknown { successors, .. }, _) => {
                    match new_name(survey, place, successors, options, ask) {
                        Some(name) => renaming(survey, place, &name)?
                            .into_iter()
                            .for_each(|(place, change)| want(&place, change)),
                        None => undecided.push((survey, finding)),
                    }
                }
                _ => undecided.push((survey, finding)),
            }
        }
    }
    refuse_occupied_names(&entries, &wanted, context.settings.uri.database())?;

    // A rename may well bring the values that a field lacks.
    let is_filled = |survey: &Survey, place: &Place| {
        wanted.iter().any(|other| {
            other.survey.collection == survey.collection
                && matches!(&other.change, Change::Rename { to, .. } if to == place)
        })
    };
    undecided.retain(|(survey, finding)| !is_filled(survey, &finding.difference.place));
    for (survey, finding) in &undecided {
        warn_of_possible_rename(
            context,
            survey,
            &finding.difference.place,
            &finding.difference.problem,
            &wanted,
        );
    }
    let undecided =
        undecided.into_iter().map(|(survey, finding)| ModelDifference::of_data(survey, finding)).collect();
    Ok(DraftReport { paths: write(context, options, &entries, wanted)?, undecided })
}

fn write(
    context: &Context,
    options: &DraftOptions,
    entries: &[ScriptEntry],
    mut wanted: Vec<Wanted<'_>>,
) -> Result<Vec<PathBuf>> {
    wanted.sort_by_key(|wanted| wanted.change.rank());
    let mut drafts: Vec<Draft> = vec![];
    for Wanted { survey, place, change } in wanted {
        let draft = change.draft(&survey.collection, &survey.part, &place);
        let is_it = |entry: &&ScriptEntry| {
            entry.local.as_ref().is_some_and(|script| {
                *script.bundle.files[0].text == draft.patch
                    || (script.description.as_ref() == Some(&draft.description)
                        && !matches!(change, Change::SetDefault { .. }))
            })
        };
        // A removal is retired, so what has come back since needs a new one.
        match entries.iter().find(is_it).filter(|_| !matches!(change, Change::Remove)) {
            Some(entry) => context.note(format!(
                "{} does this already: {}; `miri sync --degraded` runs it again",
                entry.id, draft.description
            )),
            None if drafts.iter().any(|other| other.patch == draft.patch) => {}
            None => drafts.push(draft),
        }
    }
    let files = setup::patches(&context.settings, options.group.as_deref(), drafts)?;
    files.iter().filter(|_| !options.dry_run).try_for_each(|file| file.write())?;
    Ok(files.into_iter().map(|file| file.path).collect())
}

/// Whether `typed`, such as `orders.items.sku` or `orders.items[].sku`, names the place.
fn names(typed: &str, survey: &Survey, place: &Place) -> bool {
    let is_addressable =
        place.last_key().is_some_and(|key| !key.is_empty() && !key.contains('.') && !key.starts_with('$'));
    is_addressable && typed.replace("[]", "") == format!("{}.{}", survey.collection, place.dotted())
}

fn refuse_unknown_names(surveys: &[Survey], options: &DraftOptions) -> Result<()> {
    let findings = surveys
        .iter()
        .flat_map(|survey| survey.findings.iter().map(move |finding| (survey, &finding.difference)));
    let unknown: Vec<_> =
        findings.filter(|(_, difference)| matches!(difference.problem, Problem::Unknown { .. })).collect();
    if let Some(typed) = options.renames.iter().find(|typed| !typed.contains('=')) {
        return Err(Error::input(format!("`--rename {typed}` gives no new name"))
            .with_hint("write it as users.nick=nickname"));
    }
    let old_names = options.renames.iter().filter_map(|typed| Some(typed.split_once('=')?.0));
    let is_removed =
        |old: &&str| options.removals.iter().any(|typed| typed.replace("[]", "") == old.replace("[]", ""));
    if let Some(old) = old_names.clone().find(is_removed) {
        return Err(Error::input(format!("{old} is in both --rename and --remove")).with_hint(
            "deploy the rename first; `miri models status` then shows the documents that have both names",
        ));
    }
    for typed in old_names.chain(options.removals.iter().map(String::as_str)) {
        if !unknown.iter().any(|(survey, difference)| names(typed, survey, &difference.place)) {
            if surveys.iter().any(|survey| {
                all_places(&survey.part.shape).iter().any(|(place, _)| names(typed, survey, place))
            }) {
                return Err(Error::input(format!("{typed} is still in the model"))
                    .with_hint("take it out of the model first"));
            }
            let known: Vec<String> = unknown
                .iter()
                .map(|(survey, difference)| format!("{}.{}", survey.collection, difference.place.dotted()))
                .collect();
            return Err(Error::input(format!("no document has the field {typed}")).with_hint(did_you_mean(
                typed,
                known.iter().map(String::as_str),
                "`miri models status` lists the fields that are in no model",
            )));
        }
    }
    Ok(())
}

/// A pending patch runs before the draft. If it fills the new name, the rename would leave every value behind.
fn refuse_occupied_names(entries: &[ScriptEntry], wanted: &[Wanted<'_>], database: &str) -> Result<()> {
    for Wanted { survey, place, change } in wanted {
        if let Change::Rename { to, .. } = change
            && let Some(pending) = covering(entries, &survey.collection, to, database)
        {
            let [old, new] = [place, to].map(|place| format!("{}.{}", survey.collection, place.dotted()));
            return Err(Error::input(format!(
                "the pending {} would write {new} before {old} is renamed to it",
                pending.id
            ))
            .with_hint("delete that patch and its examples, and draft again; or deploy it first"));
        }
    }
    Ok(())
}

/// A script that has yet to run, and changes the field.
fn covering<'a>(
    entries: &'a [ScriptEntry],
    collection: &str,
    place: &Place,
    database: &str,
) -> Option<&'a ScriptEntry> {
    let at = Namespace { database: String::new(), collection: collection.into() };
    let field = [place.dotted().split(".*").next().unwrap_or_default().to_owned()].into();
    let is_pending = |entry: &&ScriptEntry| {
        entry.is_queued()
            || matches!(
                entry.status(),
                Status::New | Status::Changed | Status::Failed | Status::Interrupted | Status::Running
            )
    };
    entries.iter().filter(is_pending).find(|entry| {
        let up =
            entry.local.as_ref().map(|script| script.footprints.up.seen_from(database)).unwrap_or_default();
        up.get(&at).is_some_and(|touch| !shared(&field, &touch.changes()).is_empty())
    })
}

fn new_name(
    survey: &Survey,
    place: &Place,
    successors: &[String],
    options: &DraftOptions,
    ask: AskRename<'_>,
) -> Option<String> {
    let stated = options
        .renames
        .iter()
        .filter_map(|typed| typed.split_once('='))
        .find(|(old, _)| names(old, survey, place));
    let field = format!("{}.{}", survey.collection, place.dotted());
    let confirmed =
        || successors.iter().find(|name| names(&field, survey, place) && ask(&field, name)).cloned();
    stated.map(|(_, new)| new.to_owned()).or_else(confirmed)
}

/// The rename, and the conversions that its values need under their new name.
fn renaming(survey: &Survey, from: &Place, name: &str) -> Result<Vec<(Place, Change)>> {
    let places = all_places(&survey.part.shape);
    let is_sibling = |to: &Place| to.parent() == from.parent() && to.last_key() == Some(name);
    let is_reachable = |to: &Place| {
        to.dotted() == name.replace("[]", "")
            && (to.parent() == from.parent() || (to.is_single() && from.is_single()))
    };
    let found = places
        .iter()
        .find(|(to, _)| is_sibling(to))
        .or_else(|| places.iter().find(|(to, _)| is_reachable(to)));
    let (to, value) = found.ok_or_else(|| {
        let siblings =
            places.iter().filter(|(to, _)| to.parent() == from.parent()).filter_map(|(to, _)| to.last_key());
        Error::input(format!(
            "the model has no field `{name}` that {}.{} could move to",
            survey.collection,
            from.dotted()
        ))
        .with_hint(did_you_mean(
            name,
            siblings,
            "name a field beside it, or outside arrays and maps its whole path",
        ))
    })?;

    let example = match (&value.kind, value.allowed.first()) {
        (_, Some(allowed)) => allowed.clone(),
        (Kind::Array(_), _) => Bson::Array(vec![]),
        (kind, _) => kind.types().first().and_then(|name| example_of(name)).unwrap_or(Bson::Null),
    };
    let rename = Change::Rename { to: to.clone(), example, is_new: counted_at(&survey.census, to).is_none() };
    let conversions = other_types(value, counted_at(&survey.census, from)).into_iter().filter_map(
        |problem| match problem {
            Problem::OtherType { found, wanted, conversion } => {
                Some((to.clone(), Change::Convert { conversion: *conversion?, from: found, to: wanted }))
            }
            _ => None,
        },
    );
    Ok(std::iter::once((from.clone(), rename)).chain(conversions).collect())
}

/// A default would fill the new field, and a later rename would then leave the old values where they are.
fn warn_of_possible_rename(
    context: &Context,
    survey: &Survey,
    place: &Place,
    problem: &Problem,
    wanted: &[Wanted<'_>],
) {
    let Problem::Unknown { successors, .. } = problem else { return };
    let gets_default = |name: &&String| {
        let is_it = |other: &&Wanted<'_>| {
            other.survey.collection == survey.collection
                && other.place.parent() == place.parent()
                && other.place.last_key() == Some(name)
        };
        wanted.iter().filter(is_it).any(|other| matches!(other.change, Change::SetDefault { .. }))
    };
    if let Some(name) = successors.iter().find(gets_default) {
        let old = format!("{}.{}", survey.collection, place.dotted());
        context.warn(format!("if {old} has become `{name}`, delete the drafts and pass `--rename {old}={name}`, or the default takes its place"));
    }
}
