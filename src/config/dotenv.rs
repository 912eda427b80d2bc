//! Dotenv files as Node's `dotenv` reads them, since that is what projects have. The Rust crates
//! expand `$` inside values, which would cut `pa$sword` to `pa`.

use super::{
    Variables,
    template::{MAX_NESTING, until_closed},
};
use crate::error::{Error, Result};

/// The most bytes that expanding a file may read, where each reference reads its variable anew.
const MAX_WORK: usize = 16 << 20;
/// Each reference counts as this many bytes more, so that empty values have a cost too.
const REFERENCE_COST: usize = 64;

/// Returns the names and values, or the number of the first line that is not an assignment.
pub fn parse(text: &str) -> std::result::Result<Vec<(String, String)>, usize> {
    let (mut pairs, mut rest) = (vec![], text.trim_start());
    while !rest.is_empty() {
        let read = &text[..text.len() - rest.len()];
        let line_number = || read.matches('\n').count() + 1;
        if !rest.starts_with('#') {
            let (name, after) =
                rest.strip_prefix("export ").unwrap_or(rest).split_once('=').ok_or_else(line_number)?;
            let name = name.trim_matches([' ', '\t']);
            if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c)) {
                return Err(line_number());
            }
            let (value, after) = value(after.trim_start_matches([' ', '\t'])).ok_or_else(line_number)?;
            pairs.push((name.into(), value));
            rest = after;
        }
        rest = rest.split_once('\n').map_or("", |(_, next)| next).trim_start();
    }
    Ok(pairs)
}

/// The value at the start of `text`, and what follows it.
fn value(text: &str) -> Option<(String, &str)> {
    let ends_line = |after: &str| {
        after.trim_start_matches([' ', '\t']).chars().next().is_none_or(|next| "#\n".contains(next))
    };
    let Some(quote) = text.chars().next().filter(|first| "'\"`".contains(*first)) else {
        let line = text.split('\n').next().unwrap_or_default();
        // Node's `dotenv` would cut `pa#ss` at the `#`. Here, a comment needs a space before it.
        let value = if line.starts_with('#') { "" } else { line.split(" #").next().unwrap_or_default() };
        return Some((value.trim().into(), &text[line.len()..]));
    };
    let (end, _) = text.match_indices(quote).skip(1).find(|(end, _)| ends_line(&text[end + 1..]))?;
    let value = if quote == '"' { text[1..end].replace("\\n", "\n") } else { text[1..end].into() };
    Some((value, &text[end + 1..]))
}

/// Expands `$NAME` in the values, as dotenv-expand does. The process's variables win over the file's.
pub fn expand(pairs: &mut [(String, String)], process: &Variables) -> Result<()> {
    let (file, mut work): (Variables, _) = (pairs.iter().cloned().collect(), 0);
    for (name, value) in pairs {
        let mut expansion = Expansion { process, file: &file, open: vec![name], depth: 0, work };
        *value = expansion.of(value);
        work = expansion.work;
        if work > MAX_WORK {
            return Err(Error::input(format!(
                "expanding {name} passes the limit of {} MiB, or of {MAX_NESTING} levels",
                MAX_WORK >> 20
            ))
            .with_hint("write its value out, or turn `expandEnvFile` off"));
        }
    }
    Ok(())
}

struct Expansion<'a> {
    process: &'a Variables,
    file: &'a Variables,
    /// The names that are being expanded. A variable that refers to itself counts as unset.
    open: Vec<&'a str>,
    depth: isize,
    /// The bytes read so far. Past `MAX_WORK`, the results no longer count.
    work: usize,
}

impl Expansion<'_> {
    fn of(&mut self, text: &str) -> String {
        self.work += if self.depth < MAX_NESTING { text.len() } else { MAX_WORK + 1 };
        self.depth += 1;
        let (mut expanded, mut rest) = (String::new(), text);
        while let Some((before, after)) = rest.split_once('$').filter(|_| self.work <= MAX_WORK) {
            let bare =
                after.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_').then(|| split_name(after));
            let reference = after.strip_prefix('{').and_then(until_closed).or(bare);
            // The search for a missing `}` has read all the rest.
            self.work +=
                REFERENCE_COST + if reference.is_none() && after.starts_with('{') { after.len() } else { 0 };
            match reference.filter(|_| !before.ends_with('\\')) {
                Some((reference, tail)) => {
                    expanded.extend([before, &self.reference(reference)]);
                    rest = tail;
                }
                None => {
                    expanded.extend([before.strip_suffix('\\').unwrap_or(before), "$"]);
                    rest = after;
                }
            }
        }
        self.depth -= 1;
        expanded + rest
    }

    fn reference(&mut self, reference: &str) -> String {
        let (name, rest) = split_name(reference);
        let value = self.value(name).filter(|value| !value.is_empty());
        match (rest.strip_prefix(':').unwrap_or(rest).split_at_checked(1), value) {
            (Some(("+", operand)), Some(_)) | (Some(("-", operand)), None) => self.of(operand),
            (_, value) => value.unwrap_or_default(),
        }
    }

    fn value(&mut self, name: &str) -> Option<String> {
        if let Some(value) = self.process.get(name) {
            self.work += value.len();
            return Some(value.clone());
        }
        let (name, text) = self.file.get_key_value(name).filter(|_| !self.open.contains(&name))?;
        self.open.push(name);
        let value = self.of(text);
        self.open.pop();
        Some(value)
    }
}

fn split_name(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len()))
}

#[cfg(test)]
mod tests {
    use super::{expand, parse};

    #[test]
    fn expansion_takes_the_process_first_and_ends_on_circles() {
        let text = "A=//${H}:$P/${D:-${E-e}}\nH=file\nP=1\nB=\\$H $ $1 ${P:+yes}${D:+no}\nC=x${C}";
        let mut pairs = parse(text).unwrap();
        expand(&mut pairs, &[("H".into(), "pro$cess".into())].into()).unwrap();
        let values: Vec<&str> = pairs.iter().map(|(_, value)| value.as_str()).collect();
        assert_eq!(values, ["//pro$cess:1/e", "file", "1", "$H $ $1 yes", "x"]);
    }

    #[test]
    fn values_stay_text() {
        let text = "# note\nA=pa$s#word # why\nexport B = hello world\n\nC=\"a$b\\nc\" # x\nD='two\nlines \\n'\nE=\nF=`it's`";
        let values: Vec<String> =
            parse(text).unwrap().into_iter().map(|(name, value)| format!("{name}:{value}")).collect();
        assert_eq!(values, ["A:pa$s#word", "B:hello world", "C:a$b\nc", "D:two\nlines \\n", "E:", "F:it's"]);
        assert_eq!((parse("A=1\nnonsense\nB=2"), parse("\nA=\"open")), (Err(2), Err(2)));
    }
}
