//! Runs one command on each of `databases`, as if it had been called for that one alone.

mod newest_runs;
mod summary;

use std::{
    cell::{Cell, RefCell},
    collections::{HashMap, HashSet},
    sync::Arc,
};

use clap::{ArgMatches, CommandFactory, FromArgMatches};
use futures_util::future::{join_all, try_join_all};
use mongodb::bson::{DateTime, doc};
use serde_json::{Value, json};

use self::summary::Outcome;
use super::{App, Done, arguments::Arguments, commands::Command, ui::Ui};
use crate::{
    command::{sync, undo},
    config::databases,
    connect::{Connection, is_refusal},
    context::{Confirm, Context},
    error::{Error, Result},
    event::{Event, Step},
    run::{Fleet, Lane, Lead, Tenant},
    state::{Store, current_actor},
};

const FOR_ALL: [&str; 11] = [
    "status", "sync", "init", "indexes", "schema", "patch", "rollback", "baseline", "repair", "undo",
    "history",
];
const ONLY_FOR_ONE: [&str; 2] = ["pull", "diff"];

/// The command's words, as far as they concern all databases together.
struct Words<'a>(&'a ArgMatches);

impl Words<'_> {
    fn path(&self) -> impl Iterator<Item = (&str, &ArgMatches)> {
        std::iter::successors(self.0.subcommand(), |(_, inner)| inner.subcommand())
    }

    /// `None` if the command has no such flag.
    fn flag(&self, name: &str) -> Option<bool> {
        let (_, last) = self.path().last()?;
        last.ids().any(|id| id == name).then(|| last.get_flag(name))
    }

    fn has(&self, name: &str) -> bool {
        self.path().last().is_some_and(|(_, last)| last.ids().any(|id| id == name))
    }

    fn writes(&self) -> bool {
        self.flag("dry_run") == Some(false) && self.flag("list") != Some(true)
    }

    fn undoes(&self) -> bool {
        self.0.subcommand_name() == Some("undo")
            && self.flag("list") == Some(false)
            && self.flag("forget") == Some(false)
    }
}

pub fn takes_many(matches: &ArgMatches) -> bool {
    let is_for_one = Words(matches).path().any(|(name, _)| ONLY_FOR_ONE.contains(&name));
    matches.subcommand_name().is_some_and(|name| FOR_ALL.contains(&name) || name == "unlock") && !is_for_one
}

struct Sweep<'a> {
    app: &'a App,
    fleet: Arc<Fleet>,
    lanes: Vec<Arc<Lane>>,
    names: Vec<String>,
}

pub async fn run(app: &App, matches: &ArgMatches, context: Context) -> Result<Done> {
    let actor = current_actor();
    app.ui.show_deployment(&context.settings);
    let connection = Connection::through(Connection::tunnel(&context).await?, &context, &actor.run).await?;
    let (sources, head, lead) = Default::default();
    let fleet = Arc::new(Fleet { context, actor, sources, head, lead });
    let outcome = async {
        let names = fleet.context.stop.or(list(app, &fleet.context, &connection)).await?;
        let each = (0..app.global.parallel().min(names.len()))
            .map(|lane| connection.beside(&fleet.context, &fleet.actor.run, lane));
        let lanes =
            try_join_all(each).await?.into_iter().map(|connection| Arc::new(Lane::new(connection))).collect();
        Sweep { app, fleet: fleet.clone(), lanes, names }.run(matches).await
    };
    let outcome = outcome.await;
    connection.close().await;
    outcome
}

async fn list(app: &App, context: &Context, connection: &Connection) -> Result<Vec<String>> {
    let (settings, admin) = (&context.settings, connection.database.client().database("admin"));
    let existing = match admin
        .run_command(doc! { "listDatabases": 1, "nameOnly": true, "authorizedDatabases": true })
        .await
    {
        Err(cause)
            if is_refusal(&cause) && !settings.databases.iter().any(|name| databases::is_pattern(name)) =>
        {
            settings.databases.clone()
        }
        listed => {
            let listed = listed.map_err(|cause| Error::from(cause).within("cannot list the databases"))?;
            let each = listed.get_array("databases").into_iter().flatten();
            each.filter_map(|one| one.as_document()?.get_str("name").ok().map(String::from)).collect()
        }
    };
    databases::choose(settings, app.global.database.as_deref(), existing)
}

impl Sweep<'_> {
    async fn run(mut self, matches: &ArgMatches) -> Result<Done> {
        let (words, context) = (Words(matches), self.fleet.context.clone());
        if words.undoes() {
            let retries = words.flag("force") == Some(true) && !words.has("steps");
            self.keep_those_of_the_newest_run(async |store| undo::newest_run(store, retries).await).await?;
        } else if words.flag("last_run") == Some(true) {
            self.keep_those_of_the_newest_run(sync::last_run).await?;
        }
        let must_ask =
            words.writes() && (context.settings.protected || words.undoes()) && !self.app.global.yes;
        let approved = if must_ask && context.confirm.is_some() { Some(self.ask().await?) } else { None };
        let confirm = |name: &str| match &approved {
            None => context.confirm.clone(),
            Some(approved) => {
                let approved = approved.get(name).cloned().unwrap_or_default();
                let agrees = move |steps: &[Step]| {
                    steps.iter().all(|step| {
                        !step.destructive || approved.contains(&summary::step_words(&json!(step)))
                    })
                };
                Some(Arc::new(agrees) as Confirm)
            }
        };
        let outcomes = self.each(matches, confirm, self.names.len() == 1).await;
        let done = summary::conclude(&self.app.ui, &self.names, outcomes);
        match context.stop.check() {
            Err(stopped) => Ok(Done { code: stopped.kind().exit_code(), ..done }),
            Ok(()) => Ok(done),
        }
    }

    /// A run that stopped at the canary has not reached the others, whose own last run must stay.
    async fn keep_those_of_the_newest_run(
        &mut self,
        newest_run: impl AsyncFn(&Store) -> Result<Option<(DateTime, String)>>,
    ) -> Result<()> {
        let (client, context) = (self.lanes[0].connection.database.client(), &self.fleet.context);
        let mut newest = vec![];
        for some in self.names.chunks(16) {
            let each = some.iter().map(async |name| {
                newest_run(&Store::new(&client.database(name), &context.settings.collection)).await
            });
            newest.extend(context.stop.or(try_join_all(each)).await?);
        }
        let runs = newest_runs::together(newest.iter().flatten());
        let is_taken =
            |own: &Option<(DateTime, String)>| own.as_ref().is_some_and(|(_, run)| runs.contains(run));
        let older = newest.iter().filter(|own| own.is_some() && !is_taken(own)).count();
        if older > 0 {
            context.note(format!(
                "the last run of {} is an older one, and stays; the same command again takes back the newest that is left",
                crate::text::count(older, "database")
            ));
        }
        if !runs.is_empty() {
            let mut are_taken = newest.iter().map(is_taken);
            self.names.retain(|_| are_taken.next() == Some(true));
        }
        Ok(())
    }

    /// Shows all plans, and asks once. Returns the destructive steps that each database may take.
    async fn ask(&self) -> Result<HashMap<String, HashSet<String>>> {
        let mut words: Vec<_> = std::env::args_os().collect();
        words.insert(words.iter().position(|word| word == "--").unwrap_or(words.len()), "--dry-run".into());
        let preview = Arguments::command()
            .try_get_matches_from(words)
            .map_err(|cause| Error::input(cause.to_string()))?;
        let plans = self.each(&preview, |_| None, false).await;
        self.fleet.context.stop.check()?;
        let approved: HashMap<_, _> =
            self.names.iter().cloned().zip(plans.iter().map(|plan| plan.destructive.clone())).collect();
        if approved.values().any(|steps| !steps.is_empty()) {
            let (ui, text, is_protected) = (
                self.app.ui.clone(),
                summary::plans(&self.names, &plans),
                self.fleet.context.settings.protected,
            );
            let asked = async {
                Ok(tokio::task::spawn_blocking(move || ui.ask(&text, is_protected)).await.unwrap_or_default())
            };
            if !self.fleet.context.stop.or(asked).await? {
                return Err(Error::input("the plan was declined"));
            }
        }
        Ok(approved)
    }

    async fn each(
        &self,
        matches: &ArgMatches,
        confirm: impl Fn(&str) -> Option<Confirm>,
        in_full: bool,
    ) -> Vec<Outcome> {
        let (Self { app, fleet, names, .. }, writes) = (self, Words(matches).writes());
        let (next, outcomes) =
            (Cell::new(0), RefCell::new(Vec::from_iter(names.iter().map(|_| Outcome::default()))));
        let is_canary = |name: &&String| {
            writes && fleet.context.settings.canaries.iter().any(|canary| databases::matches(canary, name))
        };
        let canaries = names.iter().take_while(is_canary).count();
        fleet.lead.send_replace(Lead::default());
        app.ui.show(&Event::Planned(names.len()));
        let serve = async |lane: &Arc<Lane>, until: usize| {
            while next.get() < until && !fleet.lead.borrow().has_halted && fleet.context.stop.check().is_ok()
            {
                let position = next.replace(next.get() + 1);
                let name = &names[position];
                fleet.lead.send_modify(|lead| _ = lead.under_way.insert(position));
                app.ui.show(&Event::Started(name.clone()));
                let tenant = Arc::new(Tenant {
                    fleet: fleet.clone(),
                    lane: lane.clone(),
                    position,
                    is_admitted: <_>::default(),
                });
                let ui = Arc::new(Ui::within(&app.ui, name));
                let done = tenant.serve(Box::pin(self.one(matches, name, ui.clone(), confirm(name)))).await;
                let outcome = match tenant.is_admitted.get() {
                    Some(false) => Outcome::default(),
                    _ => Outcome::new(&ui, done, app.ui.json, in_full),
                };
                fleet.lead.send_modify(|lead| {
                    lead.under_way.remove(&position);
                    lead.is_proved |= tenant.is_admitted.get() == Some(&true) && !outcome.has_failed();
                    lead.has_halted |= writes && outcome.has_failed() && !app.global.keep_going;
                });
                outcomes.borrow_mut()[position] = outcome;
                app.ui.show(&Event::Passed);
                app.ui.show_count("databases", next.get() - fleet.lead.borrow().under_way.len(), names.len());
            }
        };
        serve(&self.lanes[0], canaries).await;
        join_all(self.lanes.iter().map(|lane| serve(lane, names.len()))).await;
        app.ui.end_progress();
        outcomes.into_inner()
    }

    async fn one(
        &self,
        matches: &ArgMatches,
        name: &str,
        ui: Arc<Ui>,
        confirm: Option<Confirm>,
    ) -> Result<Done> {
        let (all, listener) = (&self.fleet.context, ui.clone());
        let context = Context {
            settings: databases::narrowed(&all.settings, name)?.into(),
            listener: Arc::new(move |event| listener.show(event)),
            stop: all.stop.child(),
            confirm,
            ..all.clone()
        };
        let app = App { ui, context: Some(context), ..self.app.clone() };
        Command::from_arg_matches(matches).map_err(|cause| Error::input(cause.to_string()))?.run(&app).await
    }
}

fn rows<'a>(fields: &'a Value, list: &str) -> impl Iterator<Item = &'a Value> {
    fields[list].as_array().into_iter().flatten()
}
