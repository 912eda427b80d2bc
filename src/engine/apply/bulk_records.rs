//! A shortcut for a fresh database and for `baseline`: scripts that will not run get their records in one write.

use crate::{
    engine::state_writer::StateWriter,
    plan::{PlanStep, ScriptStep, Task, When},
    script::Script,
};

const FIRST_WINDOW: usize = 8;

/// How many of the next patches have their tests run together. The window grows while the tests return 0, and
/// closes when one does not, so that few tests run in vain.
pub struct TestWindow(usize);

impl TestWindow {
    pub fn new(is_fresh_database: bool) -> Self {
        Self(if is_fresh_database { FIRST_WINDOW } else { 0 })
    }

    /// Takes note of a patch that was applied or recorded by itself.
    pub fn follow(&mut self, was_needed: bool) {
        self.0 = if was_needed { 0 } else { FIRST_WINDOW };
    }

    /// The leading steps, up to the size of the window, that apply a New patch only if its `test()` is above
    /// 0.
    pub fn candidates<'a>(
        &self,
        writer: &StateWriter,
        steps: &'a [PlanStep],
    ) -> Vec<(&'a ScriptStep, &'a Script)> {
        unrecorded(writer, &steps[..steps.len().min(self.0)], |step| match step.task {
            Task::Apply(_, When::Needed) => step.patch_to_apply(),
            _ => None,
        })
    }

    /// Takes note that `recorded` of the candidates had nothing to do.
    pub fn adjust(&mut self, recorded: usize) {
        self.0 = if recorded == self.0 { self.0 * FIRST_WINDOW } else { 0 };
    }
}

/// The leading steps that only record a script, as in a baseline.
pub fn only_recording<'a>(writer: &StateWriter, steps: &'a [PlanStep]) -> Vec<(&'a ScriptStep, &'a Script)> {
    unrecorded(writer, steps, |step| if let Task::Record(script) = &step.task { Some(script) } else { None })
}

/// The leading steps that `script_of` accepts, and whose scripts have no record and no open attempt. A single
/// step is not worth a bulk write, so the list is then empty.
fn unrecorded<'a>(
    writer: &StateWriter,
    steps: &'a [PlanStep],
    script_of: impl Fn(&'a ScriptStep) -> Option<&'a Script>,
) -> Vec<(&'a ScriptStep, &'a Script)> {
    let is_unknown =
        |step: &&ScriptStep| writer.record_of(&step.id).is_none() && writer.earlier(&step.id).is_none();
    let unknown = steps.iter().map_while(|step| step.as_script().filter(is_unknown));
    let found: Vec<_> = unknown.map_while(|step| Some((step, script_of(step)?))).collect();
    if found.len() > 1 { found } else { vec![] }
}
