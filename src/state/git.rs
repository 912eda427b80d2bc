//! What git knows of the checkout. Without git or a repository, that is nothing.

use std::{path::Path, process::Stdio};

async fn git(folder: &Path, arguments: &[&str]) -> Option<String> {
    let mut git = tokio::process::Command::new("git");
    git.args(arguments).current_dir(folder).stdin(Stdio::null());
    let output = git.output().await.ok().filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).trim().into())
}

pub async fn head(folder: &Path) -> Option<String> {
    git(folder, &["rev-parse", "--verify", "--quiet", "HEAD"]).await
}

/// False also where the repository lacks one of them, as a shallow clone may.
pub async fn descends(folder: &Path, commit: &str, from: &str) -> bool {
    // One of them comes from the database, and must not pass for an option.
    let are_hashes = [commit, from].iter().all(|hash| hash.bytes().all(|digit| digit.is_ascii_hexdigit()));
    are_hashes
        && (commit == from || git(folder, &["merge-base", "--is-ancestor", from, commit]).await.is_some())
}
