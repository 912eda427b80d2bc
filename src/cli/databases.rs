//! Shows a command on many databases. Databases in the same state share one line, and failures are shown in
//! full.

use std::{collections::HashMap, marker::PhantomData, sync::Arc};

use console::style;
use serde_json::{Value, json};

use super::{
    brief::{self, Brief, some_of},
    done::{Done, FOUND_SOMETHING},
    ui::{Ui, step_line},
};
use crate::{
    context::{Context, Listener},
    engine::{
        Command,
        databases::{Audience, ConfirmAll, DatabasePlan, DatabasesOptions, run_on_each},
    },
    error::{Error, Result},
    event::{Event, Step},
    text::count,
};

/// The exit codes in order of severity. The command exits with the first that any database has, unless a
/// signal stopped it.
const GRAVEST_FIRST: [u8; 5] = [5, 1, 2, 4, FOUND_SOMETHING];

/// What is kept of one database until the summary.
struct DatabaseOutput {
    done: Done,
    /// The output that the command would have printed for this database alone. It is kept only if there is no
    /// `Done::brief`.
    text: String,
    warnings: Vec<String>,
}

struct Terminal<'a, R, F> {
    ui: &'a Arc<Ui>,
    show: &'a F,
    can_ask: bool,
    is_protected: bool,
    report: PhantomData<fn(R)>,
}

pub async fn run_on_all<C: Command>(
    ui: &Arc<Ui>,
    context: &Context,
    options: &DatabasesOptions,
    can_ask: bool,
    command: &C,
    show: &(impl Fn(&Ui, C::Report) -> Done + Sync),
) -> Result<Done> {
    ui.show_deployment(&context.settings);
    let terminal =
        Terminal { ui, show, can_ask, is_protected: context.settings.protected, report: PhantomData };
    let outcomes = run_on_each(context, options, command, &terminal).await?;
    ui.end_progress();
    print_summary(ui, &outcomes);
    let done = conclude(outcomes, ui.json);
    Ok(Done {
        code: context.stop.check().map_or_else(|stopped| stopped.kind().exit_code(), |()| done.code),
        ..done
    })
}

impl<R, F: Fn(&Ui, R) -> Done + Sync> Audience<R> for Terminal<'_, R, F> {
    /// The database's own output, and whether it is the only database.
    type Pending = (Arc<Ui>, bool);
    type Outcome = DatabaseOutput;

    fn begin(&self, database: &str, total: usize) -> (Listener, Self::Pending) {
        let ui = Arc::new(Ui::within(self.ui, database));
        let listening = ui.clone();
        (Arc::new(move |event| listening.show(event)), (ui, total == 1))
    }

    fn end(&self, (ui, is_alone): Self::Pending, report: Result<R>) -> DatabaseOutput {
        let mut done = ui.settle(report.map(|report| (self.show)(&ui, report)));
        let (text, warnings) = ui.take_captured();
        if done.has_failed() || is_alone {
            done.brief = None;
        }
        if !ui.json {
            done.fields = Value::Null;
        }
        DatabaseOutput { text: if done.brief.is_none() { text } else { String::new() }, done, warnings }
    }

    fn progress(&self, done: usize, total: usize) {
        self.ui.show_count("databases", done, total);
    }

    fn confirm_all(&self) -> Option<ConfirmAll> {
        let (ui, is_protected) = (self.ui.clone(), self.is_protected);
        let ask = move |plans: &[DatabasePlan]| {
            ui.end_progress();
            ui.ask(&describe_plans(plans), is_protected)
        };
        self.can_ask.then(|| Arc::new(ask) as ConfirmAll)
    }
}

/// Describes the plans for the one prompt. Databases with the same plan are grouped, and a destructive plan
/// is shown in full.
fn describe_plans(plans: &[DatabasePlan]) -> String {
    let essence = |plan: &DatabasePlan| {
        plan.steps
            .as_ref()
            .map(|steps| Vec::from_iter(steps.iter().map(Step::identity)))
            .map_err(Error::to_string)
    };
    let alike = grouped(plans.iter().map(|plan| (&plan.database, essence(plan))));
    let each = alike.iter().filter_map(|(_, names)| {
        let own = plans.iter().filter(|plan| names.contains(&&plan.database));
        let briefs: Vec<Brief> =
            own.filter_map(|plan| Some(brief::of_steps(plan.steps.as_ref().ok()?, true))).collect();
        let text = match &plans.iter().find(|plan| plan.database == *names[0])?.steps {
            Ok(steps) if steps.iter().any(|step| step.destructive) => {
                steps.iter().map(|step| step_line(step, true) + "\n").collect()
            }
            Ok(_) => String::new(),
            Err(error) => format!("error: {error}"),
        };
        let brief = Brief::total(&Vec::from_iter(&briefs));
        Some(format!("{}: {brief}{}\n", heading(names), indented(&text)))
    });
    each.collect()
}

fn print_summary(ui: &Ui, outcomes: &[(String, Option<DatabaseOutput>)]) {
    let started = || outcomes.iter().filter_map(|(name, shown)| Some((name, shown.as_ref()?)));
    let warnings =
        started().flat_map(|(name, shown)| shown.warnings.iter().map(move |warning| (name, warning)));
    for (warning, names) in grouped(warnings) {
        ui.show(&Event::Warning(format!("{}: {warning}", heading(&names))));
    }
    let state = |shown: &DatabaseOutput| {
        shown.done.brief.as_ref().map_or_else(|| indented(&shown.text), Brief::words)
    };
    let sound = started().filter(|(_, shown)| !shown.done.has_failed());
    let briefs: HashMap<&String, &Brief> =
        started().filter_map(|(name, shown)| Some((name, shown.done.brief.as_ref()?))).collect();
    for (state, names) in grouped(sound.map(|(name, shown)| (name, state(shown)))) {
        let alike: Vec<&Brief> = names.iter().filter_map(|name| briefs.get(name).copied()).collect();
        let state = if alike.is_empty() { state } else { format!(" {}", Brief::total(&alike)) };
        ui.say(format!("{}:{state}", style(heading(&names)).bold()));
    }
    let failed = started().filter(|(_, shown)| shown.done.has_failed());
    for (text, names) in grouped(failed.map(|(name, shown)| (name, &shown.text))) {
        let names = names.iter().map(|name| name.as_str()).collect::<Vec<_>>().join(", ");
        ui.aside(format!("{} {names}:{}\n", style("failed in").for_stderr().red().bold(), indented(text)));
    }
    let waiting: Vec<&String> =
        outcomes.iter().filter(|(_, shown)| shown.is_none()).map(|(name, _)| name).collect();
    if !waiting.is_empty() {
        ui.say(format!(
            "{}: not started; running it again finishes the rest, and --keep-going goes past failures",
            style(heading(&waiting)).bold()
        ));
    }
}

fn conclude(outcomes: Vec<(String, Option<DatabaseOutput>)>, with_fields: bool) -> Done {
    let ends = || outcomes.iter().filter_map(|(_, shown)| Some(&shown.as_ref()?.done));
    let gravest = GRAVEST_FIRST.into_iter().find_map(|code| ends().find(|done| done.code == code));
    let code = gravest.map_or(0, |done| done.code);
    let error = gravest.filter(|done| done.has_failed()).map(|done| done.fields["error"].clone());
    let each = outcomes.into_iter().filter(|_| with_fields).map(|(name, shown)| {
        let Some(DatabaseOutput { mut done, warnings, .. }) = shown else {
            return json!({ "database": name, "exitCode": null, "warnings": [] });
        };
        let mut entry = json!({ "database": name, "exitCode": done.code, "warnings": warnings });
        done.fields
            .as_object_mut()
            .into_iter()
            .flat_map(std::mem::take)
            .for_each(|(field, value)| entry[field] = value);
        entry
    });
    let mut fields = json!({});
    fields["databases"] = each.collect();
    error.into_iter().for_each(|error| fields["error"] = error);
    Done { fields, code, brief: None }
}

/// The databases with each value, in the order in which the values first appear.
fn grouped<'a, T: PartialEq>(each: impl Iterator<Item = (&'a String, T)>) -> Vec<(T, Vec<&'a String>)> {
    let mut groups: Vec<(T, Vec<&String>)> = vec![];
    for (name, value) in each {
        match groups.iter_mut().find(|(known, _)| *known == value) {
            Some((_, names)) => names.push(name),
            None => groups.push((value, vec![name])),
        }
    }
    groups
}

fn heading(names: &[&String]) -> String {
    if let [only] = names {
        only.to_string()
    } else {
        format!("{} ({})", count(names.len(), "database"), some_of(names))
    }
}

fn indented(text: &str) -> String {
    text.lines().filter(|line| !line.is_empty()).map(|line| format!("\n  {line}")).collect()
}
