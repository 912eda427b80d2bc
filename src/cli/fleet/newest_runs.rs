//! Pure: which runs make up the newest deploy of many databases.

use std::collections::{HashMap, HashSet};

use mongodb::bson::DateTime;

/// The newest run, and those that raced it and so share its databases. `last` has each database's last step.
pub fn together<'a>(last: impl Iterator<Item = &'a (DateTime, String)>) -> HashSet<&'a String> {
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
