//! Text helpers: decoding files, parsing JSON, masking secrets and suggesting words.

mod decode;
pub mod javascript;
pub mod json;
mod mask;
mod place;
mod words;

pub use decode::{MAX_FILE_BYTES, read};
pub use mask::Mask;
pub use place::Place;
pub use words::{closest, count, did_you_mean, lists, nfc, sha256};
