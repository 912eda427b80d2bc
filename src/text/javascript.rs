//! Prints the JavaScript that miri writes into a project.

const WIDTH: usize = 100;

/// Code that can be laid out on one line or on several.
pub enum Js {
    Word(String),
    /// Items between two brackets, each after its label.
    List(&'static str, Vec<(String, Js)>, &'static str),
}

impl Js {
    pub fn array(items: impl IntoIterator<Item = Self>) -> Self {
        Self::List("[", items.into_iter().map(|item| (String::new(), item)).collect(), "]")
    }

    pub fn object<'a>(fields: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        let label = |name: &str| match name {
            // As a plain key, `__proto__` would set the prototype.
            "__proto__" => format!("[{}]: ", quote(name)),
            _ if is_identifier(name) => format!("{name}: "),
            _ => format!("{}: ", quote(name)),
        };
        Self::List("{", fields.into_iter().map(|(name, value)| (label(name), value)).collect(), "}")
    }

    pub fn text(text: &str) -> Self {
        Self::Word(quote(text))
    }

    pub fn inline(&self) -> String {
        match self {
            Self::Word(word) => word.clone(),
            Self::List(open, items, close) => {
                let space = if *open == "{" && !items.is_empty() { " " } else { "" };
                let each: Vec<_> =
                    items.iter().map(|(label, item)| format!("{label}{}", item.inline())).collect();
                format!("{open}{space}{}{space}{close}", each.join(", "))
            }
        }
    }

    /// Prints the code, on several lines if it is too wide. After `indent`, other code takes `taken` columns
    /// of the first line.
    pub fn laid_out(&self, indent: usize, taken: usize) -> String {
        let inline = self.inline();
        match self {
            Self::List(open, items, close) if !items.is_empty() && indent + taken + inline.len() > WIDTH => {
                let line = |(label, item): &(String, Self)| {
                    format!("{:indent$}  {label}{},\n", "", item.laid_out(indent + 2, label.len() + 1))
                };
                format!("{open}\n{}{:indent$}{close}", items.iter().map(line).collect::<String>(), "")
            }
            _ => inline,
        }
    }
}

fn is_identifier(name: &str) -> bool {
    name.starts_with(|first: char| !first.is_ascii_digit())
        && name.chars().all(|letter| letter.is_ascii_alphanumeric() || "_$".contains(letter))
}

pub fn quote(text: &str) -> String {
    let escaped = text.chars().map(|letter| match letter {
        '\\' | '\'' => format!("\\{letter}"),
        '\n' => r"\n".into(),
        _ if letter.is_control() || matches!(letter, '\u{2028}' | '\u{2029}' | '\u{FEFF}') => {
            format!("\\u{:04x}", letter as u32)
        }
        _ => letter.into(),
    });
    format!("'{}'", escaped.collect::<String>())
}
