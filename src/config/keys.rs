//! The configuration keys, their types and their defaults.

use serde_json::Value;

use crate::text::{closest, json};

#[derive(Clone, Copy, PartialEq)]
pub enum KeyType {
    Text,
    /// Text that is taken as it is, without trimming.
    Raw,
    Path,
    /// A path, or a bare name to look for on `PATH`.
    Program,
    Flag,
    /// One of these words.
    Choice(&'static [&'static str]),
    /// A list of strings, or a single string.
    Names,
    Port,
    /// A whole number above 0.
    Count,
    /// A number of seconds, with its minimum.
    Seconds(f64),
    /// A number with a unit. Each unit comes with its factor, and a bare number has the first unit.
    Quantity(&'static [(&'static str, f64)]),
}

pub struct Key {
    pub name: &'static str,
    pub kind: KeyType,
    pub default: Option<&'static str>,
    pub about: &'static str,
}

const fn key(name: &'static str, kind: KeyType, default: Option<&'static str>, about: &'static str) -> Key {
    Key { name, kind, default, about }
}

pub const PERIOD: KeyType = KeyType::Quantity(&[("d", 86_400.0), ("h", 3_600.0), ("m", 60.0), ("s", 1.0)]);
pub const SIZE: KeyType =
    KeyType::Quantity(&[("B", 1.0), ("kB", 1e3), ("MB", 1e6), ("GB", 1e9), ("TB", 1e12)]);

pub const KEYS: &[Key] = &[
    key("db", KeyType::Text, Some("mongodb://localhost:27017/test"), "The URI of the database"),
    key("databaseName", KeyType::Text, None, "Replaces the URI's database"),
    key(
        "clientUsesUriDatabase",
        KeyType::Flag,
        Some("false"),
        "In driver-style scripts, client.db() is the URI's own database and not databaseName",
    ),
    key(
        "databases",
        KeyType::Names,
        None,
        "Many databases in the place of the URI's, with * and ? for wildcards",
    ),
    key("canary", KeyType::Names, None, "Those of the databases that go first"),
    key(
        "uriOptions",
        KeyType::Text,
        None,
        "Options such as ignoreUndefined=true, for a URI that does not have them",
    ),
    key("username", KeyType::Raw, None, "The user, not percent-encoded"),
    key("password", KeyType::Raw, None, "The password, not percent-encoded"),
    key("passwordFile", KeyType::Path, None, "A file that holds the password"),
    key("envFile", KeyType::Path, None, "A dotenv file, which may be absent"),
    key(
        "expandEnvFile",
        KeyType::Flag,
        Some("false"),
        "Expand variables in the dotenv file, as dotenv-expand does",
    ),
    key("migrations", KeyType::Path, Some("migrations"), "The folder of the scripts"),
    key("models", KeyType::Names, None, "The files of the Mongoose models, with * and ** for wildcards"),
    key("directConnection", KeyType::Flag, Some("true"), "Talk to the URI's one host, without discovery"),
    key("collection", KeyType::Text, Some("migrations"), "Where miri keeps its state"),
    key("project", KeyType::Text, None, "A name that is stored with the state"),
    key("protected", KeyType::Flag, Some("false"), "Ask before a step that may lose data"),
    key(
        "onChange",
        KeyType::Choice(&["revert", "refuse"]),
        Some("revert"),
        "Whether sync reverts an edited patch and applies it again, or refuses to",
    ),
    key("undo", KeyType::Flag, Some("false"), "Keep before-images for miri undo"),
    key("undoKeep", PERIOD, Some("7d"), "How long before-images are kept"),
    key("undoLimit", SIZE, Some("10GB"), "The size of a database's before-images"),
    key("batchWrites", KeyType::Flag, Some("false"), "Send the single writes of a loop as bulk writes"),
    key("sshProfile", KeyType::Text, None, "A host of the SSH config to tunnel through"),
    key("sshHost", KeyType::Text, None, "A bastion to tunnel through"),
    key("sshPort", KeyType::Port, None, "The bastion's port"),
    key("sshUser", KeyType::Text, None, "The user at the bastion"),
    key("sshKey", KeyType::Path, None, "The private key for the bastion"),
    key("sshConfig", KeyType::Path, None, "The SSH config file"),
    key(
        "sshAskPass",
        KeyType::Flag,
        Some("false"),
        "Without a terminal, read the key's passphrase from stdin",
    ),
    key("mongosh", KeyType::Program, None, "The shell, 2.0 or later"),
    key("node", KeyType::Program, None, "The Node.js that runs driver-style scripts in the place of mongosh"),
    key("mongod", KeyType::Program, None, "The server for a rehearsal"),
    key("wait", KeyType::Seconds(0.0), Some("0"), "Seconds to wait for a database that is still starting"),
    key("lockLease", KeyType::Seconds(1.0), Some("30"), "Seconds after which a dead run's lock expires"),
    key("lockTimeout", KeyType::Seconds(0.0), Some("300"), "Seconds to wait for the lock"),
    key("timeout", KeyType::Seconds(0.001), None, "Seconds that one script's step may take"),
    key("maxRate", KeyType::Count, None, "The most documents a second that a background patch writes"),
    key(
        "maxLagSeconds",
        KeyType::Seconds(1.0),
        Some("30"),
        "The replication lag at which a background patch waits",
    ),
    key("dropIndexes", KeyType::Flag, Some("true"), "Drop undeclared indexes"),
    key("hideIndexes", KeyType::Flag, Some("false"), "Hide undeclared indexes instead"),
    key(
        "searchIndexes",
        KeyType::Choice(&["manage", "skip"]),
        Some("manage"),
        "Whether the files of search indexes apply, or are left out for a server without search",
    ),
    key("useFileHash", KeyType::Flag, Some("false"), "Run an edited driver-style script again"),
    key(
        "driverScriptsInFolders",
        KeyType::Flag,
        Some("false"),
        "Run the driver-style scripts in subfolders too, in the order of their file names",
    ),
    key("changelogCollection", KeyType::Text, Some("changelog"), "migrate-mongo's collection"),
    key("migrationFileExtension", KeyType::Text, None, "The ending of driver-style scripts"),
];

/// One year, which is far above real use and safe to add to any clock.
const MAX_SECONDS: f64 = 365.0 * 86_400.0;

/// Reads a time with its unit. A bare number is refused, since it could mean any of them.
pub fn parse_period(text: &str) -> Result<std::time::Duration, String> {
    let seconds = PERIOD.amount(&text.into()).filter(|_| text.contains(char::is_alphabetic));
    seconds
        .map(std::time::Duration::from_secs_f64)
        .ok_or("give a time of a second or more with its unit, such as 90s, 30m or 2h".into())
}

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
        // By spelling alone, `protect` would be closer to `project`.
        _ if lower.starts_with("protect") => return Some("protected"),
        "bastion" | "tunnel" => Some("sshHost"),
        _ if lower.starts_with("ssh") => Some("sshHost"),
        _ if lower.starts_with("migration") => Some("migrations"),
        _ if ["db", "database", "mongo", "connect"].iter().any(|start| lower.starts_with(start)) => {
            Some("db")
        }
        _ => None,
    };
    // `note` and `mode` are not typos for `node`.
    let known = KEYS.iter().map(|key| key.name).filter(|name| *name != "node" || lower.starts_with("node"));
    closest(unknown, known.chain(["environments"])).or(by_meaning)
}

impl Key {
    /// Whether only a command that connects needs the key's value.
    pub fn is_for_connecting(&self) -> bool {
        ["db", "database", "username", "password", "ssh"].iter().any(|start| self.name.starts_with(start))
    }
}

impl KeyType {
    /// The value of a `Quantity`, in seconds or in bytes.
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

    /// Converts the value to this type. The error describes what was expected.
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
            Self::Choice(words) => {
                let word = words
                    .iter()
                    .find(|word| value.as_str().is_some_and(|text| text.trim().eq_ignore_ascii_case(word)));
                word.map(|word| Value::from(*word)).ok_or(format!("\"{}\"", words.join("\" or \"")))
            }
            Self::Flag => json::boolean(value).map(Value::from).ok_or("true or false".into()),
            Self::Port => json::number(value)
                .filter(|port| port.fract() == 0.0 && (1.0..=65_535.0).contains(port))
                .map(whole)
                .ok_or("a port from 1 to 65535".into()),
            Self::Count => json::number(value)
                .filter(|count| count.fract() == 0.0 && (1.0..1e15).contains(count))
                .map(whole)
                .ok_or("a whole number above 0".into()),
            Self::Seconds(least) => json::number(value)
                .filter(|seconds| (least..=MAX_SECONDS).contains(seconds))
                .map(whole)
                .ok_or(format!("a number of seconds from {least} to {MAX_SECONDS}")),
        }
    }
}
