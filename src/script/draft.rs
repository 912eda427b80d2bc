//! Recognises a file that is still as `miri create` wrote it.

use crate::text::sha256;

/// The built-in templates throw this from each function.
pub const PLACEHOLDER: &str = "miri: not written yet";
const SEAL: &str = "// miri refuses this file until it is edited: ";

/// Closes a user's template, which has no placeholder, with a line that vouches for its text.
pub fn seal(text: &str) -> String {
    format!("{}\n\n{SEAL}{}\n", text.trim_end(), digest(text))
}

pub fn is_unedited(text: &str) -> bool {
    text.contains(PLACEHOLDER)
        || text.rsplit_once(SEAL).is_some_and(|(body, seal)| seal.trim() == digest(body))
}

/// Blind to the white space that an editor tidies on saving.
fn digest(text: &str) -> String {
    sha256(text.split_whitespace().collect::<String>())[..12].into()
}
