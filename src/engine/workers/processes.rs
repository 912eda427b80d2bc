//! The workers of a run.

use std::collections::HashMap;

use crate::worker::{Host, Worker};

/// A worker process with the state that lasts as long as it does. The process may serve many databases in
/// turn.
#[derive(Default)]
pub struct WorkerProcesses {
    pub worker: Option<Worker>,
    pub(super) host: Host,
    /// The worker of the other host, in a project that needs both mongosh and Node.js.
    pub(super) other: Option<Box<WorkerProcesses>>,
    pub(super) is_connected: bool,
    /// The worker is on this run's database, and bound to its lease.
    pub(super) is_attached: bool,
    /// The programs that the worker has been sent, each with whether it is a test that may run beside others.
    pub(super) defined: HashMap<String, bool>,
}

impl WorkerProcesses {
    pub fn workers(&mut self) -> impl Iterator<Item = &mut Worker> {
        self.worker.iter_mut().chain(self.other.as_mut().and_then(|other| other.worker.as_mut()))
    }

    /// Makes the worker of `host` the current one, and keeps the previous worker in `other`.
    pub fn turn_to(&mut self, host: Host) {
        if self.host != host {
            let front = Self { host, ..*self.other.take().unwrap_or_default() };
            let behind = std::mem::replace(self, front);
            self.other = Some(Box::new(behind));
        }
    }

    pub(super) async fn release(&mut self) {
        let is_fit = match &mut self.worker {
            Some(worker) => worker.release().await,
            None => false,
        };
        self.is_attached = false;
        if !is_fit {
            self.replace_worker(None);
        }
    }

    pub fn replace_worker(&mut self, worker: Option<Worker>) {
        *self = Self { worker, host: self.host.clone(), other: self.other.take(), ..Self::default() };
    }
}
