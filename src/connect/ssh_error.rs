//! Tells ssh's failures apart by what it logged.

use crate::error::Error;

/// Why the login failed. `unanswered` says that ssh asked for a passphrase and got none.
pub fn login(bastion: &str, log: &str, unanswered: bool) -> Error {
    let says = |phrases: &[&str]| phrases.iter().any(|phrase| log.contains(phrase));
    let (message, hint) = if says(&["HOST IDENTIFICATION HAS CHANGED", "has changed and you have requested"])
    {
        (
            format!("the host key of the bastion {bastion} has changed"),
            "ask its administrator why; only then remove the old key with `ssh-keygen -R`",
        )
    } else if says(&["Host key verification failed"]) {
        (
            format!("the host key of the bastion {bastion} is unknown"),
            "connect once with ssh to verify and accept the key, or add it to known_hosts",
        )
    } else if unanswered {
        (
            format!(
                "the SSH key for {bastion} is encrypted, and there is no terminal to ask for its passphrase"
            ),
            "load the key with `ssh-add`, set SSH_ASKPASS, or set `sshAskPass` and pipe the passphrase to stdin",
        )
    } else if says(&["Permission denied", "Too many authentication failures"]) {
        (
            format!("the bastion {bastion} refused the login"),
            "check `sshUser`, `sshKey` and its passphrase, and the keys in `ssh-add -l`",
        )
    } else if says(&[
        "connect to host",
        "Could not resolve",
        "timed out",
        "Connection closed",
        "Connection reset",
    ]) {
        (
            format!("cannot reach the bastion {bastion}"),
            "check `sshHost` or `sshProfile`, `sshPort`, and your VPN",
        )
    } else {
        (format!("ssh could not connect to {bastion}"), "try the same host with ssh itself")
    };
    Error::connection(message).with_details(last_lines(log)).with_hint(hint)
}

pub fn prohibited(bastion: &str, log: &str) -> Option<Error> {
    log.contains("administratively prohibited").then(|| {
        Error::connection(format!("the bastion {bastion} prohibits port forwarding"))
            .with_hint("ask for `AllowTcpForwarding` and `PermitOpen` in its sshd_config and for your key")
    })
}

pub fn unreachable(bastion: &str, database: &str, log: &str) -> Option<Error> {
    let (_, cause) = log.lines().rev().find_map(|line| line.split_once("open failed: "))?;
    let error = Error::connection(format!("the bastion {bastion} cannot reach the database at {database}"));
    Some(
        error
            .with_detail(cause.trim())
            .with_hint("give the host and port in the URI as the bastion sees them"),
    )
}

fn last_lines(log: &str) -> Vec<String> {
    let lines: Vec<&str> = log.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    lines[lines.len().saturating_sub(3)..].iter().map(|line| line.to_string()).collect()
}
