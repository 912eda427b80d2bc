//! `miri rehearse`.

mod gate;
mod probes;
mod sampling;
mod servers;

use crate::rig::*;

/// On the shared standalone server, which saves starting one.
fn rehearse(p: &Project, words: &str) -> Ran {
    p.run(&format!("rehearse --scratch-db {} {words}", Project::on(Mongod::shared_standalone()).uri()))
}

fn codes(findings: &Value) -> Vec<&str> {
    findings.as_array().unwrap().iter().map(|finding| finding["code"].as_str().unwrap()).collect()
}
