//! What accompanies a call that writes.

use futures_util::future::BoxFuture;
use serde_json::Value;

use crate::{
    engine::background::Supervisor,
    error::{Error, Result},
    images::ImageRecorder,
    worker::Answers,
};

#[derive(Default)]
pub struct Safeguards<'a> {
    /// Keeps before-images.
    pub recorder: Option<&'a mut ImageRecorder>,
    /// The names that the call's transaction needs, if it runs in one.
    pub transaction: Option<Value>,
    /// Paces a background patch.
    pub supervisor: Option<&'a Supervisor>,
}

impl Answers for Safeguards<'_> {
    fn answer(&mut self, question: Value) -> BoxFuture<'_, Result<Value>> {
        match (self.supervisor, &mut self.recorder) {
            (Some(supervisor), _) if question["op"] == "pace" => {
                Box::pin(async { Ok(supervisor.answer(question).await) })
            }
            (_, Some(recorder)) => recorder.answer(question),
            _ => Box::pin(async { Err(Error::input("the step has ended")) }),
        }
    }
}
