//! What a command tells the engine, beside its planner.

use super::Session;
use crate::{
    definitions::comparison::DefinitionFiles,
    error::Result,
    event::Step,
    images::Tally,
    model::stored::UndoRecord,
    plan::{Plan, Verdict, undo::UndoCommand},
    script::Script,
};

/// What a command asks the engine to read and do, apart from the plan itself.
#[derive(Default)]
pub struct Job<'a> {
    /// The index and schema files to compare with the server.
    pub files: DefinitionFiles<'a>,
    pub reads: ReadOptions,
    pub dry_run: bool,
    /// A patch whose `test()` is above 0 after its `up()` fails the run.
    pub verify: bool,
    /// mongosh is sure to be needed, so it starts at once.
    pub takes_tests: bool,
    /// The run brings the database to this checkout, so its commit and its failure are remembered.
    pub is_deploy: bool,
    /// Once the lock is free, the run waits until its search indexes are built.
    pub waits_for_search: bool,
    /// The options of `miri undo`, whose planner also needs the steps that have before-images.
    pub undo: Option<&'a UndoCommand>,
}

/// What is read of the state beyond the records and the open journal entries.
#[derive(Clone, Copy, Default)]
pub struct ReadOptions {
    /// Also read the code of records that have no file, and the journal entries that explain records written
    /// by miri's first release. Otherwise both are read only if some file differs from its record.
    pub whole_history: bool,
    /// Take the stored code in the place of the files.
    pub remote: bool,
}

impl ReadOptions {
    pub const WHOLE_HISTORY: Self = Self { whole_history: true, remote: false };
}

/// Looks on while a plan is applied. `rehearse`, `squash` and `undo` make their reports this way.
pub trait Observer: Send {
    /// Whether the observer reads or writes the database between two steps, in which case no `test()` may run
    /// ahead of its turn.
    const INTERVENES: bool = true;

    fn planned(&mut self, _plan: &Plan) {}

    /// The script's `up()` or `down()` is about to run.
    fn before(
        &mut self,
        _session: &mut Session,
        _script: &Script,
    ) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }

    /// A patch that has work to do does not run.
    fn passed_by(&mut self, _script: &Script, _verdict: &Verdict) {}

    fn after(
        &mut self,
        _session: &mut Session,
        _script: &Script,
        _step: &Step,
    ) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }

    /// An undo has restored what it could of one step.
    fn restored(&mut self, _step: &UndoRecord, _tally: Tally) {}
}

impl Observer for () {
    const INTERVENES: bool = false;
}
