//! Loads migrate-mongo's config in the worker: once as it is, then with other values in its variables.

use std::{collections::HashMap, path::Path, time::Duration};

use serde_json::Value;
use tokio::time::{Instant, timeout_at};

use super::template::{self, Config, Load, Marks};
use crate::{
    config::uri::SECRET_OPTIONS,
    context::Context,
    error::{Error, ErrorKind, Result},
    script::{
        Program,
        emit::{NativeProgram, VariableOverrides, native},
        imports::is_relative,
    },
    text,
    worker::{Host, Worker},
};

/// The time allowed for all probes together. A config that asks a server for its values may be slow, or hang
/// on a made-up value.
const PATIENCE: Duration = Duration::from_secs(20);

/// A loaded migrate-mongo config, which can be probed by loading it again with other variables.
pub struct Evaluation {
    worker: Worker,
    /// Whether the worker is the project's Node.js, and not mongosh.
    pub has_node: bool,
    program: NativeProgram,
    /// What `environment.js` reports of the real load, with the `exports`.
    pub real: Value,
    /// The joined text of the config and of the project's other files that read variables.
    pub source: String,
    probes: HashMap<VariableOverrides, Value>,
    marks: Marks,
    deadline: Instant,
}

/// A string of the config.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    /// The JSON pointer to the string in the worker's report.
    pub pointer: &'a str,
    /// The value that migrate-mongo uses if the string is absent.
    pub default: Option<&'a str>,
}

impl Evaluation {
    pub async fn start(context: &Context, path: &Path) -> Result<Self> {
        let program = native::for_file(path)?;
        let in_node = start_node(context, program.path.parent().unwrap_or(path)).await;
        let has_node = in_node.is_some();
        let mut worker = in_node.map_or_else(|| Worker::spawn(context), Ok)?;
        let real =
            worker.evaluate(Program::Native(program.clone())).await.map_err(|error| explain(error, path))?;
        let mut source = text::read(path)?;
        source.extend(listed(&real["readers"]).filter_map(|file| text::read(Path::new(file)).ok()));
        let probes = HashMap::from([(VariableOverrides::new(), real.clone())]);
        Ok(Self {
            worker,
            has_node,
            program,
            real,
            source,
            probes,
            marks: Marks::default(),
            deadline: Instant::now() + PATIENCE,
        })
    }

    /// The variables that the real load read, with their values.
    pub fn variables(&self) -> Vec<(String, Option<String>)> {
        self.variables_in(&self.real)
    }

    /// The variables that a load read, without those that only Node and packages read for themselves.
    fn variables_in(&self, load: &Value) -> Vec<(String, Option<String>)> {
        let is_in_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
        let is_own = |(name, value): &(&String, &Value)| {
            self.source.split(|c| !is_in_name(c)).any(|word| word == *name)
                || (value.is_string() && **value == self.real["exports"]["mongodb"]["url"])
        };
        let own = load["variables"].as_object().into_iter().flatten().filter(is_own);
        own.map(|(name, value)| (name.clone(), value.as_str().map(String::from))).collect()
    }

    /// The field as a template over the variables that it is built from, with none of the config's own
    /// passwords.
    pub async fn template(&mut self, field: Field<'_>) -> Option<String> {
        let mut marks = std::mem::take(&mut self.marks);
        let found =
            template::find(&mut Probing { evaluation: self, field }, &mut marks, &VariableOverrides::new())
                .await;
        self.marks = marks;
        found.filter(|found| !self.marks.are_in(found))
    }

    /// Whether any probe so far has changed the field's value.
    pub fn has_varied(&self, field: Field<'_>) -> bool {
        self.probes.values().any(|load| !load.is_null() && field.value_in(load) != field.value_in(&self.real))
    }

    async fn load(&mut self, probe: &VariableOverrides) -> Value {
        if !self.probes.contains_key(probe) && Instant::now() < self.deadline {
            let mut program = NativeProgram { probe: Some(probe.clone()), ..self.program.clone() };
            program.written.for_node.clear();
            let loaded = timeout_at(self.deadline, self.worker.evaluate(Program::Native(program))).await;
            self.probes.insert(probe.clone(), loaded.ok().and_then(Result::ok).unwrap_or_default());
        }
        self.probes.get(probe).cloned().unwrap_or_default()
    }
}

impl Field<'_> {
    pub fn value_in(self, load: &Value) -> Option<String> {
        let stated = match load.pointer(self.pointer) {
            Some(Value::String(text)) => Some(text.clone()).filter(|text| !text.is_empty()),
            Some(other @ (Value::Number(_) | Value::Bool(_))) => Some(other.to_string()),
            _ => None,
        };
        let folder = std::env::current_dir().unwrap_or_default();
        let relative = |text: String| match Path::new(&text).strip_prefix(&folder) {
            Ok(inside) if self.pointer.ends_with("Dir") => {
                Path::new(".").join(inside).to_string_lossy().into()
            }
            _ => text,
        };
        let text = stated.map(relative).or(self.default.filter(|_| !load.is_null()).map(String::from))?;
        Some(text.strip_prefix("./").filter(|rest| !rest.is_empty()).map(String::from).unwrap_or(text))
    }

    /// A value as a template, with variables in the place of the passwords for which `is_secret` holds.
    pub fn literal(self, value: &str, is_secret: impl Fn(&str) -> bool) -> String {
        let hide = |name: &str, secret: &str| match is_secret(secret) {
            true => format!("${{{}}}", placeholder(name)),
            false => secret.into(),
        };
        let (text, name) = (value.replace("${", "$${"), self.pointer.rsplit('/').next().unwrap_or_default());
        if name == "password" || SECRET_OPTIONS.contains(&name) {
            return hide(name, &text);
        }
        if name != "url" {
            return text;
        }
        let (mut text, query) =
            text.split_once('?').map_or((text.clone(), None), |(a, b)| (a.into(), Some(b)));
        let login = text.rsplit_once('@').and_then(|(login, rest)| {
            let (scheme, login) = login.split_once("://")?;
            let (user, password) = login.split_once(':')?;
            Some(format!("{scheme}://{user}:{}@{rest}", hide("password", password)))
        });
        text = login.unwrap_or(text);
        for (position, pair) in query.into_iter().flat_map(|query| query.split('&')).enumerate() {
            text.push(if position == 0 { '?' } else { '&' });
            let is_secret =
                |name: &str| SECRET_OPTIONS.iter().any(|secret| secret.eq_ignore_ascii_case(name));
            text += &match pair.split_once('=') {
                Some((name, value)) if is_secret(name) => format!("{name}={}", hide(name, value)),
                _ => pair.into(),
            };
        }
        text
    }
}

/// The variable that stands for a password which the config spells out.
pub fn placeholder(name: &str) -> String {
    format!("MONGODB_{}", name.to_uppercase())
}

struct Probing<'a> {
    evaluation: &'a mut Evaluation,
    field: Field<'a>,
}

impl Config for Probing<'_> {
    async fn load(&mut self, probe: &VariableOverrides) -> Load {
        let load = self.evaluation.load(probe).await;
        let is_marked = |text: &str| {
            probe
                .values()
                .flatten()
                .any(|mark| text.contains(mark.trim_matches(|c: char| !c.is_ascii_digit())))
        };
        let is_secret = |text: &str| !["", "undefined"].contains(&text) && !is_marked(text);
        let text = self.field.value_in(&load).map(|value| self.field.literal(&value, is_secret));
        Load { text, read: self.evaluation.variables_in(&load) }
    }
}

/// Starts a Node.js worker, if Node.js is recent enough and the project has a `mongodb` package.
async fn start_node(context: &Context, folder: &Path) -> Option<Worker> {
    let program = context.settings.node.as_deref().unwrap_or(Path::new("node"));
    let mut worker = Worker::spawn_in(context, &Host::node(program, folder)?).ok()?;
    worker.ready().await.ok().map(|_| worker)
}

pub fn listed(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str)
}

fn explain(error: Error, path: &Path) -> Error {
    if error.kind() != ErrorKind::Script {
        return error;
    }
    let missing = ["Cannot find module '", "Cannot find package '"]
        .iter()
        .find_map(|words| error.message().split_once(words)?.1.split('\'').next());
    let hint = match missing {
        Some(name) if is_relative(name) || name.starts_with('/') => {
            "correct the path, or build that file first"
        }
        Some(_) => "install the packages that it loads",
        None => "run the import as migrate-mongo was run: in the same folder, and with the same variables",
    };
    Error::input(format!("cannot evaluate {}: {}", path.display(), error.message())).with_hint(hint)
}
