//! The shortcuts that take a `test()` before its turn. Each gives the count that the test would have at its turn,
//! since nothing writes in between. `docs/reference/benchmarks.md` has what each gains.

use std::collections::HashMap;

use super::{ScriptCall, Workers, pool::key};
use crate::{
    engine::Purpose,
    error::Result,
    script::Script,
    worker::{Fault, Reply},
};

const MOST_TOGETHER: usize = 1000;
/// Each write wastes the counts that were taken ahead. After this many such writes, the tests run at their
/// turn.
const MOST_WASTED: usize = 3;

/// The results of the tests that ran before their turn.
#[derive(Default)]
pub struct TestsAhead {
    /// The counts by program. A count is `None` if that test must run alone.
    counts: HashMap<String, Option<u64>>,
    /// The workers' `writing_calls` when the counts were taken.
    taken_at: u64,
    times_wasted: usize,
    /// The patch that is applied straight after the present one.
    pub next_patch: Option<Script>,
}

impl TestsAhead {
    /// Runs the patch's `test()` together with the tests that the workers expect next. This speeds up
    /// `status` and repairs.
    pub async fn remaining(&mut self, workers: &mut Workers, script: &Script) -> Result<Result<u64>> {
        if std::mem::replace(&mut self.taken_at, workers.writing_calls) != workers.writing_calls {
            self.times_wasted += usize::from(!self.counts.is_empty());
            self.counts.clear();
        }
        let program = key(script, Purpose::Test);
        if !self.counts.contains_key(&program) && self.times_wasted < MOST_WASTED {
            let mut tests = workers.onwards(script, Purpose::Test, MOST_TOGETHER);
            tests.truncate(tests.iter().take_while(|(_, purpose)| *purpose == Purpose::Test).count());
            match workers.test_together(&tests).await? {
                Ok(counts) => self.counts.extend(counts),
                Err(_) => self.times_wasted = MOST_WASTED,
            }
        }
        match self.counts.remove(&program) {
            Some(Some(count)) => Ok(Ok(count)),
            _ => workers.test(script).await,
        }
    }

    /// How many of these New patches, from the first on, have a `test()` of 0. This speeds up the sync of a
    /// fresh database.
    pub async fn leading_zeros(&mut self, workers: &mut Workers, patches: &[&Script]) -> Result<usize> {
        let tests: Vec<_> = patches.iter().map(|patch| ((*patch).clone(), Purpose::Test)).collect();
        let counts = workers.test_together(&tests).await?.inspect_err(|_| self.times_wasted = MOST_WASTED);
        workers.take_output();
        Ok(counts.unwrap_or_default().iter().take_while(|(_, count)| *count == Some(0)).count())
    }

    /// Takes the `test()` that follows an `up()`. The data is then as the next patch will find it, so that patch's
    /// test starts while this one's record still waits for a majority.
    pub async fn test_after_up(
        &mut self,
        workers: &mut Workers,
        script: &Script,
        call: ScriptCall<'_>,
    ) -> std::result::Result<Reply, Fault> {
        let reply = workers.call(script, Purpose::Apply, call).await?;
        self.next_patch.take().inspect(|next| workers.start_test(next));
        Ok(reply)
    }
}
