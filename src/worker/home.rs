//! Provides a home folder for mongosh, which crashes without one, as in a pod whose uid has no account.

use std::{
    fs,
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::{Path, PathBuf},
};

use nix::unistd::{AccessFlags, Uid, User, access};

/// The folder to use instead of `stated`, the value of `HOME`, if a substitute is needed.
pub fn substitute(stated: Option<&Path>) -> Option<PathBuf> {
    let has_account = || User::from_uid(Uid::effective()).is_ok_and(|user| user.is_some());
    choose(stated, has_account, &std::env::temp_dir())
}

fn choose(stated: Option<&Path>, has_account: impl FnOnce() -> bool, temporary: &Path) -> Option<PathBuf> {
    if stated.is_some_and(|home| access(home, AccessFlags::W_OK).is_ok()) || has_account() {
        return None;
    }
    let uid = Uid::effective().as_raw();
    let home = temporary.join(format!("miri-home-{uid}"));
    let _ = fs::DirBuilder::new().mode(0o700).create(&home);
    if !fs::symlink_metadata(&home).is_ok_and(|found| found.uid() == uid && found.mode() & 0o077 == 0) {
        // The folder is not private, so it is not used. mongosh only warns about a home that it cannot write
        // to.
        return Some(stated.unwrap_or(Path::new("/dev/null")).into());
    }
    // Nobody has agreed to telemetry in this home.
    let config = home.join(".mongodb/mongosh/config");
    if !config.exists() && fs::create_dir_all(config.with_file_name("")).is_ok() {
        let _ = fs::write(config, r#"{"enableTelemetry":false}"#);
    }
    Some(home)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn only_a_user_with_no_account_and_no_usable_home_gets_a_private_one() {
        let folder = tempfile::tempdir().unwrap();
        let (temporary, missing) = (folder.path(), folder.path().join("missing"));
        assert_eq!(choose(Some(temporary), || false, temporary), None);
        assert_eq!(choose(None, || true, temporary), None);
        let home = choose(None, || false, temporary).unwrap();
        assert!(home.starts_with(temporary) && home.join(".mongodb/mongosh/config").is_file());
        assert_eq!(choose(Some(&missing), || false, temporary), Some(home.clone()));
        fs::set_permissions(&home, fs::Permissions::from_mode(0o777)).unwrap();
        assert_eq!(choose(Some(&missing), || false, temporary), Some(missing));
    }
}
