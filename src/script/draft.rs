//! Recognises a file that is still as `miri create` wrote it.

use crate::text::sha256;

/// The built-in templates throw this from each function.
pub const PLACEHOLDER: &str = "miri: not written yet";
const SEAL: &str = "// miri refuses this file until it is edited: ";

/// Appends a line with a hash of the text to a user's template, which has no placeholder to show that it is
/// unedited.
pub fn seal(text: &str) -> String {
    format!("{}\n\n{SEAL}{}\n", text.trim_end(), digest(text))
}

pub fn is_unedited(text: &str) -> bool {
    text.contains(PLACEHOLDER)
        || text.rsplit_once(SEAL).is_some_and(|(body, seal)| seal.trim() == digest(body))
}

/// A short hash that ignores white space, which an editor may tidy on saving.
fn digest(text: &str) -> String {
    sha256(text.split_whitespace().collect::<String>())[..12].into()
}
