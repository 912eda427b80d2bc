//! Scripts mean what they mean in mongosh, and their failures say where.

mod backfill_values;
mod differential;
mod error_places;
mod imports;
mod mended_backfills;
mod surroundings;

use crate::rig::*;

/// A patch that is all `test`. Many of them share one mongosh in `status`, and none stops the others.
fn only_test(top: &str, body: &str) -> String {
    format!("{top}\nexport const test = () => {body};\nexport const up = () => {{}}, down = () => {{}};")
}

fn both_servers() -> [Project; 2] {
    [Project::on(Mongod::shared()), Project::on(Mongod::shared_standalone())]
}
