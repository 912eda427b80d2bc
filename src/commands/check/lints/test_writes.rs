//! A `test` that writes, which is a fault because `test` also runs during `status` and dry runs.

use swc_common::Spanned;

use super::{LintFinding, writes_in};
use crate::{
    model::footprint::{ANY, CollectionUse, Footprints},
    script::{Code, Export, Script},
};

const REMEDY: &str = "move the write into up()";

pub fn check(code: &Code<'_>, script: &Script) -> Vec<LintFinding> {
    // Writes at the top level are reported by `top_level_write`.
    let on_loading = code.reach(&[]);
    let reached = code.reached_by(Export::Test).into_iter().filter(|spot| !on_loading.contains(spot));
    let functions = reached.map(|spot| (spot.0, &code.item(spot).role));
    let writes =
        functions.flat_map(|(file, role)| writes_in(role, true).into_iter().map(move |write| (file, write)));
    let each = writes.map(|(file, (span, method))| LintFinding {
        code: "test-writes",
        place: code.place(file, span),
        message: format!("test() calls {method}(), and test() also runs during `status`"),
        remedy: REMEDY,
    });
    let found: Vec<LintFinding> = each.collect();
    if found.is_empty() { by_footprint(code, script).into_iter().collect() } else { found }
}

/// Finds a write that shows only in the footprint, such as `db.runCommand(command)` with a command that is
/// built elsewhere.
fn by_footprint(code: &Code<'_>, script: &Script) -> Option<LintFinding> {
    let Footprints { test, up, down } = &*script.footprints;
    // Each footprint includes the top level, whose writes are reported by `top_level_write`.
    let is_on_loading = |touch: &CollectionUse| {
        [up, down].iter().all(|other| other.get(&touch.at).is_some_and(CollectionUse::is_write))
    };
    let has_acting_top_level = code.reach(&[]).iter().any(|spot| code.item(*spot).role.acts());
    let is_sure = |touch: &&CollectionUse| {
        !touch.effects.is_empty() || touch.changes().iter().any(|field| field != ANY)
    };
    let written =
        test.writes().filter(is_sure).find(|touch| !(has_acting_top_level && is_on_loading(touch)))?;
    let value = code.value("test")?;
    Some(LintFinding {
        code: "test-writes",
        place: code.place(value.spot.0, value.expr.span()),
        message: format!("test() writes to {}, and test() also runs during `status`", written.at),
        remedy: REMEDY,
    })
}
