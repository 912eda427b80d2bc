//! Results go to stdout; progress, warnings and script output go to stderr. A write that fails is
//! ignored, so that a closed pipe cannot abort a migration.

use std::{
    fmt::Display,
    io::{Write, stderr, stdout},
    sync::{
        Arc, Mutex, MutexGuard, OnceLock, PoisonError,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use console::style;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Map, Value, json};

use super::{brief, done::Done, logins::Logins, table};
use crate::{
    error::{Error, Result},
    event::{Action, Event, Progress, Report, Step, Target},
    text::{count, json::as_line},
};

const PLAIN_PROGRESS_EVERY: Duration = Duration::from_secs(5);
const NAMED_IN_SUMMARY: usize = 5;

/// Prints results, progress and prompts, as text or as JSON.
pub struct Ui {
    pub json: bool,
    /// A program reads stderr, so it gets events in the place of text.
    pub is_embedded: bool,
    logins: Logins,
    started: Instant,
    target: OnceLock<Target>,
    warnings: Mutex<Vec<String>>,
    /// The progress bar, which exists only if stderr is a terminal.
    bar: Mutex<Option<ProgressBar>>,
    task: Mutex<Option<LongTask>>,
    /// stdout is reserved for mongosh or a Markdown report, so the line that names the database goes to
    /// stderr.
    is_lent: AtomicBool,
    is_concluded: AtomicBool,
    within: Option<Within>,
}

/// Captures the output of one of many databases until the summary is printed.
struct Within {
    outer: Arc<Ui>,
    database: String,
    text: Mutex<String>,
}

/// The progress of a long task, such as an index build or a backfill.
struct LongTask {
    label: String,
    since: Instant,
    done_at_first: u64,
    printed: Instant,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Ui {
    pub fn new(json: bool, logins: Logins) -> Self {
        let (target, warnings, bar, task, is_lent, is_concluded) = Default::default();
        Self {
            json,
            is_embedded: false,
            logins,
            started: Instant::now(),
            target,
            warnings,
            bar,
            task,
            is_lent,
            is_concluded,
            within: None,
        }
    }

    pub fn within(outer: &Arc<Self>, database: &str) -> Self {
        let within = Within { outer: outer.clone(), database: database.into(), text: Mutex::default() };
        Self { within: Some(within), ..Self::new(outer.json, outer.logins.clone()) }
    }

    /// The text and the warnings that one of many databases has printed so far.
    pub fn take_captured(&self) -> (String, Vec<String>) {
        let text = self.within.as_ref().map(|within| std::mem::take(&mut *locked(&within.text)));
        (text.unwrap_or_default(), std::mem::take(&mut locked(&self.warnings)))
    }

    pub fn show_deployment(&self, settings: &crate::config::Settings) {
        let uri = crate::config::Uri { path: None, ..settings.uri.clone() }.masked();
        let target = Target { uri, database: settings.databases.join(", "), ..settings.target() };
        self.say(format!("{}, {}", target_line(&target), target.database));
        self.target.get_or_init(|| target);
    }

    /// Prints a count now and then, where there is no terminal for a progress bar.
    pub fn show_count(&self, label: &str, done: usize, total: usize) {
        if locked(&self.bar).is_none() {
            self.progress(&Progress { label: label.into(), done: done as u64, total: total as u64 }, None);
        }
    }

    fn show_within(&self, Within { outer, database, .. }: &Within, event: &Event) {
        match event {
            Event::Warning(warning) => locked(&self.warnings).push(warning.clone()),
            Event::Note(note) => outer.note(&format!("{database}: {note}")),
            Event::Output(text) => text.lines().for_each(|line| outer.aside(format!("{database}: {line}\n"))),
            Event::Progress(progress) => {
                let (label, bar) = (format!("{database}: {}", progress.label), locked(&outer.bar).clone());
                self.progress(&Progress { label, ..progress.clone() }, bar.as_ref())
            }
            Event::Finished(step) => self.say(step_line(step, false)),
            _ => {}
        }
    }

    fn around_bar<T>(&self, print: impl FnOnce() -> T) -> T {
        let bar = locked(&self.bar).clone();
        match bar {
            Some(bar) => bar.suspend(print),
            None => print(),
        }
    }

    /// Prints a line of the result on stdout, unless `--json` replaces the text.
    pub fn say(&self, line: impl Display) {
        if let Some(within) = &self.within {
            *locked(&within.text) += &format!("{line}\n");
        } else if !self.json {
            let _ = self.around_bar(|| stdout().write_all(self.logins.mask(format!("{line}\n")).as_bytes()));
        }
    }

    pub fn aside(&self, text: impl Display) {
        if let Some(within) = &self.within {
            return *locked(&within.text) += &text.to_string();
        }
        if !self.is_embedded {
            let _ = self.around_bar(|| stderr().write_all(self.logins.mask(text.to_string()).as_bytes()));
        }
    }

    fn note(&self, note: &str) {
        self.aside(format!("{} {note}\n", style("note:").for_stderr().cyan().bold()))
    }

    pub fn lend_stdout(&self) {
        self.is_lent.store(true, Ordering::Relaxed);
    }

    pub fn end_progress(&self) {
        if let Some(bar) = locked(&self.bar).take() {
            bar.finish_and_clear();
        }
    }

    /// Passes an event on to the program that has started miri, if one has.
    fn send(&self, event: &Event, database: Option<&str>) {
        if self.is_embedded {
            let mut line = json!(event);
            database.inspect(|name| line["database"] = json!(name));
            let line = as_line(&self.logins.mask(line.to_string()));
            let _ = stderr().write_all(line.as_bytes());
        }
    }

    pub fn show(&self, event: &Event) {
        if let Some(within) = &self.within {
            within.outer.send(event, Some(&within.database));
            return self.show_within(within, event);
        }
        self.send(event, None);
        let bar = locked(&self.bar).clone();
        match event {
            Event::Connecting(target) => {
                let line = target_line(self.target.get_or_init(|| target.clone()));
                if self.is_lent.load(Ordering::Relaxed) {
                    self.aside(format!("{line}\n"))
                } else {
                    self.say(line)
                }
            }
            Event::Warning(warning) => {
                self.aside(format!("{} {warning}\n", style("warning:").for_stderr().yellow().bold()));
                locked(&self.warnings).push(warning.clone());
            }
            Event::Note(note) => self.note(note),
            Event::Output(text) => self.aside(text),
            Event::Planned(0) => {}
            Event::Planned(steps) => self.start_bar(*steps as u64),
            Event::Started(label) => {
                *locked(&self.task) = None;
                bar.inspect(|bar| bar.set_message(label.clone()));
            }
            Event::Progress(progress) => self.progress(progress, bar.as_ref()),
            Event::Passed => drop(bar.inspect(|bar| bar.inc(1))),
            Event::Finished(step) => {
                bar.inspect(|bar| bar.inc(1));
                self.say(step_line(step, false));
            }
        }
    }

    fn start_bar(&self, steps: u64) {
        self.end_progress();
        let bar = ProgressBar::new(steps);
        if let (false, Ok(look)) =
            (bar.is_hidden(), ProgressStyle::with_template("{spinner} {pos}/{len} {elapsed} {wide_msg}"))
        {
            bar.set_style(look);
            bar.enable_steady_tick(Duration::from_millis(120));
            *locked(&self.bar) = Some(bar);
        }
    }

    /// Shows a task's progress beside the step counter on a terminal, and elsewhere as a plain line every few
    /// seconds.
    fn progress(&self, Progress { label, done, total }: &Progress, bar: Option<&ProgressBar>) {
        let (mut current, now) = (locked(&self.task), Instant::now());
        current.take_if(|task| task.label != *label || task.done_at_first > *done);
        let task = current.get_or_insert_with(|| LongTask {
            label: label.clone(),
            since: now,
            done_at_first: *done,
            printed: now,
        });
        let rate = (done - task.done_at_first) as f64 / (now - task.since).as_secs_f64().max(0.001);
        let left = table::duration((total.saturating_sub(*done) as f64 / rate * 1000.0) as u64);
        let pace = if rate > 0.0 { format!(", {rate:.0}/s, {left} left") } else { String::new() };
        let is_timed = *total == 0 && *done > 0;
        let state = if is_timed { format!("{done} s so far") } else { format!("{done}/{total}{pace}") };
        match bar {
            Some(bar) if is_timed => bar.set_message(format!("{label}: {state}")),
            Some(bar) => {
                let filled = (20 * done / total.max(&1)).min(20) as usize;
                bar.set_message(format!("{label} {}{} {state}", "█".repeat(filled), "░".repeat(20 - filled)));
            }
            None if now - task.printed >= PLAIN_PROGRESS_EVERY => {
                task.printed = now;
                self.within
                    .as_ref()
                    .map_or(self, |within| &within.outer)
                    .aside(format!("{label}: {state}\n"));
            }
            None => {}
        }
    }

    pub fn confirm(&self, steps: &[Step], is_protected: bool) -> bool {
        self.ask(&steps.iter().map(|step| step_line(step, true) + "\n").collect::<String>(), is_protected)
    }

    pub fn ask(&self, plan: &str, is_protected: bool) -> bool {
        let (plan, why) = (
            self.logins.mask(plan.into()),
            if is_protected { "This environment is protected. " } else { "" },
        );
        self.around_bar(|| {
            let _ = write!(stderr(), "{plan}{why}Type `yes` to go on: ");
            let mut answer = String::new();
            std::io::stdin().read_line(&mut answer).is_ok() && answer.trim() == "yes"
        })
    }

    pub fn ask_yes_or_no(&self, question: &str) -> bool {
        self.around_bar(|| {
            let _ = write!(stderr(), "{question} [y/N] ");
            let mut answer = String::new();
            std::io::stdin().read_line(&mut answer).is_ok()
                && ["y", "yes"].contains(&answer.trim().to_lowercase().as_str())
        })
    }

    /// Prints the summary of a command that writes. `idle` is the reason to show if there was nothing to do.
    pub fn report(&self, report: &Report, idle: &str) -> Done {
        self.end_progress();
        let steps = count(report.steps.len(), "step");
        if report.steps.is_empty() {
            self.say(if report.queued.is_empty() {
                format!("Nothing to do: {idle}.")
            } else {
                "Only background work is left; `miri status` shows how far it is.".into()
            });
        } else if report.dry_run {
            report.steps.iter().for_each(|step| self.say(step_line(step, true)));
            let uncertain = report.steps.iter().filter(|step| step.uncertain).count();
            let uncertain =
                if uncertain > 0 { format!(", {uncertain} of them uncertain") } else { String::new() };
            self.say(format!("Dry run: {steps} planned{uncertain}, nothing written."));
        } else {
            let degraded = report.steps.iter().filter(|step| step.after > Some(0)).count();
            let degraded = if degraded > 0 { format!(", {degraded} still Degraded") } else { String::new() };
            self.say(format!(
                "Done: {steps} in {}{degraded}.",
                table::duration(self.started.elapsed().as_millis() as u64)
            ));
        }
        if !report.queued.is_empty() {
            let names: Vec<String> = report.queued.iter().map(ToString::to_string).collect();
            self.say(format!("In the queue for `miri background run`: {}", names.join(", ")));
        }
        if !report.waiting.is_empty() {
            self.say("Waiting for a plain `miri sync`, once the old version of the application is gone:");
            report.waiting.iter().for_each(|step| self.say(format!("  {}", step_line(step, true))));
        }
        Done { brief: Some(brief::of_report(report)), ..json!(report).into() }
    }

    pub fn error(&self, error: &Error) {
        self.aside(format!("{} {error}\n", style("error:").for_stderr().red().bold()));
    }

    /// Turns a command's outcome into a `Done`, and prints the error if it failed.
    pub fn settle(&self, outcome: Result<Done>) -> Done {
        self.end_progress();
        outcome.unwrap_or_else(|error| {
            self.error(&error);
            let fields = error.report().map_or(json!({}), |report| json!(report));
            error.report().inspect(|report| self.aside(summary_of_failure(report)));
            Done::from(fields).failed_with(&error)
        })
    }

    /// Prints the error or the one JSON document, and returns the exit code.
    pub fn conclude(&self, outcome: Result<Done>) -> u8 {
        let Done { mut fields, code, .. } = self.settle(outcome);
        if self.json && !self.is_concluded.swap(true, Ordering::Relaxed) {
            let mut document =
                Map::from_iter(self.target.get().map(|target| ("target".to_owned(), json!(target))));
            document.extend(fields.as_object_mut().map(std::mem::take).unwrap_or_default());
            document.insert("warnings".into(), json!(*locked(&self.warnings)));
            let _ = stdout().write_all(self.logins.mask(format!("{:#}\n", Value::from(document))).as_bytes());
        }
        code
    }
}

fn target_line(target: &Target) -> String {
    let environment = target.environment.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
    let ssh = target.ssh.as_ref().map(|bastion| format!(" through {bastion}")).unwrap_or_default();
    format!("{} {}{ssh}{environment}", style("Database:").bold(), target.uri)
}

pub fn step_line(step: &Step, is_planned: bool) -> String {
    let (planned, done) = step.action.words();
    let verb = style(format!("{:<9}", if is_planned { planned } else { done }));
    let verb = if step.destructive { verb.yellow() } else { verb.green() };
    let counts = table::counts(step.before, step.after)
        .filter(|_| matches!(step.action, Action::Apply | Action::Queue));
    let degraded = (step.after > Some(0)).then_some("Degraded");
    let effect = step.effect.as_deref().filter(|_| is_planned || !step.action.is_destructive());
    let trial = (is_planned && step.tried_first).then_some("will be tried on copies first");
    let time =
        step.duration_ms.map(|time| format!("  {}", style(table::duration(time)).dim())).unwrap_or_default();
    format!(
        "{verb} {step}  ({}){time}",
        table::notes([Some(step.reason.as_str()), counts.as_deref(), degraded, effect, trial])
    )
}

fn summary_of_failure(report: &Report) -> String {
    let listed = |steps: &[Step]| {
        let names: Vec<String> = steps
            .iter()
            .take(NAMED_IN_SUMMARY)
            .map(|step| format!("{} {step}", step.action.words().0))
            .collect();
        match steps.len() {
            0 => "nothing".into(),
            all if all > NAMED_IN_SUMMARY => {
                format!("{}, and {} more", names.join(", "), all - NAMED_IN_SUMMARY)
            }
            _ => names.join(", "),
        }
    };
    let done = format!("Done: {}\n", listed(&report.steps));
    let Some(partly) = &report.partly_done else {
        return if report.not_done.is_empty() {
            done
        } else {
            format!("{done}Not done: {}\n", listed(&report.not_done))
        };
    };
    let is_it = |step: &Step| step.to_string() == partly.to_string() && step.action == partly.action;
    let rest: Vec<Step> = report.not_done.iter().filter(|step| !is_it(step)).cloned().collect();
    let lines = [
        (!report.steps.is_empty()).then_some(done),
        Some(format!("Partly done: {} (it may have changed data)\n", listed(std::slice::from_ref(partly)))),
        (!rest.is_empty()).then(|| format!("Not done: {}\n", listed(&rest))),
    ];
    lines.into_iter().flatten().collect()
}
