//! Bounds the time and the memory that the interpreter spends on one export. Past the bound, miri assumes that
//! the code may do anything.

use std::cell::Cell;

use super::heap::Value;

const STEPS: usize = 300_000;
/// Copying this many bytes counts as one step.
const BYTES_IN_A_STEP: usize = 256;
/// Each use of a collection searches those that came before.
pub const MAX_COLLECTIONS: usize = 2000;

/// What is left, in bytes.
pub struct Budget(Cell<usize>);

impl Default for Budget {
    fn default() -> Self {
        Self(Cell::new(STEPS * BYTES_IN_A_STEP))
    }
}

impl Budget {
    /// Pays for one step, and returns whether anything is left.
    pub fn step(&self) -> bool {
        self.pay(BYTES_IN_A_STEP)
    }

    /// Pays for a copy of these members, and returns whether anything is left.
    pub fn copy(&self, members: &[(String, Value)]) -> bool {
        !self.is_spent()
            && self
                .pay(members.iter().map(|(key, value)| size_of::<Value>() + key.len() + held_by(value)).sum())
    }

    /// Pays for what a copy of the value holds beside itself.
    pub fn copy_contents(&self, value: &Value) {
        self.pay(held_by(value));
    }

    pub fn spend_all(&self) {
        self.0.set(0);
    }

    pub fn is_spent(&self) -> bool {
        self.0.get() == 0
    }

    fn pay(&self, bytes: usize) -> bool {
        self.0.set(self.0.get().saturating_sub(bytes));
        !self.is_spent()
    }
}

fn held_by(value: &Value) -> usize {
    match value {
        Value::Literal(mongodb::bson::Bson::RegularExpression(regex)) => regex.pattern.len(),
        Value::Literal(literal) => literal.as_str().map_or(0, str::len),
        Value::Collection(at) | Value::Cursor(at) => at.collection.len(),
        Value::Either(choices) => choices.iter().map(|choice| size_of::<Value>() + held_by(choice)).sum(),
        Value::Unknown(sources) => sources.iter().map(|source| size_of_val(source) + source.1.len()).sum(),
        _ => 0,
    }
}
