//! Puts a failure's stack into the user's terms: file, line and column.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use crate::{
    error::Error,
    script::locate::{offsets_in_source, only_bare_throw},
    text::{self, Mask, Place},
};

const MAX_FRAMES: usize = 10;

/// A program's files, by the paths that the worker knows.
pub type Texts = Vec<(PathBuf, Arc<str>)>;

/// What `js-prelude/calls/trace.js` sends.
#[derive(Default, Deserialize)]
pub struct Trace {
    frames: Vec<RawFrame>,
    /// For each file, the text that ran in its place.
    code: HashMap<PathBuf, String>,
}

#[derive(Deserialize)]
struct RawFrame {
    path: PathBuf,
    offset: usize,
}

#[derive(Serialize)]
pub struct Frame {
    #[serde(flatten)]
    place: Place,
    /// Whether the code came from the database, and its file has been edited or deleted.
    stored: bool,
}

impl Frame {
    fn new(path: &Path, text: &str, offset: usize) -> Self {
        let stored = text::read(path).map_or(true, |saved| saved != text);
        let (real, here) = (path.canonicalize().unwrap_or(path.into()), std::env::current_dir());
        let shown = here.ok().and_then(|here| real.strip_prefix(here).ok()).unwrap_or(&real);
        Self { place: Place::new(shown.display(), text, offset), stored }
    }

    fn line(&self, start: &str) -> String {
        format!("{start} {}{}", self.place, if self.stored { " (stored code)" } else { "" })
    }
}

impl Trace {
    /// The frames as places in the user's files, innermost first.
    pub fn frames(&self, texts: &Texts) -> Vec<Frame> {
        let mut found = vec![];
        for (path, ran) in &self.code {
            let own = texts.iter().find(|(known, _)| known == path).map(|(_, text)| text.clone());
            let Some(text) = own.or_else(|| text::read(path).ok().map(Into::into)) else { continue };
            let in_file = self.frames.iter().enumerate().filter(|(_, frame)| frame.path == *path);
            let (depths, offsets): (Vec<usize>, Vec<usize>) =
                in_file.map(|(depth, frame)| (depth, frame.offset)).unzip();
            let places = offsets_in_source(&path.to_string_lossy(), &text, ran, &offsets);
            let each = depths.into_iter().zip(places);
            found.extend(each.filter_map(|(depth, at)| Some((depth, Frame::new(path, &text, at?)))));
        }
        found.sort_by_key(|(depth, _)| *depth);
        // Each line is shown once, although a call appears in several stacks and its `await` adds another
        // frame.
        let mut seen = std::collections::HashSet::new();
        let frames = found.into_iter().map(|(_, frame)| frame);
        frames
            .filter(|frame| seen.insert((frame.place.file.clone(), frame.place.line)))
            .take(MAX_FRAMES)
            .collect()
    }
}

/// Locates a thrown value that is not an `Error` and so has no stack, if only one statement throws such a
/// value.
pub fn bare_throw(texts: &Texts) -> Vec<Frame> {
    let each = texts.iter().filter_map(|(path, text)| {
        Some(Frame::new(path, text, only_bare_throw(&path.to_string_lossy(), text)?))
    });
    Some(each.collect::<Vec<_>>()).filter(|all| all.len() == 1).unwrap_or_default()
}

pub fn with_frames(error: Error, frames: &[Frame], mask: &Mask) -> Error {
    let [first @ Frame { place, stored }, callers @ ..] = frames else { return error };
    // The line number is not masked, even if a secret has the same digits.
    let (number, source) = place.excerpt.split_once('|').unwrap_or_default();
    error
        .with_details([first.line("at"), format!("{number}|{}", mask.apply(source))])
        .with_details(callers.iter().map(|frame| frame.line("called from")))
        .with_field("file", &place.file)
        .with_field("line", place.line)
        .with_field("column", place.column)
        .with_field("stored", stored)
        .with_field("frames", frames)
}
