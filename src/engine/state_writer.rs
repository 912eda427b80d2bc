//! Writes a run's records and journal in the order that makes every crash readable:
//! intent, script, record, outcome.

use std::collections::HashMap;

use mongodb::{
    Collection,
    bson::{Bson, Document, doc, oid::ObjectId},
};
use tokio::time::Instant;

use super::Session;
use crate::{
    error::Result,
    model::{
        ScriptId,
        stored::{Attempt, Direction, Origin, Outcome, Past, QueuePlace, Record, Superseded},
    },
    plan::ScriptEntry,
    script::Script,
    state::{
        Fence,
        records::{self, source_to_bson},
    },
};

/// Writes the records and the journal for a run that holds the lock, and keeps them in memory.
pub struct StateWriter {
    pub fence: Fence,
    records: HashMap<ScriptId, Record>,
    /// For each script, the open journal entries that its next step settles.
    open: HashMap<ScriptId, Vec<Attempt>>,
    /// Journal writes that can wait, because a record already proves their outcomes. They share the next
    /// intent's majority write.
    deferred: Vec<Document>,
    last_order: i64,
    /// When the lock was checked for the last record. The next intent follows at once, and can reuse that
    /// check.
    last_check: Option<Instant>,
    /// The git commit that the journal entries name.
    commit: Option<String>,
    /// The size of the database's before-images. It is read when the first step keeps some.
    pub image_bytes: Option<u64>,
}

impl StateWriter {
    pub fn new(fence: Fence) -> Self {
        Self {
            fence,
            records: HashMap::new(),
            open: HashMap::new(),
            deferred: vec![],
            last_order: 0,
            last_check: None,
            commit: None,
            image_bytes: None,
        }
    }

    /// Takes over the stored records and attempts. `open` has the open journal entries, each with whether its
    /// step did finish.
    pub fn start_from<'a>(
        &mut self,
        entries: &[ScriptEntry],
        open: impl Iterator<Item = &'a (Attempt, bool)>,
        commit: Option<String>,
    ) {
        self.commit = commit;
        let replaced = entries.iter().flat_map(|entry| &entry.squash).flat_map(|squash| &squash.replaced);
        let records = entries.iter().chain(replaced).filter_map(|entry| entry.record());
        self.records = records.map(|record| (record.id.clone(), record.clone())).collect();
        let reserved = entries.iter().filter_map(ScriptEntry::queue_place).map(|place| place.order);
        self.last_order =
            self.records.values().map(|record| record.order).chain(reserved).max().unwrap_or_default();
        for (attempt, did_finish) in open {
            match (did_finish, attempt.outcome) {
                (true, _) if attempt.transaction.is_some() && attempt.outcome != Outcome::Ok => {
                    let record = self.records.get(&attempt.id());
                    let outcome = match attempt.outcome {
                        _ if attempt.direction == Direction::Down && record.is_none() => Outcome::Ok,
                        _ if record.is_some_and(|record| record.attempt == Some(attempt.key)) => Outcome::Ok,
                        Outcome::Started => Outcome::Interrupted,
                        outcome => outcome,
                    };
                    self.deferred.push(closing(attempt, outcome))
                }
                (true, Outcome::Started) => self.deferred.push(closing(attempt, Outcome::Ok)),
                (true, outcome) => self.deferred.push(closing(attempt, outcome)),
                (false, _) => self.open.entry(attempt.id()).or_default().push(attempt.clone()),
            }
        }
    }

    pub fn record_of(&self, id: &ScriptId) -> Option<&Record> {
        self.records.get(id)
    }

    /// The place in the order that an edited patch keeps from its `down` to its new `up`.
    pub fn first_order(&self, id: &ScriptId) -> Option<i64> {
        self.earlier(id).and_then(|earlier| earlier.first_order)
    }

    /// Gives the attempt its patch's place in the background queue, or the next free one.
    pub fn join_queue(&mut self, attempt: &mut Attempt, runs_script: bool) {
        let earlier =
            self.earlier(&attempt.id()).and_then(|earlier| Some((earlier.key, earlier.queue.clone()?)));
        let place = match earlier {
            Some((key, place)) => {
                // A deploy reads the journal by `_id` while a runner writes. If this entry sorted before the one that it
                // closes, as with clocks that differ, the deploy could miss both.
                attempt.key = attempt.key.max(successor_of(key));
                place
            }
            None => {
                self.last_order += 1;
                QueuePlace { order: self.last_order, queued_by: attempt.run.clone(), ..QueuePlace::default() }
            }
        };
        attempt.queue = Some(QueuePlace { runs_script, has_begun: place.has_begun || runs_script, ..place });
    }

    /// The script's unsettled attempt.
    pub fn earlier(&self, id: &ScriptId) -> Option<&Attempt> {
        self.open.get(id)?.last()
    }

    pub fn unsettled(&self, id: &ScriptId) -> &[Attempt] {
        self.open.get(id).map_or(&[], Vec::as_slice)
    }

    pub fn was_interrupted(&self, run: &str) -> bool {
        self.open.values().flatten().any(|attempt| attempt.run == run && attempt.outcome != Outcome::Failed)
    }

    pub fn attempt(&self, session: &Session, id: &ScriptId, direction: Direction, reason: &str) -> Attempt {
        Attempt { commit: self.commit.clone(), ..Attempt::new(id, direction, reason, &session.actor) }
    }

    /// Stores the intent to run a script in the journal, and closes the script's earlier attempts.
    pub async fn begin(
        &mut self,
        session: &Session,
        attempt: &mut Attempt,
        script: Option<&Script>,
    ) -> Result<()> {
        (attempt.outcome, attempt.open, attempt.source) =
            (Outcome::Started, true, script.map(|script| source_to_bson(&script.bundle)));
        self.deferred.push(attempt.to_document());
        let before = self.deferred.len();
        self.settle(&attempt.id());
        let written = self.flush(session).await;
        if written.is_err() {
            // The script will not run, so a later flush must not say that it began.
            self.deferred.truncate(before - 1);
        }
        written
    }

    /// Notes how an attempt ended. One that stays `open` decides the script's status.
    pub fn end(&mut self, mut attempt: Attempt, outcome: Outcome, open: bool) {
        (attempt.outcome, attempt.open) = (outcome, open);
        attempt.transaction.iter_mut().for_each(|whole| whole.stores = None);
        if open {
            self.open.entry(attempt.id()).or_default().push(attempt.clone());
        } else {
            attempt.source = None;
        }
        self.deferred.push(attempt.to_document());
    }

    /// Closes the script's open attempts.
    pub fn settle(&mut self, id: &ScriptId) {
        for attempt in self.open.remove(id).unwrap_or_default() {
            let owes_up =
                attempt.direction == Direction::Down && attempt.had_record && !self.records.contains_key(id);
            let outcome = match attempt.outcome {
                Outcome::Started if owes_up || attempt.only_queues() => Outcome::Ok,
                Outcome::Started => Outcome::Interrupted,
                outcome => outcome,
            };
            self.deferred.push(closing(&attempt, outcome));
        }
    }

    pub async fn flush(&mut self, session: &Session) -> Result<()> {
        let fence = self.fence.checked_at(self.last_check.take());
        fence.put(&session.store.journal, &self.deferred).await?;
        self.deferred.clear();
        Ok(())
    }

    /// Flushes the journal if it holds an unwritten entry of this script. Until an outcome is stored, the
    /// record is its only proof and must not change.
    async fn flush_for(&mut self, session: &Session, id: &ScriptId) -> Result<()> {
        let is_waiting = |entry: &Document| {
            entry.get_str("group") == Ok(&id.group) && entry.get_str("name") == Ok(&id.name)
        };
        if self.deferred.iter().any(is_waiting) { self.flush(session).await } else { Ok(()) }
    }

    /// Builds the record that says `script` is applied. An existing record keeps its place in the order of
    /// application, so repairing a degraded patch does not make it the newest.
    pub async fn draft_record(
        &mut self,
        session: &Session,
        script: &Script,
        concludes: Option<&Attempt>,
        past: Past,
    ) -> Result<(Record, Document)> {
        let first_order = concludes.and_then(|attempt| attempt.first_order).or(self.first_order(&script.id));
        let queued = concludes.or(self.earlier(&script.id)).and_then(|attempt| attempt.queue.clone());
        let mut record = self.records.get(&script.id).cloned().unwrap_or_else(|| {
            self.last_order += i64::from(queued.is_none());
            let (order, run) = queued
                .map_or((self.last_order, session.actor.run.clone()), |place| (place.order, place.queued_by));
            let past = Some(Past { first_order, origin: past.origin, ..Past::default() });
            Record { past, ..Record::new(&script.id, order, &run) }
        });
        record.past.iter_mut().filter(|_| concludes.is_some()).for_each(|known| known.add_run(past.clone()));
        record.attempt = concludes.or(self.earlier(&script.id)).map(|attempt| attempt.key);
        if !record.twins.is_empty() {
            self.fence
                .delete(&session.store.records, doc! { "_id": { "$in": std::mem::take(&mut record.twins) } })
                .await?;
        }
        let mut kept = None;
        if script.is_rebuilt() {
            kept = session.store.records.find_one(doc! { "_id": &record.key }).await?;
            kept.iter_mut().for_each(|document| drop(document.insert("attempt", record.attempt)));
        }
        let document =
            kept.map_or_else(|| records::to_document(&record, Some(script), &session.analyzer), Ok)?;
        Ok((record, document))
    }

    /// Remembers a record that is stored already, for example by the worker's transaction.
    pub fn adopt(&mut self, record: Record) {
        self.records.insert(record.id.clone(), record);
    }

    pub async fn store(
        &mut self,
        records: &Collection<Document>,
        record: Record,
        document: Document,
    ) -> Result<()> {
        let started = Instant::now();
        self.fence.put(records, &[document]).await?;
        self.last_check = Some(started);
        self.records.insert(record.id.clone(), record);
        Ok(())
    }

    /// Stores `script` in its record without having run it, which settles its attempts.
    /// `origin` is for a script that has no record yet.
    pub async fn record(&mut self, session: &Session, script: &Script, origin: Origin) -> Result<()> {
        self.flush_for(session, &script.id).await?;
        let (record, document) =
            self.draft_record(session, script, None, Past { origin, ..Past::default() }).await?;
        self.store(&session.store.records, record, document).await?;
        self.settle(&script.id);
        Ok(())
    }

    /// Records, with one write, scripts that have neither a record nor an open attempt.
    pub async fn record_new(
        &mut self,
        session: &Session,
        scripts: impl Iterator<Item = &Script>,
        origin: Origin,
    ) -> Result<()> {
        let (mut records, mut documents) = (vec![], vec![]);
        for script in scripts {
            let (record, document) =
                self.draft_record(session, script, None, Past { origin, ..Past::default() }).await?;
            records.push(record);
            documents.push(document);
        }
        self.fence.put(&session.store.records, &documents).await?;
        records.into_iter().for_each(|record| self.adopt(record));
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    /// Adds a trial's verdict to the patch's record, and leaves the rest of it as it is.
    pub async fn remember(&mut self, session: &Session, id: &ScriptId, verdict: &Superseded) -> Result<()> {
        let (records, Some(record)) = (&session.store.records, self.records.get(id)) else { return Ok(()) };
        let Some(mut document) = records.find_one(doc! { "_id": &record.key }).await? else { return Ok(()) };
        document.insert("superseded", mongodb::bson::to_bson(verdict).unwrap_or_default());
        self.fence.put(records, &[document]).await
    }

    pub async fn rename(&mut self, session: &Session, from: &ScriptId, to: &ScriptId) -> Result<()> {
        self.flush_for(session, from).await?;
        let moved = self.records.remove(from).map(|record| Record { id: to.clone(), ..record });
        self.records.extend(moved.map(|record| (to.clone(), record)));
        Ok(())
    }

    /// Gives the script the record and the open attempts that it once had. The attempts wait for the next flush.
    pub async fn put_back(
        &mut self,
        session: &Session,
        id: &ScriptId,
        records: Vec<Document>,
        attempts: Vec<Document>,
    ) -> Result<()> {
        let record = records.first().and_then(Record::from_document);
        self.fence.put(&session.store.records, &records).await?;
        if self.records.get(id).map(|now| &now.key) != record.as_ref().map(|old| &old.key) {
            self.forget(session, id).await?;
        }
        self.records.extend(record.map(|record| (id.clone(), record)));
        let open = attempts.iter().filter_map(|attempt| mongodb::bson::from_document(attempt.clone()).ok());
        self.open.insert(id.clone(), open.collect());
        self.deferred.extend(attempts);
        Ok(())
    }

    pub async fn forget(&mut self, session: &Session, id: &ScriptId) -> Result<()> {
        if let Some(record) = self.records.get(id) {
            let keys: Vec<&Bson> = record.twins.iter().chain([&record.key]).collect();
            self.fence.delete(&session.store.records, doc! { "_id": { "$in": keys } }).await?;
            self.records.remove(id);
        }
        Ok(())
    }
}

fn successor_of(key: ObjectId) -> ObjectId {
    let mut bytes = key.bytes();
    for byte in bytes.iter_mut().rev() {
        *byte = byte.wrapping_add(1);
        if *byte > 0 {
            break;
        }
    }
    bytes.into()
}

fn closing(attempt: &Attempt, outcome: Outcome) -> Document {
    let transaction = attempt.transaction.as_ref().map(|_| <_>::default());
    Attempt { outcome, open: false, source: None, transaction, ..attempt.clone() }.to_document()
}
