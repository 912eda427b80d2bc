//! miri in a Node.js project: its API, Mongoose models, and the scripts of other tools.

mod api;
mod loading;
mod shop;
mod switching;

use std::{fs, os::unix::fs::symlink};

use crate::rig::{project::repository, *};

/// Makes a package of `tests/apps` available to the project under `name`.
pub fn install(p: &Project, name: &str, package: &str) {
    let link = p.path(&format!("../node_modules/{name}"));
    fs::create_dir_all(link.parent().unwrap()).unwrap();
    symlink(repository(&format!("tests/apps/node_modules/{package}")), link).unwrap();
}

fn install_mongoose(p: &Project) {
    install(p, "mongoose", "mongoose");
}

/// Installs the npm package with the binary under test.
pub fn install_miri(p: &Project) {
    let package = p.path("../node_modules/miri-mongo");
    let platform = node(p, "-p process.platform+'-'+process.arch").ok().text();
    let binaries = package.join("binaries").join(platform.trim());
    fs::create_dir_all(&binaries).unwrap();
    symlink(p.command("").get_program(), binaries.join("miri")).unwrap();
    let sources = [repository("packaging/npm/."), repository("src/commands/setup/templates/miri.d.ts")];
    process::run(p.program("cp").arg("-R").args(sources).arg(&package));
    process::run(p.program("node").arg(repository("packaging/manifest.mjs")).arg(&package).arg("0.1.0"));
}

fn node_command(p: &Project, words: &str) -> std::process::Command {
    let mut command = p.program("node");
    command.args(words.split(' ')).env("URI", p.uri());
    command
}

fn node(p: &Project, words: &str) -> process::Ran {
    process::Ran::of(&mut node_command(p, words))
}
