//! Restores the documents of one collection. Each write takes effect only if the document has not changed
//! since it was read.

use std::collections::HashMap;

use futures_util::{StreamExt, TryStreamExt, stream};
use mongodb::{
    Database,
    bson::{Document, RawBson, RawDocumentBuf, doc, rawdoc},
    error::TRANSIENT_TRANSACTION_ERROR,
};

use super::{
    before_images::ImageCursor,
    merge::{Changed, DocumentImages, Knowledge, Restoration, sparing},
    raw::{RawFields, RawValue},
    shards,
    statements::{by_field, empty_timestamps, whole},
};
use crate::connect::unconfirmed_write;
use crate::{
    connect::{is_refusal, is_transient, server_code},
    error::{Error, Result},
    model::values::integer,
    state::Fence,
};

const MAX_BATCH: usize = 1000;
const BATCH_BYTES: usize = 2 << 20;
/// The most bytes in one command, counting both the current and the restored documents.
const COMMAND_BYTES: usize = 12 << 20;
const CONCURRENT_BATCHES: usize = 3;
/// After this many rounds, only the restored fields of a document that keeps changing are compared.
const WHOLE_ROUNDS: usize = 5;
const MAX_ROUNDS: usize = 30;
const DUPLICATE_KEY: i64 = 11000;

pub struct DocumentRestorer<'a> {
    pub fence: &'a Fence,
    pub database: &'a Database,
    pub collection: &'a str,
    pub knowledge: Knowledge,
    /// Set for a dropped collection, which held these documents whatever its validator says.
    pub skips_validation: bool,
    /// The paths to leave alone, because the undo of a later step found that the application had written
    /// them.
    pub spared: &'a PathsById,
    /// Whether no undo of this step has written to the collection yet. If so, an old value must come from the
    /// application.
    pub is_first_look: bool,
    /// Whether the target is a sharded cluster, where any collection may be sharded.
    pub is_sharded: bool,
    /// Whether the collection is capped, so that documents must be inserted in order.
    pub is_capped: bool,
}

/// Field paths for each document, by the key of its `_id`.
pub type PathsById = HashMap<RawValue, Vec<String>>;

#[derive(Default)]
pub struct BatchOutcome {
    pub seen: u64,
    pub restored: u64,
    pub unverified: u64,
    /// The conflicts, each with its document's `_id` and the server's reason if it refused the write.
    pub kept: Vec<(RawValue, Changed, Option<String>)>,
    /// How many writes failed on a duplicate key, which restoring another document may still free.
    pub duplicates: u64,
    pub written_back: PathsById,
    /// The `_id`s that documents on several shards share.
    pub twins: Vec<RawValue>,
}

/// The code and reason of each statement that was refused, by its position.
type Refusals = HashMap<usize, (i64, String)>;

struct Write<'a> {
    images: &'a DocumentImages,
    now: Option<RawFields>,
    /// The document to write. `None` deletes the document.
    wanted: Option<RawFields>,
    changed: Vec<Changed>,
}

impl Write<'_> {
    fn size(&self) -> usize {
        [&self.now, &self.wanted].into_iter().flatten().map(RawFields::size).sum::<usize>() + 200
    }
}

impl DocumentRestorer<'_> {
    /// Restores the documents that `cursor` yields, and passes each batch's outcome to `done`.
    pub async fn restore(&self, cursor: ImageCursor, mut done: impl FnMut(BatchOutcome)) -> Result<()> {
        let batches = stream::try_unfold(cursor, move |mut cursor| async move {
            let (mut batch, mut bytes) = (vec![], 0);
            while batch.len() < MAX_BATCH
                && bytes < BATCH_BYTES
                && let Some(images) = cursor.next().await?
            {
                bytes += images
                    .images
                    .iter()
                    .map(|image| &image.before)
                    .chain(&images.left)
                    .map(RawFields::size)
                    .sum::<usize>();
                batch.push(images);
            }
            Ok((!batch.is_empty()).then(|| (self.batch(batch), cursor)))
        });
        let at_once = if self.is_capped { 1 } else { CONCURRENT_BATCHES };
        // The compiler cannot prove that the stream is `Send` unless it is boxed.
        let mut outcomes = batches.try_buffer_unordered(at_once).boxed();
        while let Some(outcome) = outcomes.try_next().await? {
            done(outcome);
        }
        Ok(())
    }

    async fn batch(&self, cursor: Vec<DocumentImages>) -> Result<BatchOutcome> {
        let mut outcome = BatchOutcome { seen: cursor.len() as u64, ..BatchOutcome::default() };
        let mut pending: Vec<&DocumentImages> = cursor.iter().collect();
        if self.is_sharded {
            let ids = RawValue::array(cursor.iter().map(|images| images.id.clone())).to_raw()?;
            outcome.twins = shards::twins(self.database, self.collection, ids).await?;
            pending.retain(|images| outcome.twins.iter().all(|twin| twin.key() != images.id.key()));
        }
        for round in 0..=MAX_ROUNDS {
            let mut in_order = Vec::from_iter(pending.iter().map(|images| images.id.key())).into_iter();
            let mut by_id: HashMap<RawValue, &DocumentImages> =
                pending.drain(..).map(|images| (images.id.key(), images)).collect();
            if by_id.is_empty() {
                break;
            }
            let ids = RawValue::array(by_id.values().map(|images| images.id.clone())).to_raw()?;
            let find = rawdoc! { "find": self.collection, "filter": { "_id": { "$in": ids } }, "batchSize": MAX_BATCH as i32 + 1 };
            let mut found = self.database.run_raw_cursor_command(find).await?;
            let (mut writes, mut bytes, mut has_more) = (vec![], 0, true);
            loop {
                has_more = has_more && found.advance().await?;
                let now = has_more.then(|| RawFields::of(found.current()));
                let key =
                    now.as_ref().map_or_else(|| in_order.next(), |now| now.get("_id").map(RawValue::key));
                let Some(key) = key else { break };
                let Some(write) =
                    by_id.remove(&key).and_then(|images| self.judge(images, now, round, &mut outcome))
                else {
                    continue;
                };
                if bytes + write.size() > COMMAND_BYTES {
                    pending.extend(self.send(std::mem::take(&mut writes), round, &mut outcome).await?);
                    bytes = 0;
                }
                bytes += write.size();
                writes.push(write);
            }
            pending.extend(self.send(writes, round, &mut outcome).await?);
        }
        Ok(outcome)
    }

    fn judge<'t>(
        &self,
        images: &'t DocumentImages,
        now: Option<RawFields>,
        round: usize,
        outcome: &mut BatchOutcome,
    ) -> Option<Write<'t>> {
        let (mut verdict, mut changed) = images.judge(now.as_ref(), self.knowledge);
        for Changed { path, .. } in changed.extract_if(.., |changed| changed.is_written_back()) {
            if self.is_first_look && round == 0 {
                outcome.written_back.entry(images.id.key()).or_default().push(path);
            }
        }
        if let Some(paths) = (!self.spared.is_empty()).then(|| self.spared.get(&images.id.key())).flatten() {
            verdict = sparing(verdict, now.as_ref(), paths, &mut changed);
        }
        match verdict {
            Restoration::Delete => return Some(Write { images, now, wanted: None, changed }),
            Restoration::Insert(wanted) | Restoration::Update(wanted) => {
                return Some(Write { images, now, wanted: Some(wanted), changed });
            }
            Restoration::Unverified => outcome.unverified += 1,
            Restoration::Leave => {
                outcome.kept.extend(changed.into_iter().map(|changed| (images.id.clone(), changed, None)))
            }
        }
        None
    }

    /// Sends the writes, and returns the documents to try again. The first round uses one statement for all
    /// documents, and later rounds one for each.
    async fn send<'t>(
        &self,
        mut writes: Vec<Write<'t>>,
        round: usize,
        outcome: &mut BatchOutcome,
    ) -> Result<Vec<&'t DocumentImages>> {
        // Deletes and updates free the unique keys that inserts need.
        let kind = |write: &Write<'_>| (write.now.is_none(), write.wanted.is_some());
        // Odd rounds go in reverse, since unique keys that a step has shifted must be restored from the other
        // end.
        if round % 2 == 1 {
            writes.reverse();
        }
        writes.sort_by_key(kind);
        let mut again = vec![];
        while let Some(first) = writes.first().map(kind) {
            let alike: Vec<Write<'t>> =
                writes.drain(..writes.partition_point(|write| kind(write) == first)).collect();
            let (done, mut refusals) = match round {
                MAX_ROUNDS => (
                    0,
                    (0..alike.len())
                        .map(|index| (index, (0, "it changed again at each try".into())))
                        .collect(),
                ),
                _ => self.run(&alike, round).await?,
            };
            outcome.restored += done as u64;
            refusals.retain(|_, (code, _)| round > 0 && (*code != DUPLICATE_KEY || done == 0 || round > 2));
            let is_complete = done + refusals.len() == alike.len();
            for (index, write) in alike.into_iter().enumerate() {
                let id = &write.images.id;
                match refusals.remove(&index) {
                    Some((code, why)) => {
                        outcome.duplicates += u64::from(code == DUPLICATE_KEY);
                        let [old, now] =
                            [write.wanted, write.now].map(|fields| fields.as_ref().map(RawFields::to_value));
                        outcome.kept.push((id.clone(), Changed { path: String::new(), old, now }, Some(why)));
                    }
                    None if is_complete => outcome
                        .kept
                        .extend(write.changed.into_iter().map(|changed| (id.clone(), changed, None))),
                    None => again.push(write.images),
                }
            }
        }
        Ok(again)
    }

    fn command(&self, writes: &[Write<'_>], round: usize) -> Result<RawDocumentBuf> {
        let (verb, list) = match (&writes[0].now, &writes[0].wanted) {
            (None, _) => ("insert", "documents"),
            (_, None) => ("delete", "deletes"),
            _ => ("update", "updates"),
        };
        let mut command = rawdoc! { verb: self.collection, "ordered": false };
        let statements = match verb {
            "insert" => documents(writes, |write| &write.wanted)?,
            _ => {
                let each = writes.chunks(if round == 0 { writes.len() } else { 1 }).map(|some| match some {
                    [Write { images, now: Some(now), wanted: Some(wanted), .. }]
                        if round >= WHOLE_ROUNDS || some[0].size() > COMMAND_BYTES =>
                    {
                        by_field(&images.id, now, wanted)
                    }
                    _ => whole(
                        some.iter().map(|write| write.images.id.clone()),
                        documents(some, |write| &write.now)?,
                        some[0]
                            .wanted
                            .is_some()
                            .then(|| documents(some, |write| &write.wanted))
                            .transpose()?,
                    ),
                });
                RawBson::Array(each.collect::<Result<_>>()?)
            }
        };
        command.append(list, statements);
        if self.skips_validation {
            command.append("bypassDocumentValidation", true);
        }
        Ok(command)
    }

    /// Runs the writes as one command, and returns how many documents it wrote and which statements were
    /// refused.
    async fn run(&self, writes: &[Write<'_>], round: usize) -> Result<(usize, Refusals)> {
        let mut command = self.command(writes, round)?;
        command.append("writeConcern", rawdoc! { "w": "majority" });
        self.fence.check().await?;
        let is_too_large = command.as_bytes().len() > 16 << 20;
        let (mut done, mut refusals) =
            read_reply(self.database.run_raw_command(command).await, writes.len(), is_too_large)?;
        for (index, write) in writes.iter().enumerate().filter(|_| self.is_sharded && round > 0) {
            let moves = refusals.get(&index).is_some_and(|(code, _)| shards::KEY_CHANGES.contains(code));
            if moves && write.now.is_some() && write.wanted.is_some() {
                let (moved, mut refused) = self.reinsert(write).await?;
                done += moved;
                refusals.remove(&index);
                refusals.extend(refused.remove(&0).map(|refusal| (index, refusal)));
            }
        }
        let inserted = writes
            .iter()
            .enumerate()
            .filter(|(index, write)| write.now.is_none() && !refusals.contains_key(index));
        let resets: Vec<_> =
            inserted.filter_map(|(_, write)| empty_timestamps(write.wanted.as_ref()?)).collect();
        if !resets.is_empty() {
            let updates = RawBson::Array(resets.into_iter().collect());
            let mut command = rawdoc! { "update": self.collection, "updates": updates, "writeConcern": { "w": "majority" } };
            command.append("bypassDocumentValidation", self.skips_validation);
            self.database.run_raw_command(command).await?;
        }
        Ok((done, refusals))
    }

    /// Restores a document whose shard key changes, by deleting it and inserting it again.
    async fn reinsert(&self, write: &Write<'_>) -> Result<(usize, Refusals)> {
        let half =
            |now, wanted| self.command(&[Write { images: write.images, now, wanted, changed: vec![] }], 1);
        let commands = [half(write.now.clone(), None)?, half(None, write.wanted.clone())?];
        self.fence.check().await?;
        read_reply(shards::reinsert(self.database, commands).await, 1, false)
    }

    /// Whether this user may bypass document validation.
    pub async fn may_skip_validation(database: &Database, collection: &str) -> bool {
        let nothing = doc! { "q": { "_id": { "$in": [] } }, "u": { "$set": { "probe": true } } };
        let probe = doc! { "update": collection, "updates": [nothing], "bypassDocumentValidation": true };
        database.run_command(probe).await.is_ok()
    }
}

fn read_reply(
    reply: mongodb::error::Result<Document>,
    statements: usize,
    is_too_large: bool,
) -> Result<(usize, Refusals)> {
    let reply = match reply {
        // Reading the documents again tells what has happened.
        Err(cause) if is_transient(&cause) || cause.contains_label(TRANSIENT_TRANSACTION_ERROR) => {
            return Ok((0, HashMap::new()));
        }
        Err(cause)
            if is_too_large || (is_refusal(&cause) && statements == 1 && server_code(&cause) != Some(13)) =>
        {
            let why = Error::from(cause).message().to_owned();
            return Ok((0, (0..statements).map(|index| (index, (0, why.clone()))).collect()));
        }
        reply => reply?,
    };
    if let Ok(failure) = reply.get_document("writeConcernError") {
        return Err(unconfirmed_write(failure.get_str("errmsg").unwrap_or_default()));
    }
    let read = |refusal: &Document| {
        let (code, why) =
            (integer(refusal, "code").unwrap_or_default(), refusal.get_str("errmsg").unwrap_or_default());
        (integer(refusal, "index").unwrap_or_default() as usize, (code, why.to_owned()))
    };
    let refusals =
        reply.get_array("writeErrors").into_iter().flatten().filter_map(|one| one.as_document().map(read));
    let done = integer(&reply, "nModified").or(integer(&reply, "n")).unwrap_or_default();
    Ok((done as usize, refusals.collect()))
}

fn documents<'w>(
    writes: &'w [Write<'_>],
    side: impl Fn(&'w Write<'_>) -> &'w Option<RawFields>,
) -> Result<RawBson> {
    RawValue::array(writes.iter().filter_map(|write| side(write).as_ref().map(RawFields::to_value))).to_raw()
}
