//! Finds out who is running miri.

use nix::unistd::{User, getuid};

use crate::model::stored::Actor;

pub fn current_actor() -> Actor {
    let account = User::from_uid(getuid()).ok().flatten().map(|user| user.name);
    Actor {
        run: mongodb::bson::oid::ObjectId::new().to_hex(),
        user: account.or_else(|| std::env::var("USER").ok()).unwrap_or_else(|| getuid().to_string()),
        host: gethostname::gethostname().to_string_lossy().into(),
    }
}
