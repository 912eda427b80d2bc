//! A `test` that writes. It runs during `status` and dry runs too.

use super::{Finding, writes_in};
use crate::script::{Code, Export};

pub fn check(code: &Code<'_>) -> Vec<Finding> {
    // What the top level does is another rule's finding.
    let on_loading = code.reach(&[]);
    let reached = code.reached_by(Export::Test).into_iter().filter(|spot| !on_loading.contains(spot));
    let functions = reached.map(|spot| (spot.0, &code.item(spot).role));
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
