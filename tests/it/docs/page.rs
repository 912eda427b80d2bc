//! A page of the manual, and the steps that replay it.
//!
//! - A code block with `title="path"` writes that file of the project.
//! - In a `console` block, each line after `$ ` runs in `sh`, and the lines below it are its output. A command
//!   that fails must be followed by `$ echo $?`.
//! - A comment from a line `<!-- replay` to a line `-->` holds what the reader need not see: more such files,
//!   and one directive a line. `Replay::direct` lists the directives.

use std::{fs, ops::Range};

use crate::rig::project::{files_under, repository};

pub struct Page {
    /// From the repository's root.
    pub path: String,
    pub text: String,
}

pub enum Step<'a> {
    File {
        path: &'a str,
        text: &'a str,
    },
    /// `place` is where its commands and their outputs stand in the page.
    Transcript {
        commands: Vec<&'a str>,
        place: Range<usize>,
    },
    Directive(&'a str),
}

impl Page {
    pub fn read(path: &str) -> Self {
        Self { path: path.into(), text: fs::read_to_string(repository(path)).unwrap() }
    }

    pub fn all() -> Vec<Self> {
        let files = files_under(&repository("docs"));
        let paths = files.iter().map(|file| file.strip_prefix(repository("")).unwrap().to_str().unwrap());
        paths.filter(|path| path.ends_with(".md")).chain(["README.md"]).map(Self::read).collect()
    }

    pub fn steps(&self) -> Vec<Step<'_>> {
        let (mut steps, mut is_hidden, mut open_block, mut next) = (vec![], false, None, 0);
        for whole_line in self.text.split_inclusive('\n') {
            let (line, start) = (whole_line.trim_end(), next);
            next += whole_line.len();
            assert!(!line.contains("```") || line.starts_with("```"), "{}: an indented block", self.path);
            match (open_block, line.strip_prefix("```")) {
                (None, Some(info)) => open_block = Some((info, next)),
                (Some((info, first)), Some(_)) => {
                    steps.extend(self.block(info, first..start));
                    open_block = None;
                }
                (Some(_), None) => {}
                (None, None) if line == "<!-- replay" => is_hidden = true,
                (None, None) if line == "-->" => is_hidden = false,
                (None, None) => {
                    steps.extend((is_hidden && !line.is_empty()).then_some(Step::Directive(line)))
                }
            }
        }
        assert!(!is_hidden && open_block.is_none(), "{}: a block or a comment is left open", self.path);
        steps
    }

    fn block<'a>(&'a self, info: &'a str, place: Range<usize>) -> Option<Step<'a>> {
        let text = &self.text[place.clone()];
        if info.starts_with("console") {
            let commands = text.lines().filter_map(|line| line.strip_prefix("$ ")).collect();
            return Some(Step::Transcript { commands, place });
        }
        Some(Step::File { path: info.split_once("title=\"")?.1.strip_suffix('"')?, text })
    }

    /// The text outside code blocks.
    pub fn prose(&self) -> String {
        self.text.split("\n```").step_by(2).collect()
    }
}
