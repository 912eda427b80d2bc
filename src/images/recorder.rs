//! Keeps a step's `UndoRecord` up to date while the worker takes its images, and closes it at the step's end.

use futures_util::future::BoxFuture;
use indicatif::DecimalBytes;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{after_images::AfterImages, before_images::measure, definitions, shards};
use crate::{
    context::Context,
    error::{Error, Result},
    model::{
        Collection, SERVER_DATABASES, SearchChange,
        stored::{StepEnding, TouchedCollection, UndoRecord},
    },
    plan::undo::timeline,
    state::{Store, undo_records},
    worker::Answers,
};

/// What the worker asks or reports before it sends a write.
#[derive(Deserialize)]
#[serde(tag = "op", rename_all = "camelCase", rename_all_fields = "camelCase")]
enum RecorderRequest {
    Touch { database: String, collection: String, is_new: bool },
    Renamed { place: usize, collection: String },
    Drops { place: usize },
    InsertsUnknown { place: usize },
    FailedWrite { place: usize },
    Gap { what: String },
}

pub struct ImageRecorder {
    context: Context,
    store: Store,
    step: UndoRecord,
    /// How many more bytes of images fit under `undoLimit`.
    room: u64,
    is_sharded: bool,
}

impl ImageRecorder {
    /// Stores the step's record. `used` is the size in bytes of the images that the database already has.
    pub async fn start(
        context: &Context,
        store: &Store,
        step: UndoRecord,
        used: u64,
        is_sharded: bool,
    ) -> Result<Self> {
        undo_records::write(store, &step, true).await?;
        let room = context.settings.undo.limit.saturating_sub(used);
        let step = UndoRecord { state: <_>::default(), ..step };
        Ok(Self { context: context.clone(), store: store.clone(), step, room, is_sharded })
    }

    /// The settings that the worker needs to take images, which are sent as `Call::keeping`.
    pub fn orders(&self) -> Value {
        let refusal = format!(
            "the images for undo would pass `undoLimit` ({}), so miri did not send the next write. Raise the limit, \
             delete the images with `miri undo --forget`, or pass --no-undo",
            DecimalBytes(self.context.settings.undo.limit)
        );
        json!({
            "step": self.step.key.to_hex(),
            "images": self.store.images.name(),
            "expiresAt": self.step.expires_at.timestamp_millis(),
            "room": self.room,
            "refusal": refusal,
            "needsMajority": self.is_sharded,
        })
    }

    /// Notes the collection's definition before its first change.
    pub async fn touch(&mut self, database: &str, name: &str, is_new: bool) -> Result<Value> {
        let database = if database == self.store.database.name() { "" } else { database };
        let mut place = TouchedCollection {
            database: database.into(),
            name: name.into(),
            ..TouchedCollection::default()
        };
        let is_servers =
            SERVER_DATABASES.contains(&database) || (name.starts_with("system.") && name != "system.js");
        let found = match is_servers {
            true => None,
            false => definitions::describe(&definitions::database_of(&self.store, &place), name).await?,
        };
        let has = |option| found.as_ref().is_some_and(|found| found.options.contains_key(option));
        let unkept = match () {
            () if is_servers => Some(format!("the server's own collection {}", place.label())),
            () if has("timeseries") => Some(format!("the measurements of the time series {}", place.label())),
            () if has("encryptedFields") => Some(format!("the encrypted collection {}", place.label())),
            () => None,
        };
        let answer = json!({
            "number": self.step.places.len(),
            "hasDocuments": unkept.is_none() && !has("viewOn"),
            "isThere": found.is_some(),
            "hasCollation": has("collation"),
            "isCapped": has("capped"),
        });
        (place.is_done, place.before) = (is_servers || has("encryptedFields"), found.filter(|_| !is_new));
        self.step.places.push(place);
        let gaps = self.step.gaps.len();
        unkept.filter(|_| self.step.work.is_script()).into_iter().for_each(|what| self.gap(what));
        self.save_change(Some(self.step.places.len() - 1), gaps).await.map(|()| answer)
    }

    /// Notes what is about to become of a search index of the collection that was touched last.
    pub async fn expect(&mut self, change: SearchChange) -> Result<()> {
        if let Some(place) = self.step.places.last_mut() {
            place.search_change = Some(change);
        }
        self.save().await
    }

    pub fn gap(&mut self, what: String) {
        let what = self.context.settings.mask().apply(&what);
        if !self.step.gaps.contains(&what) {
            self.context.warn(format!("{}: not kept for undo: {what}", timeline::outline(&self.step)));
            self.step.gaps.push(what);
        }
    }

    async fn save(&self) -> Result<()> {
        undo_records::write(&self.store, &self.step, false).await
    }

    /// Stores only the collection `number`, unless the step has more gaps than the `stored_gaps`.
    async fn save_change(&self, number: Option<usize>, stored_gaps: usize) -> Result<()> {
        match number.filter(|_| self.step.gaps.len() == stored_gaps) {
            Some(number) => undo_records::write_place(&self.store, &self.step, number).await,
            None => self.save().await,
        }
    }

    async fn answer(&mut self, question: RecorderRequest) -> Result<Value> {
        let gaps = self.step.gaps.len();
        if let RecorderRequest::Drops { place } = question
            && let Some(place) =
                self.step.places.get(place).filter(|place| self.is_sharded && place.before.is_some())
        {
            let database = definitions::database_of(&self.store, place);
            let lost = shards::lost_with(&database, &place.name, &place.label()).await?;
            lost.into_iter().for_each(|what| self.gap(what));
        }
        let mut change = |place: usize, change: &dyn Fn(&mut TouchedCollection)| {
            self.step.places.get_mut(place).map(change).map(|()| place)
        };
        let changed = match question {
            RecorderRequest::Touch { database, collection, is_new } => {
                return self.touch(&database, &collection, is_new).await;
            }
            RecorderRequest::Renamed { place, collection } => {
                change(place, &|place| (place.name, place.is_dropped) = (collection.clone(), false))
            }
            RecorderRequest::Drops { place } => change(place, &|place| place.is_dropped = true),
            RecorderRequest::InsertsUnknown { place } => change(place, &|place| place.inserts_unknown = true),
            RecorderRequest::FailedWrite { place } => change(place, &|place| place.has_failed_write = true),
            RecorderRequest::Gap { what } => {
                self.gap(what);
                None
            }
        };
        self.save_change(changed, gaps).await.map(|()| Value::Null)
    }

    /// Records the after-images and final definitions once the step has stopped writing, and returns its
    /// record.
    pub async fn seal(mut self, has_failed: bool) -> Result<UndoRecord> {
        for number in 0..self.step.places.len() {
            let place = &self.step.places[number];
            if place.is_done {
                continue;
            }
            let database = definitions::database_of(&self.store, place);
            let after = definitions::locate(&database, place).await?;
            let home = after.as_ref().map(|after| (&database, after.name.as_str()));
            let has_failed = has_failed || place.has_failed_write;
            let seal = AfterImages { store: &self.store, step: &self.step, place: number, has_failed, home };
            let documents = tokio::select! {
                documents = seal.run() => documents?,
                never = self.context.show_time(format!("noting what the step left in {}", place.label())) => match never {},
            };
            let is_new_series =
                place.before.is_none() && after.as_ref().is_some_and(Collection::is_time_series);
            let place = &mut self.step.places[number];
            (place.documents, place.is_dropped) = (documents, after.is_none());
            place.name = after.as_ref().map_or(place.name.clone(), |after| after.name.clone());
            place.after = after;
            if is_new_series && self.step.work.is_script() {
                self.gap(format!("the measurements of the time series {}", self.step.places[number].label()));
            }
        }
        if !self.step.places.is_empty() {
            (self.step.count, self.step.bytes) = measure(&self.store, &self.step).await?;
        }
        let step = &mut self.step;
        let has_changed = step.count > 0 || step.places.iter().any(TouchedCollection::has_other_definition);
        step.is_undone = !step.work.has_record() && !has_changed && step.gaps.is_empty();
        step.ending = if has_failed { StepEnding::Failed } else { StepEnding::Ok };
        self.save().await.map(|()| self.step)
    }
}

impl Answers for ImageRecorder {
    fn answer(&mut self, question: Value) -> BoxFuture<'_, Result<Value>> {
        Box::pin(async {
            let question =
                serde_json::from_value(question).map_err(|cause| Error::input(cause.to_string()))?;
            ImageRecorder::answer(self, question)
                .await
                .map_err(|error| error.within("cannot keep images for undo"))
        })
    }
}
