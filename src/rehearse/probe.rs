//! Watches each patch of the rehearsed sync, runs it again, undoes it, and puts the data back.

use mongodb::Database;
use serde::Serialize;

use super::{
    compare::{Change, changes, mirror},
    scans,
};
use crate::{
    error::{Error, Result},
    event::{Action, Step},
    run::{Observer, Session},
    script::{Export, Script},
    state::Store,
    text::Mask,
};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Verdict {
    pub group: String,
    pub name: String,
    /// `revert` for the stored `down()` of a Changed or pruned patch, which is shown and not probed.
    pub action: Action,
    pub before: Option<u64>,
    pub after: Option<u64>,
    pub duration_ms: Option<u64>,
    /// False if the sample gave it nothing to do. The three checks are then `None`.
    pub exercised: bool,
    pub changes: Vec<Change>,
    pub converges: Option<bool>,
    pub repeatable: Option<bool>,
    pub reversible: Option<bool>,
    /// It exports `irreversible`, so being so is no finding.
    pub irreversible: bool,
    pub findings: Vec<Finding>,
}

#[derive(Serialize)]
pub struct Finding {
    pub code: &'static str,
    pub message: String,
    pub details: Vec<String>,
    pub changes: Vec<Change>,
}

impl Finding {
    fn new(code: &'static str, message: impl Into<String>, changes: Vec<Change>) -> Self {
        Self { code, message: message.into(), details: vec![], changes }
    }
}

pub struct Probe {
    store: Store,
    /// The data as it was before the patch, and after it.
    before: Database,
    after: Database,
    /// Present if examples are wanted.
    mask: Option<Mask>,
    is_profiling: bool,
    has_warned: bool,
    /// An error came from probing, and says nothing about the patch.
    pub is_broken: bool,
    pub verdicts: Vec<Verdict>,
}

impl Probe {
    pub fn new(store: &Store, examples: bool, mask: Mask) -> Self {
        let name = store.database.name();
        // A database's name has 63 bytes.
        let sibling = |suffix| {
            store
                .database
                .client()
                .database(&format!("{}_miri_{suffix}", &name[..name.floor_char_boundary(50)]))
        };
        let (before, after, mask) = (sibling("before"), sibling("after"), examples.then_some(mask));
        Self {
            store: store.clone(),
            before,
            after,
            mask,
            is_profiling: false,
            has_warned: false,
            is_broken: false,
            verdicts: vec![],
        }
    }

    pub fn databases(&self) -> [&Database; 3] {
        [&self.store.database, &self.before, &self.after]
    }

    /// Server errors quote keys and documents, so without examples only what failed and the code are kept.
    pub fn failure(&self, code: &'static str, error: &Error) -> Finding {
        match self.mask {
            Some(_) => {
                Finding { details: error.details().to_vec(), ..Finding::new(code, error.message(), vec![]) }
            }
            None => {
                let details =
                    error.details().iter().filter(|detail| detail.starts_with("code: ")).cloned().collect();
                Finding {
                    details,
                    ..Finding::new(code, error.message().split(": ").next().unwrap_or_default(), vec![])
                }
            }
        }
    }

    async fn changes_since(&self, snapshot: &Database) -> Result<Vec<Change>> {
        changes(snapshot, &self.store.database, &self.store, self.mask.as_ref()).await
    }

    /// Runs one function, and compares the outcome with a snapshot. Then the data is as `up` left it again.
    async fn expect(
        &self,
        session: &mut Session,
        script: &Script,
        export: Export,
    ) -> Result<Option<Finding>> {
        let (snapshot, code, message) = match export {
            Export::Down => {
                (&self.before, "not-reversible", "down() does not restore what was there before up()")
            }
            _ => (&self.after, "not-repeatable", "a second up() changes the data again"),
        };
        let finding = match session.scripts.try_out(script, export).await? {
            Err(error) => Some(self.failure(code, &error)),
            Ok(()) => Some(self.changes_since(snapshot).await?)
                .filter(|changes| !changes.is_empty())
                .map(|changes| Finding::new(code, message, changes)),
        };
        mirror(&self.after, &self.store.database, &self.store).await?;
        Ok(finding)
    }

    async fn judge(&mut self, session: &mut Session, script: &Script, step: &Step) -> Result<Verdict> {
        let scans = if self.is_profiling { scans::stop(&self.store).await? } else { vec![] };
        let changes = self.changes_since(&self.before).await?;
        let mut verdict = Verdict {
            group: step.group.clone(),
            name: step.name.clone(),
            action: step.action,
            before: step.before,
            after: step.after,
            duration_ms: step.duration_ms,
            exercised: step.before.map_or(!changes.is_empty(), |count| count > 0),
            changes,
            converges: None,
            repeatable: None,
            reversible: None,
            irreversible: script.irreversible,
            findings: vec![],
        };
        if !verdict.exercised || !script.id.kind().is_versioned() || step.action == Action::Revert {
            return Ok(verdict);
        }
        verdict.converges = step.after.map(|left| left == 0);
        if let Some(left @ 1..) = step.after {
            verdict.findings.push(Finding::new(
                "does-not-converge",
                format!("test() is still {left} after up()"),
                vec![],
            ));
        }
        mirror(&self.store.database, &self.after, &self.store).await?;
        let repeated = self.expect(session, script, Export::Up).await?;
        let reverted = match script.has_down {
            true => self.expect(session, script, Export::Down).await?,
            false => Some(Finding::new("not-reversible", "it has no down()", vec![])),
        };
        (verdict.repeatable, verdict.reversible) = (Some(repeated.is_none()), Some(reverted.is_none()));
        verdict.findings.extend(repeated.into_iter().chain(reverted.filter(|_| !script.irreversible)));
        if !scans.is_empty() {
            verdict.findings.push(Finding {
                details: scans,
                ..Finding::new("collection-scan", "it reads whole collections", vec![])
            });
        }
        Ok(verdict)
    }
}

impl Observer for Probe {
    async fn before(&mut self, session: &mut Session, _: &Script) -> Result<()> {
        let mirrored = session.context.stop.or(mirror(&self.store.database, &self.before, &self.store)).await;
        self.is_broken = mirrored.is_err();
        let profiling = scans::start(&self.store.database).await;
        self.is_profiling = profiling.is_ok();
        if let Some(error) = profiling.err().filter(|_| !std::mem::replace(&mut self.has_warned, true)) {
            session.context.warn(format!(
                "collection scans are not checked, since the profiler cannot be used: {}",
                error.message()
            ));
        }
        mirrored
    }

    async fn after(&mut self, session: &mut Session, script: &Script, step: &Step) -> Result<()> {
        let stop = session.context.stop.clone();
        let verdict = stop.or(self.judge(session, script, step)).await;
        self.is_broken = verdict.is_err();
        verdict.map(|verdict| self.verdicts.push(verdict))
    }
}
