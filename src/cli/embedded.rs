//! `miri --embedded`, through which the npm package's API runs a command. The arguments come as a JSON array in the
//! first line of stdin, events go to stderr as lines of JSON, and the end of stdin stops the run.

use std::{ffi::OsString, io};

use crate::{
    context::Stop,
    error::{Error, ErrorKind},
};

/// The arguments from stdin, if the process was started with `--embedded` alone.
pub fn arguments(given: &[OsString]) -> Option<Vec<OsString>> {
    let [program, flag] = given else { return None };
    let mut line = String::new();
    (flag == "--embedded").then(|| io::stdin().read_line(&mut line))?.ok()?;
    let words: Vec<String> = serde_json::from_str(&line).ok()?;
    Some(std::iter::once(program.clone()).chain(words.into_iter().map(OsString::from)).collect())
}

pub fn stop_at_end_of_input(stop: Stop) {
    std::thread::spawn(move || {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        stop.trigger(Error::new(ErrorKind::Stopped, "stopped by the calling program"));
    });
}
