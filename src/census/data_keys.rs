//! Tells keys that are data, such as ids and dates, from the names of fields.

use crate::text::lists;

/// The commonest two-letter languages. Those of the first list are never the name of a field.
const SURE_LANGUAGES: &str = "en de fr es ja zh ru pt nl ko sv";
const OTHER_LANGUAGES: &str =
    "ar bg ca cs da el et fa fi he hi hr hu id is it lt lv ms nb no pl ro sk sl sr th tr uk vi";

/// Whether this one key is data, whatever stands beside it.
pub fn is_data(key: &str) -> bool {
    let all = |allowed: &dyn Fn(char) -> bool| key.chars().all(allowed);
    let is_number_or_date = key.starts_with(|first: char| first.is_ascii_digit() || first == '-')
        && all(&|letter| letter.is_ascii_digit() || "-+/:._ TZWQ".contains(letter));
    let is_hexadecimal_id = key.len() >= 16 && all(&|letter| letter.is_ascii_hexdigit() || letter == '-');
    let has_serial_number = key.bytes().rev().take_while(u8::is_ascii_digit).count() >= 5;
    let is_address = key.find('@').is_some_and(|at| at > 0);
    let is_locale = key
        .split_once(['-', '_'])
        .is_some_and(|(language, region)| is_language(language) && is_code(region, 2));
    is_number_or_date || is_hexadecimal_id || has_serial_number || is_address || is_locale
}

/// Whether all of an object's keys are data, although none shows that by itself. `share` is the part of its objects
/// that has the average key, and `is_uniform` says that their values are all of one type.
pub fn are_data(keys: &[&str], share: f64, is_uniform: bool) -> bool {
    let are_languages =
        keys.iter().all(|key| is_language(key)) && keys.iter().any(|key| lists(SURE_LANGUAGES, key));
    let are_countries_or_currencies = keys.len() > 1
        && is_uniform
        && [2, 3].into_iter().any(|length| keys.iter().all(|key| is_code(key, length)));
    let are_too_many = match keys.len() {
        0..=30 => false,
        31..=250 => is_uniform && share < 0.1,
        251..1000 => share < 0.25,
        _ => true,
    };
    are_languages || are_countries_or_currencies || are_too_many
}

fn is_language(key: &str) -> bool {
    lists(SURE_LANGUAGES, key) || lists(OTHER_LANGUAGES, key)
}

fn is_code(key: &str, length: usize) -> bool {
    key.len() == length && key.chars().all(|letter| letter.is_ascii_uppercase())
}

#[test]
fn ids_dates_and_locales_are_data_and_ordinary_names_are_not() {
    let data = [
        "42",
        "2024-01-31",
        "2024-W05",
        "507f1f77bcf86cd799439011",
        "3f2504e0-4f89-11d3-9a0c-0305e82c3301",
        "a@b",
        "de-AT",
        "user_10423",
    ];
    assert_eq!(data.map(is_data), [true; 8]);
    assert_eq!(
        ["id", "2fa", "address2", "sha256", "@type", "added", "is_OK_", "3dModel"].map(is_data),
        [false; 8]
    );
    assert!(are_data(&["en", "it"], 1.0, true) && are_data(&["USD", "EUR"], 1.0, true));
    assert!(
        !are_data(&["id", "no"], 1.0, true)
            && !are_data(&["en", "title"], 1.0, true)
            && !are_data(&["URL"], 1.0, true)
    );
}
