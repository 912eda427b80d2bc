//! Asks git about the checkout. Without git or a repository, each answer is `None` or false.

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

/// Whether `commit` is `from` or descends from it. False if the repository lacks either, as a shallow clone
/// may.
pub async fn descends(folder: &Path, commit: &str, from: &str) -> bool {
    is_hash(commit)
        && is_hash(from)
        && (commit == from || git(folder, &["merge-base", "--is-ancestor", from, commit]).await.is_some())
}

/// Whether the commit `other` has edited a file in `folder` that `head` has not changed since their merge
/// base.
pub async fn lacks_edits_of(folder: &Path, head: &str, other: &str) -> bool {
    let edited = async |since: &str, until: &str, kinds| {
        git(folder, &["diff", "--name-only", "--no-renames", kinds, &format!("{since}...{until}"), "--", "."])
            .await
    };
    if !is_hash(other) {
        return false;
    }
    let (theirs, ours) =
        tokio::join!(edited(head, other, "--diff-filter=M"), edited(other, head, "--diff-filter=MD"));
    theirs
        .zip(ours)
        .is_some_and(|(theirs, ours)| theirs.lines().any(|file| ours.lines().all(|own| own != file)))
}

/// Guards against a commit name from the database that git would read as an option.
fn is_hash(commit: &str) -> bool {
    commit.bytes().all(|digit| digit.is_ascii_hexdigit())
}
