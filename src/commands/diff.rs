//! `miri patch diff`: how the stored code of each patch differs from its file.

use serde::Serialize;
use similar::TextDiff;

use crate::{
    context::Context,
    engine::{Invocation, ReadOptions, Session, Sources, prepare::StateSnapshot},
    error::Result,
    model::{Kind, Status},
    plan::ScriptEntry,
    script::{
        Export, Script,
        compare::{self, npm_record},
    },
};

/// How one script's file differs from its stored code.
#[derive(Serialize)]
pub struct PatchDiff {
    pub group: String,
    pub name: String,
    pub status: Status,
    pub diffs: Vec<ExportDiff>,
}

#[derive(Serialize)]
pub struct ExportDiff {
    pub export: Export,
    /// A unified diff from the stored code to the file.
    pub diff: String,
}

pub async fn diff(context: &Context) -> Result<Vec<PatchDiff>> {
    let sources = Sources::load(context)?;
    let session = Session::open(&Invocation::new(context), &sources).await?;
    let diffs = compare_all(&session, &sources).await;
    session.close(diffs).await
}

async fn compare_all(session: &Session, sources: &Sources) -> Result<Vec<PatchDiff>> {
    let snapshot = StateSnapshot::take(session, sources, ReadOptions::WHOLE_HISTORY).await?;
    let differing = snapshot.entries.iter().filter(|entry| {
        entry.id.kind() != Kind::Init && ![Status::Ok, Status::Skipped].contains(&entry.status())
    });
    let each = differing.map(|entry| {
        let diffs = export_diffs(session, entry)?;
        Ok(PatchDiff {
            group: entry.id.group.clone(),
            name: entry.id.name.clone(),
            status: entry.status(),
            diffs,
        })
    });
    each.collect()
}

/// The diffs of the exports whose code differs, apart from layout.
fn export_diffs(session: &Session, entry: &ScriptEntry) -> Result<Vec<ExportDiff>> {
    let (stored, local) =
        (entry.applied.as_ref().and_then(|applied| applied.script.as_ref()), entry.local.as_ref());
    let is_legacy = entry.record().is_some_and(|record| record.is_legacy());
    let differing = match stored.zip(local) {
        Some((stored, local)) if is_legacy => npm_record::differing(&session.analyzer, stored, local)?,
        Some((stored, local)) => {
            compare::differing(&session.analyzer, stored, local, compare::ComparisonRules::Current)?
        }
        None => Export::ALL.to_vec(),
    };
    let mut diffs = vec![];
    for export in differing {
        let listing = |script: Option<&Script>| {
            script.map_or(Ok(String::new()), |script| compare::listing(&session.analyzer, script, export))
        };
        let (from, to, name) = (listing(stored)?, listing(local)?, export.name());
        let diff = TextDiff::from_lines(&from, &to)
            .unified_diff()
            .header(&format!("stored {name}"), &format!("local {name}"))
            .to_string();
        diffs.extend((!diff.is_empty()).then_some(ExportDiff { export, diff }));
    }
    Ok(diffs)
}
