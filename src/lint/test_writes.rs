//! A `test` that writes. It runs during `status` and dry runs too.

use super::{Finding, writes_in};
use crate::script::{Code, Export, Role};

pub fn check(code: &Code<'_>) -> Vec<Finding> {
    let reached = code.reached_by(Export::Test).into_iter().map(|spot| (spot.0, &code.item(spot).role));
    let functions = reached.filter(|(_, role)| !matches!(role, Role::Statement(_)));
    let writes =
        functions.flat_map(|(file, role)| writes_in(role, true).into_iter().map(move |write| (file, write)));
    let each = writes.map(|(file, (span, method))| Finding {
        code: "test-writes",
        place: code.place(file, span),
        message: format!("test() calls {method}(), and test() also runs during `status`"),
        remedy: "move the write into up()",
    });
    each.collect()
}
