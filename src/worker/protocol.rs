//! The messages between miri and the worker. `js-prelude/worker.js` is the other side.

use std::collections::HashMap;

use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::trace::{self, Texts, Trace};
use crate::{
    error::{Error, ErrorKind},
    event::Progress,
    script::Export,
    text::Mask,
};

const MAX_TEXT: usize = 4000;

/// A request to run one export of a script.
#[derive(Serialize)]
#[serde(tag = "op", rename = "call")]
pub struct Call<'a> {
    pub program: &'a str,
    pub export: Export,
    /// Whether to run the script's top level first. Otherwise the call reuses the instance of the last call.
    pub fresh: bool,
    /// Names the checkpoints of the call's backfills.
    pub resume: Option<&'a str>,
    /// The settings for taking before-images, if the call keeps any.
    pub keeping: Option<Value>,
    /// The names that the call's transaction needs, if it runs in one.
    pub transaction: Option<Value>,
    /// Set for a trial, in which commands go to copies and nothing that the script prints is shown.
    pub trial: Option<Value>,
    /// Set for a background patch, whose writes are cut into ranges and paced.
    pub background: Option<Value>,
    /// The single writes, such as `updateOne`, that may wait for a bulk write.
    pub batched: Vec<&'static str>,
}

/// Answers what the worker asks during a call.
pub trait Answers: Send {
    fn answer(&mut self, question: Value) -> BoxFuture<'_, crate::error::Result<Value>>;
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Message {
    Reply(Box<Reply>),
    Progress(Progress),
    Note(String),
    Ask(Value),
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Reply {
    pub count: Option<u64>,
    pub counts: HashMap<String, u64>,
    pub value: Value,
    pub(super) warnings: Vec<String>,
    /// Whether a command reported failed writes without throwing.
    pub has_write_errors: bool,
    /// Whether the call left backfill checkpoints.
    pub checkpointed: bool,
    /// Whether work that the call started may still be running.
    pub has_left_work: bool,
    pub seen: Seen,
    pub(super) failure: Option<Failure>,
}

/// What an `up` sent to the server.
#[derive(Clone, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Seen {
    /// The commands, with the names of their collections and fields but without their data.
    pub commands: Vec<Value>,
    pub changed_data: bool,
    /// Whether the call may have changed or deleted an existing document, other than by a backfill.
    pub changed_documents: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Failure {
    message: String,
    details: Vec<String>,
    code: Option<i64>,
    trace: Trace,
    /// Whether the thrown value is not an `Error`.
    is_bare: bool,
    uncertain: bool,
}

/// What a call that the worker answered has left behind, whether or not it succeeded.
#[derive(Default)]
pub struct Aftermath {
    pub seen: Seen,
    pub has_left_work: bool,
}

/// A request that did not succeed.
pub struct Fault {
    pub error: Error,
    /// Whether the script never reported how it ended, so that any part of its work may have happened.
    pub uncertain: bool,
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self { error, uncertain: true }
    }
}

impl Failure {
    pub fn into_fault(self, mask: &Mask, texts: &Texts) -> Fault {
        let clean = |text: &str| {
            let masked = mask.apply(text);
            let kept = masked.floor_char_boundary(MAX_TEXT);
            if kept < masked.len() { format!("{}…", &masked[..kept]) } else { masked }
        };
        let mut frames = self.trace.frames(texts);
        if frames.is_empty() && self.is_bare {
            frames = trace::bare_throw(texts);
        }
        let mut error =
            trace::with_frames(Error::new(ErrorKind::Script, clean(&self.message)), &frames, mask);
        if let Some(code) = self.code {
            error = error.with_field("code", code);
        }
        Fault {
            error: error.with_details(self.details.iter().map(|detail| clean(detail))),
            uncertain: self.uncertain,
        }
    }
}
