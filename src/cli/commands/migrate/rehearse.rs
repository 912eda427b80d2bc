use clap::Args;
use console::style;
use serde_json::json;

use super::sync::Selection;
use crate::{
    cli::{App, Done, FOUND_SOMETHING, table, ui::step_line},
    config::Uri,
    error::Result,
    event::Action,
    rehearse::{Change, Finding, Options, Rehearsal, Verdict, rehearse},
    text::count,
};

/// Run the pending plan on a sampled copy, and report what each patch does and whether it can be undone
#[derive(Args)]
#[command(after_help = "Example:\n  miri -e production rehearse --sample 5000")]
pub struct Rehearse {
    /// Documents to copy from each collection; 0 copies all
    #[arg(long, value_name = "N", default_value_t = 1000)]
    sample: u32,
    /// An empty database on another deployment, instead of a throwaway mongod
    #[arg(long, value_name = "URI")]
    scratch_db: Option<String>,
    /// Keep the values of documents out of the output
    #[arg(long)]
    no_examples: bool,
    #[command(flatten)]
    selection: Selection,
}

impl Rehearse {
    pub async fn run(self, app: &App) -> Result<Done> {
        let scratch = self
            .scratch_db
            .map(|uri| Uri::parse(&uri).map_err(|error| error.within("--scratch-db")))
            .transpose()?;
        let options = Options {
            sample: self.sample.into(),
            scratch,
            examples: !self.no_examples,
            sync: self.selection.options(false, false),
        };
        let rehearsal = rehearse(&app.context()?, &options).await?;
        show(app, &rehearsal);
        let mut fields = json!(rehearsal);
        fields["findings"] = rehearsal.findings().into();
        Ok(Done { fields, code: if rehearsal.findings() > 0 { FOUND_SOMETHING } else { 0 } })
    }
}

fn show(app: &App, rehearsal: &Rehearsal) {
    app.ui.end_progress();
    let (documents, collections) =
        (count(rehearsal.copied_documents, "document"), count(rehearsal.copied_collections, "collection"));
    app.ui.say(format!("Copied {documents} from {collections} to a scratch server."));
    rehearsal.definitions.iter().for_each(|step| app.ui.say(step_line(step, true)));
    rehearsal.patches.iter().for_each(|verdict| show_verdict(app, verdict));
    if let Some(failure) = &rehearsal.failure {
        app.ui.say("\nThe sync would stop here:");
        show_finding(app, failure);
    }
    let idle = rehearsal.patches.iter().filter(|verdict| !verdict.exercised).count();
    let idle = if idle > 0 { format!(", {idle} not exercised") } else { String::new() };
    let (scripts, findings) =
        (count(rehearsal.patches.len(), "script"), count(rehearsal.findings(), "finding"));
    app.ui.say(format!("\nRehearsed {scripts}{idle}: {findings}. miri only read the target."));
}

fn show_verdict(app: &App, verdict: &Verdict) {
    let (counts, time) =
        (table::counts(verdict.before, verdict.after), verdict.duration_ms.map(table::duration));
    app.ui.say(format!(
        "\n{}  ({})",
        style(format!("{}/{}", verdict.group, verdict.name)).bold(),
        table::notes([
            (verdict.action == Action::Revert).then_some("the stored down()"),
            counts.as_deref(),
            time.as_deref()
        ])
    ));
    verdict.changes.iter().for_each(|change| show_change(app, change, "  "));
    if !verdict.exercised {
        return app
            .ui
            .say(format!("  {}: the sample gave it nothing to do", style("not exercised").yellow()));
    }
    let checks = [
        ("converges", verdict.converges),
        ("repeatable", verdict.repeatable),
        ("reversible", verdict.reversible),
    ];
    let checks = checks.into_iter().filter_map(|(name, holds)| {
        let answer = match holds? {
            true => style("yes").green(),
            false if name == "reversible" && verdict.irreversible => style("no, as declared"),
            false => style("NO").red(),
        };
        Some(format!("{name}: {answer}"))
    });
    Some(checks.collect::<Vec<_>>().join(", "))
        .filter(|checks| !checks.is_empty())
        .inspect(|checks| app.ui.say(format!("  {checks}")));
    verdict.findings.iter().for_each(|finding| show_finding(app, finding));
}

fn show_finding(app: &App, finding: &Finding) {
    app.ui.say(format!("  {} {}", style(format!("[{}]", finding.code)).red(), finding.message));
    finding
        .details
        .iter()
        .flat_map(|detail| detail.lines())
        .for_each(|line| app.ui.say(format!("    {line}")));
    finding.changes.iter().for_each(|change| show_change(app, change, "    "));
}

fn show_change(app: &App, change: &Change, indent: &str) {
    let counts = [(change.inserted, "inserted"), (change.changed, "changed"), (change.deleted, "deleted")];
    let mut parts: Vec<String> = counts
        .iter()
        .filter(|(number, _)| *number > 0)
        .map(|(number, verb)| format!("{number} {verb}"))
        .collect();
    parts.extend(
        (!change.fields.is_empty())
            .then(|| format!("fields {}", Vec::from_iter(change.fields.iter().cloned()).join(", "))),
    );
    parts.extend(change.definitions.iter().cloned());
    app.ui.say(format!("{indent}{}: {}", change.collection, parts.join("; ")));
    if let Some(example) = &change.example {
        app.ui.say(format!("{indent}  - {}\n{indent}  + {}", example.before, example.after));
    }
}
