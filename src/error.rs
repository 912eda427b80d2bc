//! The one error type: what went wrong, the evidence, and what to do next.

use std::{fmt, io, path::Path};

use serde::Serialize;
use serde_json::{Map, Value};

use crate::event::Report;

/// The result of every fallible call in this crate.
pub type Result<T> = std::result::Result<T, Error>;

/// The class of an [`Error`], which decides the exit code.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[cfg_attr(test, derive(ts_rs::TS))]
#[non_exhaustive]
pub enum ErrorKind {
    /// Bad usage, configuration or files, or a step that miri refuses. That step has touched nothing.
    Input,
    /// The database, the bastion or mongosh could not be reached.
    Connection,
    /// The database refused an operation.
    Database,
    /// A script failed.
    Script,
    /// The run lost its lock and stopped.
    LockLost,
    /// Another run holds the lock.
    Locked,
    /// An unfinished step needs `miri repair`.
    NeedsRepair,
    /// A signal stopped the run.
    Stopped,
}

impl ErrorKind {
    /// The exit code that the `miri` command uses for this class.
    pub fn exit_code(self) -> u8 {
        match self {
            Self::Connection | Self::Database | Self::Script | Self::LockLost => 1,
            Self::Input => 2,
            Self::Locked => 4,
            Self::NeedsRepair => 5,
            Self::Stopped => 130,
        }
    }
}

/// A failure, with its evidence and the next step. It holds no password and no `__env` value.
#[derive(Debug, Clone, Serialize)]
#[serde(transparent)]
pub struct Error(Box<Parts>);

#[derive(Debug, Clone, Serialize)]
struct Parts {
    kind: ErrorKind,
    message: String,
    details: Vec<String>,
    hint: Option<String>,
    #[serde(flatten)]
    fields: Map<String, Value>,
    #[serde(skip)]
    report: Option<Report>,
}

const EXPLAIN: &str = "explain";

impl Error {
    /// The class of this failure.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// What went wrong, in one sentence.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The evidence: source lines, server replies, duplicate keys.
    pub fn details(&self) -> &[String] {
        &self.0.details
    }

    /// What to do next.
    pub fn hint(&self) -> Option<&str> {
        self.0.hint.as_deref()
    }

    /// What the run had done, and had left, when it failed.
    pub fn report(&self) -> Option<&Report> {
        self.0.report.as_ref()
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self(Box::new(Parts { kind, message, details: vec![], hint: None, fields: Map::new(), report: None }))
    }

    pub(crate) fn input(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Input, message)
    }

    pub(crate) fn connection(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Connection, message)
    }

    pub(crate) fn database(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Database, message)
    }

    pub(crate) fn file(verb: &str, path: &Path, cause: &io::Error) -> Self {
        Self::input(format!("cannot {verb} {}: {cause}", path.display()))
            .with_hint("check the path and its permissions")
    }

    /// Folds the errors of several files into one, so that all are fixed in one go.
    pub(crate) fn gather(mut errors: Vec<Self>) -> Result<()> {
        let mut seen = std::collections::HashSet::new();
        errors.retain(|error| seen.insert(error.to_string()));
        if errors.len() < 2 {
            return errors.pop().map_or(Ok(()), Err);
        }
        let all = Self::input(format!("{} problems in the project's files", errors.len()));
        let details: Vec<_> = errors.iter().map(Self::to_string).collect();
        Err(all.with_details(details).with_field("errors", errors))
    }

    pub(crate) fn with_hint(mut self, hint: impl Into<String>) -> Self {
        self.0.hint = Some(hint.into());
        self
    }

    pub(crate) fn with_detail(self, detail: impl Into<String>) -> Self {
        self.with_details([detail.into()])
    }

    pub(crate) fn with_details(mut self, details: impl IntoIterator<Item = String>) -> Self {
        self.0.details.extend(details);
        self
    }

    /// Adds a field to the `error` object of `--json`.
    pub(crate) fn with_field(mut self, name: &str, value: impl Serialize) -> Self {
        self.0.fields.insert(name.into(), serde_json::to_value(value).unwrap_or_default());
        self
    }

    /// Names the word of the reference that `miri explain` describes this failure by.
    pub(crate) fn explained_by(self, word: &str) -> Self {
        self.with_field(EXPLAIN, word)
    }

    pub(crate) fn without_report(mut self) -> Self {
        self.0.report = None;
        self
    }

    pub(crate) fn with_report(mut self, report: Report) -> Self {
        self.0.report = Some(report);
        self
    }

    /// Ends the message with its cause.
    pub(crate) fn because(mut self, cause: &str) -> Self {
        self.0.message = format!("{}: {cause}", self.0.message);
        self
    }

    /// Prefixes the message with what was being done, or to what.
    pub(crate) fn within(mut self, subject: impl fmt::Display) -> Self {
        self.0.message = format!("{subject}: {}", self.0.message);
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message())?;
        for line in self.details().iter().flat_map(|detail| detail.lines()) {
            write!(f, "\n  {line}")?;
        }
        self.hint().map_or(Ok(()), |hint| write!(f, "\n  hint: {hint}"))?;
        let word = self.0.fields.get(EXPLAIN).and_then(Value::as_str);
        word.map_or(Ok(()), |word| write!(f, "\n  more: miri explain {word}"))
    }
}

impl std::error::Error for Error {}
