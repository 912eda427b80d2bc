//! Gets scripts into the worker, in batches, and calls them.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use tokio::{
    sync::watch,
    time::{Instant, timeout, timeout_at},
};

use super::{Safeguards, WorkerProcesses, long_writes, model_programs};
use crate::{
    connect::Connection,
    context::Context,
    engine::background::Supervisor,
    error::{Error, ErrorKind, Result},
    images::ImageRecorder,
    model::Kind,
    script::{
        Analyzer, Export, Program, Script,
        analysis::batching::Batching,
        emit::{native_program, shell_program},
    },
    state::{Store, orphans},
    worker::{Answers, Call, ConnectOptions, Fault, Host, MissingPart, Reply, Seen, Worker},
};

/// How many scripts are sent to the worker at once. A large batch spreads the fixed cost of mongosh's async
/// rewriter.
const BATCH: usize = 100;

/// Decides which of a script's functions are sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Test,
    Apply,
    Revert,
}

/// Runs the scripts of one session in mongosh or Node.js.
pub struct Workers {
    context: Context,
    analyzer: Arc<Analyzer>,
    target: ConnectOptions,
    client: mongodb::Client,
    app_name: String,
    /// Ending this run's operations has failed once, and waiting for it again would only delay the exit.
    is_cut_off: bool,
    pub lease: Option<watch::Receiver<Instant>>,
    /// The scripts that are expected to be called, in order.
    expected: Vec<(Script, Purpose)>,
    /// How many calls may have written. A `test()` count from before the last such call is out of date.
    pub(super) writing_calls: u64,
    /// The program that runs driver-style scripts.
    driver_host: Host,
    /// The warnings of the last `up()` or `down()`, for the journal.
    pub warnings: Vec<String>,
    /// Whether the last `up()` may have changed or deleted a document that existed.
    pub changed_documents: bool,
    /// A supervisor has stopped the last `up()` at a checkpoint, which is no failure.
    pub has_yielded: bool,
    processes: WorkerProcesses,
}

/// Names a script's program in the worker.
pub(super) fn key(script: &Script, purpose: Purpose) -> String {
    format!("{purpose:?} {} {}", script.id, script.hash)
}

impl Workers {
    pub fn new(
        context: &Context,
        connection: &Connection,
        store: &Store,
        analyzer: Arc<Analyzer>,
        mut processes: WorkerProcesses,
    ) -> Self {
        processes.workers().for_each(|worker| worker.lend_to(context));
        Self {
            context: context.clone(),
            analyzer,
            target: ConnectOptions::new(&context.settings, connection),
            client: store.database.client().clone(),
            app_name: connection.app_name.clone(),
            is_cut_off: false,
            lease: None,
            expected: vec![],
            writing_calls: 0,
            driver_host: Host::of(Kind::Driver, &context.settings),
            warnings: vec![],
            changed_documents: false,
            has_yielded: false,
            processes,
        }
    }

    /// Kills the workers, and ends this run's operations on the server. Returns false if some may still be
    /// running.
    pub async fn end_operations(&mut self) -> bool {
        self.kill().await;
        let own = [self.app_name.as_str()];
        let ended = timeout(Duration::from_secs(5), orphans::end(&self.client, &own));
        self.is_cut_off = self.is_cut_off || !matches!(ended.await, Ok(Ok(_)));
        !self.is_cut_off
    }

    /// Whether an interrupted call may still be writing, because its operations could not be ended.
    pub fn may_still_write(&self) -> bool {
        self.is_cut_off
    }

    pub async fn kill(&mut self) {
        for worker in self.processes.workers() {
            worker.kill().await;
        }
    }

    /// Ends the workers, which are bound to a lease that the run has given up.
    pub async fn start_afresh(&mut self) {
        self.kill().await;
        (self.is_cut_off, self.has_yielded) = (false, false);
    }

    fn host_of(&self, script: &Script) -> Host {
        self.host_for(script.id.kind())
    }

    fn host_for(&self, kind: Kind) -> Host {
        if kind == Kind::Driver { self.driver_host.clone() } else { Host::Mongosh }
    }

    /// Releases the worker processes, so that the next database can use them.
    pub async fn hand_back(&mut self) -> WorkerProcesses {
        self.processes.turn_to(Host::Mongosh);
        self.processes.release().await;
        if let Some(other) = &mut self.processes.other {
            other.release().await;
        }
        std::mem::take(&mut self.processes)
    }

    pub fn take_output(&mut self) -> Option<String> {
        self.processes.worker.as_mut().map(Worker::take_output).filter(|output| !output.is_empty())
    }

    /// Announces the scripts that will be called, so that they can be sent in batches.
    pub fn expect(&mut self, scripts: impl IntoIterator<Item = (Script, Purpose)>) {
        self.expected = scripts.into_iter().collect();
    }

    /// The script, and those that are expected after it in the same host.
    pub(super) fn onwards(&self, script: &Script, purpose: Purpose, most: usize) -> Vec<(Script, Purpose)> {
        let is_it = |(next, for_what): &(Script, Purpose)| {
            next.id == script.id && next.hash == script.hash && *for_what == purpose
        };
        match self.expected.iter().position(is_it) {
            Some(position) => {
                let (host, ahead) = (self.host_of(script), self.expected[position..].iter().take(most));
                ahead.take_while(|(next, _)| self.host_of(next) == host).cloned().collect()
            }
            None => vec![(script.clone(), purpose)],
        }
    }

    /// Starts the program that runs scripts of this kind, unless it is running, and does not wait for it.
    pub fn start_host(&mut self, kind: Kind) -> Result<()> {
        self.processes.turn_to(self.host_for(kind));
        if self.processes.worker.as_ref().is_none_or(|worker| !worker.is_alive()) {
            self.processes.replace_worker(Some(Worker::spawn_in(&self.context, &self.processes.host)?));
        }
        Ok(())
    }

    /// Starts the script's host if necessary, and sends it the script.
    pub async fn prepare(&mut self, script: &Script, purpose: Purpose) -> Result<()> {
        self.processes.turn_to(self.host_of(script));
        let is_ready =
            self.processes.is_attached && self.processes.worker.as_ref().is_some_and(Worker::is_alive);
        match is_ready && self.processes.defined.contains_key(&key(script, purpose)) {
            true => Ok(()),
            false => self.define(&self.onwards(script, purpose, BATCH)).await,
        }
    }

    async fn define(&mut self, batch: &[(Script, Purpose)]) -> Result<()> {
        if let Some((first, _)) = batch.first() {
            self.start_host(first.id.kind())?;
        }
        let new = batch
            .iter()
            .filter(|(script, purpose)| !self.processes.defined.contains_key(&key(script, *purpose)));
        let mut programs = crate::script::with_deep_stack(|| {
            new.map(|(script, purpose)| Ok((key(script, *purpose), self.program(script, *purpose)?)))
                .collect::<Result<BTreeMap<_, _>>>()
        })?;
        if programs.values().any(|program| matches!(program, Program::Native(program) if program.calls_this))
        {
            programs.extend(
                model_programs(&self.context.settings)?
                    .into_iter()
                    .filter(|(id, _)| !self.processes.defined.contains_key(id)),
            );
        }
        let WorkerProcesses { worker: Some(worker), is_connected, is_attached, defined, .. } =
            &mut self.processes
        else {
            return Ok(());
        };
        if !std::mem::replace(is_attached, true) {
            match std::mem::replace(is_connected, true) {
                true => worker.retarget().await?,
                false => worker.connect(&self.target).await?,
            }
            self.lease.iter().for_each(|lease| worker.bind_to(lease.clone()));
        }
        if !programs.is_empty() {
            worker.define(&programs).await?;
        }
        defined.extend(
            programs
                .into_iter()
                .map(|(key, program)| (key, matches!(program, Program::Shell { isolated: true, .. }))),
        );
        Ok(())
    }

    /// Tries the private parts of mongosh and its driver, once for each process.
    pub async fn missing_parts(&mut self) -> Result<Vec<MissingPart>> {
        self.start_host(Kind::Patch)?;
        self.define(&[]).await?;
        match &mut self.processes.worker {
            Some(worker) => worker.missing_parts().await,
            None => Ok(vec![]),
        }
    }

    /// Runs the script's top level alone, which finds a missing package or variable.
    pub async fn require_loadable(&mut self, script: &Script) -> Result<()> {
        self.prepare(script, Purpose::Apply).await?;
        let (deadline, limit) = (self.deadline(), self.context.settings.step_timeout);
        let Some(worker) = &mut self.processes.worker else { return Ok(()) };
        let loaded = in_time(deadline, limit, worker.load(&key(script, Purpose::Apply))).await;
        worker.take_output();
        worker.take_warnings();
        loaded.map(drop).map_err(|fault| {
            let error = fault.error.within(format!("{} cannot be loaded", script.id));
            let error = error.with_field("group", &script.id.group).with_field("name", &script.id.name);
            error.with_hint(
                "its applied version was not reverted; fix the cause, or revert it with `miri patch remove`",
            )
        })
    }

    fn program(&self, script: &Script, purpose: Purpose) -> Result<Program> {
        let wanted: &[Export] = match purpose {
            Purpose::Test => &[Export::Test],
            Purpose::Apply => &[Export::Test, Export::Up],
            Purpose::Revert => &[Export::Down],
        };
        self.analyzer.with(&script.bundle, |code| match script.id.kind() {
            Kind::Driver => native_program(code),
            Kind::Patch => Ok(shell_program(code, Some(wanted))),
            _ => Ok(shell_program(code, None)),
        })?
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.context.settings.step_timeout.map(|limit| Instant::now() + limit)
    }

    /// Calls one function of a prepared script. A failure names the script and the phase.
    pub async fn call(
        &mut self,
        script: &Script,
        purpose: Purpose,
        call: ScriptCall<'_>,
    ) -> std::result::Result<Reply, Fault> {
        self.call_guarded(script, purpose, call, Safeguards::default()).await
    }

    /// Like `call`, for a function that writes.
    pub async fn call_guarded(
        &mut self,
        script: &Script,
        purpose: Purpose,
        call: ScriptCall<'_>,
        mut safeguards: Safeguards<'_>,
    ) -> std::result::Result<Reply, Fault> {
        if call.export != Export::Test {
            self.writing_calls += 1;
        }
        let batched = match self.context.settings.batches_writes && call.export != Export::Test {
            true => Batching::of(&self.analyzer, script, call.export).unwrap_or_default().methods,
            false => vec![],
        };
        self.processes.turn_to(self.host_of(script));
        let Some(worker) = &mut self.processes.worker else {
            return Err(Error::connection(format!("{} is not running", self.processes.host)).into());
        };
        let program = key(script, purpose);
        let (ScriptCall { export, fresh, resume, .. }, supervisor) = (call, safeguards.supervisor);
        let (keeping, transaction) =
            (safeguards.recorder.as_deref().map(ImageRecorder::orders), safeguards.transaction.take());
        let background = supervisor.map(Supervisor::terms);
        let request = Call {
            program: &program,
            export,
            fresh,
            resume,
            keeping,
            transaction,
            trial: None,
            background,
            batched,
        };
        let watched = async {
            match supervisor {
                Some(supervisor) => supervisor.watch().await,
                None => std::future::pending().await,
            }
        };
        let replied = tokio::select! {
            replied = in_time(call.deadline, self.context.settings.step_timeout, worker.call(&request, Some(&mut safeguards))) => replied,
            reason = watched => {
                self.has_yielded = true;
                Err(reason.into())
            }
            never = long_writes::report(&self.context, &self.client, &self.app_name) => match never {},
        };
        let warnings = worker.take_warnings();
        warnings.iter().for_each(|warning| self.context.warn(format!("{}: {warning}", script.id)));
        if call.export != Export::Test {
            self.warnings = warnings;
            self.changed_documents = worker.aftermath.as_ref().is_none_or(|left| left.seen.changed_documents);
        }
        match replied {
            Ok(reply) => Ok(reply),
            Err(Fault { error, uncertain }) => {
                if uncertain {
                    self.end_operations().await;
                }
                let verb = if uncertain { "was interrupted" } else { "failed" };
                let phase = if script.id.kind().is_versioned() {
                    format!(" in {}()", call.export.name())
                } else {
                    String::new()
                };
                let error = error.within(format!("{} {verb}{phase}", script.id));
                let error = error.with_field("group", &script.id.group).with_field("name", &script.id.name);
                Err(Fault { error: error.with_field("phase", call.export), uncertain })
            }
        }
    }

    /// Calls one function with its commands sent where `router` says. The inner error is the script's own.
    pub async fn call_on_copies(
        &mut self,
        script: &Script,
        purpose: Purpose,
        export: Export,
        resume: &str,
        orders: serde_json::Value,
        router: &mut dyn Answers,
    ) -> Result<(std::result::Result<Reply, Fault>, Seen)> {
        self.prepare(script, purpose).await?;
        let (program, deadline) = (key(script, purpose), self.deadline());
        let Some(worker) = &mut self.processes.worker else {
            return Err(Error::connection(format!("{} is not running", self.processes.host)));
        };
        let resume = Some(resume).filter(|_| export != Export::Test);
        let request = Call {
            program: &program,
            export,
            fresh: true,
            resume,
            keeping: None,
            transaction: None,
            trial: Some(orders),
            background: None,
            batched: vec![],
        };
        let replied = tokio::select! {
            replied = in_time(deadline, self.context.settings.step_timeout, worker.call(&request, Some(router))) => replied,
            never = self.context.show_time(format!("trying {} on copies", script.id)) => match never {},
        };
        worker.take_output();
        worker.take_warnings();
        let left = worker.aftermath.take();
        // Work that the script left running would go on with the real collections, so the worker is killed.
        // For a driver-style script miri cannot see such work, and always kills it.
        if left.as_ref().is_none_or(|left| left.has_left_work) || script.id.kind() == Kind::Driver {
            worker.kill().await;
        }
        Ok((replied, left.unwrap_or_default().seen))
    }

    /// Runs the patch's `test()` alone. The outer error means that no script can run.
    pub(super) async fn test(&mut self, script: &Script) -> Result<Result<u64>> {
        self.prepare(script, Purpose::Test).await?;
        let call = ScriptCall { export: Export::Test, fresh: true, resume: None, deadline: self.deadline() };
        let replied = self.call(script, Purpose::Test, call).await;
        self.context.stop.check()?;
        Ok(replied.map(|reply| reply.count.unwrap_or_default()).map_err(|fault| fault.error))
    }

    /// Starts the first `test()` of `patch` early, if the worker has its code. The later `call` picks up the
    /// reply.
    pub(super) fn start_test(&mut self, patch: &Script) {
        let program = key(patch, Purpose::Apply);
        if let Some(worker) =
            self.processes.worker.as_mut().filter(|_| self.processes.defined.contains_key(&program))
        {
            worker.call_ahead(&Call {
                program: &program,
                export: Export::Test,
                fresh: true,
                resume: None,
                keeping: None,
                transaction: None,
                trial: None,
                background: None,
                batched: vec![],
            });
        }
    }

    /// Runs the leading read-only tests concurrently, and returns their counts by program. A count is `None`
    /// if that test must run alone after all. The inner error means that the worker could not run them
    /// together.
    pub(super) async fn test_together(
        &mut self,
        tests: &[(Script, Purpose)],
    ) -> Result<std::result::Result<Vec<(String, Option<u64>)>, Fault>> {
        // A time limit applies to a single test, so with a limit the tests run one by one.
        let may_share = tests.len() > 1 && self.context.settings.step_timeout.is_none();
        let mut programs = vec![];
        for batch in if may_share { tests } else { &[] }.chunks(BATCH) {
            self.define(batch).await?;
            let keys = batch.iter().map(|(script, purpose)| key(script, *purpose));
            let isolated: Vec<String> =
                keys.take_while(|key| self.processes.defined.get(key) == Some(&true)).collect();
            let is_last = isolated.len() < batch.len();
            programs.extend(isolated);
            if is_last {
                break;
            }
        }
        let Some(worker) = self.processes.worker.as_mut().filter(|_| programs.len() > 1) else {
            return Ok(Ok(vec![]));
        };
        let probed = tokio::select! {
            probed = worker.probe(&programs) => probed,
            never = self.context.show_time(format!("test() of {} patches", programs.len())) => match never {},
        };
        self.context.stop.check()?;
        Ok(probed.map(|reply| {
            programs.into_iter().map(|key| (key.clone(), reply.counts.get(&key).copied())).collect()
        }))
    }

    /// Runs `up()` or `down()` outside the journal, for probing a scratch database.
    pub async fn try_out(&mut self, script: &Script, export: Export) -> Result<Result<()>> {
        let purpose = if export == Export::Down { Purpose::Revert } else { Purpose::Apply };
        self.prepare(script, purpose).await?;
        let resume = mongodb::bson::oid::ObjectId::new().to_hex();
        let replied = self
            .call(
                script,
                purpose,
                ScriptCall { export, fresh: true, resume: Some(&resume), deadline: self.deadline() },
            )
            .await;
        self.take_output();
        self.warnings.clear();
        self.context.stop.check()?;
        Ok(replied.map(drop).map_err(|fault| fault.error))
    }
}

async fn in_time(
    deadline: Option<Instant>,
    limit: Option<Duration>,
    reply: impl Future<Output = std::result::Result<Reply, Fault>>,
) -> std::result::Result<Reply, Fault> {
    let Some(deadline) = deadline else { return reply.await };
    timeout_at(deadline, reply).await.unwrap_or_else(|_| {
        let limit = limit.unwrap_or_default().as_secs_f64();
        Err(Error::new(ErrorKind::Script, format!("the step passed its time limit of {limit} s")).into())
    })
}

/// The arguments for calling one function of a script.
#[derive(Clone, Copy)]
pub struct ScriptCall<'a> {
    pub export: Export,
    pub fresh: bool,
    pub resume: Option<&'a str>,
    /// When the time limit of the whole step ends.
    pub deadline: Option<Instant>,
}
