//! The name of a new script.

use mongodb::bson::DateTime;

use crate::{
    error::{Error, Result},
    model::{ScriptId, values::timestamp},
    text::nfc,
};

pub const FIRST_GROUP: &str = "version-1";
const MAX_SLUG_BYTES: usize = 80;

pub fn slug(description: &str) -> Result<String> {
    let lower = nfc(description).to_lowercase();
    let slug = lower
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("-");
    if slug.is_empty() {
        return Err(Error::input("the description has no letters or digits")
            .with_hint(r#"say what it does: miri create "add full name""#));
    }
    Ok(slug[..slug.floor_char_boundary(MAX_SLUG_BYTES)].trim_end_matches('-').into())
}

/// A timestamped name that sorts after `last`, even if `last` is dated in the future or starts with a letter.
pub fn after(group: &str, last: Option<&ScriptId>, slug: &str, extension: &str, now: &DateTime) -> String {
    let stamp: String = timestamp(now).chars().filter(char::is_ascii_digit).collect();
    let name = |start: String| format!("{start}-{slug}.{extension}");
    let Some(last) = last else { return name(stamp) };
    let (prefix, rest) = last.stem().split_at(last.stem().find(|c: char| c.is_ascii_digit()).unwrap_or(0));
    let digits = &rest[..rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len())];
    let next = digits.parse::<u128>().ok().and_then(|number| number.checked_add(1));
    let starts =
        [Some(stamp.clone()), Some(format!("{prefix}{stamp}")), next.map(|next| format!("{prefix}{next}"))];
    // The number must rise even within one second, or the order would depend on the description.
    let rises = |start: &String| !last.name.starts_with(start.as_str());
    let fitting =
        starts.into_iter().flatten().filter(rises).map(name).find(|name| ScriptId::new(group, name) > *last);
    fitting.unwrap_or_else(|| name(format!("{}_{stamp}", last.stem())))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn named(group: &str, last: &str) -> String {
        after(group, Some(&ScriptId::new(group, last)), "a", "js", &DateTime::from_millis(1_700_000_000_000))
    }

    #[test]
    fn follows_whatever_is_last() {
        assert_eq!(named("g", "05-08-2023-x.js"), "20231114221320-a.js");
        assert_eq!(named("g", "20231114221320-z.js"), "20231114221321-a.js");
        assert_eq!(named("g", "v7-x.js"), "v20231114221320-a.js");
        assert_eq!(named("g", "zeta.js"), "zeta_20231114221320-a.js");
        assert_eq!(slug("../Añadir  el 'precio'!").unwrap(), "añadir-el-precio");
    }

    proptest! {
        #![proptest_config(crate::seeded(300))]
        #[test]
        fn always_sorts_last(last in "[0-9]{0,16}[a-zA-Zé0-9 .-]{1,6}\\.js", group in "g|\\.") {
            prop_assert!(ScriptId::new(&group, &named(&group, &last)) > ScriptId::new(&group, &last));
        }
    }
}
