//! Finds the document that an `up()` throws on, by running it on half of the copies again and again.

use super::{Trial, TrialRun};
use crate::{
    copies::Tried,
    model::footprint::Namespace,
    script::{Export, Script},
};

impl Trial<'_> {
    /// One document that makes the script fail on its own, and that failure, both in words.
    pub(super) async fn failing_document(
        &mut self,
        script: &Script,
        run: &TrialRun,
    ) -> Tried<Option<(String, String)>> {
        let counted = run.before.0.iter().find(|(at, _)| self.router.counted_filters(at).next().is_some());
        let Some((at, documents)) = counted else { return Ok(None) };
        let keys = Vec::from_iter(documents.keys());
        if self.failure_on(script, run, at, &[]).await?.is_some() {
            return Ok(None);
        }
        let mut suspects = &keys[..];
        while suspects.len() > 1 {
            let (first, second) = suspects.split_at(suspects.len() / 2);
            suspects = if self.failure_on(script, run, at, first).await?.is_some() { first } else { second };
        }
        let failure = self.failure_on(script, run, at, suspects).await?;
        let document =
            suspects.first().map(|key| format!("_id {} of {at}", self.session.context.shown_id(key)));
        Ok(document.zip(failure))
    }

    /// What `up()` throws if the collection `at` has only the documents with these `keys`.
    async fn failure_on(
        &mut self,
        script: &Script,
        run: &TrialRun,
        at: &Namespace,
        keys: &[&String],
    ) -> Tried<Option<String>> {
        let mut fewer = run.before.clone();
        fewer.0.entry(at.clone()).or_default().retain(|key, _| keys.contains(&key));
        Ok(self.run_on(&fewer, script, Export::Up).await?.failure)
    }
}
