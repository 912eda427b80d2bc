//! Runs one patch on one example, and judges it as a rehearsal would.

use super::{
    examples::{Case, Collections},
    matching,
    server::{TestServer, in_target},
};
use crate::{
    commands::rehearse::{Finding, FindingCode},
    error::{Error, Result},
    model::Kind,
    scratch::contents::Contents,
    script::{Export, Script},
};

#[derive(Default)]
pub struct CaseOutcome {
    pub findings: Vec<Finding>,
    /// All documents as `up()` has left them, unless it failed or was meant to.
    pub migrated: Option<Collections>,
    /// What `after` would have to be, if it is not that.
    pub proposal: Option<Collections>,
}

pub async fn run(server: &mut TestServer, script: &Script, case: &Case) -> Result<CaseOutcome> {
    let failing = |finding| Ok(CaseOutcome { findings: vec![finding], ..CaseOutcome::default() });
    if let Err(refusal) = server.prepare_for(script, &case.before).await? {
        return failing(Finding::of_error(
            FindingCode::Fails,
            &refusal.within("the documents of `before` cannot be stored"),
            true,
        ));
    }
    let before = Contents::read(&server.scratch).await?;
    let counted = match count(server, script, case).await? {
        Ok(counted) => counted,
        Err(error) => return failing(Finding::of_error(FindingCode::Fails, &error, true)),
    };
    match (server.session(&case.env).await?.workers.try_out(script, Export::Up).await?, &case.fails) {
        (Ok(()), None) => {}
        (Err(error), Some(text)) if thrown(&error).contains(text) => return Ok(CaseOutcome::default()),
        (Err(error), None) => return failing(Finding::of_error(FindingCode::Fails, &error, true)),
        (outcome, Some(text)) => {
            let instead =
                outcome.map_or_else(|error| error.message().to_owned(), |()| "it did not fail".into());
            return failing(
                Finding::new(FindingCode::Differs, format!("up() should fail with {text:?}"))
                    .with_details([instead]),
            );
        }
    }
    let after = Contents::read(&server.scratch).await?;
    let mut outcome = compare(case, &before, &after);
    let has_changed = !before.changes_to(&after, &server.scratch.context.settings.mask()).is_empty();
    let up = server.up_of(script);
    let is_used = |name: &String| up.0.iter().any(|touch| touch.at.may_be(&in_target(name)));
    if !has_changed && !case.before.is_empty() && !case.before.keys().any(is_used) {
        outcome.findings.push(Finding::new(
            FindingCode::NotExercised,
            "the patch uses no collection of `before`; check their names",
        ));
    }
    if has_changed && counted == Some(0) {
        outcome.findings.push(Finding::new(
            FindingCode::NotCounted,
            "test() is 0 before up() changes the data, so a sync would never run it",
        ));
    }
    match count(server, script, case).await? {
        Ok(left) => outcome.findings.extend(Finding::unless_converged(left)),
        Err(error) => outcome.findings.push(Finding::of_error(FindingCode::Fails, &error, true)),
    }
    if has_changed {
        outcome.findings.extend(repeat_and_revert(server, script, case, [&before, &after]).await?);
    }
    Ok(outcome)
}

/// The message without miri's own opening, whose file name could match `fails` by chance.
fn thrown(error: &Error) -> &str {
    error.message().split_once(" failed in up()").map_or(error.message(), |(_, thrown)| thrown)
}

/// A driver-style script has no `test()`.
async fn count(server: &mut TestServer, script: &Script, case: &Case) -> Result<Result<Option<u64>>> {
    match script.id.kind() {
        Kind::Patch => Ok(server.session(&case.env).await?.remaining(script).await?.map(Some)),
        _ => Ok(Ok(None)),
    }
}

pub fn documents_of(contents: &Contents) -> Collections {
    let own = contents.0.iter().filter(|(at, _)| at.database.is_empty());
    own.map(|(at, collection)| (at.collection.clone(), collection.documents.clone())).collect()
}

fn compare(case: &Case, before: &Contents, after: &Contents) -> CaseOutcome {
    let (mut expected, migrated) = (documents_of(before), documents_of(after));
    migrated.keys().for_each(|name| _ = expected.entry(name.clone()).or_default());
    let actual = |name: &str| after.documents(&in_target(name));
    let is_worth_naming = |name: &&String| {
        case.after.contains_key(*name)
            || !matching::diff(name, before.documents(&in_target(name)), actual(name)).is_empty()
    };
    expected.extend(case.after.clone());
    let lines: Vec<String> =
        expected.iter().flat_map(|(name, documents)| matching::diff(name, documents, actual(name))).collect();
    let proposal = (!lines.is_empty()).then(|| {
        expected.keys().filter(is_worth_naming).map(|name| (name.clone(), actual(name).to_vec())).collect()
    });
    let finding = proposal.as_ref().map(|_| {
        Finding::new(FindingCode::Differs, "up() leaves other documents than `after` has").with_details(lines)
    });
    CaseOutcome { findings: Vec::from_iter(finding), migrated: Some(migrated), proposal }
}

async fn repeat_and_revert(
    server: &mut TestServer,
    script: &Script,
    case: &Case,
    [before, after]: [&Contents; 2],
) -> Result<Vec<Finding>> {
    let mut findings = Vec::from_iter(attempt(server, script, case, Export::Up, after).await?);
    if script.irreversible {
        return Ok(findings);
    }
    // After a second `up()` that changed something, `down()` needs the data of the first again.
    let mut before = before.clone();
    if !findings.is_empty() {
        server.prepare_for(script, &case.before).await??;
        before = Contents::read(&server.scratch).await?;
        server.session(&case.env).await?.workers.try_out(script, Export::Up).await?.unwrap_or_default();
    }
    findings.extend(match script.has_down {
        true => attempt(server, script, case, Export::Down, &before).await?,
        false => Some(Finding::without_down()),
    });
    Ok(findings)
}

async fn attempt(
    server: &mut TestServer,
    script: &Script,
    case: &Case,
    export: Export,
    expected: &Contents,
) -> Result<Option<Finding>> {
    let outcome = match server.session(&case.env).await?.workers.try_out(script, export).await? {
        Ok(()) => Ok(expected
            .changes_to(&Contents::read(&server.scratch).await?, &server.scratch.context.settings.mask())),
        Err(error) => Err(error),
    };
    Ok(Finding::unless_harmless(export, outcome, true))
}
