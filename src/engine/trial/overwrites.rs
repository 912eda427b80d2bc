//! A repair replaces only what its `test()` objects to. To learn whether it objects to a value, a trial puts the
//! value back into the repaired documents and takes `test()` again.

use std::collections::HashSet;

use mongodb::bson::Bson;

use super::{Trial, TrialRun};
use crate::{
    copies::{
        Halt, Tried,
        changes::{Change, Snapshot, altered, may_be_generated, with_value},
    },
    model::values::comparable,
    script::{Export, Script},
};

/// Checking a value costs a call of `test()`, so only this many similar values are checked.
const MAX_QUESTIONS: usize = 24;
/// The most fields that are checked, since each costs a run of `up()`.
const MAX_FIELDS: usize = 16;
/// A field that no script knows. A script that removes it would remove any field that it does not know.
const UNKNOWN_FIELD: &str = "__miriUnknownField";

impl Trial<'_> {
    /// A value that the repair changes in a document that `test()` does not count.
    pub(super) async fn loss_beyond_count(
        &mut self,
        script: &Script,
        run: &TrialRun,
    ) -> Tried<Option<Change>> {
        let counts = |change: &&Change| {
            let asked = self.router.asked_fields(&change.at);
            change.is_loss()
                || (run.is_append(change) && !asked.is_empty())
                || (change.old.is_some() && asked.contains(&change.field()))
        };
        let changed: Vec<&Change> = run.changes.iter().filter(counts).collect();
        if changed.is_empty() {
            return Ok(None);
        }
        let repaired = self.count_on(&run.after, script).await?;
        let still_matched = self.router.matched_by_test().await?.len();
        let counted = self.count_on(&run.before, script).await?;
        let matched = self.router.matched_by_test().await?;
        // If the counts equal the matches, `test()` is the sum of its filters' matches, and the filters say
        // which documents it counts.
        let is_plain = (counted, repaired) == (matched.len() as u64, still_matched as u64);
        let is_matched = |loss: &Change| matched.iter().any(|(at, key)| *at == loss.at && *key == loss.key);
        let mut asked = HashSet::new();
        let mut doubtful: Vec<&Change> = changed
            .into_iter()
            .filter(|loss| !(is_plain && is_matched(loss)) && asked.insert((&loss.at, &loss.key)))
            .collect();
        doubtful.sort_by_key(|loss| is_matched(loss));
        for loss in doubtful.into_iter().take(MAX_QUESTIONS) {
            let put_back = run
                .after
                .clone()
                .with_document(&loss.at, run.before.document_of(loss).cloned().unwrap_or_default());
            if self.count_on(&put_back, script).await? <= repaired
                && !self.is_generated(script, run, loss).await?
            {
                return Ok(Some(loss.clone()));
            }
        }
        Ok(None)
    }

    /// A value that the repair replaces without reading it, although it is not why the document is counted.
    pub(super) async fn blind_overwrite(&mut self, script: &Script, run: &TrialRun) -> Tried<Option<Change>> {
        let of_values = || run.losses().filter(|loss| !loss.is_of_whole_document());
        let mut suspects: Vec<&Change> = of_values().filter(|loss| loss.new.is_some()).collect();
        // Unsetting a field by its name is the script's purpose. Losing it to a replacement may be an oversight.
        suspects.extend(
            self.swept_away(script, run, of_values().filter(|loss| loss.new.is_none()).collect()).await?,
        );
        if suspects.is_empty() {
            return Ok(None);
        }
        let start = run.before.narrowed_to(suspects.iter().copied());
        let usual = self.run_on(&start, script, Export::Up).await?;
        let varying = usual.after.changes_to(&run.after);
        let mut fields = vec![];
        for field in suspects.iter().map(|loss| (loss.at.clone(), loss.field())) {
            fields.extend((!fields.contains(&field)).then_some(field));
        }
        for (at, field) in fields.iter().take(MAX_FIELDS) {
            let is_own = |loss: &&Change| loss.at == *at && loss.field() == *field;
            let is_generated = |loss: &Change| {
                loss.new.as_ref().is_some_and(may_be_generated)
                    && varying.iter().any(|other| other.overlaps(loss))
            };
            let own: Vec<&Change> =
                suspects.iter().copied().filter(is_own).filter(|loss| !is_generated(loss)).collect();
            let unread = self.unread(script, &usual, &varying, &own).await?;
            let mut asked = HashSet::new();
            let distinct = unread.into_iter().filter(|loss| asked.insert(loss.old.as_ref().map(comparable)));
            for loss in distinct.take(MAX_QUESTIONS).collect::<Vec<_>>() {
                if !self.is_why_it_is_counted(script, run, loss).await? {
                    return Ok(Some(loss.clone()));
                }
            }
        }
        match fields.len() > MAX_FIELDS {
            true => Err(Halt::CannotTell(format!("it replaces the values of more than {MAX_FIELDS} fields"))),
            false => Ok(None),
        }
    }

    /// The `removed` values next to which the script also removes `UNKNOWN_FIELD`.
    async fn swept_away<'c>(
        &mut self,
        script: &Script,
        run: &TrialRun,
        removed: Vec<&'c Change>,
    ) -> Tried<Vec<&'c Change>> {
        if removed.is_empty() {
            return Ok(removed);
        }
        let beside = |loss: &Change| {
            let path = [&loss.path[..loss.path.len() - 1], &[UNKNOWN_FIELD.into()]].concat();
            Change { path, ..loss.clone() }
        };
        let start = run.before.narrowed_to(removed.iter().copied());
        let start = removed.iter().fold(start, |start, loss| with(start, &beside(loss), Some(true.into())));
        let after = self.run_on(&start, script, Export::Up).await?.after;
        Ok(removed.into_iter().filter(|loss| after.value_of(&beside(loss)).is_none()).collect())
    }

    /// The `losses` that the script does not read: their documents end up the same when the old value is
    /// altered. `varying` are the values that differ between any two runs.
    async fn unread<'c>(
        &mut self,
        script: &Script,
        usual: &TrialRun,
        varying: &[Change],
        losses: &[&'c Change],
    ) -> Tried<Vec<&'c Change>> {
        if losses.is_empty() {
            return Ok(vec![]);
        }
        let start = losses
            .iter()
            .fold(usual.before.clone(), |start, loss| with(start, loss, loss.old.as_ref().map(altered)));
        // A script that throws on the altered value leaves it in place, which shows that the script reads it.
        let mut effects = usual.after.changes_to(&self.run_on(&start, script, Export::Up).await?.after);
        effects.retain(|effect| !varying.iter().any(|other| other.overlaps(effect)));
        Ok(losses
            .iter()
            .copied()
            .filter(|loss| !effects.iter().any(|effect| effect.is_in_document_of(loss)))
            .collect())
    }

    /// Whether the lost value is why `test()` counts the document: either the value alone makes a repaired
    /// document count, or the document no longer counts without it.
    async fn is_why_it_is_counted(&mut self, script: &Script, run: &TrialRun, loss: &Change) -> Tried<bool> {
        let repaired = self.count_on(&run.after, script).await?;
        if self.count_on(&with(run.after.clone(), loss, loss.old.clone()), script).await? > repaired {
            return Ok(true);
        }
        let put_back = run
            .after
            .clone()
            .with_document(&loss.at, run.before.document_of(loss).cloned().unwrap_or_default());
        Ok(self.count_on(&with(put_back, loss, loss.new.clone()), script).await? <= repaired)
    }

    /// Whether all that the document lost are dates that the script makes anew in each run, and `test()` ignores.
    async fn is_generated(&mut self, script: &Script, run: &TrialRun, loss: &Change) -> Tried<bool> {
        let own = || run.losses().filter(|other| other.is_in_document_of(loss));
        let is_asked = self.router.asked_fields(&loss.at).contains(&loss.field());
        if is_asked || !loss.is_loss() || !own().all(|loss| matches!(loss.new, Some(Bson::DateTime(_)))) {
            return Ok(false);
        }
        let varying = run.after.changes_to(&self.run_on(&run.before, script, Export::Up).await?.after);
        Ok(own().all(|loss| varying.iter().any(|other| other.overlaps(loss))))
    }
}

/// Returns the snapshot with `value` at the document and path of `change`.
fn with(snapshot: Snapshot, change: &Change, value: Option<Bson>) -> Snapshot {
    match snapshot.document_of(change).map(|document| with_value(document, &change.path, value)) {
        Some(edited) => snapshot.with_document(&change.at, edited),
        None => snapshot,
    }
}
