//! A New driver-style script that may be a gone one under another extension. Without a `test()`, it would run twice.

use crate::{
    error::{Error, Result},
    model::{Kind, Status},
    plan::ScriptEntry,
};

/// Fails if a Removed script has the name of `new`. Where only one New script does, it has that record already.
pub fn refuse(entries: &[ScriptEntry], new: &ScriptEntry) -> Result<()> {
    let is_namesake = |old: &&ScriptEntry| {
        [old, new].iter().all(|entry| entry.id.kind() == Kind::Driver)
            && old.status() == Status::Removed
            && old.id.bare_name() == new.id.bare_name()
    };
    entries.iter().find(is_namesake).map_or(Ok(()), |old| {
        Err(Error::input(format!("{} may be the applied {}, whose file is gone", new.id, old.id))
            .with_detail(format!(
                "if it is, record it with `miri patch apply --no-exec {}`",
                new.id.as_arguments()
            ))
            .with_hint(format!(
                "if it is another script, run it with `miri patch apply {}`",
                new.id.as_arguments()
            ))
            .explained_by("refused"))
    })
}
