//! Watches each step of one run of the plan, runs it again, undoes it, and puts the data back.

use std::collections::{HashMap, HashSet};

use super::{
    definitions, estimate, loops,
    losses::{self, OneWay},
    scans, shards, undo,
};
use crate::{
    commands::rehearse::{
        Finding, FindingCode, Gate, Rehearsal, StepResult, leftovers,
        profile::{self, Activity},
        report::Remarks,
        sample::{
            Sample,
            lookups::{self, ObservedStep},
            shapes,
        },
        writers::Writers,
    },
    engine::{Observer, Session, Sources},
    error::{Error, Result},
    event::{Action, Step},
    model::{
        ScriptId,
        footprint::{Footprint, Namespace},
    },
    scratch::{
        Scratch, ScratchSnapshot,
        compare::{CollectionChange, changes},
    },
    script::{Export, Script},
    state::records,
    text::Mask,
};

/// The inputs that are the same for every run of the plan.
pub struct Rules<'a> {
    pub sources: &'a Sources,
    pub gate: &'a Gate,
    pub accepted: HashMap<ScriptId, Vec<FindingCode>>,
    /// The scripts that are already applied to the target, so that running their `up()` is only a repair.
    pub applied: HashSet<ScriptId>,
    /// Whether the real run will keep before-images.
    pub keeps_images: bool,
    pub batches_writes: bool,
    /// The mask for secrets in examples. It is `None` if no examples are wanted.
    pub mask: Option<Mask>,
}

/// Observes one run of the plan on the scratch server, and judges each step.
pub struct Probe<'a> {
    rules: &'a Rules<'a>,
    scratch: &'a mut Scratch,
    sample: &'a mut Sample,
    /// The data as the step found it, and then as it left it.
    kept: ScratchSnapshot,
    /// The script that has begun and not ended.
    running: Option<Script>,
    is_profiling: bool,
    writers: Writers,
    /// Whether an error came from the probe itself, and so says nothing about the patch.
    pub is_broken: bool,
    judged: Vec<Judged>,
    /// The findings about the repairs that a trial has stopped.
    held: Vec<Finding>,
}

struct Judged {
    id: ScriptId,
    verdict: StepResult,
    findings: Vec<Finding>,
    one_way: Option<OneWay>,
    /// The collections that the step removed.
    removed: Vec<Namespace>,
}

/// What a step was seen to do.
struct Observed {
    activity: Activity,
    footprint: Footprint,
    subject: Option<Namespace>,
    doubts: Vec<String>,
}

impl<'a> Probe<'a> {
    pub fn new(rules: &'a Rules<'a>, scratch: &'a mut Scratch, sample: &'a mut Sample) -> Self {
        let (kept, writers) = (sample.snapshot.clone(), Writers::default());
        Self {
            rules,
            scratch,
            sample,
            kept,
            running: None,
            is_profiling: false,
            writers,
            is_broken: false,
            judged: vec![],
            held: vec![],
        }
    }

    fn weigh(&self, id: Option<&ScriptId>, finding: Finding) -> Finding {
        self.rules
            .gate
            .weigh(finding, id.and_then(|id| self.rules.accepted.get(id)).map_or(&[], Vec::as_slice))
    }

    /// Sums up the run. Returns `None` if the sample grew during it, so that the plan must run again.
    pub async fn conclude(mut self, failure: Option<&Error>) -> Result<Option<Rehearsal>> {
        let (mut rehearsal, mask) = (Rehearsal::default(), self.rules.mask.as_ref());
        if let Some(error) = failure {
            let (script, mut doubts) = (self.running.take(), vec![]);
            if let Some(script) = &script {
                let reverts = error
                    .report()
                    .and_then(|report| report.partly_done.as_ref())
                    .is_some_and(|step| step.action == Action::Revert);
                doubts = self.observe(script, reverts, true).await?.doubts;
            }
            let finding = Finding::of_error(FindingCode::Fails, error, mask.is_some()).doubted(&doubts);
            rehearsal.failure = Some(self.weigh(script.as_ref().map(|script| &script.id), finding));
        }
        if self.sample.has_grown {
            return Ok(None);
        }
        std::mem::take(&mut self.held).into_iter().for_each(|finding| rehearsal.overall.add(finding));
        let end = self.scratch.live().await?;
        for finding in shards::unique_indexes(self.sample, &end) {
            rehearsal.overall.add(self.weigh(None, finding));
        }
        for Judged { id, mut verdict, mut findings, one_way, removed } in std::mem::take(&mut self.judged) {
            if let Some(one_way) = one_way {
                let lost = losses::tally(&verdict.label(), &one_way, &end, mask).await?;
                // Only a revert is reported here. An `up()` that loses values is already reported as not
                // reversible.
                if verdict.action == Action::Revert && !lost.is_empty() {
                    let message = "the stored down() takes away values that no up() brings back";
                    findings.push(
                        Finding::new(FindingCode::LosesValues, message)
                            .with_details(lost.iter().map(ToString::to_string)),
                    );
                }
                rehearsal.losses.extend(lost);
            }
            for at in removed.iter().filter(|at| at.database.is_empty()) {
                let left = match end.get(at) {
                    Some(state) => state.documents.estimated_document_count().await.unwrap_or(1),
                    None => 0,
                };
                let message = leftovers::message(self.rules.sources, &at.collection).filter(|_| left == 0);
                findings.extend(message.map(|message| {
                    Finding::new(FindingCode::RecreatesCollection, message)
                        .with_details([leftovers::REMEDY.into()])
                }));
            }
            findings.into_iter().for_each(|finding| verdict.remarks.add(self.weigh(Some(&id), finding)));
            rehearsal.patches.push(verdict);
        }
        Ok(Some(rehearsal))
    }

    /// Reads the step's queries from the profiler, and adds the documents that they asked for to the sample.
    async fn observe(&mut self, script: &Script, reverts: bool, went_wrong: bool) -> Result<Observed> {
        let (code, database) = (&script.footprints, self.scratch.store.database.name().to_owned());
        let mut footprint =
            if reverts { code.down.seen_from(&database) } else { code.test.seen_from(&database) };
        if !reverts {
            footprint.add(&code.up.seen_from(&database));
        }
        let activity = if self.is_profiling {
            profile::stop(self.scratch, &footprint).await?
        } else {
            Activity::default()
        };
        // For names that the code computes, the record has those that the worker saw.
        let record = if footprint.is_readable() {
            None
        } else {
            records::list(&self.scratch.store).await?.remove(&script.id)
        };
        let seen = record.and_then(|record| record.past).map(|past| past.seen).unwrap_or_default();
        let joined = activity.joins.iter().map(|join| &join.to.0);
        let reached: Vec<&Namespace> = seen
            .0
            .iter()
            .map(|touch| &touch.at)
            .chain(activity.queries.iter().map(|query| &query.at))
            .chain(joined)
            .collect();
        for at in reached {
            self.sample.include(self.scratch, at).await;
        }
        shapes::aim(self.sample, &format!("the computed names of {}", script.id), &seen).await?;
        footprint.add(&seen);

        // The step's subject is the collection that `test()` counts, or else one that it writes, or else the
        // first that it reads.
        let rank = |at: &&Namespace| {
            let is_counted = code.test.seen_from(&database).get(at).is_some();
            (!is_counted, !is_counted && !footprint.get(at).is_some_and(|touch| touch.is_write()))
        };
        let read = activity.queries.iter().map(|query| &query.at);
        let subject = read.filter(|at| self.kept.contains_key(at)).min_by_key(rank).cloned();
        let observed_step = ObservedStep {
            activity: &activity,
            footprint: &footprint,
            subject: subject.as_ref(),
            earlier: &self.writers,
            went_wrong,
        };
        let mut doubts = Vec::from_iter(lookups::answer(self.sample, &observed_step).await?);
        if !self.is_profiling
            && footprint.0.len() > 1
            && footprint.0.iter().any(|touch| self.sample.is_partial(&touch.at))
        {
            doubts.push(
                "it works on several collections, and without the profiler their samples do not meet".into(),
            );
        }
        let uncopied = footprint.0.iter().filter(|touch| self.sample.lacks(&touch.at));
        doubts.extend(uncopied.map(|touch| format!("it uses {}, which was not copied", touch.at)));
        Ok(Observed { activity, footprint, subject, doubts })
    }

    async fn judge(&mut self, session: &mut Session, script: &Script, step: &Step) -> Result<()> {
        let reverts = step.action == Action::Revert;
        let Observed { activity, footprint, subject, doubts } =
            self.observe(script, reverts, step.after > Some(0)).await?;
        let live = self.scratch.live().await?;
        let mut changes = vec![];
        let mut estimated_ms = None;
        if !self.sample.has_grown {
            changes = self::changes(&self.kept, &live, self.rules.mask.as_ref()).await?;
            let observed_step = ObservedStep {
                activity: &activity,
                footprint: &footprint,
                subject: subject.as_ref(),
                earlier: &self.writers,
                went_wrong: false,
            };
            estimated_ms = estimate::scale_up(self.sample, &observed_step, &mut changes).await;
        }
        let mut findings = vec![];
        if step.action != Action::Record {
            self.writers.add(step, footprint.clone());
            findings =
                definitions::check(self.sample, step, &footprint, [&self.kept, &live], &self.writers).await?;
        }
        if self.sample.has_grown {
            return Ok(());
        }
        findings.extend(shards::key_writes(self.sample, &activity, &changes));
        let verdict = StepResult {
            group: step.group.clone(),
            name: step.name.clone(),
            action: step.action,
            before: step.before,
            after: step.after,
            duration_ms: step.duration_ms,
            estimated_ms,
            exercised: !changes.is_empty() || step.before > Some(0),
            converges: None,
            repeatable: None,
            reversible: None,
            irreversible: script.irreversible,
            undoable: self.rules.keeps_images && undo::covers(script, &changes, [&self.kept, &live]),
            remarks: Remarks::default(),
            changes,
        };
        let removed = self.kept.keys().filter(|at| !reverts && !live.contains_key(at)).cloned().collect();
        let mut judged = Judged { id: script.id.clone(), verdict, findings, one_way: None, removed };
        if judged.verdict.exercised {
            self.probe(session, script, &mut judged, &doubts).await?;
            let touched =
                judged.verdict.changes.iter().map(CollectionChange::documents).max().unwrap_or_default();
            judged.findings.extend(scans::findings(&activity, self.sample, &live, touched));
            let size = subject.as_ref().and_then(|at| self.sample.sizes.get(at));
            let scale = size.and_then(|size| size.in_target?.checked_div(size.copied)).unwrap_or(1).max(1);
            let export = if reverts { Export::Down } else { Export::Up };
            judged.findings.extend(loops::finding(self.rules, script, export, touched.saturating_mul(scale)));
        } else {
            judged.findings.push(Finding::new(
                FindingCode::NotExercised,
                "not exercised: the sample gave it nothing to do",
            ));
        }
        let unseen: Vec<String> = footprint
            .writes()
            .filter(|touch| self.sample.lacks(&touch.at))
            .map(|touch| touch.at.to_string())
            .collect();
        if !unseen.is_empty() {
            for holds in [&mut judged.verdict.repeatable, &mut judged.verdict.reversible] {
                holds.take_if(|holds| *holds);
            }
            let message = format!("what it does to {} is unknown, for want of a copy", unseen.join(", "));
            judged.findings.push(Finding::new(FindingCode::Unknown, message));
        }
        self.judged.push(judged);
        Ok(())
    }

    async fn probe(
        &mut self,
        session: &mut Session,
        script: &Script,
        judged: &mut Judged,
        doubts: &[String],
    ) -> Result<()> {
        let Judged { verdict, findings, one_way, .. } = judged;
        let after = self.scratch.keep(&self.kept).await?;
        let before = std::mem::replace(&mut self.kept, after.clone());
        if !script.id.kind().is_versioned() {
            *one_way = Some(OneWay { before, restored: after });
            return Ok(());
        }
        if verdict.action == Action::Revert {
            // Whatever the old `up()` cannot recreate was written by the application.
            if let Some((_, restored)) = self.attempt(session, script, Export::Up, &before).await? {
                *one_way = Some(OneWay { before, restored });
            }
            return Ok(());
        }
        verdict.converges = verdict.after.map(|left| left == 0).filter(|holds| *holds || doubts.is_empty());
        findings.extend(Finding::unless_converged(verdict.after).map(|finding| finding.doubted(doubts)));
        let repeated = self.attempt(session, script, Export::Up, &after).await?;
        verdict.repeatable = Some(repeated.is_none());
        findings.extend(repeated.map(|(finding, _)| finding));
        // `down()` takes back the whole patch, which is more than a repair did.
        if self.rules.applied.contains(&script.id) {
            return Ok(());
        }
        let reverted = match script.has_down {
            true => self.attempt(session, script, Export::Down, &before).await?,
            false => Some((Finding::without_down(), after)),
        };
        verdict.reversible = Some(reverted.is_none());
        if let Some((finding, restored)) = reverted {
            findings.extend((!script.irreversible).then_some(finding));
            *one_way = Some(OneWay { before, restored });
        }
        Ok(())
    }

    /// Runs one export and then restores the data. If the export fails or its result differs from `expected`,
    /// it returns a finding and that result.
    async fn attempt(
        &mut self,
        session: &mut Session,
        script: &Script,
        export: Export,
        expected: &ScratchSnapshot,
    ) -> Result<Option<(Finding, ScratchSnapshot)>> {
        let mask = self.rules.mask.as_ref();
        let outcome = match session.workers.try_out(script, export).await? {
            Ok(()) => Ok(changes(expected, &self.scratch.live().await?, mask).await?),
            Err(error) => Err(error),
        };
        let finding = Finding::unless_harmless(export, outcome, mask.is_some());
        let left = if finding.is_some() { Some(self.scratch.keep(&self.kept).await?) } else { None };
        self.scratch.restore(&self.kept).await?;
        Ok(finding.zip(left))
    }

    async fn prepare(&mut self, script: &Script) -> Result<()> {
        // Once the sample has grown, this run only looks for more missing documents, and needs no lasting
        // copy.
        self.kept = if self.sample.has_grown {
            self.scratch.live().await?
        } else {
            self.scratch.keep(&self.kept).await?
        };
        let profiling = profile::start(self.scratch).await;
        (self.running, self.is_profiling) = (Some(script.clone()), profiling.is_ok());
        if let Err(error) = profiling {
            let gap = format!("the scratch server's profiler cannot be used: {}", error.message());
            self.sample.coverage.insert("collection scans and look-ups".into(), Err(gap));
        }
        Ok(())
    }
}

impl Observer for Probe<'_> {
    async fn before(&mut self, session: &mut Session, script: &Script) -> Result<()> {
        let prepared = session.context.stop.or(self.prepare(script)).await;
        self.is_broken = prepared.is_err();
        prepared
    }

    fn passed_by(&mut self, script: &Script, verdict: &crate::plan::Verdict) {
        let finding = Finding::of_repair(&script.id, verdict);
        self.held.extend(finding.map(|finding| self.weigh(Some(&script.id), finding)));
    }

    async fn after(&mut self, session: &mut Session, script: &Script, step: &Step) -> Result<()> {
        self.running = None;
        let stop = session.context.stop.clone();
        let judged = stop.or(self.judge(session, script, step)).await;
        self.is_broken = judged.is_err();
        judged
    }
}
