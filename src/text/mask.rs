//! Hides secrets in text that comes back from scripts and servers.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

/// A secret shorter than this is hidden only as a whole word, since masking every `1` would wreck `E11000`.
const SHORT: usize = 4;
/// The shortest prefix of a secret that is recognized when a message truncates the secret.
const BEGINNING: usize = 8;
/// What `encodeURIComponent` escapes.
const IN_URI_COMPONENT: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'!')
    .remove(b'~')
    .remove(b'*')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')');

#[derive(Clone, Default)]
pub struct Mask(Vec<String>);

impl Mask {
    pub fn new(secrets: impl IntoIterator<Item = String>) -> Self {
        let mut forms: Vec<String> = secrets.into_iter().flat_map(|secret| spellings(&secret)).collect();
        forms.retain(|form| !form.trim().is_empty());
        forms.sort_by(|a, b| b.len().cmp(&a.len()).then_with(|| a.cmp(b)));
        forms.dedup();
        Self(forms)
    }

    pub fn apply(&self, text: &str) -> String {
        self.0.iter().fold(text.to_owned(), |text, secret| hide_beginnings(&hide(&text, secret), secret))
    }

    /// The length of the longest secret: text must be kept this far past a cut to be masked whole.
    pub fn reach(&self) -> usize {
        self.0.first().map_or(0, String::len)
    }
}

/// The forms in which a secret may be printed: as it is, quoted by JSON or mongosh, percent-encoded, and line
/// by line.
fn spellings(secret: &str) -> Vec<String> {
    let lines = secret.lines().filter(|line| line.len() >= SHORT);
    let escaped = |part: &str| {
        let json = serde_json::Value::from(part).to_string();
        let json = json[1..json.len() - 1].to_owned();
        let unquoted = json.replace("\\\"", "\"");
        [part.to_owned(), unquoted.replace('\'', "\\'"), unquoted, json]
    };
    let in_a_url = utf8_percent_encode(secret, IN_URI_COMPONENT).to_string();
    lines.chain([secret]).flat_map(escaped).chain([in_a_url]).collect()
}

fn hide(text: &str, secret: &str) -> String {
    let mut masked = String::new();
    let mut copied = 0;
    for (start, _) in text.match_indices(secret) {
        let end = start + secret.len();
        let in_word =
            text[..start].ends_with(char::is_alphanumeric) || text[end..].starts_with(char::is_alphanumeric);
        if secret.len() >= SHORT || !in_word {
            masked.push_str(&text[copied..start]);
            masked.push_str("***");
            copied = end;
        }
    }
    masked + &text[copied..]
}

/// Hides a truncated secret. The server and V8 quote the beginning of a long value, followed by three dots.
fn hide_beginnings(text: &str, secret: &str) -> String {
    if secret.len() <= BEGINNING {
        return text.into();
    }
    let (mut masked, mut rest) = (String::new(), text);
    while let Some(start) = rest.find(&secret[..secret.ceil_char_boundary(BEGINNING)]) {
        let shared = rest[start..].chars().zip(secret.chars()).take_while(|(a, b)| a == b);
        let end = start + shared.map(|(same, _)| same.len_utf8()).sum::<usize>();
        let is_cut = rest[end..].trim_start_matches(['"', '\'', '\u{FFFD}']).starts_with("..");
        masked.extend([&rest[..start], if is_cut { "***" } else { &rest[start..end] }]);
        rest = &rest[end..];
    }
    masked + rest
}

#[cfg(test)]
mod tests {
    use super::Mask;

    #[test]
    fn hides_quoted_and_folded_forms() {
        let mask = Mask::new(["it's \"one\"\nline two".to_owned()]);
        assert_eq!(mask.apply(r#"{"k":"it's \"one\"\nline two"}"#), r#"{"k":"***"}"#);
        assert_eq!(mask.apply("'it\\'s \"one\"\\n' +\n'line two'"), "'***\\n' +\n'***'");
    }

    #[test]
    fn hides_a_secret_that_was_cut_short_or_put_in_a_url() {
        let mask = Mask::new(["https://a/é 0123456789".to_owned()]);
        assert_eq!(
            mask.apply(r#"{ _id: "https://a/é 01..." }, "https://a/"... see https://b"#),
            r#"{ _id: "***..." }, "***"... see https://b"#
        );
        assert_eq!(mask.apply("?to=https%3A%2F%2Fa%2F%C3%A9%200123456789"), "?to=***");
    }

    #[test]
    fn a_short_secret_spares_longer_words() {
        assert_eq!(Mask::new(["1".to_owned(), String::new()]).apply("E11000 key: 1"), "E11000 key: ***");
    }
}
