//! Finds out who is running miri, and from which commit.

use nix::unistd::{User, getuid};

use crate::stored::Actor;

pub fn current_actor() -> Actor {
    let account = User::from_uid(getuid()).ok().flatten().map(|user| user.name);
    Actor {
        run: mongodb::bson::oid::ObjectId::new().to_hex(),
        user: account.or_else(|| std::env::var("USER").ok()).unwrap_or_else(|| getuid().to_string()),
        host: gethostname::gethostname().to_string_lossy().into(),
    }
}

/// The commit that the folder has checked out, if it is in a git repository.
pub async fn git_commit(folder: &std::path::Path) -> Option<String> {
    let mut git = tokio::process::Command::new("git");
    git.args(["rev-parse", "--verify", "--quiet", "HEAD"])
        .current_dir(folder)
        .stdin(std::process::Stdio::null());
    let output = git.output().await.ok().filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).trim().into())
}
