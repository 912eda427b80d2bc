//! `miri check`: everything that can be found without a database.

pub mod lints;

use self::lints::LintFinding;
use super::rehearse;
use super::test::examples;
use crate::text::Place;
use crate::{
    config::SettingsBuilder,
    context::Context,
    engine::Sources,
    error::{Error, Result},
};

pub struct CheckReport {
    /// The numbers of scripts, index files and schema files, in words.
    pub summary: String,
    pub findings: Vec<LintFinding>,
    /// Remarks that do not change the exit code.
    pub notes: Vec<LintFinding>,
    /// The files and environments that cannot be read.
    pub errors: Vec<Error>,
}

pub fn check(context: &Context, builder: &SettingsBuilder) -> Result<CheckReport> {
    let (sources, mut errors) = Sources::load_readable(context)?;
    errors.extend(builder.check_environments());
    errors.extend(
        sources.scripts.iter().filter_map(|script| rehearse::accepted(&sources.analyzer, script).err()),
    );
    let mut findings = lints::check(&sources.analyzer, &sources.scripts)?;
    findings.extend(rehearse::leftovers::findings(&sources));
    let examples = examples::read_all(&context.settings.migrations, &sources.scripts)?;
    errors.extend(examples.errors);
    findings.extend(examples.orphans.iter().map(|path| LintFinding {
        code: "orphan-examples",
        place: Place { excerpt: String::new(), ..Place::new(path.display(), "", 0) },
        message: "there is no patch of this name, so these examples never run".into(),
        remedy: "give the file the name and the folder of its patch, or delete it",
    }));
    let notes = lints::notes(&sources.analyzer, &sources.scripts);
    Ok(CheckReport { summary: sources.summary(), findings, notes, errors })
}
