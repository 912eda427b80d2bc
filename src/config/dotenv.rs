//! Dotenv files as Node's `dotenv` reads them, since that is what projects have. The Rust crates
//! expand `$` inside values, which would cut `pa$sword` to `pa`.

/// Fails with the number of the first line that is no assignment.
pub fn parse(text: &str) -> Result<Vec<(String, String)>, usize> {
    let (mut pairs, mut rest) = (vec![], text.trim_start());
    while !rest.is_empty() {
        let line_number = text[..text.len() - rest.len()].matches('\n').count() + 1;
        if !rest.starts_with('#') {
            let (name, after) =
                rest.strip_prefix("export ").unwrap_or(rest).split_once('=').ok_or(line_number)?;
            let name = name.trim_matches([' ', '\t']);
            if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c)) {
                return Err(line_number);
            }
            let (value, after) = value(after.trim_start_matches([' ', '\t'])).ok_or(line_number)?;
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
        // Node would cut `pa#ss` too; here a comment needs a space before it.
        let value = if line.starts_with('#') { "" } else { line.split(" #").next().unwrap_or_default() };
        return Some((value.trim().into(), &text[line.len()..]));
    };
    let (end, _) = text.match_indices(quote).skip(1).find(|(end, _)| ends_line(&text[end + 1..]))?;
    let value = if quote == '"' { text[1..end].replace("\\n", "\n") } else { text[1..end].into() };
    Some((value, &text[end + 1..]))
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn values_stay_text() {
        let text = "# note\nA=pa$s#word # why\nexport B = hello world\n\nC=\"a$b\\nc\" # x\nD='two\nlines \\n'\nE=\nF=`it's`";
        let values: Vec<String> =
            parse(text).unwrap().into_iter().map(|(name, value)| format!("{name}:{value}")).collect();
        assert_eq!(values, ["A:pa$s#word", "B:hello world", "C:a$b\nc", "D:two\nlines \\n", "E:", "F:it's"]);
        assert_eq!((parse("A=1\nnonsense\nB=2"), parse("\nA=\"open")), (Err(2), Err(2)));
    }
}
