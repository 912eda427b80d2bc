//! All that is known about one script, and the status that follows from it.

use crate::{
    error::{Error, ErrorKind, Result},
    model::{
        Kind, ScriptId, Status,
        stored::{Attempt, Backfill, Direction, Origin, Outcome, QueuePlace, Record},
    },
    script::{Difference, Script},
};

/// One script's file, record and unfinished attempt, side by side.
#[derive(Clone)]
pub struct ScriptEntry {
    pub id: ScriptId,
    pub local: Option<Script>,
    pub applied: Option<Applied>,
    pub unfinished: Option<Unfinished>,
    /// The script's `environments` leave out the chosen environment.
    pub is_skipped: bool,
    /// The state of the replaced scripts, if this script is a squash.
    pub squash: Option<Squashed>,
}

/// What the database holds of the scripts that a squash replaces.
#[derive(Clone)]
pub struct Squashed {
    /// The replaced scripts that have a record. They appear in no other list of entries.
    pub replaced: Vec<ScriptEntry>,
    pub missing: Vec<ScriptId>,
    /// If no replaced script has a record, this names a collection with data that no init script explains.
    pub occupied: Option<String>,
}

/// The record of an applied script, and how its stored code compares with the file.
#[derive(Clone)]
pub struct Applied {
    pub record: Record,
    /// The stored code, if it was needed and can be read.
    pub script: Option<Script>,
    /// How the stored code differs from the file, if there is a file and the stored code can be read.
    pub difference: Option<Difference>,
    /// `up` differs only in code that the release which stored the record may not have counted.
    pub is_newly_changed: bool,
}

/// A script's last attempt, if that left work unfinished.
#[derive(Clone)]
pub struct Unfinished {
    pub trouble: Trouble,
    pub attempt: Attempt,
    /// The code that was attempted, and its difference from the local file.
    pub script: Option<Script>,
    pub difference: Option<Difference>,
    pub backfills: Vec<Backfill>,
}

/// Why an attempt is unfinished.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Trouble {
    Running,
    Failed,
    Interrupted,
    /// The `down` of a Changed patch is done, and the new `up` has not begun.
    OwesUp,
    /// The patch is in the background queue, and nobody runs it.
    Queued,
    /// The patch is in the background queue, which is paused.
    Paused,
}

/// What an open journal entry means, given the script's record. `None` if its step did finish: the
/// record is written before the entry is closed, so the record decides.
pub fn conclusion(attempt: &Attempt, record: Option<&Record>, live_run: Option<&str>) -> Option<Trouble> {
    let is_reverted = attempt.direction == Direction::Down && attempt.had_record && record.is_none();
    match attempt.outcome {
        _ if record.is_some_and(|record| record.attempt == Some(attempt.key)) => None,
        _ if is_reverted => attempt.then_up.then_some(Trouble::OwesUp),
        Outcome::Ok => None,
        Outcome::Started if live_run == Some(attempt.run.as_str()) && !attempt.only_queues() => {
            Some(Trouble::Running)
        }
        Outcome::Started | Outcome::Interrupted if attempt.queue.is_some() => Some(Trouble::Queued),
        // The record would have been committed in the same transaction, so none of the step has happened.
        _ if attempt.transaction.as_ref().is_some_and(|whole| !whole.follows_trouble) => None,
        _ if attempt.transaction.is_some() && attempt.direction == Direction::Up => Some(Trouble::Failed),
        Outcome::Started | Outcome::Interrupted => Some(Trouble::Interrupted),
        Outcome::Failed => Some(Trouble::Failed),
    }
}

impl ScriptEntry {
    pub fn new(id: &ScriptId, local: Option<Script>) -> Self {
        Self { id: id.clone(), local, applied: None, unfinished: None, is_skipped: false, squash: None }
    }

    /// The status before any `test()` has run. A `test()` can still turn Ok into Degraded.
    pub fn status(&self) -> Status {
        match (self.trouble(), &self.applied, &self.local) {
            (Some(Trouble::Running), ..) => Status::Running,
            (Some(Trouble::Failed), ..) => Status::Failed,
            (Some(Trouble::Interrupted), ..) => Status::Interrupted,
            (Some(Trouble::Queued), ..) => Status::Queued,
            (Some(Trouble::Paused), ..) => Status::Paused,
            (_, _, None) => Status::Removed,
            _ if self.is_skipped => Status::Skipped,
            (_, None, _) => Status::New,
            _ if self.renamed_from().is_some() => Status::Renamed,
            (_, Some(applied), _) => match applied.difference {
                Some(Difference::None) => Status::Ok,
                Some(Difference::TestOrDown) => Status::Updated,
                Some(Difference::Up) | None => Status::Changed,
            },
        }
    }

    pub fn trouble(&self) -> Option<Trouble> {
        self.unfinished.as_ref().map(|unfinished| unfinished.trouble)
    }

    pub fn record(&self) -> Option<&Record> {
        self.applied.as_ref().map(|applied| &applied.record)
    }

    /// The patch's place in the background queue, if it is in there. It may be running, or have failed.
    pub fn queue_place(&self) -> Option<&QueuePlace> {
        self.unfinished.as_ref()?.attempt.queue.as_ref()
    }

    pub fn is_queued(&self) -> bool {
        self.queue_place().is_some()
    }

    /// Whether the file's `up()` differs from the code that is in the queue.
    pub fn is_edited_in_queue(&self) -> bool {
        self.is_queued()
            && self.unfinished.as_ref().is_some_and(|last| last.difference == Some(Difference::Up))
    }

    pub fn renamed_from(&self) -> Option<&ScriptId> {
        self.record().map(|record| &record.id).filter(|recorded| **recorded != self.id)
    }

    /// Whether the script's `down()` began and did not succeed.
    pub fn is_half_reverted(&self) -> bool {
        self.unfinished.as_ref().is_some_and(|unfinished| {
            unfinished.attempt.direction == Direction::Down && unfinished.trouble != Trouble::OwesUp
        })
    }

    pub fn backfills(&self) -> &[Backfill] {
        self.unfinished.as_ref().map_or(&[], |unfinished| &unfinished.backfills)
    }

    /// Whether a backfill has written, and its code was edited since. Starting afresh would update some
    /// documents twice, and resuming would leave them as the old code made them.
    pub fn is_edited_backfill(&self) -> bool {
        let (Some(unfinished), Some(local)) = (&self.unfinished, &self.local) else { return false };
        let is_edited = match unfinished.attempt.direction {
            Direction::Up => {
                !local.idempotent
                    && !matches!(unfinished.difference, Some(Difference::None | Difference::TestOrDown))
            }
            // After any other edit, the stored `down` runs again.
            _ => unfinished.difference == Some(Difference::TestOrDown),
        };
        is_edited
            && (self.is_queued() || matches!(unfinished.trouble, Trouble::Failed | Trouble::Interrupted))
            && unfinished.backfills.iter().any(Backfill::may_have_written)
    }

    /// Whether the script's failed `up()` may have made changes that a second run would make again.
    pub fn may_be_half_done(&self) -> bool {
        let is_repeatable =
            self.id.kind() == Kind::Repeatable || self.local.as_ref().is_some_and(|script| script.idempotent);
        // An older miri did not note what a failed run had changed.
        let has_changed =
            |last: &Unfinished| last.attempt.changed_documents.unwrap_or(last.backfills.is_empty());
        !is_repeatable && !self.is_queued() && self.unfinished.as_ref().is_some_and(has_changed)
    }

    /// The error for a failed `up()` that `sync` runs again only with `--retry`.
    pub fn retry_refusal(&self) -> Error {
        Error::new(ErrorKind::NeedsRepair, format!("{} failed in up() after it had changed documents", self.id))
            .with_field("group", &self.id.group)
            .with_field("name", &self.id.name)
            .with_detail("miri undo          takes back what it wrote, if that run kept images; then run `miri sync`")
            .with_detail("miri sync --retry  runs it again on the data as it is")
            .with_hint("once up() skips the documents that it has done, `sync` retries it unasked; `miri repair` shows more choices").explained_by("Failed")
    }

    /// The commands that settle the script's unfinished step.
    pub fn ways_to_settle(&self) -> Vec<String> {
        if self.is_queued() && !self.is_edited_backfill() {
            let undo = format!("miri undo {}", self.id.as_argument());
            let width = undo.chars().count().max(20);
            return vec![
                format!("{:width$}  goes on from the checkpoint", "miri background run"),
                format!("{:width$}  lets it go on although its filter has changed", "miri repair --resume"),
                format!("{undo:width$}  takes back what it wrote, if it kept images"),
            ];
        }
        choices(&self.id, self.is_half_reverted(), self.is_edited_backfill())
    }

    /// Whether only a person can say what should happen next.
    pub fn needs_settling(&self) -> bool {
        if self.is_queued() {
            return false;
        }
        // Without its file, a failed script may have been renamed, and would pass for New.
        let is_abandoned = self.trouble() == Some(Trouble::Failed) && self.local.is_none();
        is_abandoned
            || self.is_edited_backfill()
            || self.is_half_reverted()
            || matches!(self.trouble(), Some(Trouble::Interrupted | Trouble::Running))
    }

    pub fn unsettled_error(&self) -> Error {
        let phase = if self.is_half_reverted() { "down" } else { "up" };
        if self.trouble() == Some(Trouble::Running) && !self.is_queued() {
            return Error::new(ErrorKind::Locked, format!("another run is inside {phase}() of {}", self.id))
                .with_hint("try again once it has ended");
        }
        if self.unfinished.as_ref().is_some_and(|last| last.attempt.undoes.is_some()) {
            return Error::new(ErrorKind::NeedsRepair, format!("the undo of {} is unfinished", self.id))
                .with_hint("run `miri undo` again; or settle the data by hand, and run `miri repair --mark-applied` or `miri patch remove --no-exec`");
        }
        let what = if self.trouble() == Some(Trouble::Failed) { "failed" } else { "was interrupted" };
        let gone = if self.local.is_none() { ", and its file is gone" } else { "" };
        let message = match self.is_edited_backfill() {
            true if self.is_queued() => format!(
                "{} was edited after it had begun in the background, and might update documents twice",
                self.id
            ),
            true => format!(
                "{} was edited after its backfill had written, and might update documents twice",
                self.id
            ),
            false => format!("{} {what} in {phase}(){gone}; any part of that may have happened", self.id),
        };
        Error::new(ErrorKind::NeedsRepair, message)
            .with_field("group", &self.id.group)
            .with_field("name", &self.id.name)
            .with_details(self.backfills().iter().map(Backfill::to_string))
            .with_details(self.ways_to_settle())
            .with_details(self.is_queued().then(|| {
                "a runner goes on with the old code meanwhile, unless you run `miri background pause`"
                    .to_owned()
            }))
            .with_hint("`miri repair` shows what is known")
            .explained_by(&self.status().to_string())
    }

    /// Why `sync` leaves this Changed script alone, and what to do instead.
    pub fn held_because(&self, rerun_drivers: bool) -> Option<String> {
        let (applied, names) = (self.applied.as_ref()?, self.id.as_arguments());
        let choices = format!(
            "accept the file with `miri patch apply --no-exec {names}`, or revert with `miri patch remove {names}`"
        );
        Some(match self.id.kind() {
            Kind::Init => {
                let name = names.trim_start_matches("init ");
                format!(
                    "an init script runs once; run it again with `miri init apply --force {name}`, \
                     or accept the edit by adding `--no-exec`"
                )
            }
            _ if self.squash.is_some() => {
                format!(
                    "a squash runs only on a fresh database; accept the file with `miri patch accept {names}`"
                )
            }
            Kind::Repeatable if !applied.is_newly_changed => return None,
            _ if applied.record.hash.is_none() && applied.record.origin() == Origin::Baseline => {
                "a squash has applied it, and this checkout is older than that".into()
            }
            _ if applied.difference.is_none() => format!("its stored code cannot be read; {choices}"),
            _ if applied.record.is_legacy() => {
                format!("its record is the npm tool's, and may only be laid out otherwise; {choices}")
            }
            Kind::Driver if !rerun_drivers => {
                format!("a driver-style script is never reverted by `sync`; {choices}")
            }
            _ if applied.is_newly_changed => {
                format!("the miri that recorded it may have seen no change in this edit; {choices}")
            }
            Kind::Patch if applied.record.origin() == Origin::Baseline => {
                format!("it was baselined, so its up() never ran here; {choices}")
            }
            Kind::Patch if applied.record.origin() == Origin::Unknown => {
                format!("the journal no longer tells whether its up() ran here; {choices}")
            }
            _ => return None,
        })
    }

    /// The code whose `down()` matches what was applied or attempted.
    pub fn script_for_down(&self) -> Result<&Script> {
        let (ran, difference) = match (&self.unfinished, &self.applied) {
            (Some(unfinished), _) => (unfinished.script.as_ref(), unfinished.difference),
            (None, Some(applied)) => (applied.script.as_ref(), applied.difference),
            (None, None) => (None, None),
        };
        // After a failure, the file's `down` is used if only that was fixed. The file is also preferred to
        // equal stored code, because a record of the npm tool lacks the file's helper functions.
        let prefers_local = match difference {
            Some(Difference::None) => true,
            Some(Difference::TestOrDown) => self.unfinished.is_some(),
            _ => false,
        };
        let script = if prefers_local { self.local.as_ref() } else { ran };
        script.filter(|script| script.has_down).ok_or_else(|| {
            let forget = match self.id.kind() {
                Kind::Init => format!("miri init remove {}", self.id.name),
                _ => format!("miri patch remove --no-exec {}", self.id.as_arguments()),
            };
            Error::input(format!("{} has no down() that miri can run", self.id))
                .with_hint(format!("undo it by hand, then delete its record with `{forget}`"))
        })
    }
}

pub fn refuse_unsettled<'a>(entries: impl IntoIterator<Item = &'a ScriptEntry>) -> Result<()> {
    entries
        .into_iter()
        .find(|entry| entry.needs_settling())
        .map_or(Ok(()), |entry| Err(entry.unsettled_error()))
}

/// The commands that settle a script's `up()`, or its `down()` if `in_down` is set.
pub fn ways_to_settle(id: &ScriptId, in_down: bool) -> Vec<String> {
    choices(id, in_down, false)
}

fn choices(id: &ScriptId, in_down: bool, is_edited_backfill: bool) -> Vec<String> {
    let revert = match id.kind() {
        Kind::Init => (format!("init remove {}", id.name), "forgets it, once you have undone it by hand"),
        _ => ("repair --revert".into(), "runs down(), and leaves the script unapplied"),
    };
    let mut all = match is_edited_backfill {
        true => vec![
            ("repair --resume".into(), "goes on from the checkpoint; the documents done stay as they are"),
            ("repair --restart".into(), "starts afresh, and reads the documents done again"),
        ],
        false => vec![("repair --retry".into(), if in_down { "runs down() again" } else { "runs it again" })],
    };
    all.extend([
        ("repair --mark-applied".into(), "records the script as applied, and runs nothing"),
        revert,
        ("undo".into(), "takes back what it wrote, if that run kept images"),
    ]);
    let width = all.iter().map(|(command, _)| command.chars().count()).max().unwrap_or_default();
    all.iter().map(|(command, effect)| format!("miri {command:width$}  {effect}")).collect()
}
