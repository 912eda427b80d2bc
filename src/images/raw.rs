//! Documents as their stored bytes, split into fields. No value is decoded, so none can change.

use std::collections::HashMap;

use bytes::Bytes;
use mongodb::bson::{self, Bson, RawBson, RawDocument, RawDocumentBuf};

use crate::{
    error::{Error, Result},
    model::values::comparable,
};

const STRING: u8 = 2;
const DOCUMENT: u8 = 3;
const ARRAY: u8 = 4;
const BINARY: u8 = 5;
const OBJECT_ID: u8 = 7;
const INT: u8 = 16;
const TIMESTAMP: u8 = 17;

/// A BSON value as its bytes. Two values are equal only if both type and bytes are.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct RawValue {
    kind: u8,
    bytes: Bytes,
}

/// A document's fields in their stored order, each as its name and its undecoded value.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct RawFields(pub Vec<(Bytes, RawValue)>);

fn length_of(kind: u8, rest: &[u8]) -> Option<usize> {
    let stated = || Some(u32::from_le_bytes(*rest.first_chunk()?) as usize);
    Some(match kind {
        6 | 10 | 127 | 255 => 0,
        8 => 1,
        INT => 4,
        1 | 9 | TIMESTAMP | 18 => 8,
        OBJECT_ID => 12,
        19 => 16,
        11 => rest.iter().enumerate().filter(|(_, byte)| **byte == 0).nth(1)?.0 + 1,
        DOCUMENT | ARRAY | 15 => stated()?,
        STRING | 13 | 14 => stated()? + 4,
        BINARY => stated()? + 5,
        12 => stated()? + 16,
        _ => return None,
    })
}

impl RawFields {
    pub fn parse(bytes: &Bytes) -> Self {
        let mut at = 4;
        let each = std::iter::from_fn(|| {
            let kind = *bytes.get(at).filter(|kind| **kind != 0)?;
            let start = at + 2 + bytes[at + 1..].iter().position(|byte| *byte == 0)?;
            let end = Some(start + length_of(kind, &bytes[start..])?).filter(|end| *end <= bytes.len())?;
            let name = bytes.slice(std::mem::replace(&mut at, end) + 1..start - 1);
            Some((name, RawValue { kind, bytes: bytes.slice(start..end) }))
        });
        Self(each.collect())
    }

    pub fn of(document: &RawDocument) -> Self {
        Self::parse(&Bytes::copy_from_slice(document.as_bytes()))
    }

    pub fn position(&self, name: impl AsRef<[u8]>) -> Option<usize> {
        self.0.iter().position(|(key, _)| key == name.as_ref())
    }

    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<&RawValue> {
        self.position(name).map(|position| &self.0[position].1)
    }

    /// The fields for repeated look-ups, since a document that is used as a map may have very many.
    pub fn by_name(&self) -> HashMap<&[u8], &RawValue> {
        self.0.iter().rev().map(|(name, value)| (&name[..], value)).collect()
    }

    /// Replaces a field where it stands, or appends it if it is new. `None` removes the field.
    pub fn set(&mut self, name: impl AsRef<[u8]>, value: Option<RawValue>) {
        match (self.position(&name), value) {
            (Some(position), Some(value)) => self.0[position].1 = value,
            (Some(position), None) => drop(self.0.remove(position)),
            (None, Some(value)) => self.0.push((Bytes::copy_from_slice(name.as_ref()), value)),
            (None, None) => {}
        }
    }

    pub fn size(&self) -> usize {
        5 + self.0.iter().map(|(name, value)| name.len() + value.bytes.len() + 2).sum::<usize>()
    }

    pub fn to_value(&self) -> RawValue {
        let mut bytes = Vec::with_capacity(self.size());
        bytes.extend((self.size() as u32).to_le_bytes());
        for (name, value) in &self.0 {
            bytes.push(value.kind);
            bytes.extend_from_slice(name);
            bytes.push(0);
            bytes.extend_from_slice(&value.bytes);
        }
        bytes.push(0);
        RawValue { kind: DOCUMENT, bytes: bytes.into() }
    }
}

impl RawValue {
    pub fn array(items: impl IntoIterator<Item = Self>) -> Self {
        let numbered =
            items.into_iter().enumerate().map(|(position, item)| (position.to_string().into(), item));
        Self { kind: ARRAY, ..RawFields(numbered.collect()).to_value() }
    }

    pub fn fields(&self) -> Option<RawFields> {
        (self.kind == DOCUMENT).then(|| RawFields::parse(&self.bytes))
    }

    /// Reads a document that was stored as binary data.
    pub fn unpacked(&self) -> Option<RawFields> {
        (self.kind == BINARY).then(|| RawFields::parse(&self.bytes.slice(5..)))
    }

    pub fn items(&self) -> impl Iterator<Item = Self> + use<> {
        let items = if self.kind == ARRAY { RawFields::parse(&self.bytes) } else { RawFields::default() };
        items.0.into_iter().map(|(_, item)| item)
    }

    pub fn text(&self) -> Option<String> {
        (self.kind == STRING).then(|| String::from_utf8_lossy(&self.bytes[4..self.bytes.len() - 1]).into())
    }

    pub fn int(&self) -> Option<i32> {
        self.bytes.first_chunk().filter(|_| self.kind == INT).map(|bytes| i32::from_le_bytes(*bytes))
    }

    pub fn is_empty_timestamp(&self) -> bool {
        self.kind == TIMESTAMP && self.bytes.iter().all(|byte| *byte == 0)
    }

    /// A key that is equal for `_id`s that the server treats as equal, such as 1 and 1.0.
    pub fn key(&self) -> Self {
        match self.kind {
            OBJECT_ID | STRING | BINARY => self.clone(),
            _ => self
                .to_bson()
                .map_or(self.clone(), |id| Self { kind: 0, bytes: comparable(&as_double(id)).into() }),
        }
    }

    fn enclosed(&self) -> Vec<u8> {
        RawFields(vec![("v".into(), self.clone())]).to_value().bytes.into()
    }

    /// Converts the value for use in a command, without parsing the contents of a document or an array.
    pub fn to_raw(&self) -> Result<RawBson> {
        let enclosed = RawDocumentBuf::from_bytes(self.enclosed()).map_err(unreadable)?;
        Ok(enclosed.get("v").map_err(unreadable)?.map_or(RawBson::Null, |value| value.to_raw_bson()))
    }

    pub fn to_bson(&self) -> Result<Bson> {
        Bson::try_from(self.to_raw()?).map_err(unreadable)
    }
}

/// A Decimal becomes the double that is written with the same digits, if there is one.
fn as_double(id: Bson) -> Bson {
    let Bson::Decimal128(decimal) = id else { return id };
    let digits = decimal.to_string();
    let same = digits.parse::<f64>().ok().filter(|double| double.to_string() == digits.trim_end_matches('0'));
    same.map_or(id, Bson::Double)
}

fn unreadable(cause: bson::raw::Error) -> Error {
    Error::database(format!("cannot read a value of a document: {cause}"))
}
