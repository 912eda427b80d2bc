//! Gets scripts into the worker, in batches, and calls them.

use std::{
    collections::{BTreeMap, HashMap, HashSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use tokio::{
    sync::watch,
    time::{Instant, timeout, timeout_at},
};

use super::long_writes;
use crate::{
    connect::Connection,
    context::Context,
    error::{Error, ErrorKind, Result},
    project::Kind,
    script::{
        Analyzer, Export, Program, Script,
        emit::{native_program, shell_program},
    },
    shell::{Answers, Call, Fault, Reply, Target, Worker},
    state::{Store, orphans},
    undo::Keeper,
};

/// Large enough to spread the rewriter's fixed cost, and small enough that a new patch spoils the
/// cache of one batch only.
const BATCH: usize = 100;

/// Decides which of a script's functions are sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Test,
    Apply,
    Revert,
}

pub struct Scripts {
    context: Context,
    analyzer: Arc<Analyzer>,
    target: Target,
    client: mongodb::Client,
    app_name: String,
    /// Ending this run's operations has failed once, and waiting for it again would only delay the exit.
    is_cut_off: bool,
    pub lease: Option<watch::Receiver<Instant>>,
    /// What will be asked for, in order, and is not sent yet.
    expected: VecDeque<(Script, Purpose)>,
    /// Of the last `up()` or `down()`, for the journal.
    pub warnings: Vec<String>,
    held: Held,
}

/// What ends with the mongosh process.
#[derive(Default)]
struct Held {
    worker: Option<Worker>,
    is_connected: bool,
    defined: HashSet<String>,
    /// The last batch in order: each program, and whether it is a test that may run beside others.
    batch: Vec<(String, bool)>,
    /// Tests taken ahead of their turn; `None` for one that must run alone.
    counts: HashMap<String, Option<u64>>,
    /// A write has voided counts, and would go on doing so.
    ahead_is_futile: bool,
}

fn key(script: &Script, purpose: Purpose) -> String {
    format!("{purpose:?} {} {}", script.id, script.hash)
}

impl Scripts {
    pub fn new(
        context: &Context,
        connection: &Connection,
        store: &Store,
        analyzer: Arc<Analyzer>,
        worker: Option<Worker>,
    ) -> Self {
        Self {
            context: context.clone(),
            analyzer,
            target: Target::new(&context.settings, connection, store.checkpoints.name()),
            client: store.database.client().clone(),
            app_name: connection.app_name.clone(),
            is_cut_off: false,
            lease: None,
            expected: VecDeque::new(),
            warnings: vec![],
            held: Held { worker, ..Held::default() },
        }
    }

    /// Ends mongosh and whatever this run still has going on the server. False if that is not certain.
    pub async fn end_operations(&mut self) -> bool {
        self.kill().await;
        let own = [self.app_name.as_str()];
        let ended = timeout(Duration::from_secs(5), orphans::end(&self.client, &own));
        self.is_cut_off = self.is_cut_off || !matches!(ended.await, Ok(Ok(_)));
        !self.is_cut_off
    }

    /// An interrupted call's operations could not be ended.
    pub fn may_still_write(&self) -> bool {
        self.is_cut_off
    }

    pub async fn kill(&mut self) {
        if let Some(worker) = &mut self.held.worker {
            worker.kill().await;
        }
    }

    pub fn take_output(&mut self) -> Option<String> {
        self.held.worker.as_mut().map(Worker::take_output).filter(|output| !output.is_empty())
    }

    /// Says what will be run, so that it can be sent in batches.
    pub fn expect(&mut self, scripts: impl IntoIterator<Item = (Script, Purpose)>) {
        self.expected.extend(scripts);
    }

    /// Starts mongosh if need be, and gives it the script.
    pub async fn prepare(&mut self, script: &Script, purpose: Purpose) -> Result<()> {
        if self.held.worker.as_ref().is_none_or(|worker| !worker.is_alive()) {
            self.held = Held { worker: Some(Worker::spawn(&self.context)?), ..Held::default() };
        }
        let wanted = key(script, purpose);
        if self.held.defined.contains(&wanted) {
            return Ok(());
        }
        let expected = &mut self.expected;
        let batch: Vec<(Script, Purpose)> = match expected
            .iter()
            .position(|(next, for_what)| next.id == script.id && *for_what == purpose)
        {
            Some(position) => expected.drain(..expected.len().min(position + BATCH)).skip(position).collect(),
            None => vec![(script.clone(), purpose)],
        };
        let (mut programs, mut order) = (BTreeMap::new(), vec![]);
        crate::script::with_deep_stack(|| {
            for (script, purpose) in &batch {
                let program = self.program(script, *purpose)?;
                order.push((
                    key(script, *purpose),
                    *purpose == Purpose::Test && matches!(program, Program::Shell { isolated: true, .. }),
                ));
                programs.insert(key(script, *purpose), program);
            }
            Ok::<_, Error>(())
        })?;

        let Held { worker: Some(worker), is_connected, .. } = &mut self.held else {
            return Ok(());
        };
        if !std::mem::replace(is_connected, true) {
            worker.connect(&self.target).await?;
            self.lease.iter().for_each(|lease| worker.bind_to(lease.clone()));
        }
        worker.define(&programs).await?;
        self.held.defined.extend(programs.into_keys());
        if order.len() > 1 {
            self.held.batch = order;
        }
        Ok(())
    }

    /// Runs the script's top level alone, which finds a missing package or variable.
    pub async fn require_loadable(&mut self, script: &Script) -> Result<()> {
        self.prepare(script, Purpose::Apply).await?;
        let (deadline, limit) = (self.deadline(), self.context.settings.step_timeout);
        let Some(worker) = &mut self.held.worker else { return Ok(()) };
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
        call: Request<'_>,
    ) -> std::result::Result<Reply, Fault> {
        self.call_guarded(script, purpose, call, None, None).await
    }

    /// With before-images, or in a transaction, or both.
    pub async fn call_guarded(
        &mut self,
        script: &Script,
        purpose: Purpose,
        call: Request<'_>,
        keeper: Option<&mut Keeper>,
        transaction: Option<serde_json::Value>,
    ) -> std::result::Result<Reply, Fault> {
        if call.export != Export::Test {
            self.held.ahead_is_futile |= !self.held.counts.is_empty();
            self.held.counts.clear();
        }
        let Some(worker) = &mut self.held.worker else {
            return Err(Error::connection("mongosh is not running").into());
        };
        let program = key(script, purpose);
        let (Request { export, fresh, resume, .. }, keeping) = (call, keeper.as_deref().map(Keeper::orders));
        let request = Call { program: &program, export, fresh, resume, keeping, transaction };
        let answers = keeper.map(|keeper| keeper as &mut dyn Answers);
        let replied = tokio::select! {
            replied = in_time(call.deadline, self.context.settings.step_timeout, worker.call(&request, answers)) => replied,
            never = long_writes::report(&self.context, &self.client, &self.app_name) => match never {},
        };
        let warnings = worker.take_warnings();
        warnings.iter().for_each(|warning| self.context.warn(format!("{}: {warning}", script.id)));
        if call.export != Export::Test {
            self.warnings = warnings;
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

    /// Starts the first `test()` of the patch that is applied next, if the worker has its code.
    pub fn test_ahead(&mut self, next: &Script) {
        let program = key(next, Purpose::Apply);
        if let Some(worker) = self.held.worker.as_mut().filter(|_| self.held.defined.contains(&program)) {
            worker.call_ahead(&Call {
                program: &program,
                export: Export::Test,
                fresh: true,
                resume: None,
                keeping: None,
                transaction: None,
            });
        }
    }

    /// The patch's `test()`. The outer error means that no script can run; the inner one is this script's.
    pub async fn remaining(&mut self, script: &Script) -> Result<Result<u64>> {
        self.prepare(script, Purpose::Test).await?;
        let program = key(script, Purpose::Test);
        self.look_ahead(&program).await?;
        if let Some(Some(count)) = self.held.counts.remove(&program) {
            return Ok(Ok(count));
        }
        // Looking ahead may have cost the worker its life.
        self.prepare(script, Purpose::Test).await?;
        let request = Request { export: Export::Test, fresh: true, resume: None, deadline: self.deadline() };
        let replied = self.call(script, Purpose::Test, request).await;
        self.context.stop.check()?;
        Ok(replied.map(|reply| reply.count.unwrap_or_default()).map_err(|fault| fault.error))
    }

    /// Takes this test and the read-only ones straight after it side by side. Nothing runs between them,
    /// so each count is the one that it would have at its turn, until a write voids them.
    async fn look_ahead(&mut self, program: &str) -> Result<()> {
        let scripts = &mut self.held;
        if scripts.ahead_is_futile
            || scripts.counts.contains_key(program)
            || self.context.settings.step_timeout.is_some()
        {
            return Ok(());
        }
        let run = scripts
            .batch
            .iter()
            .skip_while(|(key, _)| key != program)
            .take_while(|(_, is_isolated)| *is_isolated);
        let programs: Vec<String> = run.map(|(key, _)| key.clone()).collect();
        let Some(worker) = scripts.worker.as_mut().filter(|_| programs.len() > 1) else { return Ok(()) };
        match worker.probe(&programs).await {
            Ok(reply) => scripts
                .counts
                .extend(programs.into_iter().map(|key| (key.clone(), reply.counts.get(&key).copied()))),
            Err(_) => scripts.ahead_is_futile = true,
        }
        self.context.stop.check()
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
                Request { export, fresh: true, resume: Some(&resume), deadline: self.deadline() },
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

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub export: Export,
    pub fresh: bool,
    pub resume: Option<&'a str>,
    /// Of the whole step.
    pub deadline: Option<Instant>,
}
