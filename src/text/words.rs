//! Comparing, counting and suggesting words.

use sha2::{Digest, Sha256};
use unicode_normalization::UnicodeNormalization;

pub fn nfc(text: &str) -> String {
    text.nfc().collect()
}

pub fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// A number with its noun, as in "1 step", "2 steps" and "2 patches".
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    let ending = match noun {
        _ if number == 1 => "",
        "patch" | "index" => "es",
        _ => "s",
    };
    format!("{number} {noun}{ending}")
}

/// The known word that `typed` is most likely a typo for.
pub fn closest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |word: &str| word.to_lowercase().replace(['-', '_', ' '], "");
    let typed = plain(typed);
    let allowed = (typed.chars().count() / 4).clamp(1, 3);
    let distances = known.into_iter().map(|word| (strsim::osa_distance(&typed, &plain(word)), word));
    distances.filter(|(distance, _)| *distance <= allowed).min().map(|(_, word)| word)
}

/// A hint that names the closest known word, or else is `otherwise`.
pub fn did_you_mean<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>, otherwise: &str) -> String {
    closest(typed, known).map_or_else(|| otherwise.into(), |word| format!("did you mean `{word}`?"))
}

/// Whether `name` is among the space-separated `names`.
pub fn lists(names: &str, name: &str) -> bool {
    names.split(' ').any(|listed| listed == name)
}
