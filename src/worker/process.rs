//! One mongosh or Node.js process that serves a whole run.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    io,
    process::Stdio,
};

use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};
use serde::Serialize;
use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    net::{
        UnixStream,
        unix::{OwnedReadHalf, pipe},
    },
    process::Child,
    sync::{mpsc, watch},
    task::AbortHandle,
    time::Instant,
};

use super::{
    Answers, Call, ConnectOptions, Fault, Host, MissingPart, Reply,
    launch::{self, cannot_start},
    output::Output,
    protocol::{Aftermath, Message},
    trace::Texts,
};
use crate::{
    context::Context,
    error::{Error, Result},
    event::Event,
    script::{Program, emit::NodeFiles},
    text::{Mask, json::as_line},
};

pub struct Worker {
    context: Context,
    host: Host,
    mask: Mask,
    child: Child,
    /// The process group that the worker leads, which includes any wrapper script and the scripts' children.
    group: Option<Pid>,
    requests: mpsc::UnboundedSender<String>,
    replies: Lines<BufReader<OwnedReadHalf>>,
    output: Output,
    /// The host's version, once the worker has answered. Output before that is kept for the error of a failed
    /// start.
    version: Option<String>,
    missing_parts: Option<Vec<MissingPart>>,
    sent_units: HashSet<String>,
    node_files: NodeFiles,
    /// The source files of each program, by the program's id.
    texts: HashMap<String, Texts>,
    warnings: Vec<String>,
    /// What the last request left behind, if the worker answered it.
    pub aftermath: Option<Aftermath>,
    /// During a trial, what scripts print or report is not for the user.
    is_muted: bool,
    /// A request that was sent before its turn, and whose reply is still unread.
    ahead: Option<String>,
    /// The task that passes the lease's renewals on to the worker.
    binding: Option<AbortHandle>,
}

impl Worker {
    /// Starts the process and returns at once, so that it can boot beside other work.
    pub fn spawn(context: &Context) -> Result<Self> {
        Self::spawn_in(context, &Host::Mongosh)
    }

    pub fn spawn_in(context: &Context, host: &Host) -> Result<Self> {
        let flags: &[&str] = if *host == Host::Mongosh { &["--norc", "--exposeAsyncRewriter"] } else { &[] };
        Self::spawn_with(context, host, flags)
    }

    fn spawn_with(context: &Context, host: &Host, flags: &[&str]) -> Result<Self> {
        let importer = match host {
            Host::Mongosh => json!(null),
            Host::Node { importer, .. } => json!(importer.to_string_lossy()),
        };
        let (ours, theirs) = std::os::unix::net::UnixStream::pair().map_err(cannot_start)?;
        let mut command =
            launch::command(&context.settings, host, "worker.js", &importer, Some(theirs.into()))?;
        let mask = context.settings.mask();
        let started = (|| -> io::Result<_> {
            let (printed, printing) = io::pipe()?;
            command.args(flags).process_group(0);
            command.stdin(Stdio::null()).stdout(printing.try_clone()?).stderr(printing);
            ours.set_nonblocking(true)?;
            Ok((
                command.spawn()?,
                UnixStream::from_std(ours)?,
                pipe::Receiver::from_owned_fd(printed.into())?,
            ))
        })();
        let (child, channel, printed) = started.map_err(cannot_start)?;
        let (reading, mut writing) = channel.into_split();
        let (requests, mut queued) = mpsc::unbounded_channel::<String>();
        tokio::spawn(async move {
            while let Some(request) = queued.recv().await {
                if writing.write_all(as_line(&request).as_bytes()).await.is_err() {
                    break;
                }
            }
        });
        Ok(Self {
            context: context.clone(),
            host: host.clone(),
            group: child.id().map(|id| Pid::from_raw(id as i32)),
            child,
            requests,
            replies: BufReader::new(reading).lines(),
            output: Output::new(printed, mask.clone()),
            mask,
            version: None,
            missing_parts: None,
            sent_units: HashSet::new(),
            node_files: NodeFiles::default(),
            texts: HashMap::new(),
            warnings: vec![],
            aftermath: None,
            is_muted: false,
            ahead: None,
            binding: None,
        })
    }

    /// Waits until the worker answers, and returns its host's version.
    pub async fn ready(&mut self) -> Result<String> {
        if let Some(version) = &self.version {
            return Ok(version.clone());
        }
        let mut greeting = self.reply(None).await;
        if greeting.is_err() && self.host == Host::Mongosh {
            self.context.stop.or(launch::identify(&self.context.settings)).await?;
            // `--exposeAsyncRewriter` is undocumented. Without it the prelude falls back to `load()`.
            *self = Self::spawn_with(&self.context, &Host::Mongosh, &["--norc"])?;
            greeting = self.reply(None).await;
        }
        let printed = self.output.take();
        let greeting = greeting.map_err(|fault| {
            self.host.advise(fault.error.with_detail(printed.trim()), "run `miri doctor`")
        })?;
        let version = greeting.value.as_str().unwrap_or_default().to_owned();
        self.host.require_version(&version)?;
        Ok(self.version.insert(version).clone())
    }

    /// Makes the worker end itself when the deadline in `lease` passes.
    pub fn bind_to(&mut self, mut lease: watch::Receiver<Instant>) {
        let requests = self.requests.downgrade();
        let passing_on = tokio::spawn(async move {
            loop {
                // Node's timers hold 31 bits.
                let left = lease.borrow_and_update().saturating_duration_since(Instant::now());
                let renewal = json!({ "op": "lease", "ms": left.as_millis().min(i32::MAX as u128) as u64 });
                let sent =
                    requests.upgrade().is_some_and(|requests| requests.send(renewal.to_string()).is_ok());
                if !sent || lease.changed().await.is_err() {
                    break;
                }
            }
        });
        self.binding = Some(passing_on.abort_handle());
    }

    /// Unbinds the worker from its lease, and returns whether it can serve another run.
    pub async fn release(&mut self) -> bool {
        if let Some(binding) = self.binding.take() {
            binding.abort();
            while !binding.is_finished() {
                tokio::task::yield_now().await;
            }
            let _ = self.requests.send(json!({ "op": "lease", "ms": null }).to_string());
        }
        self.is_alive() && self.ahead.is_none()
    }

    /// Hands the worker to the run on another database.
    pub fn lend_to(&mut self, context: &Context) {
        self.context = context.clone();
    }

    pub async fn retarget(&mut self) -> Result<()> {
        let settings = &self.context.settings;
        let request =
            json!({ "op": "retarget", "database": settings.uri.database(), "env": settings.script_env() });
        self.request(&request).await.map(drop).map_err(|fault| fault.error)
    }

    pub async fn connect(&mut self, target: &ConnectOptions) -> Result<()> {
        self.ready().await?;
        let connected = self.request(&target.0).await;
        self.context.stop.check()?;
        connected.map(drop).map_err(|fault| {
            let problem =
                format!("{} cannot connect to the database, although miri's own driver can", self.host);
            let error = Error::connection(problem).with_detail(fault.error.to_string());
            self.host.advise(error, "try the URI in mongosh itself, or run `miri doctor`")
        })
    }

    /// Tries the private parts of a connected mongosh, unless that has been done.
    pub async fn missing_parts(&mut self) -> Result<Vec<MissingPart>> {
        if self.missing_parts.is_none() {
            let reply = self.request(&json!({ "op": "tryParts" })).await.map_err(|fault| fault.error)?;
            self.missing_parts = Some(
                serde_json::from_value(reply.value).map_err(|cause| Error::connection(cause.to_string()))?,
            );
        }
        Ok(self.missing_parts.clone().unwrap_or_default())
    }

    pub async fn define(&mut self, programs: &BTreeMap<String, Program>) -> Result<()> {
        let project = self.node_files.news(programs.iter())?;
        for (id, program) in programs {
            let sources = program.sources().into_iter();
            self.texts.insert(
                id.clone(),
                sources.map(|(path, source)| (path.into(), source.text.clone())).collect(),
            );
        }
        let files = programs.values().flat_map(|program| match program {
            Program::Shell { files, .. } => files.as_slice(),
            Program::Native(_) => &[],
        });
        let units: Vec<_> =
            files.map(|file| &file.unit).filter(|unit| self.sent_units.insert(unit.id.clone())).collect();
        let request = json!({ "op": "define", "programs": serde_json::to_value(programs).ok(), "units": units, "project": project });
        self.request(&request).await.map(drop).map_err(|fault| fault.error)
    }

    pub async fn call(
        &mut self,
        call: &Call<'_>,
        answers: Option<&mut dyn Answers>,
    ) -> std::result::Result<Reply, Fault> {
        self.is_muted = call.trial.is_some();
        let replied = self.request_about(call.program, call, answers).await;
        self.is_muted = false;
        replied
    }

    /// Starts a call early. The next request must be the same call, which then only waits for the reply.
    pub fn call_ahead(&mut self, call: &Call<'_>) {
        let line = serde_json::to_string(call).unwrap_or_default();
        let _ = self.requests.send(self.ahead.insert(line).clone());
    }

    /// Runs a patch's top level, and none of its exports.
    pub async fn load(&mut self, program: &str) -> std::result::Result<Reply, Fault> {
        self.request_about(program, &json!({ "op": "load", "program": program }), None).await
    }

    pub async fn probe(&mut self, programs: &[String]) -> std::result::Result<Reply, Fault> {
        self.request(&json!({ "op": "probe", "programs": programs })).await
    }

    /// Loads a module with Node's loader, and returns its `exports` and what `environment.js` saw it read.
    pub async fn evaluate(&mut self, module: Program) -> Result<serde_json::Value> {
        self.ready().await?;
        self.define(&BTreeMap::from([("module".into(), module)])).await?;
        let reply = self.request(&json!({ "op": "evaluate", "program": "module" })).await;
        reply.map(|reply| reply.value).map_err(|fault| fault.error)
    }

    /// Loads the application's model files without a network, and returns what `models/mongoose.js` says of them.
    pub async fn describe_models(&mut self, files: &BTreeMap<String, Program>) -> Result<serde_json::Value> {
        self.ready().await?;
        self.define(files).await?;
        self.texts.insert(String::new(), files.keys().flat_map(|id| self.texts[id].clone()).collect());
        let reply = self.request(&json!({ "op": "describeModels" })).await;
        reply.map(|reply| reply.value).map_err(|fault| fault.error)
    }

    /// Takes what scripts have printed since the last call of this method, for the journal.
    pub fn take_output(&mut self) -> String {
        self.output.take()
    }

    /// Takes the warnings of all requests, including failed ones, since the last call of this method.
    pub fn take_warnings(&mut self) -> Vec<String> {
        std::mem::take(&mut self.warnings)
    }

    pub fn is_alive(&self) -> bool {
        self.group.is_some()
    }

    async fn request(&mut self, request: &impl Serialize) -> std::result::Result<Reply, Fault> {
        self.request_about("", request, None).await
    }

    async fn request_about(
        &mut self,
        program: &str,
        request: &impl Serialize,
        answers: Option<&mut dyn Answers>,
    ) -> std::result::Result<Reply, Fault> {
        let line = serde_json::to_string(request).unwrap_or_default();
        match self.ahead.take() {
            // If the worker is gone, waiting for its reply says so.
            None => drop(self.requests.send(line)),
            Some(sent) if sent == line => {}
            Some(_) => return Err(Error::connection("mongosh is busy with another script").into()),
        }
        self.aftermath = None;
        let mut reply = self.reply(answers).await?;
        self.aftermath = Some(Aftermath { seen: reply.seen.clone(), has_left_work: reply.has_left_work });
        self.warnings.extend(reply.warnings.iter().map(|warning| self.mask.apply(warning)));
        match reply.failure.take() {
            Some(failure) => Err(failure.into_fault(&self.mask, self.texts.get(program).unwrap_or(&vec![]))),
            None => Ok(reply),
        }
    }

    async fn reply(&mut self, mut answers: Option<&mut dyn Answers>) -> std::result::Result<Reply, Fault> {
        loop {
            let line = tokio::select! {
                biased;
                line = self.replies.next_line() => line,
                reason = self.context.stop.triggered() => {
                    self.kill().await;
                    return Err(reason.into());
                }
                text = self.output.next() => {
                    self.pass_on(text);
                    continue;
                }
            };
            let printed = self.output.drain();
            self.pass_on(printed);
            match line.ok().flatten().and_then(|line| serde_json::from_str(&line).ok()) {
                Some(Message::Reply(reply)) => return Ok(*reply),
                Some(Message::Progress(_) | Message::Note(_)) if self.is_muted => {}
                Some(Message::Progress(progress)) => self.context.emit(Event::Progress(progress)),
                Some(Message::Note(note)) => self.context.note(note),
                Some(Message::Ask(question)) => {
                    let answer = match &mut answers {
                        Some(answers) => self.context.stop.or(answers.answer(question)).await,
                        None => Err(Error::input("the step has ended")),
                    };
                    let error = answer.as_ref().err().map(|error| error.message().to_owned());
                    let _ = self
                        .requests
                        .send(json!({ "op": "answer", "value": answer.ok(), "error": error }).to_string());
                }
                None => return Err(self.death().await.into()),
            }
        }
    }

    fn pass_on(&self, text: String) {
        if self.version.is_some() && !self.is_muted && !text.is_empty() {
            self.context.emit(Event::Output(text));
        }
    }

    async fn death(&mut self) -> Error {
        let grace = std::time::Duration::from_millis(200);
        self.kill_after(grace).await;
        let status = self.child.try_wait().ok().flatten().map(|status| format!(" ({status})"));
        Error::connection(format!("{} ended unexpectedly{}", self.host, status.unwrap_or_default()))
    }

    pub async fn kill(&mut self) {
        self.kill_after(std::time::Duration::ZERO).await;
    }

    async fn kill_after(&mut self, grace: std::time::Duration) {
        if !grace.is_zero() {
            let _ = tokio::time::timeout(grace, self.child.wait()).await;
        }
        self.kill_group();
        let _ = self.child.wait().await;
    }

    fn kill_group(&mut self) {
        if let Some(group) = self.group.take() {
            let _ = killpg(group, Signal::SIGKILL);
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.kill_group();
    }
}
