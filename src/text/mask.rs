//! Hides secrets in text that comes back from scripts and servers.

/// A shorter secret is hidden only as a whole word: masking every `1` would wreck `E11000`.
const SHORT: usize = 4;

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
        self.0.iter().fold(text.to_owned(), |text, secret| hide(&text, secret))
    }

    /// The length of the longest secret: text must be kept this far past a cut to be masked whole.
    pub fn reach(&self) -> usize {
        self.0.first().map_or(0, String::len)
    }
}

/// A value as it stands, as JSON and mongosh quote it, and line by line, as mongosh folds it.
fn spellings(secret: &str) -> Vec<String> {
    let lines = secret.lines().filter(|line| line.len() >= SHORT);
    let escaped = |part: &str| {
        let json = serde_json::Value::from(part).to_string();
        let json = json[1..json.len() - 1].to_owned();
        let unquoted = json.replace("\\\"", "\"");
        [part.to_owned(), unquoted.replace('\'', "\\'"), unquoted, json]
    };
    lines.chain([secret]).flat_map(escaped).collect()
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
    fn a_short_secret_spares_longer_words() {
        assert_eq!(Mask::new(["1".to_owned(), String::new()]).apply("E11000 key: 1"), "E11000 key: ***");
    }
}
