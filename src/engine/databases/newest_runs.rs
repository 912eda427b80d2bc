//! Finds the databases that the newest deploy has reached. A run that stopped at the canary has not reached the
//! others, and taking their own last run back would be a mistake.

use std::collections::{HashMap, HashSet};

use futures_util::future::try_join_all;
use mongodb::bson::DateTime;

use crate::{
    context::Context,
    engine::TakesBack,
    error::Result,
    model::stored::Direction,
    plan::undo::timeline,
    state::{Store, journal, projects, records, undo_records},
    text::count,
};

const CONCURRENT_DATABASES: usize = 16;

/// The databases among `names` whose last run belongs to the newest deploy.
pub async fn reached(
    context: &Context,
    client: &mongodb::Client,
    names: Vec<String>,
    meaning: TakesBack,
) -> Result<Vec<String>> {
    let mut newest = vec![];
    for some in names.chunks(CONCURRENT_DATABASES) {
        let stores = some.iter().map(|name| Store::new(&client.database(name), &context.settings.collection));
        let each: Vec<_> = stores.map(|store| last_run(store, meaning)).collect();
        newest.extend(context.stop.or(try_join_all(each)).await?);
    }
    let runs = together(newest.iter().flatten());
    let is_reached =
        |own: &Option<(DateTime, String)>| own.as_ref().is_some_and(|(_, run)| runs.contains(run));
    let older = newest.iter().filter(|own| own.is_some() && !is_reached(own)).count();
    if older > 0 {
        context.note(format!(
            "the last run of {} is an older one, and stays; the same command again takes back the newest that is left",
            count(older, "database")
        ));
    }
    let reached = names.into_iter().zip(&newest).filter(|(_, own)| runs.is_empty() || is_reached(own));
    Ok(reached.map(|(name, _)| name).collect())
}

/// The time and the id of one database's last run.
async fn last_run(store: Store, meaning: TakesBack) -> Result<Option<(DateTime, String)>> {
    match meaning {
        TakesBack::AppliedPatches => last_applying_run(&store).await,
        TakesBack::Images => newest_run(&store, false).await,
        TakesBack::RefusedImages => newest_run(&store, true).await,
    }
}

/// The run that `rollback --last-run` means, and its time.
async fn last_applying_run(store: &Store) -> Result<Option<(DateTime, String)>> {
    let (records, open, (project, _)) =
        tokio::try_join!(records::list(store), journal::open(store), projects::read(store))?;
    let versioned = records.into_values().filter(|record| record.id.kind().is_versioned());
    let applied = versioned.filter_map(|record| record.applied_at.zip(record.run));
    let ups = open.into_iter().filter(|attempt| attempt.direction == Direction::Up);
    let failed = project.failed_run.map(|failed| (failed.at, failed.run));
    Ok(applied.chain(ups.map(|attempt| (attempt.started_at, attempt.run))).chain(failed).max())
}

/// The run that an undo would begin with, and when its last step began.
async fn newest_run(store: &Store, force: bool) -> Result<Option<(DateTime, String)>> {
    let (all, journal) = tokio::try_join!(undo_records::list(store), journal::outlines(store))?;
    let standing = timeline::standing(&all, &journal);
    if let Some(step) = timeline::refused(&all, &standing, DateTime::now()).first().filter(|_| force) {
        return Ok(Some((step.started_at, step.run.clone())));
    }
    Ok(standing.first().map(|step| (step.started_at(), step.run().into())))
}

/// The ids of the newest run, and of the runs that overlapped it in time and so shared the databases with it.
/// `last` has the time and the run of each database's last step.
fn together<'a>(last: impl Iterator<Item = &'a (DateTime, String)>) -> HashSet<&'a String> {
    let mut spans: HashMap<&String, (DateTime, DateTime)> = HashMap::new();
    for (time, run) in last {
        let (start, end) = spans.entry(run).or_insert((*time, *time));
        (*start, *end) = (*time.min(start), *time.max(end));
    }
    let mut spans = Vec::from_iter(spans);
    spans.sort_by_key(|(_, (_, end))| std::cmp::Reverse(*end));
    let (mut runs, mut since) = (HashSet::new(), DateTime::MAX);
    for (run, (start, end)) in spans {
        if runs.is_empty() || end >= since {
            runs.insert(run);
            since = since.min(start);
        }
    }
    runs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_belong_together_while_their_times_overlap() {
        let last = [(1, "old"), (2, "old"), (3, "c"), (5, "c"), (4, "b"), (8, "b"), (7, "a"), (9, "a")];
        let last = last.map(|(time, run)| (DateTime::from_millis(time), run.to_owned()));
        let mut runs = Vec::from_iter(together(last.iter()));
        runs.sort();
        assert_eq!(runs, ["a", "b", "c"]);
        assert_eq!(together(last[..4].iter()).len(), 1);
    }
}
