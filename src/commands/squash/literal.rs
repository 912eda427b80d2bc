//! BSON values as JavaScript that makes the same types, in mongosh and with the driver.

use std::collections::BTreeSet;

use base64::{Engine, engine::general_purpose::STANDARD};
use mongodb::bson::{Bson, Document};

use super::{
    compare::{Generated, Token},
    delta::Lookup,
    replay::TimeSpan,
};

pub use crate::text::javascript::{Js, quote};

/// Prints BSON values as JavaScript, and tracks what the printed code needs.
pub struct Literals<'a> {
    pub generated: &'a Generated,
    pub lookups: &'a [Lookup],
    pub window: &'a TimeSpan,
    /// The BSON classes that the code so far needs.
    pub classes: BTreeSet<&'static str>,
    pub uses_now: bool,
}

pub fn lookup_name(position: usize) -> String {
    format!("seeded{}", position + 1)
}

impl Literals<'_> {
    /// Prints a document as an object literal. The order of its fields must not matter.
    pub fn fields(&mut self, document: &Document) -> Js {
        Js::object(document.iter().map(|(name, value)| (name.as_str(), self.value(value))))
    }

    pub fn value(&mut self, value: &Bson) -> Js {
        match value {
            // An object would move integer keys to the front, which changes an index or an equality, so a
            // `Map` is used.
            Bson::Document(fields)
                if fields.len() > 1 && fields.keys().any(|key| key.parse::<u32>().is_ok()) =>
            {
                let pairs = fields.iter().map(|(key, value)| Js::array([Js::text(key), self.value(value)]));
                Js::List("new Map([", pairs.map(|pair| (String::new(), pair)).collect(), "])")
            }
            Bson::Document(fields) => self.fields(fields),
            Bson::Array(items) => Js::array(items.iter().map(|item| self.value(item))),
            leaf => Js::Word(self.made_anew(leaf).unwrap_or_else(|| self.frozen(leaf))),
        }
    }

    /// The code for a value that must be computed when the squash runs. The time of the replay becomes the
    /// time of the deploy, since a TTL index would delete a document with a frozen date.
    fn made_anew(&mut self, value: &Bson) -> Option<String> {
        let time = match self.generated.token(value)? {
            Token::Time(time) => time,
            Token::Id(id) => {
                let position = self.lookups.iter().position(|lookup| lookup.id == id)?;
                let is_converted = value.as_str().is_some() && !self.lookups[position].is_text;
                return Some(lookup_name(position) + if is_converted { ".toString()" } else { "" });
            }
        };
        let made = match (value, roundest(time - self.window.end(), time - self.window.start())) {
            (Bson::DateTime(_), None) => "now".into(),
            (Bson::DateTime(_), Some(offset)) => format!("new Date(now.getTime() {offset})"),
            (Bson::Double(_), _) => "now.getTime()".into(),
            (Bson::Int64(_), _) => self.call("Long", "fromNumber", "now.getTime()"),
            (Bson::String(_), _) => "now.toISOString()".into(),
            _ => return None,
        };
        self.uses_now = true;
        Some(made)
    }

    fn call(&mut self, class: &'static str, method: &str, arguments: &str) -> String {
        self.classes.insert(class);
        format!("{class}.{method}({arguments})")
    }

    fn construct(&mut self, class: &'static str, arguments: &str) -> String {
        self.classes.insert(class);
        format!("new {class}({arguments})")
    }

    fn frozen(&mut self, value: &Bson) -> String {
        match value {
            Bson::String(text) => quote(text),
            Bson::Double(number) if number.is_infinite() => {
                if *number > 0.0 { "Infinity" } else { "-Infinity" }.into()
            }
            Bson::Double(number) if number.fract() == 0.0 => self.construct("Double", &format!("{number:?}")),
            Bson::Double(number) => format!("{number:?}"),
            Bson::Int32(number) => number.to_string(),
            Bson::Boolean(flag) => flag.to_string(),
            Bson::Int64(number) => self.call("Long", "fromString", &quote(&number.to_string())),
            Bson::Decimal128(number) => self.call("Decimal128", "fromString", &quote(&number.to_string())),
            Bson::ObjectId(id) => self.construct("ObjectId", &quote(&id.to_hex())),
            Bson::DateTime(date) => {
                let written = date.try_to_rfc3339_string().map(|text| quote(&text));
                format!("new Date({})", written.unwrap_or_else(|_| date.timestamp_millis().to_string()))
            }
            Bson::Binary(binary) => match binary.to_uuid() {
                Ok(uuid) => self.construct("UUID", &quote(&uuid.to_string())),
                Err(_) => {
                    let (bytes, subtype) = (STANDARD.encode(&binary.bytes), u8::from(binary.subtype));
                    self.construct("Binary", &format!("Buffer.from('{bytes}', 'base64'), {subtype}"))
                }
            },
            Bson::RegularExpression(regex) => {
                self.construct("BSONRegExp", &format!("{}, {}", quote(&regex.pattern), quote(&regex.options)))
            }
            Bson::Timestamp(stamp) => {
                self.construct("Timestamp", &format!("{{ t: {}, i: {} }}", stamp.time, stamp.increment))
            }
            Bson::JavaScriptCode(code) => self.construct("Code", &quote(code)),
            Bson::JavaScriptCodeWithScope(code) => {
                let scope = self.fields(&code.scope).inline();
                self.construct("Code", &format!("{}, {scope}", quote(&code.code)))
            }
            Bson::Symbol(name) => self.construct("BSONSymbol", &quote(name)),
            Bson::MinKey => self.construct("MinKey", ""),
            Bson::MaxKey => self.construct("MaxKey", ""),
            // No script can write the other types, and the final replay would reveal one.
            _ => "null".into(),
        }
    }
}

/// The roundest number of milliseconds from `least` to `most`, as a term such as `+ 7 * 86_400_000`. Returns
/// `None` for 0.
fn roundest(least: i64, most: i64) -> Option<String> {
    let units =
        [(86_400_000, "86_400_000"), (3_600_000, "3_600_000"), (60_000, "60_000"), (1000, "1000"), (1, "1")];
    let fitting = units.into_iter().find(|(unit, _)| most.div_euclid(*unit) * unit >= least);
    let (times, unit) = fitting.map(|(unit, name)| (most.div_euclid(unit), name))?;
    (times != 0).then(|| format!("{} {} * {unit}", if times > 0 { '+' } else { '-' }, times.abs()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offset_is_the_roundest_that_the_replay_allows() {
        assert_eq!(roundest(-900, 2100), None);
        assert_eq!(roundest(30 * 86_400_000 - 900, 30 * 86_400_000 + 2100).unwrap(), "+ 30 * 86_400_000");
        assert_eq!(roundest(-5 * 60_000 - 900, -5 * 60_000 + 2100).unwrap(), "- 5 * 60_000");
    }

    #[test]
    fn text_stays_text() {
        assert_eq!(quote("it's \\ ${a}\r\n\u{2028}é"), r"'it\'s \\ ${a}\u000d\n\u2028é'");
        let names = ["a", "a-b", "1", "", "__proto__"].map(|name| (name, Js::text("")));
        assert_eq!(Js::object(names).inline(), "{ a: '', 'a-b': '', '1': '', '': '', ['__proto__']: '' }");
    }
}
