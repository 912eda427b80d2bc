//! The configuration keys, their types and their defaults.

use serde_json::Value;

use crate::text::{closest, json};

#[derive(Clone, Copy, PartialEq)]
pub enum Type {
    Text,
    /// Text that is not even trimmed.
    Raw,
    Path,
    /// A path, or a bare name to look for on `PATH`.
    Program,
    Flag,
    /// A list of texts, or one.
    Names,
    Port,
    /// At least this many seconds.
    Seconds(f64),
    /// A number with one of these units, each with its worth. A bare number has the first.
    Quantity(&'static [(&'static str, f64)]),
}

pub struct Key {
    pub name: &'static str,
    pub kind: Type,
    pub default: Option<&'static str>,
}

const fn key(name: &'static str, kind: Type, default: Option<&'static str>) -> Key {
    Key { name, kind, default }
}

pub const PERIOD: Type = Type::Quantity(&[("d", 86_400.0), ("h", 3_600.0), ("m", 60.0), ("s", 1.0)]);
pub const SIZE: Type = Type::Quantity(&[("B", 1.0), ("kB", 1e3), ("MB", 1e6), ("GB", 1e9), ("TB", 1e12)]);

pub const KEYS: &[Key] = &[
    key("db", Type::Text, Some("mongodb://localhost:27017/test")),
    key("databaseName", Type::Text, None),
    key("databases", Type::Names, None),
    key("canary", Type::Names, None),
    key("username", Type::Raw, None),
    key("password", Type::Raw, None),
    key("passwordFile", Type::Path, None),
    key("envFile", Type::Path, None),
    key("migrations", Type::Path, Some("migrations")),
    key("directConnection", Type::Flag, Some("true")),
    key("collection", Type::Text, Some("migrations")),
    key("project", Type::Text, None),
    key("protected", Type::Flag, Some("false")),
    key("undo", Type::Flag, Some("false")),
    key("undoKeep", PERIOD, Some("7d")),
    key("undoLimit", SIZE, Some("10GB")),
    key("sshProfile", Type::Text, None),
    key("sshHost", Type::Text, None),
    key("sshPort", Type::Port, None),
    key("sshUser", Type::Text, None),
    key("sshKey", Type::Path, None),
    key("sshConfig", Type::Path, None),
    key("sshAskPass", Type::Flag, Some("false")),
    key("mongosh", Type::Program, None),
    key("mongod", Type::Program, None),
    key("wait", Type::Seconds(0.0), Some("0")),
    key("lockLease", Type::Seconds(1.0), Some("30")),
    key("lockTimeout", Type::Seconds(0.0), Some("300")),
    key("timeout", Type::Seconds(0.001), None),
    key("dropIndexes", Type::Flag, Some("true")),
    key("hideIndexes", Type::Flag, Some("false")),
    key("useFileHash", Type::Flag, Some("false")),
    key("changelogCollection", Type::Text, Some("changelog")),
    key("migrationFileExtension", Type::Text, None),
];

/// A year: far above real use, and safe to add to any clock.
const MAX_SECONDS: f64 = 365.0 * 86_400.0;

pub fn find(name: &str) -> Option<&'static Key> {
    KEYS.iter().find(|key| key.name == name)
}

/// The key that an unknown one was probably meant to be.
pub fn meant(unknown: &str) -> Option<&'static str> {
    let lower = unknown.to_lowercase();
    let by_meaning = match lower.as_str() {
        "uri" | "url" | "host" | "port" => Some("db"),
        "dbname" | "database" => Some("databaseName"),
        "env" | "envs" => Some("environments"),
        // It is nearer to `project`.
        _ if lower.starts_with("protect") => return Some("protected"),
        "bastion" | "tunnel" => Some("sshHost"),
        _ if lower.starts_with("ssh") => Some("sshHost"),
        _ if lower.starts_with("migration") => Some("migrations"),
        _ if ["db", "database", "mongo", "connect"].iter().any(|start| lower.starts_with(start)) => {
            Some("db")
        }
        _ => None,
    };
    closest(unknown, KEYS.iter().map(|key| key.name).chain(["environments"])).or(by_meaning)
}

impl Key {
    /// Only a command that connects needs its value.
    pub fn is_for_connecting(&self) -> bool {
        ["db", "database", "username", "password", "ssh"].iter().any(|start| self.name.starts_with(start))
    }
}

impl Type {
    /// A quantity in seconds or in bytes.
    pub fn amount(self, value: &Value) -> Option<f64> {
        let Self::Quantity(units) = self else { return None };
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_lowercase);
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let is_it = |name: &str| {
            let spelt_out = ["days", "hours", "minutes", "seconds"]
                .iter()
                .any(|word| word.starts_with(name) && word.starts_with(unit.trim()));
            unit.is_empty() || spelt_out || unit.trim().eq_ignore_ascii_case(name)
        };
        let (_, worth) = units.iter().find(|(name, _)| is_it(name))?;
        Some(number.trim().parse::<f64>().ok()? * worth).filter(|amount| (1.0..1e15).contains(amount))
    }

    /// The value in this type, or a description of what was expected.
    pub fn coerce(self, value: &Value) -> Result<Value, String> {
        let whole = |number: f64| if number.fract() == 0.0 { (number as u64).into() } else { number.into() };
        match self {
            Self::Text | Self::Path | Self::Program => {
                let text =
                    value.as_str().map(str::trim).filter(|text| !text.is_empty() && !text.contains('\0'));
                text.map(Value::from).ok_or("a string that is not empty".into())
            }
            Self::Raw => {
                let text = value.as_str().filter(|text| !text.is_empty() && !text.contains('\0'));
                text.map(Value::from).ok_or("a string that is not empty".into())
            }
            Self::Quantity(units) => self.amount(value).map(|_| value.clone()).ok_or_else(|| {
                let names: Vec<&str> = units.iter().map(|(name, _)| *name).collect();
                format!("a number above 0 and one of the units {}", names.join(", "))
            }),
            Self::Names => {
                let names = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
                let names = names.iter().map(|name| Self::Text.coerce(name).ok()).collect::<Option<Vec<_>>>();
                names
                    .filter(|names| !names.is_empty())
                    .map(Value::from)
                    .ok_or(r#"a list of names, such as ["tenant_*"]"#.into())
            }
            Self::Flag => json::boolean(value).map(Value::from).ok_or("true or false".into()),
            Self::Port => json::number(value)
                .filter(|port| port.fract() == 0.0 && (1.0..=65_535.0).contains(port))
                .map(whole)
                .ok_or("a port from 1 to 65535".into()),
            Self::Seconds(least) => json::number(value)
                .filter(|seconds| (least..=MAX_SECONDS).contains(seconds))
                .map(whole)
                .ok_or(format!("a number of seconds from {least} to {MAX_SECONDS}")),
        }
    }
}
