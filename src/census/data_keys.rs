//! Tells keys that are data, such as ids and dates, from the names of fields.

use crate::text::lists;

/// The commonest two-letter languages. Those of the first list are never the name of a field.
const SURE_LANGUAGES: &str = "en de fr es ja zh ru pt nl ko sv";
const OTHER_LANGUAGES: &str =
    "ar bg ca cs da el et fa fi he hi hr hu id is it lt lv ms nb no pl ro sk sl sr th tr uk vi";

/// Countries and currencies that tell a list of them from abbreviations such as `CPU` and `RAM`.
const SURE_CODES: &str =
    "US GB DE FR ES JP CN BR NL SE USA GBR DEU FRA USD EUR GBP JPY CNY CHF CAD AUD INR BRL SEK";

/// Which keys of one object are data, although none shows that by itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum DataKeys {
    Languages,
    CountriesOrCurrencies,
    All,
}

impl DataKeys {
    /// `share` is the part of the objects that has the average key, and `is_uniform` says that their values are all of
    /// one type.
    pub fn among(keys: &[&str], share: f64, is_uniform: bool) -> Option<Self> {
        let are_all = |kind: Self, sure| {
            keys.iter().all(|key| kind.include(key)) && keys.iter().any(|key| lists(sure, key))
        };
        let are_too_many = match keys.len() {
            0..=30 => false,
            31..=250 => is_uniform && share < 0.1,
            251..1000 => share < 0.25,
            _ => true,
        };
        if are_all(Self::Languages, SURE_LANGUAGES) {
            Some(Self::Languages)
        } else if keys.len() > 1 && is_uniform && are_all(Self::CountriesOrCurrencies, SURE_CODES) {
            Some(Self::CountriesOrCurrencies)
        } else {
            are_too_many.then_some(Self::All)
        }
    }

    /// Later documents may have ordinary fields beside the languages or codes, and those keep their names.
    pub fn include(self, key: &str) -> bool {
        match self {
            Self::Languages => is_language(key),
            Self::CountriesOrCurrencies => is_code(key, 2) || is_code(key, 3),
            Self::All => true,
        }
    }
}

/// Whether this one key is data, whatever stands beside it.
pub fn is_data(key: &str) -> bool {
    let all = |allowed: &dyn Fn(char) -> bool| key.chars().all(allowed);
    let is_number_or_date = key.starts_with(|first: char| first.is_ascii_digit() || first == '-')
        && all(&|letter| letter.is_ascii_digit() || "-+/:._ TZWQ".contains(letter));
    let is_hexadecimal_id = key.len() >= 16 && all(&|letter| letter.is_ascii_hexdigit() || letter == '-');
    let has_serial_number = key.bytes().rev().take_while(u8::is_ascii_digit).count() >= 5;
    let is_address = key.find('@').is_some_and(|at| at > 0) || key.contains("://");
    let groups_of_digits =
        key.split(|letter: char| !letter.is_ascii_digit()).filter(|digits| !digits.is_empty());
    let is_random_token = key.len() >= 16 && groups_of_digits.count() >= 3;
    is_number_or_date
        || is_hexadecimal_id
        || has_serial_number
        || is_address
        || is_random_token
        || is_locale(key)
}

fn is_locale(key: &str) -> bool {
    let mut parts = key.split(['-', '_']);
    let (Some(language), Some(second)) = (parts.next(), parts.next()) else { return false };
    let is_subtag = |part: &str| is_code(part, 2) || lists("419 001 150 Hans Hant Latn Cyrl Arab", part);
    // `is_UK` and `id_NO` are the names of fields, while `is_IS` and `id_ID` are locales.
    let is_a_name = lists("is id no", language) && !second.eq_ignore_ascii_case(language);
    is_language(language) && is_subtag(second) && parts.all(is_subtag) && !is_a_name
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
        "https://a.example/reset?token=abc",
        "01ARZ3NDEKTSV4RRFFQ69G5FAV",
        "cus_Nf3k9Qx7Lm2Zp0",
        "zh-Hans-CN",
        "es-419",
    ];
    assert_eq!(data.map(is_data), [true; 13]);
    let names = [
        "id",
        "2fa",
        "address2",
        "sha256",
        "@type",
        "added",
        "is_OK_",
        "3dModel",
        "is_UK",
        "oauth2TokenVersion2",
    ];
    assert_eq!(names.map(is_data), [false; 10]);
    let among = |keys: &[&str]| DataKeys::among(keys, 1.0, true);
    assert_eq!(among(&["en", "it"]), Some(DataKeys::Languages));
    assert_eq!(among(&["USD", "PLN"]), Some(DataKeys::CountriesOrCurrencies));
    assert_eq!([["id", "no"], ["en", "title"], ["CPU", "RAM"]].map(|keys| among(&keys)), [None; 3]);
}
