//! Hides the passwords of URIs among miri's arguments, wherever a message echoes one.

use std::ffi::OsString;

/// Each `user:password@` in the arguments, with what is printed in its place. A password on its own is not
/// masked, since it may be a word such as the database's name.
#[derive(Clone)]
pub struct Logins(Vec<(String, String)>);

impl Logins {
    pub fn among(words: &[OsString]) -> Self {
        let mut found = vec![];
        for word in words.iter().map(|word| word.to_string_lossy()) {
            for (start, _) in word.match_indices("://") {
                let rest = &word[start + 3..];
                let Some((user, _)) = rest.split_once(':').filter(|(user, _)| !user.contains('/')) else {
                    continue;
                };
                // A password that is not percent-encoded may hold an `@` too.
                let logins = rest.match_indices('@').filter(|(end, _)| *end > user.len());
                for login in logins.map(|(end, _)| &rest[..=end]) {
                    let hidden = format!("{user}:***@");
                    found.extend([(in_json(login), in_json(&hidden)), (login.to_owned(), hidden)]);
                }
            }
        }
        found.sort_by_key(|(login, _)| std::cmp::Reverse(login.len()));
        Self(found)
    }

    pub fn mask(&self, text: String) -> String {
        self.0.iter().fold(text, |text, (login, hidden)| text.replace(login, hidden))
    }
}

fn in_json(text: &str) -> String {
    let quoted = serde_json::Value::from(text).to_string();
    quoted[1..quoted.len() - 1].into()
}
