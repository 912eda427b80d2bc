use clap::Args;
use console::style;
use serde_json::{Value, json};

use crate::{
    cli::{app::App, done::Done, table, ui::Ui},
    commands::inspect::{FieldReport, InspectOptions, Inspection, ValidatorReport},
    error::Result,
    model::values::inline,
    text::count,
};

const ODDITIES_SHOWN: usize = 20;
const IDS_SHOWN: usize = 3;

/// Show which fields the documents have, with which types, and what is odd
#[derive(Args)]
#[command(
    after_help = "Example:\n  miri inspect users\n  miri inspect orders --filter '{ \"status\": \"open\" }'"
)]
pub struct Inspect {
    /// The collections or views [default: all]
    #[arg(value_name = "COLLECTION")]
    collections: Vec<String>,
    /// Read only this many random documents of each
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    sample: Option<u32>,
    /// Read only the documents that match this filter
    #[arg(long, value_name = "JSON")]
    filter: Option<String>,
}

impl Inspect {
    pub async fn run(self, app: &App) -> Result<Done> {
        let options = InspectOptions {
            collections: self.collections,
            sample: self.sample.map(u64::from),
            filter: self.filter,
        };
        app.run(options, |ui, collections| {
            ui.end_progress();
            collections.iter().for_each(|collection| show(ui, collection));
            if collections.is_empty() {
                ui.say("The database has no collections.");
            }
            json!({ "collections": collections }).into()
        })
        .await
    }
}

fn show(ui: &Ui, collection: &Inspection) {
    let documents = count(collection.documents, "document");
    let read = match (collection.sampled, collection.filtered) {
        (false, false) => format!("read every document, {} in all", collection.documents),
        (false, true) => format!("read only those that match the filter, {documents}"),
        (true, false) => format!("read only a random sample of {documents}"),
        (true, true) => format!("read only a random sample of {documents} that match the filter"),
    };
    ui.say(format!("\n{}: {read}", style(collection.name.escape_debug()).bold()));
    for oddity in collection.oddities.iter().take(ODDITIES_SHOWN) {
        ui.say(format!(
            "{} {} {}{}",
            style("odd:").yellow(),
            oddity.path,
            oddity.message,
            such_as(&oddity.examples)
        ));
    }
    if let more @ 1.. = collection.oddities.len().saturating_sub(ODDITIES_SHOWN) {
        ui.say(format!("{} and {more} more, which --json lists", style("odd:").yellow()));
    }
    collection
        .validators
        .iter()
        .filter(|_| collection.documents > 0)
        .for_each(|validator| show_validator(ui, validator));
    let rows: Vec<Vec<String>> =
        collection.fields.iter().map(|field| row(field, collection.documents)).collect();
    if !rows.is_empty() {
        ui.say(table::render(&["FIELD", "SHARE", "TYPES"], &rows));
    }
    collection.left_out.iter().for_each(|what| ui.say(format!("left out: {what}")));
}

fn show_validator(ui: &Ui, ValidatorReport { source, rejected, violations }: &ValidatorReport) {
    let source = if source.contains(" and ") { "live" } else { source };
    match rejected {
        0 => ui.say(format!("The {source} validator accepts all of them.")),
        _ => ui.say(format!("The {source} validator rejects {}:", count(*rejected, "document"))),
    }
    for violation in violations {
        let path = if violation.path.is_empty() { "the document" } else { &violation.path };
        ui.say(format!(
            "  {path} breaks `{}` in {}{}",
            violation.rule,
            violation.count,
            such_as(&violation.examples)
        ));
    }
}

fn row(field: &FieldReport, documents: u64) -> Vec<String> {
    let mut types: Vec<(&&str, &u64)> = field.types.iter().collect();
    types.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
    let described = types.iter().map(|(name, count)| match types.len() {
        1 => (**name).to_owned(),
        _ => format!(
            "{name} {}{}",
            share(**count, field.count),
            such_as(field.examples.get(**name).map_or(&[], Vec::as_slice))
        ),
    });
    let name = field.path[field.parent_length..].trim_start_matches('.');
    vec![
        format!("{}{name}", "  ".repeat(field.depth - 1)),
        share(field.count, documents),
        described.collect::<Vec<_>>().join(", "),
    ]
}

/// Only all is 100%, and only none is 0%.
fn share(part: u64, whole: u64) -> String {
    match (part as f64 * 1000.0 / whole as f64).round() as u64 {
        _ if part == whole => "100%".into(),
        0 => "<0.1%".into(),
        1000 => ">99.9%".into(),
        thousandths => format!("{}%", thousandths as f64 / 10.0),
    }
}

fn such_as(ids: &[Value]) -> String {
    let shown =
        |id: &Value| id["$oid"].as_str().map_or_else(|| inline(id), |hex| format!("ObjectId('{hex}')"));
    let ids: Vec<String> = ids.iter().take(IDS_SHOWN).map(shown).collect();
    if ids.is_empty() { String::new() } else { format!(" (_id {})", ids.join(", ")) }
}
