//! Takes a command through its databases: the canaries one by one, and then the others in parallel.

use std::{
    collections::{HashMap, HashSet},
    marker::PhantomData,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use futures_util::future::{join_all, try_join_all};
use mongodb::bson::doc;

use super::{Audience, DatabasePlan, DatabasesOptions, newest_runs};
use crate::{
    config::databases,
    connect::{Connection, is_refusal},
    context::{Confirm, Context, Listener},
    engine::{
        Command, Invocation, consent,
        tenant::{Deployment, Rollout, Tenant, WorkerSlot},
    },
    error::{Error, Result},
    event::{Event, Step, StepIdentity},
    state::current_actor,
};

/// Returns each database with its outcome, which is `None` for one that was not started.
pub async fn run_on_each<C: Command, A: Audience<C::Report>>(
    context: &Context,
    options: &DatabasesOptions,
    command: &C,
    audience: &A,
) -> Result<Vec<(String, Option<A::Outcome>)>> {
    let context = &if C::OBEYS_READ_PREFERENCE { context.obeying_read_preference() } else { context.clone() };
    let actor = current_actor();
    let connection = Connection::through(Connection::tunnel(context).await?, context, &actor.run).await?;
    let (sources, commit, rollout) = Default::default();
    let deployment = Arc::new(Deployment { context: context.clone(), actor, sources, commit, rollout });
    let outcomes = async {
        let mut names = context.stop.or(list(context, options, &connection)).await?;
        if let Some(meaning) = command.takes_back() {
            names = newest_runs::reached(context, connection.database.client(), names, meaning).await?;
        }
        let numbers = 0..options.parallel.min(names.len()).max(1);
        let connecting: Vec<_> =
            numbers.map(|number| connection.beside(context, &deployment.actor.run, number)).collect();
        let slots = try_join_all(connecting).await?.into_iter().map(WorkerSlot::new).map(Arc::new).collect();
        let all = Tenants { deployment: deployment.clone(), slots, names, keep_going: options.keep_going };
        let approvals = all.ask_once(command, audience).await?;
        let outcomes = all.run(command, audience, &approvals).await;
        Ok(all.names.into_iter().zip(outcomes).collect())
    };
    let outcomes = outcomes.await;
    connection.close().await;
    outcomes
}

async fn list(context: &Context, options: &DatabasesOptions, connection: &Connection) -> Result<Vec<String>> {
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
    databases::choose(settings, options.only.as_deref(), existing)
}

struct Tenants {
    deployment: Arc<Deployment>,
    slots: Vec<Arc<WorkerSlot>>,
    names: Vec<String>,
    keep_going: bool,
}

/// By database, the destructive steps that a person has agreed to. It is `None` if nobody was asked.
type Approvals = Option<HashMap<String, HashSet<StepIdentity>>>;

/// One pass of a command over all databases.
struct Pass<'a, C: Command, A: Audience<C::Report>> {
    command: &'a C,
    audience: &'a A,
    approvals: &'a Approvals,
    writes: bool,
    next: AtomicUsize,
    outcomes: Mutex<Vec<Option<A::Outcome>>>,
}

/// The audience of the dry run that comes before the one question.
struct PlanCollector<C>(PhantomData<C>);

impl<C: Command> Audience<C::Report> for PlanCollector<C> {
    type Pending = String;
    type Outcome = DatabasePlan;

    fn begin(&self, database: &str, _total: usize) -> (Listener, String) {
        (Arc::new(|_| {}), database.into())
    }

    fn end(&self, database: String, report: Result<C::Report>) -> DatabasePlan {
        DatabasePlan { database, steps: report.map(C::planned_steps) }
    }
}

impl Tenants {
    /// Shows the plans of all databases and asks once, if any of them needs consent.
    async fn ask_once<C: Command>(
        &self,
        command: &C,
        audience: &impl Audience<C::Report>,
    ) -> Result<Approvals> {
        let context = &self.deployment.context;
        let must_ask = context.settings.protected || command.always_asks();
        let Some((dry_run, confirm)) = command.as_dry_run().zip(audience.confirm_all()).filter(|_| must_ask)
        else {
            return Ok(None);
        };
        let plans: Vec<DatabasePlan> =
            self.run(&dry_run, &PlanCollector::<C>(PhantomData), &None).await.into_iter().flatten().collect();
        context.stop.check()?;
        let destructive = |plan: &DatabasePlan| {
            plan.steps.iter().flatten().filter(|step| step.destructive).map(Step::identity).collect()
        };
        let approvals: HashMap<String, HashSet<_>> =
            plans.iter().map(|plan| (plan.database.clone(), destructive(plan))).collect();
        if approvals.values().any(|steps| !steps.is_empty()) {
            consent::ask(&context.stop, move || confirm(&plans)).await?;
        }
        Ok(Some(approvals))
    }

    async fn run<C: Command, A: Audience<C::Report>>(
        &self,
        command: &C,
        audience: &A,
        approvals: &Approvals,
    ) -> Vec<Option<A::Outcome>> {
        let (context, writes) = (&self.deployment.context, command.as_dry_run().is_some());
        let outcomes = Mutex::new(self.names.iter().map(|_| None).collect());
        let pass = Pass { command, audience, approvals, writes, next: AtomicUsize::new(0), outcomes };
        let is_canary = |name: &&String| {
            writes && context.settings.canaries.iter().any(|canary| databases::matches(canary, name))
        };
        let canaries = self.names.iter().take_while(is_canary).count();
        self.deployment.rollout.send_replace(Rollout::default());
        context.emit(Event::Planned(self.names.len()));
        self.serve(&pass, &self.slots[0], canaries).await;
        let serving: Vec<_> =
            self.slots.iter().map(|slot| self.serve(&pass, slot, self.names.len())).collect();
        join_all(serving).await;
        pass.outcomes.into_inner().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs the command on one waiting database after another, up to the position `until`.
    async fn serve<C: Command, A: Audience<C::Report>>(
        &self,
        pass: &Pass<'_, C, A>,
        slot: &Arc<WorkerSlot>,
        until: usize,
    ) {
        let Deployment { context, rollout, .. } = &*self.deployment;
        while pass.next.load(Relaxed) < until && !rollout.borrow().has_halted && context.stop.check().is_ok()
        {
            let position = pass.next.fetch_add(1, Relaxed);
            let name = &self.names[position];
            rollout.send_modify(|rollout| _ = rollout.under_way.insert(position));
            context.emit(Event::Started(name.clone()));
            let tenant = Arc::new(Tenant {
                deployment: self.deployment.clone(),
                slot: slot.clone(),
                position,
                is_admitted: <_>::default(),
            });
            let (listener, pending) = pass.audience.begin(name, self.names.len());
            let report = match self.invocation(&tenant, listener, pass.approvals) {
                Ok(invocation) => Box::pin(pass.command.run(&invocation)).await,
                Err(error) => Err(error),
            };
            let has_failed = report.is_err() && !tenant.was_turned_away();
            rollout.send_modify(|rollout| {
                rollout.under_way.remove(&position);
                rollout.has_succeeded_once |= tenant.is_admitted.get() == Some(&true) && !has_failed;
                rollout.has_halted |= pass.writes && has_failed && !self.keep_going;
            });
            let outcome = (!tenant.was_turned_away()).then(|| pass.audience.end(pending, report));
            pass.outcomes.lock().unwrap_or_else(PoisonError::into_inner)[position] = outcome;
            context.emit(Event::Passed);
            let done = pass.next.load(Relaxed) - rollout.borrow().under_way.len();
            pass.audience.progress(done, self.names.len());
        }
    }

    fn invocation(
        &self,
        tenant: &Arc<Tenant>,
        listener: Listener,
        approvals: &Approvals,
    ) -> Result<Invocation> {
        let (all, name) = (&self.deployment.context, &self.names[tenant.position]);
        let confirm = approvals.as_ref().map(|approvals| {
            let approved = approvals.get(name).cloned().unwrap_or_default();
            let agrees = move |steps: &[Step]| {
                steps.iter().all(|step| !step.destructive || approved.contains(&step.identity()))
            };
            Arc::new(agrees) as Confirm
        });
        let context = Context {
            settings: databases::narrowed(&all.settings, name)?.into(),
            listener,
            stop: all.stop.child(),
            confirm: confirm.or(all.confirm.clone()),
            ..all.clone()
        };
        Ok(Invocation { context, tenant: Some(tenant.clone()) })
    }
}
