//! Chooses the examples, runs them, and gathers the report.

use std::time::Instant;

use super::{
    CaseReport, Problem, TestReport,
    batches::Migrated,
    case,
    examples::{self, ExampleFile},
    history::{self, HistoryFinding},
    server::TestServer,
    update,
};
use crate::{
    commands::rehearse::{self, Finding, FindingCode, Gate},
    context::Context,
    definitions::files,
    engine::Sources,
    error::{Error, Result},
    event::Event,
    model::{Kind, ScriptId},
    script::Script,
    text::{did_you_mean, nfc},
};

/// The arguments of `miri test`. Start from `TestOptions::default()` and set fields.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct TestOptions {
    /// The patches, each as `group/name`, a name or a group. With none, all examples run.
    pub patches: Vec<String>,
    /// Write the `after` of each example that differs from what its patch did.
    pub update: bool,
    /// The codes that are to fail.
    pub deny: Vec<String>,
    /// The codes that are to be notes.
    pub allow: Vec<String>,
}

pub async fn test(context: &Context, options: &TestOptions) -> Result<TestReport> {
    let (gate, sources) = (Gate::new(&options.deny, &options.allow)?, Sources::load(context)?);
    let examples::Examples { mut files, orphans, mut errors } =
        examples::read_all(&context.settings.migrations, &sources.scripts)?;
    errors.extend(
        sources.scripts.iter().filter_map(|script| rehearse::accepted(&sources.analyzer, script).err()),
    );
    Error::gather(errors)?;
    orphans.iter().for_each(|path| {
        context.warn(format!("{} will not run: there is no patch of that name", path.display()))
    });
    options.patches.iter().try_for_each(|name| require_examples(name, &sources.scripts, &files))?;
    files.retain(|file| {
        !file.cases.is_empty()
            && (options.patches.is_empty()
                || options.patches.iter().any(|name| is_named(&file.script.id, name)))
    });
    if files.is_empty() {
        return Ok(TestReport::default());
    }
    let mut server = Box::pin(TestServer::start(context, sources)).await?;
    let mut tester = Tester { context, server: &mut server, gate, report: TestReport::default() };
    let report = context.stop.or(Box::pin(tester.run(&files, options.update))).await.map(|()| tester.report);
    server.stop().await;
    report.map_err(Error::without_report)
}

/// A shell completes the path of the patch or of its examples, so those count too.
fn is_named(id: &ScriptId, typed: &str) -> bool {
    let typed = nfc(typed.trim_end_matches('/'));
    let mut parts = typed.strip_suffix(".json").unwrap_or(&typed).rsplit('/');
    let (last, folder) = (parts.next().unwrap_or_default(), parts.next());
    id.group == last
        || (id.answers_to(last)
            && (folder.is_none_or(|folder| folder == id.group) || id.kind() == Kind::Driver))
}

fn require_examples(name: &str, scripts: &[Script], files: &[ExampleFile]) -> Result<()> {
    if files.iter().any(|file| is_named(&file.script.id, name) && !file.cases.is_empty()) {
        return Ok(());
    }
    Err(match scripts.iter().find(|script| is_named(&script.id, name)) {
        Some(script) => Error::input(format!("{name} has no examples"))
            .with_hint(format!("write them in {}", examples::path_for(&script.id).display())),
        None => {
            let known: Vec<String> =
                scripts.iter().map(|script| format!("{}/{}", script.id.group, script.id.stem())).collect();
            Error::input(format!("there is no patch {name}")).with_hint(did_you_mean(
                name,
                known.iter().map(String::as_str),
                "write group/name",
            ))
        }
    })
}

struct Tester<'a> {
    context: &'a Context,
    server: &'a mut TestServer,
    gate: Gate,
    report: TestReport,
}

impl Tester<'_> {
    async fn run(&mut self, files: &[ExampleFile], updates: bool) -> Result<()> {
        self.context.emit(Event::Planned(files.iter().map(|file| file.cases.len()).sum::<usize>() + 1));
        let (mut migrated, mut scripts) = (vec![], vec![]);
        for file in files {
            migrated.extend(self.run_file(file, updates).await?);
            scripts.extend(file.cases.iter().map(|_| &file.script));
        }
        self.context.emit(Event::Started("the history".into()));
        for found in Box::pin(history::check(self.server, migrated)).await? {
            match found {
                HistoryFinding::OfCase(position, finding) => {
                    let problem = self.weigh(finding, Some(scripts[position]));
                    add_once(&mut self.report.cases[position].problems, problem);
                }
                HistoryFinding::OfPatch(id, finding) => {
                    let problem = self.weigh(
                        finding,
                        self.server.sources.scripts.iter().find(|script| Some(&script.id) == id.as_ref()),
                    );
                    self.report.history.extend(
                        (!self.report.history.iter().any(|known| known.message == problem.message))
                            .then_some(problem),
                    );
                }
            }
        }
        self.report
            .cases
            .iter_mut()
            .for_each(|case| case.passed = case.problems.iter().all(|problem| !problem.fails));
        Ok(())
    }

    /// Returns the examples whose patch has migrated them.
    async fn run_file(&mut self, file: &ExampleFile, updates: bool) -> Result<Vec<Migrated>> {
        let (script, mut text, mut migrated) = (&file.script, file.text.clone(), vec![]);
        for (position, example) in file.cases.iter().enumerate() {
            self.context.emit(Event::Started(format!("{}: {}", script.id, example.name)));
            let started = Instant::now();
            let mut outcome = Box::pin(case::run(self.server, script, example)).await?;
            if let Some(first) = outcome.proposal.as_ref().filter(|_| updates) {
                let second =
                    Box::pin(case::run(self.server, script, example)).await?.proposal.unwrap_or_default();
                text =
                    update::with_after(&text, position, &example.after, &update::generalise(first, &second));
                outcome.findings.retain(|finding| finding.code != FindingCode::Differs);
            }
            let (case, env) = (self.report.cases.len(), example.env.clone());
            migrated.extend(outcome.migrated.map(|documents| Migrated {
                case,
                script: script.clone(),
                env,
                documents,
            }));
            self.report.cases.push(CaseReport {
                patch: script.id.to_string(),
                name: example.name.clone(),
                file: file.path.display().to_string(),
                line: example.line,
                passed: false,
                problems: outcome
                    .findings
                    .into_iter()
                    .map(|finding| self.weigh(finding, Some(script)))
                    .collect(),
                duration_ms: started.elapsed().as_millis() as u64,
            });
            self.context.emit(Event::Passed);
        }
        if text != file.text {
            files::write_all(vec![(file.path.clone(), text)], true, false)?;
            self.report.updated.push(file.path.clone());
        }
        Ok(migrated)
    }

    fn weigh(&self, finding: Finding, script: Option<&Script>) -> Problem {
        let accepted =
            script.and_then(|script| rehearse::accepted(&self.server.sources.analyzer, script).ok());
        Problem::new(self.gate.weigh(finding, &accepted.unwrap_or_default()))
    }
}

/// The fresh and the baselined database mostly show the same, which is said once.
fn add_once(problems: &mut Vec<Problem>, mut problem: Problem) {
    problem.details.retain(|line| {
        !problems.iter().any(|known| known.code == problem.code && known.details.contains(line))
    });
    let is_news = !problem.details.is_empty() || problems.iter().all(|known| known.code != problem.code);
    match problems.iter_mut().find(|known| known.message == problem.message) {
        Some(known) => known.details.extend(problem.details),
        None if is_news => problems.push(problem),
        None => {}
    }
}
