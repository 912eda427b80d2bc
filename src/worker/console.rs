//! mongosh on the user's own terminal, connected as a run would be.

use std::{ffi::OsString, io::Write, path::PathBuf, process::Stdio};

use serde_json::json;

use super::launch::{self, cannot_start};
use crate::{
    connect::Connection,
    context::Context,
    error::{Error, Result},
    script::emit::native::without_types,
    text,
};

pub enum Input {
    Interactive,
    Code(String),
    File(PathBuf),
}

/// `Input` as mongosh's arguments.
pub struct ConsoleArguments {
    words: Vec<OsString>,
    _decoded: Option<tempfile::NamedTempFile>,
}

impl Input {
    pub fn into_arguments(self) -> Result<ConsoleArguments> {
        let (words, decoded): (Vec<OsString>, _) = match self {
            Self::Interactive => (vec!["--shell".into()], None),
            Self::Code(code) => (vec!["--norc".into(), format!("--eval={code}").into()], None),
            Self::File(path) => {
                let mut source = text::read(&path)?;
                let stripped = without_types(&path, &source)?;
                // mongosh reads only UTF-8.
                let is_utf8 = std::fs::read_to_string(&path).is_ok_and(|saved| !saved.contains('\0'));
                let needs_copy = !is_utf8 || stripped.is_some();
                source = stripped.unwrap_or(source);
                if needs_copy && (source.contains("__dirname") || source.contains("__filename")) {
                    let real = std::path::absolute(&path).unwrap_or_else(|_| path.clone());
                    let [file, folder] =
                        [&real, real.parent().unwrap_or(&real)].map(|at| json!(at.to_string_lossy()));
                    source = format!("__filename = {file}; __dirname = {folder}; {source}");
                }
                let copy = || {
                    let mut copy = tempfile::Builder::new().suffix(".js").tempfile()?;
                    copy.write_all(source.as_bytes()).map(|()| copy)
                };
                let decoded =
                    needs_copy.then(copy).transpose().map_err(|cause| Error::file("copy", &path, &cause))?;
                let mut file = OsString::from("--file=");
                file.push(decoded.as_ref().map_or(path.as_path(), |copy| copy.path()));
                (vec!["--norc".into(), file], decoded)
            }
        };
        Ok(ConsoleArguments { words, _decoded: decoded })
    }
}

/// Runs mongosh. Returns whether it succeeded and, with `capture`, what it printed.
pub async fn run(
    context: &Context,
    connection: &Connection,
    arguments: &ConsoleArguments,
    capture: bool,
) -> Result<(bool, String)> {
    let target = launch::ConnectOptions::new(&context.settings, connection).0;
    let mut command = launch::command(&context.settings, &super::Host::Mongosh, "session.js", &target, None)?;
    if capture {
        command.stdout(Stdio::piped());
    }
    let child = command.args(&arguments.words).spawn().map_err(cannot_start)?;
    drop(command);
    let ended = context.stop.or(async { child.wait_with_output().await.map_err(cannot_start) }).await?;
    Ok((ended.status.success(), String::from_utf8_lossy(&ended.stdout).into_owned()))
}
