//! The project's patches with their footprints, as they stand at one moment of a run.

use std::{
    collections::HashMap,
    sync::{Arc, OnceLock},
};

use super::{
    LaterPatch,
    overlap::{may_affect, pairs},
};
use crate::{
    model::{
        Kind, ScriptId, Status,
        footprint::{Footprint, LazyFootprints, Namespace},
        stored::{Past, Record, Superseded},
    },
    plan::{Queueing, Rule, ScriptEntry, ScriptStep, Task, Trouble, Verdict, squash},
    script::{Difference, Script},
};

/// What this run has found out about an applied patch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Backlog {
    Unknown,
    /// No document is waiting for the patch: its `test()` is 0, or it has been repaired.
    Settled,
    /// Documents may be waiting for the patch, and it does not run.
    Skipped,
}

/// The versioned scripts of a project, and which of them are applied at one moment of a run.
#[derive(Clone, Default)]
pub struct PatchHistory {
    /// The scripts, in the order in which a sync runs them.
    pub members: Vec<Member>,
    positions: HashMap<ScriptId, usize>,
    /// The positions that `converters_before` picks from, so that each new patch need not read all earlier ones.
    converters: OnceLock<HashMap<Namespace, Vec<usize>>>,
    database: Arc<str>,
    last_rank: usize,
}

/// One versioned script in a `PatchHistory`.
#[derive(Clone)]
pub struct Member {
    pub id: ScriptId,
    /// The code of the file, or the stored code if there is no file.
    pub script: Option<Script>,
    /// The code whose `supersedes`, `retired` and `dependsOn` count.
    pub declaring: Option<Script>,
    /// The footprints of `script`.
    pub code: LazyFootprints,
    /// Identifies the code in a stored verdict. This is the record's hash as long as the file differs only in
    /// layout.
    pub code_hash: String,
    pub superseded: Option<Superseded>,
    pub backlog: Backlog,
    /// Why this run has held the patch's repair, if it has.
    pub held_because: Option<String>,
    pub has_file: bool,
    /// The file is Changed. If the plan leaves it Changed, no step finds out whether documents wait for the
    /// patch.
    pub is_changed: bool,
    pub is_skipped: bool,
    /// The patch is in the background queue. It counts as applied, at least in part.
    pub is_queued: bool,
    pub applied: Option<Application>,
}

/// An `up` that is in effect, at least in part.
#[derive(Clone, Default)]
pub struct Application {
    /// The patch's position in the order in which the patches were first applied.
    pub rank: usize,
    /// The footprints of the code that ran, together with what the worker saw it send.
    pub ran: LazyFootprints,
    pub past: Past,
}

impl PatchHistory {
    /// With `is_behind`, the checkout is older than the database, whose declarations then count.
    pub fn new(entries: &[ScriptEntry], database: &str, is_behind: bool) -> Self {
        let mut entries = squash::for_history(entries);
        entries.retain(|entry| entry.id.kind().is_versioned());
        let mut ranked: Vec<&Record> = entries.iter().filter_map(|entry| entry.record()).collect();
        ranked.sort_by_cached_key(|record| record.first_sequence());
        let ranks: HashMap<&ScriptId, usize> =
            ranked.iter().enumerate().map(|(rank, record)| (&record.id, rank)).collect();
        let mut history = Self { database: database.into(), last_rank: ranked.len(), ..Self::default() };
        for entry in entries {
            let stored = entry.applied.as_ref().and_then(|applied| match applied.difference {
                // A record of the npm tool lacks the helpers that its file has.
                Some(Difference::None | Difference::TestOrDown) if applied.record.is_legacy() => {
                    entry.local.as_ref()
                }
                _ => applied.script.as_ref().or(entry.local.as_ref()),
            });
            let attempted = entry
                .unfinished
                .as_ref()
                .filter(|last| last.trouble != Trouble::OwesUp)
                .and_then(|last| last.script.as_ref());
            let script = entry.local.as_ref().or(stored).or(attempted);
            let applied = (entry.applied.is_some() || attempted.is_some()).then(|| {
                let rank = entry.record().map_or(ranked.len(), |record| ranks[&record.id]);
                history.application(rank, stored.or(attempted), entry.record())
            });
            history.positions.insert(entry.id.clone(), history.members.len());
            history.members.push(Member {
                id: entry.id.clone(),
                script: script.cloned(),
                declaring: stored.filter(|_| is_behind).or(script).cloned(),
                code: history.footprints(script, Footprint::default()),
                code_hash: (entry
                    .applied
                    .as_ref()
                    .filter(|applied| applied.difference == Some(Difference::None)))
                .and_then(|applied| applied.record.hash.clone())
                .or(script.map(|script| script.hash.clone()))
                .unwrap_or_default(),
                superseded: entry.record().and_then(|record| record.superseded.clone()),
                backlog: Backlog::Unknown,
                held_because: None,
                has_file: entry.local.is_some(),
                is_changed: entry.status() == Status::Changed,
                is_skipped: entry.is_skipped,
                is_queued: entry.is_queued(),
                applied,
            });
        }
        history
    }

    pub fn application(&self, rank: usize, script: Option<&Script>, record: Option<&Record>) -> Application {
        let past = record.and_then(|record| record.past.clone()).unwrap_or_default();
        Application { rank, ran: self.footprints(script, past.seen.clone()), past }
    }

    pub fn footprints(&self, script: Option<&Script>, seen: Footprint) -> LazyFootprints {
        script.map(|script| script.footprints.clone()).unwrap_or_default().within(&self.database, seen)
    }

    /// Updates the history as if `step` were done. `record` is what the step stored, once that is known.
    pub fn follow(&mut self, step: &ScriptStep, record: Option<&Record>) {
        let Some(&position) = self.positions.get(&step.id) else { return };
        self.members[position].is_queued = step.queueing == Queueing::Enqueue && record.is_none();
        self.last_rank += 1;
        let rank = self.members[position].applied.as_ref().map_or(self.last_rank, |applied| applied.rank);
        self.members[position].applied = match &step.task {
            // The history stays as it is. A patch that is reverted for an edit keeps its rank, since its new
            // `up` follows at once.
            Task::Revert { then_up: true, .. } | Task::Move { .. } | Task::Refresh(_) => return,
            Task::Apply(..) if record.is_none() && step.repair().is_some() => return,
            Task::Revert { .. } | Task::Forget => None,
            Task::Apply(script, _) | Task::Record(script) => {
                Some(self.application(rank, Some(script), record))
            }
        };
    }

    pub fn note_backlog(&mut self, id: &ScriptId, backlog: Backlog, held_because: Option<String>) {
        if let Some(&position) = self.positions.get(id) {
            (self.members[position].backlog, self.members[position].held_because) = (backlog, held_because);
        }
    }

    pub fn is_applied(&self, id: &ScriptId) -> bool {
        self.member(id).is_some_and(|(_, member)| member.applied.is_some())
    }

    /// The verdict to store when a trial has found that `by` supersedes the patch.
    pub fn to_remember(&self, id: &ScriptId, by: &ScriptId) -> Option<Superseded> {
        let (own, later) = (self.member(id)?.1, self.member(by)?.1);
        Some(Superseded { code: own.code_hash.clone(), by: by.to_string(), by_code: later.code_hash.clone() })
    }

    pub fn member(&self, id: &ScriptId) -> Option<(usize, &Member)> {
        self.positions.get(id).map(|position| (*position, &self.members[*position]))
    }

    /// The applied patches before `position` that make a field of `at` from another, or reshape one.
    pub(crate) fn converters_before(&self, position: usize, at: &Namespace) -> Vec<&Member> {
        let all = self.converters.get_or_init(|| {
            let mut all = HashMap::<_, Vec<usize>>::new();
            for (own, member) in
                self.members.iter().enumerate().filter(|(_, member)| member.id.kind() == Kind::Patch)
            {
                for up in &member.code.up.0 {
                    let reshapes = |test| !up.reshaped_fields(test).is_empty();
                    if !up.moves.is_empty() || member.code.test.get(&up.at).is_some_and(reshapes) {
                        all.entry(up.at.clone()).or_default().push(own);
                    }
                }
            }
            all
        });
        let earlier = all.get(at).into_iter().flatten().take_while(|own| **own < position);
        earlier.map(|own| &self.members[*own]).filter(|member| member.applied.is_some()).collect()
    }

    pub fn applied(&self) -> impl DoubleEndedIterator<Item = (usize, &Member, &Application)> {
        self.members
            .iter()
            .enumerate()
            .filter_map(|(position, member)| Some((position, member, member.applied.as_ref()?)))
    }

    /// The applied patches that run after `id` in a sync, or were first applied after it.
    pub fn later(&self, id: &ScriptId) -> impl Iterator<Item = (&Member, &Application)> {
        let own = self
            .member(id)
            .map(|(position, member)| (position, member.applied.as_ref().map(|applied| applied.rank)));
        let is_later = move |position, rank| {
            own.is_some_and(|(own, own_rank)| position > own || own_rank.is_some_and(|own| rank > own))
        };
        self.applied()
            .filter(move |(position, _, applied)| is_later(*position, applied.rank))
            .map(|(_, member, applied)| (member, applied))
    }

    /// The later patches that export no `supersedes`, so that miri has to infer what they supersede.
    pub fn undeclared(&self, id: &ScriptId) -> impl Iterator<Item = (&Member, &Application)> {
        self.later(id).filter(|(member, _)| member.supersedes().is_none())
    }

    /// The verdict that a `supersedes` or `retired` export gives on the patch. It needs no query.
    pub fn declared(&self, id: &ScriptId) -> Option<Verdict> {
        let verdict = |by, why| Verdict::superseded(Rule::Known, by, why);
        match self.applied().find(|(_, member, _)| member.gives_up(id)) {
            Some((_, later, _)) => Some(verdict(Some(&later.id), format!("{} supersedes it", later.id))),
            None => {
                // A retired patch still runs once.
                let own = Some(self.member(id)?.1).filter(|own| own.applied.is_some())?;
                own.declaring.as_ref()?.retired.then(|| verdict(None, "it is retired".into()))
            }
        }
    }

    pub fn last_applied_after(&self, id: &ScriptId) -> Option<&ScriptId> {
        let (own, _) = self.member(id)?;
        self.members[own + 1..].iter().rfind(|member| member.applied.is_some()).map(|member| &member.id)
    }

    /// An applied patch that depends on `id`.
    pub fn dependent(&self, id: &ScriptId) -> Option<&ScriptId> {
        let needs_it = |member: &Member| member.depends_on().iter().any(|name| id.is_named(name));
        self.applied().find(|(_, member, _)| needs_it(member)).map(|(_, member, _)| &member.id)
    }

    /// A patch that `id` depends on, and that is not applied.
    pub fn missing_dependency(&self, id: &ScriptId) -> Option<&ScriptId> {
        let needed = self.member(id)?.1.depends_on();
        let named =
            needed.iter().filter_map(|name| self.members.iter().find(|member| member.id.is_named(name)));
        named.into_iter().find(|member| member.applied.is_none()).map(|member| &member.id)
    }

    /// The stored verdict of an earlier trial, as long as both patches still have the code that was tried.
    pub fn remembered(&self, id: &ScriptId) -> Option<Verdict> {
        let own = self.member(id)?.1;
        let stored = own.superseded.as_ref().filter(|stored| own.code_hash == stored.code)?;
        let is_it = |later: &Member| later.id.to_string() == stored.by && later.code_hash == stored.by_code;
        let (later, _) = self.undeclared(id).find(|(later, _)| is_it(later))?;
        let why = format!("its test() counts its documents again once {} has run", later.id);
        Some(Verdict::superseded(Rule::Known, Some(&later.id), why))
    }

    /// The patches after `id`, applied ones first, in the order in which documents went through them.
    pub fn later_patches(&self, id: &ScriptId) -> Vec<LaterPatch> {
        let Some((position, _)) = self.member(id) else { return vec![] };
        let mut applied: Vec<_> = self.later(id).collect();
        applied.sort_by_key(|(_, applied)| applied.rank);
        let pending = self.members[position + 1..].iter().filter(|member| member.is_pending());
        applied
            .into_iter()
            .map(|(member, _)| member)
            .chain(pending)
            .map(|member| self.later_patch(member))
            .collect()
    }

    pub fn later_patch(&self, member: &Member) -> LaterPatch {
        let mut up = member.code.up.clone();
        let applied = member.applied.as_ref();
        if let Some(applied) = applied.filter(|applied| applied.ran.up != up) {
            up.add(&applied.ran.up);
        }
        // A driver-style script that shows no write probably writes through a package, so it may write
        // anything.
        if member.id.kind() == Kind::Driver && up.writes().next().is_none() {
            up = Footprint::anything();
        }
        let is_repairable =
            || member.id.kind() == Kind::Patch && member.has_file && !self.is_never_repaired(member);
        LaterPatch {
            id: member.id.clone(),
            script: member.script.clone(),
            up,
            seen: applied.map(|applied| applied.past.seen.clone()).unwrap_or_default(),
            is_pending: applied.is_none(),
            may_run: applied.is_none() || is_repairable(),
            is_declared: member.supersedes().is_some(),
        }
    }

    pub fn is_never_repaired(&self, member: &Member) -> bool {
        self.declared(&member.id).is_some() || self.remembered(&member.id).is_some()
    }

    /// What `test()` and `up()` of a patch read and write.
    pub fn footprint(&self, id: &ScriptId) -> Footprint {
        self.member(id).map(|(_, own)| own.test_and_up()).unwrap_or_default()
    }

    /// Whether running `writer` may give `reader` work.
    pub fn may_give_work(&self, writer: &ScriptId, reader: &ScriptId) -> bool {
        self.member(writer).zip(self.member(reader)).is_some_and(|((_, writer), (_, reader))| {
            pairs(&reader.code.test, &writer.code.up).any(|(reader, writer)| may_affect(writer, reader))
        })
    }

    /// The target's collections that applied patches have dropped or renamed away.
    pub fn removed_collections(&self) -> impl Iterator<Item = &str> {
        let touches = self.applied().flat_map(|(_, _, applied)| &applied.ran.up.0);
        touches
            .filter(|touch| touch.removes_collection() && touch.at.database.is_empty())
            .map(|touch| touch.at.collection.as_str())
    }
}

impl Application {
    pub fn is_readable(&self) -> bool {
        self.past.seen.0.is_empty() && self.ran.up.is_readable()
    }
}

impl Member {
    pub fn supersedes(&self) -> Option<&[String]> {
        self.declaring.as_ref()?.supersedes.as_deref()
    }

    pub fn depends_on(&self) -> &[String] {
        self.declaring.as_ref().map_or(&[], |script| &script.depends_on)
    }

    pub fn ran_before(&self, other: &Application) -> bool {
        self.applied.as_ref().is_some_and(|applied| applied.rank < other.rank)
    }

    pub fn is_pending(&self) -> bool {
        self.applied.is_none() && !self.is_skipped
    }

    /// Whether the patch's `supersedes` names `earlier`.
    pub(crate) fn gives_up(&self, earlier: &ScriptId) -> bool {
        self.supersedes().is_some_and(|names| names.iter().any(|name| earlier.is_named(name)))
    }

    /// The footprint of the code of `up()`, together with the writes that the worker saw beyond it.
    pub fn up_as_seen(&self) -> Footprint {
        let mut up = self.code.up.clone();
        self.applied.iter().for_each(|applied| up.add(&applied.past.seen));
        up
    }

    pub fn test_and_up(&self) -> Footprint {
        let mut whole = self.up_as_seen();
        whole.add(&self.code.test);
        whole
    }
}
