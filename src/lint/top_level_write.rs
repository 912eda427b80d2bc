//! A write outside any function of a patch, which happens whenever the patch is loaded.

use super::{Finding, all_items, writes_in};
use crate::script::Code;

pub fn check(code: &Code<'_>) -> Vec<Finding> {
    let writes = all_items(code)
        .flat_map(|(file, role)| writes_in(role, false).into_iter().map(move |write| (file, write)));
    let each = writes.map(|(file, (span, method))| Finding {
        code: "top-level-write",
        place: code.place(file, span),
        message: format!("{method}() runs whenever the patch is loaded, during `status` too"),
        remedy: "move it into up()",
    });
    each.collect()
}
