//! Scripts mean what they mean in mongosh, and their failures say where.

mod backfill_values;
mod differential;
mod error_places;
mod imports;
mod mended_backfills;
mod node;
mod surroundings;
mod takeover;
mod typescript;

use crate::rig::*;

/// A patch that is all `test`. Many of them share one mongosh in `status`, and none stops the others.
fn only_test(top: &str, body: &str) -> String {
    format!("{top}\nexport const test = () => {body};\nexport const up = () => {{}}, down = () => {{}};")
}

/// A project of migrate-mongo's, with these of the repository's packages installed.
fn foreign(packages: &[&str]) -> Project {
    let p = Project::new();
    p.remove("../.mirirc");
    p.write("../node_modules/.keep", "");
    for package in packages {
        let installed = project::repository("node_modules").join(package);
        std::os::unix::fs::symlink(installed, p.path("../node_modules").join(package)).unwrap();
    }
    p
}

fn both_servers() -> [Project; 2] {
    [Project::on(Mongod::shared()), Project::on(Mongod::shared_standalone())]
}
