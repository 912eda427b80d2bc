//! The command line of the ssh master. Profiles and the host-key policy are left to ssh.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
};

use crate::{
    config::Ssh,
    error::{Error, Result},
};

const OPTIONS: &[&str] = &[
    // Ends the master soon after miri is gone, however miri ended.
    "ControlPersist=5",
    "ClearAllForwardings=yes",
    "RemoteCommand=none",
    "ConnectTimeout=10",
    "ServerAliveInterval=15",
];

/// The options for a run without a terminal, in which only the prompt for a key's passphrase can be answered.
pub const UNATTENDED: &[&str] =
    &["-oPasswordAuthentication=no", "-oKbdInteractiveAuthentication=no", "-oNumberOfPasswordPrompts=1"];

pub fn arguments(ssh: &Ssh, control: &Path, log: &Path, extra: &[&str]) -> Result<Vec<OsString>> {
    // Without `-v`, a master discards its jump host's errors, and may not say why a forward was refused.
    let mut arguments: Vec<OsString> =
        ["-M", "-f", "-N", "-T", "-v"].iter().chain(extra).map(Into::into).collect();
    arguments.extend(OPTIONS.iter().map(|option| format!("-o{option}").into()));
    let mut add = |flag: &str, value: OsString| arguments.extend([flag.into(), value]);
    add("-S", control.into());
    add("-E", log.into());
    if let Some(config) = &ssh.config {
        std::fs::File::open(config).map_err(|cause| Error::file("read the ssh config", config, &cause))?;
        add("-F", config.into());
    }
    if let Some(key) = &ssh.key {
        add("-i", private_key(key)?.into());
    }
    if let Some(host) = &ssh.host_name {
        add("-o", format!("HostName={}", host.replace('%', "%%")).into());
    }
    if let Some(port) = ssh.port {
        add("-p", port.to_string().into());
    }
    if let Some(user) = &ssh.user {
        add("-l", user.into());
    }
    add("--", ssh.destination.as_str().into());
    Ok(arguments)
}

/// A `.pub` path means the private key next to it. If there is none, ssh looks for the key in its agent.
fn private_key(key: &Path) -> Result<PathBuf> {
    let beside = key.with_extension("");
    let key =
        if key.extension().is_some_and(|ending| ending == "pub") && beside.exists() { &beside } else { key };
    key.metadata().map_err(|cause| Error::file("read the SSH key", key, &cause))?;
    Ok(key.into())
}
