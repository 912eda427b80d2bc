//! Squashes, forgotten records, and scripts for one environment.

mod databases;
mod environments;
mod forgetting;
mod freezing;

use std::process::Command;

use crate::rig::*;

fn project_with(tags: &[&str]) -> Project {
    let p = Project::new();
    tags.iter().for_each(|tag| p.write(&format!("g/{tag}.js"), marker(tag)));
    p
}

/// Another database for the project's files, as the flag that reaches it.
fn elsewhere() -> (Project, String) {
    let other = Project::new();
    let flag = format!("--db {}", other.uri());
    (other, flag)
}

/// Quicker than three throwaway servers.
fn squash(p: &Project, words: &str) -> Command {
    let scratch = Project::on(Mongod::shared_standalone());
    p.command(&format!("squash {words} --scratch-db {}", scratch.uri()))
}

/// The names in `miri status`, with their statuses.
fn statuses_at(p: &Project, flag: &str) -> String {
    project::summarise(&p.json(&format!("status --all --no-test {flag}")))
}

/// A patch that is always due on a fresh database.
fn once(up: &str) -> String {
    format!(
        "let isDone = false;\nexport const test = () => (isDone ? 0 : 1);\nexport const up = () => {{ {up}; isDone = true; }};\nexport const down = () => {{}};\n"
    )
}

/// As `marker`, in the driver's style.
fn driver(tag: &str) -> String {
    format!(
        "module.exports = {{
  async up(db) {{
    await db.collection('log').insertOne({{ did: 'up {tag}' }});
    await db.collection('done').insertOne({{ _id: '{tag}' }});
  }},
  async down(db) {{
    await db.collection('log').insertOne({{ did: 'down {tag}' }});
    await db.collection('done').deleteOne({{ _id: '{tag}' }});
  }},
}};
"
    )
}

fn done(p: &Project) -> String {
    p.db.all("done").iter().map(|mark| mark.get_str("_id").unwrap()).collect()
}
