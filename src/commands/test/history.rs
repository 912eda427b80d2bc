//! Takes the examples through all later patches, and checks that `sync --degraded` leaves the results alone.

use futures_util::TryStreamExt;
use mongodb::{
    Collection,
    bson::{Bson, Document, doc},
};

use super::{
    batches::{self, Migrated},
    case::documents_of,
    examples::Collections,
    server::{TestServer, Variables, in_target, is_unique, keys_of},
};
use crate::{
    commands::{
        rehearse::{Finding, FindingCode},
        sync::SyncCommand,
    },
    engine::{Job, Observer, ReadOptions, Session, Sources, execute},
    error::{Error, ErrorKind, Result},
    event::Step,
    model::{
        Kind, ScriptId,
        footprint::{Footprint, shared},
        values::{inline, to_json},
    },
    plan::{
        Verdict, environments,
        sync::{self, SyncOptions, SyncScope},
    },
    scratch::{
        Scratch, ScratchSnapshot,
        compare::differences,
        contents::{Contents, pairs},
    },
    script::{Export, Script},
};

/// A finding, with the position of the example that it is about, or with the patch if it is about no one example.
pub enum HistoryFinding {
    OfCase(usize, Finding),
    OfPatch(Option<ScriptId>, Finding),
}

/// Some examples, and their documents in today's shape.
struct Today {
    examples: Vec<Migrated>,
    documents: Collections,
}

/// A database before the examples' documents arrive: its data, and miri's records.
struct Start {
    name: &'static str,
    records: Vec<Document>,
}

pub async fn check(server: &mut TestServer, examples: Vec<Migrated>) -> Result<Vec<HistoryFinding>> {
    let mut whole = Footprint::default();
    server.sources.scripts.iter().for_each(|script| whole.add(&server.up_of(script)));
    // Examples have only the fields that they are about, so a unique index would take them for duplicates.
    for file in &mut server.sources.indexes {
        let merge_keys = whole.get(&in_target(&file.collection)).map_or(&[][..], |touch| &touch.merge_keys);
        file.specs.retain(|index| !is_unique(index) || merge_keys.contains(&keys_of(index)));
    }
    let (mut waiting, mut all_today, mut findings) =
        (batches::split(server, examples.clone()), vec![], vec![]);
    while let Some(batch) = waiting.pop() {
        match (bring_to_today(server, &batch).await?, &batch[..]) {
            (Ok(documents), _) => all_today.push(Today { examples: batch, documents }),
            (Err(error), [only]) => findings.push(HistoryFinding::OfCase(
                only.case,
                unchecked("a later patch fails on its documents", &error),
            )),
            (Err(_), _) => waiting.extend(
                examples
                    .iter()
                    .filter(|example| batch.iter().any(|own| own.case == example.case))
                    .map(|example| vec![example.clone()]),
            ),
        }
    }
    if all_today.is_empty() {
        return Ok(findings);
    }
    let (data, starts) = match starts(server).await {
        Err(error) if is_the_projects(&error) => {
            findings
                .push(HistoryFinding::OfPatch(None, unchecked("a sync of a fresh database fails", &error)));
            return Ok(findings);
        }
        made => made?,
    };
    for today in all_today.iter().rev() {
        for start in &starts {
            let found = Box::pin(sync_degraded(server, &data, start, today, &whole)).await?;
            findings.extend(found);
        }
    }
    Ok(findings)
}

fn is_the_projects(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Script | ErrorKind::Database | ErrorKind::Input)
}

fn unchecked(why: &str, error: &Error) -> Finding {
    Finding::new(FindingCode::Unchecked, format!("the history is not tested, since {why}"))
        .with_details([error.message().to_owned()])
}

/// Each example's documents arrive just after its own patch. The inner error is a later patch's.
async fn bring_to_today(server: &mut TestServer, batch: &[Migrated]) -> Result<Result<Collections>> {
    let scripts: Vec<Script> = server.scripts_from(&batch[0].script).cloned().collect();
    let mut work = Footprint::default();
    scripts[1..].iter().for_each(|script| work.add(&server.up_of(script)));
    work.0.retain(|touch| !touch.merge_keys.is_empty());
    server.load(&work, &Collections::new(), &|_, _| true).await??;
    let (mut filled, environment) = (vec![], server.scratch.context.settings.environment.clone());
    for script in &scripts {
        let up = server.up_of(script);
        let meets_them = up.0.iter().any(|touch| filled.iter().any(|at| touch.at.may_be(at)));
        if meets_them && !script.draft && !environments::skips(script, environment.as_deref()) {
            if let Err(error) = apply(server.session(&batch[0].env).await?, script).await? {
                return Ok(Err(error));
            }
            filled.extend(
                up.writes()
                    .map(|touch| touch.at.clone())
                    .filter(|at| !filled.contains(at))
                    .collect::<Vec<_>>(),
            );
        }
        for example in batch.iter().filter(|example| example.script.id == script.id) {
            insert(&server.scratch, &example.documents).await?;
            filled.extend(
                example
                    .documents
                    .keys()
                    .map(|name| in_target(name))
                    .filter(|at| !filled.contains(at))
                    .collect::<Vec<_>>(),
            );
        }
    }
    Ok(Ok(documents_of(&Contents::read(&server.scratch).await?)))
}

async fn apply(session: &mut Session, script: &Script) -> Result<Result<()>> {
    match if script.id.kind() == Kind::Patch { session.remaining(script).await? } else { Ok(1) } {
        Ok(0) => Ok(Ok(())),
        Ok(_) => session.workers.try_out(script, Export::Up).await,
        Err(error) => Ok(Err(error)),
    }
}

/// A document takes the place of a seed with the same `_id`.
async fn insert(scratch: &Scratch, all: &Collections) -> Result<()> {
    for (name, documents) in all.iter().filter(|(_, documents)| !documents.is_empty()) {
        let collection: Collection<Document> = scratch.store.database.collection(name);
        let ids: Vec<&Bson> = documents.iter().filter_map(|document| document.get("_id")).collect();
        if collection.find_one(doc! { "_id": { "$in": &ids } }).await?.is_some() {
            collection.delete_many(doc! { "_id": { "$in": ids } }).await?;
        }
        collection.insert_many(documents).await?;
    }
    Ok(())
}

/// The data of a fresh database after its first sync, with the records of that sync and with those of a baseline.
async fn starts(server: &mut TestServer) -> Result<(ScratchSnapshot, [Start; 2])> {
    server.load(&Footprint::default(), &Collections::new(), &|_, _| true).await??;
    server.sources.scripts.retain(|script| !script.draft);
    let (invocation, records) =
        (server.invocation(&Variables::new()).await, server.scratch.store.records.clone());
    let read = async || -> Result<Vec<Document>> { Ok(records.find(doc! {}).await?.try_collect().await?) };
    Box::pin(SyncCommand::new(SyncOptions::default(), SyncScope::Everything).run_with(
        &invocation,
        &server.sources,
        &mut (),
    ))
    .await?;
    let fresh = Start { name: "a fresh database", records: read().await? };
    put_records(&server.scratch, &[]).await?;
    let job = Job { reads: ReadOptions::WHOLE_HISTORY, ..Job::default() };
    Box::pin(execute(&invocation, &server.sources, job, &mut (), |input| sync::baseline(input, None)))
        .await?;
    let baselined = Start { name: "a baselined database", records: read().await? };
    Ok((server.scratch.keep(&ScratchSnapshot::new()).await?, [fresh, baselined]))
}

async fn put_records(scratch: &Scratch, records: &[Document]) -> Result<()> {
    for state in [&scratch.store.records, &scratch.store.journal] {
        state.delete_many(doc! {}).await?;
    }
    if !records.is_empty() {
        scratch.store.records.insert_many(records).await?;
    }
    Ok(())
}

async fn sync_degraded(
    server: &mut TestServer,
    data: &ScratchSnapshot,
    start: &Start,
    today: &Today,
    whole: &Footprint,
) -> Result<Vec<HistoryFinding>> {
    let invocation = server.invocation(&today.examples[0].env).await;
    let TestServer { scratch, sources, .. } = &*server;
    for (at, state) in scratch.live().await? {
        // Emptying a collection that had no seeds is much faster than making it again.
        let was_empty = match data.get(&at) {
            Some(saved) => {
                saved.collection.options.is_empty() && saved.documents.estimated_document_count().await? == 0
            }
            None => false,
        };
        if was_empty {
            state.documents.delete_many(doc! {}).await?;
        }
    }
    scratch.restore(data).await?;
    put_records(scratch, &start.records).await?;
    insert(scratch, &today.documents).await?;
    let mut watcher =
        Watcher { scratch, sources, start, today, whole, contents: Contents::default(), findings: vec![] };
    let command =
        SyncCommand::new(SyncOptions { degraded: true, ..SyncOptions::default() }, SyncScope::Patches);
    match command.run_with(&invocation, sources, &mut watcher).await {
        Err(error) if is_the_projects(&error) => {
            let finding = Finding::of_error(
                FindingCode::Fails,
                &error.within(format!("`sync --degraded` fails on {}", start.name)),
                true,
            );
            watcher.findings.push(watcher.about_all(finding));
        }
        outcome => drop(outcome?),
    }
    Ok(watcher.findings)
}

/// Notes what each repair does to the documents of today's shape.
struct Watcher<'a> {
    scratch: &'a Scratch,
    sources: &'a Sources,
    start: &'a Start,
    today: &'a Today,
    /// What all scripts of the project do.
    whole: &'a Footprint,
    contents: Contents,
    findings: Vec<HistoryFinding>,
}

impl Watcher<'_> {
    fn about_all(&self, finding: Finding) -> HistoryFinding {
        match &self.today.examples[..] {
            [only] => HistoryFinding::OfCase(only.case, finding),
            _ => HistoryFinding::OfPatch(None, finding),
        }
    }

    fn owner_of(&self, collection: &str, document: &Document) -> &Migrated {
        let has_it = |example: &&Migrated| {
            example
                .documents
                .get(collection)
                .into_iter()
                .flatten()
                .any(|own| own.get("_id") == document.get("_id"))
        };
        self.today.examples.iter().find(has_it).unwrap_or(&self.today.examples[0])
    }

    fn judge(
        &self,
        repaired: &Script,
        collection: &str,
        old: Option<&Document>,
        new: Option<&Document>,
    ) -> Option<HistoryFinding> {
        let (none, mut differing) = (Document::new(), vec![]);
        differences("", old.unwrap_or(&none), new.unwrap_or(&none), &mut differing);
        let document = old.or(new).filter(|_| !differing.is_empty())?;
        let example = self.owner_of(collection, document);
        let position = |id: &ScriptId| self.sources.scripts.iter().position(|script| script.id == *id);
        let removed =
            self.whole.get(&in_target(collection)).map(|touch| touch.removed_fields()).unwrap_or_default();
        let is_addition = |(path, old, _): &(String, Option<&Bson>, _)| {
            old.is_none() && shared(&[path.clone()].into(), &removed).is_empty()
        };
        // An example may leave out what an earlier patch gives to every document.
        let completes_it =
            position(&repaired.id) < position(&example.script.id) && differing.iter().all(is_addition);
        let shown = |value: Option<&Bson>| value.map_or("nothing".into(), |value| inline(&to_json(value)));
        let lines = differing
            .iter()
            .map(|(path, old, new)| format!("{collection}.{path}: {} becomes {}", shown(*old), shown(*new)));
        let finding = match completes_it {
            true => Finding::new(
                FindingCode::IncompleteExample,
                "its documents lack what earlier patches give them",
            ),
            false => Finding::new(
                FindingCode::ChangedBySync,
                format!(
                    "on {}, `sync --degraded` runs {} again on its documents in today's shape",
                    self.start.name, repaired.id
                ),
            ),
        };
        Some(HistoryFinding::OfCase(example.case, finding.with_details(lines.collect::<Vec<_>>())))
    }
}

impl Observer for Watcher<'_> {
    async fn before(&mut self, _: &mut Session, _: &Script) -> Result<()> {
        self.contents = Contents::read(self.scratch).await?;
        Ok(())
    }

    fn passed_by(&mut self, script: &Script, verdict: &Verdict) {
        let finding =
            Finding::new(FindingCode::WouldNotRepair, format!("{} would be {}", script.id, verdict.word()));
        let details = std::iter::once(verdict.why.clone()).chain(verdict.advice.clone());
        self.findings.push(HistoryFinding::OfPatch(Some(script.id.clone()), finding.with_details(details)));
    }

    async fn after(&mut self, _: &mut Session, script: &Script, _: &Step) -> Result<()> {
        let [before, after] = [&self.contents, &Contents::read(self.scratch).await?].map(documents_of);
        let mut found = vec![];
        for name in before.keys().chain(after.keys().filter(|name| !before.contains_key(*name))) {
            let [old, new] = [&before, &after].map(|all| all.get(name).map_or(&[][..], Vec::as_slice));
            found.extend(
                pairs(old, new).into_iter().filter_map(|(old, new)| self.judge(script, name, old, new)),
            );
        }
        self.findings.extend(found);
        Ok(())
    }
}
