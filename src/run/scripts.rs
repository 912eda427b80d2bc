//! Gets scripts into the worker, in batches, and calls them.

mod held;

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use tokio::{
    sync::watch,
    time::{Instant, timeout, timeout_at},
};

pub use self::held::Held;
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
    shell::{Answers, Call, Fault, Host, Reply, Seen, Target, Worker},
    state::{Store, orphans},
    undo::Keeper,
};

/// Large enough to spread the rewriter's fixed cost.
const BATCH: usize = 100;
const MAX_TESTS_TOGETHER: usize = 1000;
/// Each write wastes the counts that were taken ahead, so after a few the tests run at their turn.
const MAX_VOIDED: usize = 3;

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
    /// What will be asked for, in order.
    expected: Vec<(Script, Purpose)>,
    /// Tests taken ahead of their turn; `None` for one that must run alone.
    counts: HashMap<String, Option<u64>>,
    times_voided: usize,
    /// Of driver-style scripts.
    driver_host: Host,
    /// Of the last `up()` or `down()`, for the journal.
    pub warnings: Vec<String>,
    /// Whether the last `up()` may have changed or deleted a document that existed.
    pub changed_documents: bool,
    held: Held,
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
        mut held: Held,
    ) -> Self {
        held.workers().for_each(|worker| worker.lend_to(context));
        Self {
            context: context.clone(),
            analyzer,
            target: Target::new(&context.settings, connection),
            client: store.database.client().clone(),
            app_name: connection.app_name.clone(),
            is_cut_off: false,
            lease: None,
            expected: vec![],
            counts: HashMap::new(),
            times_voided: 0,
            driver_host: Host::of(Kind::Driver, &context.settings),
            warnings: vec![],
            changed_documents: false,
            held,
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
        for worker in self.held.workers() {
            worker.kill().await;
        }
    }

    fn host_of(&self, script: &Script) -> Host {
        self.host_for(script.id.kind())
    }

    fn host_for(&self, kind: Kind) -> Host {
        if kind == Kind::Driver { self.driver_host.clone() } else { Host::Mongosh }
    }

    /// The workers, for the next database.
    pub async fn hand_back(&mut self) -> Held {
        self.held.turn_to(Host::Mongosh);
        self.held.release().await;
        if let Some(other) = &mut self.held.other {
            other.release().await;
        }
        std::mem::take(&mut self.held)
    }

    pub fn take_output(&mut self) -> Option<String> {
        self.held.worker.as_mut().map(Worker::take_output).filter(|output| !output.is_empty())
    }

    /// Says what will be run, so that it can be sent in batches.
    pub fn expect(&mut self, scripts: impl IntoIterator<Item = (Script, Purpose)>) {
        self.expected = scripts.into_iter().collect();
    }

    /// The script, and those that are expected after it in the same host.
    fn onwards(&self, script: &Script, purpose: Purpose, most: usize) -> Vec<(Script, Purpose)> {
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

    /// Starts the program that runs such scripts, unless it is running, and does not wait for it.
    pub fn start_host(&mut self, kind: Kind) -> Result<()> {
        self.held.turn_to(self.host_for(kind));
        if self.held.worker.as_ref().is_none_or(|worker| !worker.is_alive()) {
            self.held.replace_worker(Some(Worker::spawn_in(&self.context, &self.held.host)?));
        }
        Ok(())
    }

    /// Starts its host if need be, and gives it the script.
    pub async fn prepare(&mut self, script: &Script, purpose: Purpose) -> Result<()> {
        self.held.turn_to(self.host_of(script));
        let is_ready = self.held.is_attached && self.held.worker.as_ref().is_some_and(Worker::is_alive);
        match is_ready && self.held.defined.contains_key(&key(script, purpose)) {
            true => Ok(()),
            false => self.define(&self.onwards(script, purpose, BATCH)).await,
        }
    }

    async fn define(&mut self, batch: &[(Script, Purpose)]) -> Result<()> {
        if let Some((first, _)) = batch.first() {
            self.start_host(first.id.kind())?;
        }
        let new =
            batch.iter().filter(|(script, purpose)| !self.held.defined.contains_key(&key(script, *purpose)));
        let programs = crate::script::with_deep_stack(|| {
            new.map(|(script, purpose)| Ok((key(script, *purpose), self.program(script, *purpose)?)))
                .collect::<Result<BTreeMap<_, _>>>()
        })?;
        let Held { worker: Some(worker), is_connected, is_attached, defined, .. } = &mut self.held else {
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
            self.times_voided += usize::from(!self.counts.is_empty());
            self.counts.clear();
        }
        self.held.turn_to(self.host_of(script));
        let Some(worker) = &mut self.held.worker else {
            return Err(Error::connection(format!("{} is not running", self.held.host)).into());
        };
        let program = key(script, purpose);
        let (Request { export, fresh, resume, .. }, keeping) = (call, keeper.as_deref().map(Keeper::orders));
        let request = Call { program: &program, export, fresh, resume, keeping, transaction, trial: None };
        let answers = keeper.map(|keeper| keeper as &mut dyn Answers);
        let replied = tokio::select! {
            replied = in_time(call.deadline, self.context.settings.step_timeout, worker.call(&request, answers)) => replied,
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
        let Some(worker) = &mut self.held.worker else {
            return Err(Error::connection(format!("{} is not running", self.held.host)));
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
        };
        let replied = tokio::select! {
            replied = in_time(deadline, self.context.settings.step_timeout, worker.call(&request, Some(router))) => replied,
            never = self.context.show_time(format!("trying {} on copies", script.id)) => match never {},
        };
        worker.take_output();
        worker.take_warnings();
        let left = worker.aftermath.take();
        // What is still running would go on with the real collections. Of a driver-style script miri cannot see that.
        if left.as_ref().is_none_or(|left| left.has_left_work) || script.id.kind() == Kind::Driver {
            worker.kill().await;
        }
        Ok((replied, left.unwrap_or_default().seen))
    }

    /// Starts the first `test()` of the patch that is applied next, if the worker has its code.
    pub fn test_ahead(&mut self, next: &Script) {
        let program = key(next, Purpose::Apply);
        if let Some(worker) = self.held.worker.as_mut().filter(|_| self.held.defined.contains_key(&program)) {
            worker.call_ahead(&Call {
                program: &program,
                export: Export::Test,
                fresh: true,
                resume: None,
                keeping: None,
                transaction: None,
                trial: None,
            });
        }
    }

    pub fn is_testing_ahead(&self) -> bool {
        self.held.worker.as_ref().is_some_and(Worker::is_ahead)
    }

    /// The patch's `test()`. The outer error means that no script can run; the inner one is this script's.
    pub async fn remaining(&mut self, script: &Script) -> Result<Result<u64>> {
        let program = key(script, Purpose::Test);
        if !self.counts.contains_key(&program) && self.times_voided < MAX_VOIDED {
            let mut tests = self.onwards(script, Purpose::Test, MAX_TESTS_TOGETHER);
            tests.truncate(tests.iter().take_while(|(_, purpose)| *purpose == Purpose::Test).count());
            let counts = self.test_together(&tests).await?;
            self.counts.extend(counts);
        }
        if let Some(Some(count)) = self.counts.remove(&program) {
            return Ok(Ok(count));
        }
        self.prepare(script, Purpose::Test).await?;
        let request = Request { export: Export::Test, fresh: true, resume: None, deadline: self.deadline() };
        let replied = self.call(script, Purpose::Test, request).await;
        self.context.stop.check()?;
        Ok(replied.map(|reply| reply.count.unwrap_or_default()).map_err(|fault| fault.error))
    }

    /// How many of these patches, from the first on, are known to have a `test()` of 0.
    pub async fn needless(&mut self, patches: &[&Script]) -> Result<usize> {
        let tests: Vec<_> = patches.iter().map(|patch| ((*patch).clone(), Purpose::Test)).collect();
        let counts = self.test_together(&tests).await?;
        self.take_output();
        Ok(counts.iter().take_while(|(_, count)| *count == Some(0)).count())
    }

    /// Takes the leading tests that only read side by side. Nothing runs between them, so each count is the one
    /// that it would have at its turn, until a write voids it.
    async fn test_together(&mut self, tests: &[(Script, Purpose)]) -> Result<Vec<(String, Option<u64>)>> {
        // A time limit is for one test alone.
        let batches =
            tests.chunks(BATCH).filter(|_| tests.len() > 1 && self.context.settings.step_timeout.is_none());
        let mut programs = vec![];
        for batch in batches.collect::<Vec<_>>() {
            self.define(batch).await?;
            let keys = batch.iter().map(|(script, purpose)| key(script, *purpose));
            let isolated: Vec<String> =
                keys.take_while(|key| self.held.defined.get(key) == Some(&true)).collect();
            let is_last = isolated.len() < batch.len();
            programs.extend(isolated);
            if is_last {
                break;
            }
        }
        let Some(worker) = self.held.worker.as_mut().filter(|_| programs.len() > 1) else {
            return Ok(vec![]);
        };
        let probed = tokio::select! {
            probed = worker.probe(&programs) => probed,
            never = self.context.show_time(format!("test() of {} patches", programs.len())) => match never {},
        };
        self.context.stop.check()?;
        let counts = probed
            .map(|reply| reply.counts)
            .inspect_err(|_| self.times_voided = MAX_VOIDED)
            .unwrap_or_default();
        Ok(programs.into_iter().map(|key| (key.clone(), counts.get(&key).copied())).collect())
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
