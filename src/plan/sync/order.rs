//! The order of a sync: hooks, init scripts, indexes, patches and schemas, and the constraints that go in between.

use super::older_checkout::{indexes_on_removed_fields, later_work};
use super::{
    SyncOptions, SyncScope, index_timing, schema_timing, scripts,
    timetable::Timetable,
    upcoming::{Moment, Upcoming},
};
use crate::{definitions::indexes, plan::history::overlap::removed_by};
use crate::{
    definitions::{
        comparison::{Comparison, DefinitionChange, Limits, Part},
        schema::RETENTION_OPTIONS,
    },
    error::{Error, Result},
    model::Kind,
    plan::{
        CheckoutMismatch, Plan, PlanInput, PlanStep,
        after_deploy::{self, Waiting},
        background::{self, Finishing},
        builder::PlanBuilder,
        lapses::{self, with_lapses},
    },
};

pub fn plan(input: &PlanInput, options: &SyncOptions, scope: SyncScope) -> Result<Plan> {
    let lapses = input.catalog.lapses();
    let finishing = if options.finish { Finishing::All } else { Finishing::Needed };
    match assemble(input, options, scope).and_then(|plan| background::arrange(input, plan, finishing)) {
        Ok(plan) => Ok(Plan { lapses, ..plan }),
        Err(refusal) => Err(with_lapses(refusal, &lapses)),
    }
}

fn assemble(input: &PlanInput, options: &SyncOptions, scope: SyncScope) -> Result<Plan> {
    let mismatch = input
        .mismatch
        .as_ref()
        .filter(|mismatch| !options.prune || matches!(mismatch, CheckoutMismatch::Named(_)));
    let waiting = if options.before_deploy { after_deploy::waiting(input) } else { vec![] };
    after_deploy::refuse_skipped_release(&waiting)?;
    let (mut builder, is_partial) = match scope {
        SyncScope::Indexes | SyncScope::Schemas => (PlanBuilder::new(input), false),
        _ => scripts::plan(input, options, scope, mismatch.is_some(), &waiting)?,
    };
    let runs_scripts = builder.steps.iter().any(|step| step.runs_a_script() && step.repair().is_none());
    let (is_whole, mut held) = (scope == SyncScope::Everything, std::mem::take(&mut builder.held));
    let Plan { steps: mut init, mut warnings, .. } = builder.finish()?;
    let is_init = |step: &PlanStep| step.as_script().is_some_and(|step| step.id.kind() == Kind::Init);
    let mut patches = init.split_off(init.partition_point(is_init));
    if !matches!(scope, SyncScope::Indexes | SyncScope::Schemas) {
        patches = background::with_queue(input, patches)?;
    }
    let upcoming = Upcoming::new(
        input,
        &Vec::from_iter(patches.iter().filter_map(PlanStep::as_script)),
        &waiting,
        scope,
    );

    // `early` limits the rechecks before and among the patches, and `late` those after them. An older checkout must not
    // make the collections again that later patches have removed.
    let taken = mismatch.into_iter().flat_map(|_| input.history.removed_collections()).map(String::from);
    let mut late = Limits {
        only_adds: mismatch.is_some(),
        except: taken.collect(),
        untouched: upcoming.untouched(),
        ..Limits::default()
    };
    let (mut catalog, mut spared) = input.catalog.clone().within(&late);
    let outdated = if mismatch.is_some() { indexes_on_removed_fields(input) } else { vec![] };
    spared.extend(indexes::spare(&mut catalog.indexes, "held", |row| {
        row.build_piece().is_some_and(|piece| outdated.contains(&piece))
    }));
    held.extend(spared.iter().map(|step| format!("{} {step}", step.action.words().0)));
    warnings.extend(mismatch.and_then(|mismatch| mismatch.warning(&held, removed_by(&later_work(input)))));
    warnings.extend(standing_warnings(input, &catalog));
    if is_whole && (runs_scripts || !waiting.is_empty()) {
        let collections = catalog.indexes.chunk_by(|a, b| a.collection == b.collection);
        warnings.extend(
            collections.flat_map(|rows| index_timing::clashes(rows, &upcoming.on(&rows[0].collection))),
        );
    }
    // On a new database there is no old version to break.
    if options.before_deploy && input.history.applied().next().is_some() {
        warnings.extend(upcoming.unmarked_removals().map(|(id, fields)| {
format!("{id} takes {fields} away before the deploy; if the old version uses that, add `export const afterDeploy = true`")
}));
    }
    // A pending patch may be the very one that rebuilds the collection.
    if !runs_scripts && waiting.is_empty() && scope != SyncScope::Indexes {
        Error::gather(catalog.schemas.iter().filter_map(|row| row.impossibility()).collect())?;
    }

    let (arrivals, later_arrivals) = (upcoming.arrivals(Moment::Usual), upcoming.arrivals(Moment::Later));
    let mut early = Limits { except: &late.except | &arrivals, ..late.clone() };
    let mut timetable = time_constraints(&catalog.clone().within(&early).0, &upcoming, options, scope);
    timetable.leave_out(outdated);
    (early.selection, late.selection) = (timetable.usual(), timetable.usual());
    late.except.extend(later_arrivals.iter().cloned());

    let mut planned = vec![];
    // Each change is expected once, at the first recheck that may make it.
    let mut recheck = |part, limits: &Limits| {
        let mut expected = catalog.clone().within(limits).0.changes(part);
        expected.retain(|change| !planned.contains(&change.subject()));
        planned.extend(expected.iter().map(DefinitionChange::subject));
        PlanStep::Recheck { part, limits: limits.clone(), expected }
    };
    let hooks = |kind| input.hooks.iter().filter(move |hook| is_whole && hook.id.kind() == kind).cloned();
    let mut steps: Vec<PlanStep> = hooks(Kind::BeforeHook).map(PlanStep::BeforeWork).collect();
    steps.extend(init);
    if is_whole || scope == SyncScope::Indexes {
        // An index would create its collection without the declared options, and not all can be added later.
        steps
            .push(recheck(Part::Collections { validated: is_whole && !runs_scripts && !is_partial }, &early));
        steps.push(recheck(Part::Indexes, &early));
    }
    for (position, patch) in patches.into_iter().map(Some).chain([None]).enumerate() {
        steps.extend(timetable.steps_before(position, &catalog, &early));
        steps.extend(patch);
    }
    // Validators wait for the data, which is not ready while `--to` or `--steps` leaves patches pending.
    let is_complete = is_whole && !is_partial;
    if is_complete && !arrivals.is_empty() {
        steps.push(recheck(Part::Collections { validated: true }, &late));
        steps.push(recheck(Part::Indexes, &late));
    }
    if is_complete || scope == SyncScope::Schemas {
        steps.push(recheck(Part::Schemas, &late));
    }
    // These come last, since a patch that drops or replaces a collection takes its search indexes with it.
    if is_whole || scope == SyncScope::Indexes {
        steps.push(recheck(Part::SearchIndexes, if is_complete { &late } else { &early }));
    }
    steps.extend(hooks(Kind::AfterHook).map(PlanStep::AfterWork));

    warnings.extend(
        arrivals
            .iter()
            .filter(|name| !is_complete || later_arrivals.contains(*name))
            .filter(|name| catalog.has_changes_to(name))
            .map(|name| {
                format!("the files of {name} wait for the pending patch that renames a collection to it")
            }),
    );
    let count_first = options.steps.filter(|_| options.degraded && input.degraded.is_none());
    let mut plan = Plan {
        steps,
        warnings,
        count_first,
        accepts_checkout: options.prune && mismatch.is_none(),
        ..Plan::default()
    };
    let left = timetable.left_for_later(&catalog);
    if options.before_deploy {
        plan.waiting = waiting.iter().map(Waiting::outline).chain(left).collect();
    } else {
        plan.warnings.extend(left.iter().map(|step| {
            format!("{step} waits for a pending patch ({}); `miri sync` runs both", step.reason)
        }));
        let open = lapses::left_by(&plan, input.catalog.lapses())
            .into_iter()
            .filter(|_| is_whole && mismatch.is_none());
        plan.warnings
            .extend(open.map(|lapse| format!("until a sync that applies all patches, {}", lapse.what)));
    }
    Ok(plan)
}

/// The warnings that do not depend on the steps.
fn standing_warnings(input: &PlanInput, catalog: &Comparison) -> Vec<String> {
    let unsure = catalog.indexes.iter().filter(|row| row.may_be_shard_key);
    let unsure =
        unsure.map(|row| format!("index {}.{} was left alone: {}", row.collection, row.name, row.reason));
    let applied = input.entries.iter().filter(|entry| entry.applied.is_some()).flat_map(|entry| &entry.local);
    let mistyped = applied.chain(&input.hooks).flat_map(|script| &script.mistyped);
    unsure
        .chain(mistyped.map(|export| format!("{}: {}, so it has no effect", export.place, export.message())))
        .collect()
}

fn time_constraints(
    catalog: &Comparison,
    upcoming: &Upcoming<'_>,
    options: &SyncOptions,
    scope: SyncScope,
) -> Timetable {
    let mut timetable = Timetable::default();
    if scope != SyncScope::Everything {
        hold_deletions(catalog, upcoming, &mut timetable);
        return timetable;
    }
    for row in catalog.schemas.iter().filter(|row| row.has_change()) {
        // A view depends on the patches of the collection under it.
        let collection = row.declared.get_str("viewOn").unwrap_or(&row.name);
        schema_timing::plan(row, &upcoming.on(collection), options.before_deploy, &mut timetable);
    }
    // The old version of the application may still query a search index that is to go.
    for row in catalog
        .search
        .iter()
        .filter(|row| options.before_deploy && row.outline().is_some_and(|step| step.destructive))
    {
        timetable.move_to(row.piece(), Moment::Later, String::new());
    }
    let collections = catalog.indexes.chunk_by(|a, b| a.collection == b.collection);
    for rows in collections.filter(|rows| rows.iter().any(|row| row.has_change())) {
        index_timing::plan(rows, &upcoming.on(&rows[0].collection), options.before_deploy, &mut timetable);
    }
    timetable
}

/// `indexes sync` and `schema sync` do as they are told, unless that deletes documents which a pending patch may need.
fn hold_deletions(catalog: &Comparison, upcoming: &Upcoming<'_>, timetable: &mut Timetable) {
    let last_patch_on =
        |collection: &str| upcoming.on(collection).uses.last().map(|(work, _)| format!("after {}", work.id));
    for row in catalog.indexes.iter().filter(|row| row.stake.deletes_documents) {
        let Some(why) = last_patch_on(&row.collection) else { continue };
        for piece in [row.build_piece(), row.removal_piece()].into_iter().flatten() {
            timetable.move_to(piece, Moment::Later, why.clone());
        }
    }
    for row in
        catalog.schemas.iter().filter(|row| row.stake.deletes_documents && last_patch_on(&row.name).is_some())
    {
        RETENTION_OPTIONS
            .into_iter()
            .for_each(|option| timetable.move_to(row.piece(option), Moment::Later, String::new()));
    }
}
