//! A position in a file, as errors and lints show it.

use std::fmt;

use serde::Serialize;

use crate::error::Error;

const EXCERPT_WIDTH: usize = 100;

#[derive(Debug, Clone, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub struct Place {
    pub file: String,
    pub line: usize,
    pub column: usize,
    /// The source line, with a caret under the column.
    #[serde(skip)]
    pub excerpt: String,
}

impl Place {
    pub fn new(file: impl fmt::Display, text: &str, offset: usize) -> Self {
        let offset = text.floor_char_boundary(offset);
        let start = text[..offset].rfind('\n').map_or(0, |newline| newline + 1);
        let line = text[..start].matches('\n').count() + 1;
        let column = text[start..offset].chars().count() + 1;
        let hidden = column.saturating_sub(EXCERPT_WIDTH * 3 / 4);
        let source = text[start..].lines().next().unwrap_or_default().chars().skip(hidden);
        let shown: String =
            source.take(EXCERPT_WIDTH).map(|c| if c.is_control() { ' ' } else { c }).collect();
        let gutter = " ".repeat(line.to_string().len());
        let excerpt = format!("{line} | {shown}\n{gutter} | {:>1$}", '^', column - hidden);
        Self { file: file.to_string(), line, column, excerpt }
    }

    pub fn error(&self, message: impl fmt::Display) -> Error {
        self.error_without_excerpt(message).with_detail(&self.excerpt)
    }

    /// An error that does not quote the line, for a file that may hold a password.
    pub fn error_without_excerpt(&self, message: impl fmt::Display) -> Error {
        Error::input(format!("{self}: {message}"))
            .with_field("file", &self.file)
            .with_field("line", self.line)
            .with_field("column", self.column)
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.file, self.line, self.column)
    }
}
