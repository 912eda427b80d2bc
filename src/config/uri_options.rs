//! Which of the two drivers gets each URI option, and which options cannot be honoured.

use crate::{
    error::{Error, Result},
    text::did_you_mean,
};

/// Which drivers get a URI option: both miri's and mongosh's, only mongosh's, or neither.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TakenBy {
    Both,
    Shell,
    /// Only the Rust driver of a command that obeys the read preference.
    Inspection,
    /// Only the project's own driver, in driver-style scripts. mongosh cannot work with the option.
    ProjectDriver,
    Neither,
}

/// The options that decide which deployment is reached, and as which user.
const BOTH: &str = "appName authMechanism authMechanismProperties authSource connectTimeoutMS \
    directConnection loadBalanced proxyHost proxyPassword proxyPort proxyUsername \
    replicaSet retryReads retryWrites serverMonitoringMode serverSelectionTimeoutMS srvMaxHosts \
    srvServiceName tls tlsAllowInvalidCertificates tlsCAFile tlsCertificateKeyFile \
    tlsCertificateKeyFilePassword tlsInsecure";

/// The options that only tune scripts. miri's own connection keeps a majority write concern and its own pool.
const SHELL: &str = "autoSelectFamily autoSelectFamilyAttemptTimeout bsonRegExp checkKeys compressors \
    enableOverloadRetargeting enableUtf8Validation family forceServerObjectId fsync heartbeatFrequencyMS \
    ignoreUndefined journal keepAliveInitialDelay localThresholdMS maxAdaptiveRetries maxConnecting maxIdleTimeMS \
    maxPoolSize minHeartbeatFrequencyMS minPoolSize monitorCommands noDelay promoteBuffers promoteLongs \
    promoteValues readConcernLevel serializeFunctions socketTimeoutMS timeoutMS w waitQueueTimeoutMS \
    wtimeoutMS zlibCompressionLevel";

/// A `test()` answered by a lagging secondary would skip or repeat work, so other commands read from the primary.
const READ_PREFERENCE: &str = "readPreference readPreferenceTags maxStalenessSeconds";

/// `uuidRepresentation` means nothing to mongosh or to miri's state. `Uri::parse` judges the other two.
const NEITHER: &str = "uuidRepresentation \
    tlsAllowInvalidHostnames tlsCRLFile";

fn table() -> impl Iterator<Item = (&'static str, TakenBy)> {
    [
        (BOTH, TakenBy::Both),
        (SHELL, TakenBy::Shell),
        (READ_PREFERENCE, TakenBy::Inspection),
        ("useBigInt64", TakenBy::ProjectDriver),
        (NEITHER, TakenBy::Neither),
    ]
    .into_iter()
    .flat_map(|(names, audience)| names.split(' ').map(move |name| (name, audience)))
}

pub fn audience(option: &str) -> TakenBy {
    table().find(|(name, _)| *name == option).map_or(TakenBy::Neither, |(_, audience)| audience)
}

/// Checks an option and returns it under its usual spelling. An option with an empty value counts as unset,
/// since mongosh would refuse it.
pub fn accept(written: &str, value: String) -> Result<Option<(&'static str, String)>> {
    let wanted = match written.to_lowercase().as_str() {
        "ssl" => "tls",
        "j" => "journal",
        "wtimeout" => "wtimeoutMS",
        _ => written,
    };
    let Some((name, _)) = table().find(|(name, _)| name.eq_ignore_ascii_case(wanted)) else {
        let hint = did_you_mean(written, table().map(|(name, _)| name), "remove it from the URI");
        return Err(Error::input(format!("miri cannot honour the URI option `{written}`")).with_hint(hint));
    };
    let is_switch = ["tls", "directConnection", "loadBalanced", "tlsInsecure"].contains(&name)
        || name.starts_with("tlsAllow");
    if is_switch && !["true", "false", ""].contains(&value.as_str()) {
        return Err(Error::input(format!("the URI option `{name}` has an invalid value"))
            .with_hint("write true or false"));
    }
    // The Rust driver does not know `authMechanism=DEFAULT`.
    let is_unset = value.is_empty() || (name == "authMechanism" && value.eq_ignore_ascii_case("DEFAULT"));
    Ok((!is_unset).then_some((name, value)))
}
