//! Turns the Rust driver's errors into miri's.

use std::time::{Duration, Instant};

use mongodb::error::{Error as DriverError, ErrorKind as Kind, WriteFailure};

use crate::{config::Settings, error::Error};

const UNAUTHORIZED: i32 = 13;
const WRITE_CONCERN_TIMED_OUT: i32 = 64;
pub const LACKING_SERVERS: &str = "the lock needs pipeline updates and `$$NOW`, as in MongoDB 4.4 or later; \
    Amazon DocumentDB and Azure Cosmos DB lack them, and miri cannot migrate those";

/// How long transient errors are retried, which is long enough for an election.
pub const RETRY_FOR: Duration = Duration::from_secs(15);

/// The error codes of shutdowns, step-downs and network faults between servers.
const TRANSIENT_CODES: &[i32] = &[6, 7, 64, 89, 91, 189, 262, 9001, 10107, 11600, 11602, 13435, 13436];

/// The code and message of a refusal by the server.
fn refusal(error: &DriverError) -> Option<(i32, &str)> {
    match &*error.kind {
        Kind::Command(failure) => Some((failure.code, &failure.message)),
        Kind::Write(WriteFailure::WriteError(failure)) => Some((failure.code, &failure.message)),
        Kind::Write(WriteFailure::WriteConcernError(failure)) => Some((failure.code, &failure.message)),
        Kind::InsertMany(failures) => {
            let first = failures
                .write_errors
                .iter()
                .flatten()
                .map(|failure| (failure.code, failure.message.as_str()))
                .next();
            first.or(failures
                .write_concern_error
                .as_ref()
                .map(|failure| (failure.code, failure.message.as_str())))
        }
        _ => None,
    }
}

/// The error for a write that the primary has made, and that a majority has not confirmed.
pub fn unconfirmed_write(servers_message: &str) -> Error {
    Error::database("the primary has made a write, but a majority of the replica set did not confirm it")
        .with_detail(format!("the server says: {servers_message}"))
        .with_detail("the write stays, unless that primary fails before the others have it")
        .with_hint("check that a majority of the members is up and not lagging, then run `miri status`")
}

pub fn server_code(error: &DriverError) -> Option<i32> {
    refusal(error).map(|(code, _)| code)
}

/// Whether the server refused the command for good. Any code counts, since hosted servers have their own.
pub fn is_refusal(error: &DriverError) -> bool {
    server_code(error).is_some() && !is_transient(error)
}

/// Whether the same call may succeed once the connection or a primary is back.
pub fn is_transient(error: &DriverError) -> bool {
    let is_network = matches!(
        *error.kind,
        Kind::Io(_)
            | Kind::ConnectionPoolCleared { .. }
            | Kind::ServerSelection { .. }
            | Kind::ProxyConnect { .. }
    );
    is_network || server_code(error).is_some_and(|code| TRANSIENT_CODES.contains(&code))
}

/// Runs `attempt`, and retries it after transient errors for up to `RETRY_FOR`.
pub async fn patiently<T, F>(attempt: impl Fn() -> F) -> Result<T, DriverError>
where
    F: Future<Output = Result<T, DriverError>>,
{
    let mut first_failure = None;
    loop {
        match attempt().await {
            Err(cause)
                if is_transient(&cause)
                    && first_failure.get_or_insert_with(Instant::now).elapsed() < RETRY_FOR =>
            {
                tokio::time::sleep(Duration::from_millis(200)).await
            }
            outcome => return outcome,
        }
    }
}

impl From<DriverError> for Error {
    fn from(error: DriverError) -> Self {
        match refusal(&error) {
            Some((WRITE_CONCERN_TIMED_OUT, message)) => {
                unconfirmed_write(message).with_field("code", WRITE_CONCERN_TIMED_OUT)
            }
            _ if is_transient(&error) => {
                Self::connection("the connection to the database's primary was lost")
                    .with_details(causes(&error))
                    .with_hint("run `miri status` once the database is back")
            }
            Some((UNAUTHORIZED, message)) => {
                // The rest of the message repeats the whole command.
                let brief = message.split_once(", ").map_or(message, |(start, _)| start);
                let closing = if brief.len() < message.len() { " … }" } else { "" };
                Self::database(format!("{brief}{closing}")).with_field("code", UNAUTHORIZED).with_hint(
                    "give the URI a user with the role for this: `read` to look, `readWrite` to migrate, \
                     and `dbAdmin` too for collMod",
                )
            }
            Some((code, message)) => {
                Self::database(format!("{message} (code {code})")).with_field("code", code)
            }
            None => Self::database(error.kind.to_string()),
        }
    }
}

pub fn while_connecting(error: &DriverError, settings: &Settings) -> Error {
    let (uri, mask) = (&settings.uri, settings.mask());
    let address = uri.addresses();
    let details: Vec<String> = causes(error).iter().map(|cause| mask.apply(cause)).collect();
    let mentions = |word: &str| details.iter().any(|cause| cause.contains(word));
    let (message, hint) = match &*error.kind {
        Kind::InvalidArgument { .. } => {
            return Error::input("the URI cannot be used")
                .with_details(details)
                .with_hint("correct `db` or --db");
        }
        Kind::InvalidTlsConfig { .. } | Kind::Io(_)
            if uri.uses_tls() && !mentions("received fatal alert") =>
        {
            let files = ["tlsCAFile", "tlsCertificateKeyFile"].iter();
            let files = files.filter_map(|name| Some(format!("{name} is {}", uri.option(name)?)));
            let hint = match mentions("UnsupportedCertVersion") {
                true => {
                    "miri needs an X.509 version 3 certificate; sign it again with an extension, such as \
                         `extendedKeyUsage=clientAuth`"
                }
                false => {
                    "check the paths and tlsCertificateKeyFilePassword; an encrypted key must be PKCS#8 \
                          with AES (`openssl pkcs8 -topk8 -v2 aes-256-cbc`)"
                }
            };
            return Error::input("a TLS file cannot be used")
                .with_details(details)
                .with_details(files)
                .with_hint(hint);
        }
        Kind::Authentication { .. } => (
            format!("{address} refused the login"),
            "check the user and password, and `authSource`, the database that holds the user (often `admin`)",
        ),
        Kind::DnsResolve { .. } => {
            (format!("cannot resolve {address}"), "check the name; SRV records are looked up on this machine")
        }
        _ if mentions("CaUsedAsEndEntity") => (
            format!("the TLS certificate of {address} is an authority's own"),
            "have the authority sign one for the server, or give a self-signed one `basicConstraints=CA:FALSE`",
        ),
        _ if mentions("certificate") => (
            format!("the TLS certificate of {address} was refused"),
            "connect by a name that the certificate holds, and give its authority with `tlsCAFile`",
        ),
        // The driver's names for the roles in a replica set, such as `RsSecondary`, all begin alike.
        _ if mentions(": Rs") && !mentions(": RsPrimary") => (
            format!("the replica set at {address} answers, but no primary does"),
            "check the set with rs.status(), and that this machine reaches each member by its name there; \
             `--wait <seconds>` waits for an election",
        ),
        _ => (
            format!("cannot reach MongoDB at {address}"),
            "check that the server runs, the host and port, and whether it needs `tls=true` or an SSH tunnel",
        ),
    };
    Error::connection(message).with_details(details).with_hint(hint)
}

/// The error of each member. A server-selection error prints the whole topology, of which only these help.
fn causes(error: &DriverError) -> Vec<String> {
    let text = refusal(error)
        .map_or_else(|| error.kind.to_string(), |(code, message)| format!("{message} (code {code})"));
    let members = text.split("{ Address: ").skip(1).map(|member| {
        let address = member.split(',').next().unwrap_or_default();
        let cause = member.split_once("Error: Kind: ").and_then(|(_, rest)| rest.split(", labels:").next());
        let role = member.split_once("Type: ").and_then(|(_, rest)| rest.split([',', ' ']).next());
        let state = role.filter(|role| *role != "Unknown").unwrap_or("no answer");
        format!("{address}: {}", cause.unwrap_or(state))
    });
    let members: Vec<String> = members.collect();
    if members.is_empty() { vec![text] } else { members }
}
