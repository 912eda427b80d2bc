//! The one place where bytes become text.

use std::{fs::File, io::Read, path::Path};

use crate::error::{Error, Result};

/// With the limit on a script's imports, this keeps a record under MongoDB's 16 MiB.
pub const MAX_FILE_BYTES: usize = 2 << 20;

/// Reads a UTF-8 or UTF-16 file, without its byte-order mark and with `\n` line ends.
pub fn read(path: &Path) -> Result<String> {
    let unreadable = |cause| Error::file("read", path, &cause);
    let metadata = path.metadata().map_err(unreadable)?;
    if metadata.is_dir() {
        return Err(Error::input(format!("{} is a folder", path.display())).with_hint("name a file"));
    }
    let mut bytes = Vec::with_capacity(MAX_FILE_BYTES.min(metadata.len() as usize) + 1);
    let file = File::open(path).map_err(unreadable)?;
    file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(Error::input(format!("{} is larger than the limit of 2 MiB", path.display()))
            .with_hint("keep bulk data in a file of its own, and read it in the script with `fs`"));
    }
    decode(bytes).map_err(|line| {
        Error::input(format!("{}:{line}: the file's encoding is neither UTF-8 nor UTF-16", path.display()))
            .with_hint("save it as UTF-8; miri does not guess a code page, since a wrong guess garbles data")
    })
}

/// Decodes a file's bytes. The error is the line number of the first invalid byte.
fn decode(bytes: Vec<u8>) -> std::result::Result<String, usize> {
    let text = match bytes.as_slice() {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        // Scripts and JSON begin with ASCII, which reveals UTF-16 that has no byte-order mark.
        [1..=0x7F, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0, 1..=0x7F, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes)
            .map_err(|bad| line_after(&bad.as_bytes()[..bad.utf8_error().valid_up_to()]))?,
    };
    if let Some(nul) = text.find('\0') {
        return Err(line_after(&text.as_bytes()[..nul]));
    }
    Ok(text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> std::result::Result<String, usize> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let mut text = String::new();
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| line_after(text.as_bytes()))?);
    }
    if odd.is_empty() { Ok(text) } else { Err(line_after(text.as_bytes())) }
}

fn line_after(prefix: &[u8]) -> usize {
    1 + prefix.iter().filter(|&&byte| byte == b'\n').count()
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn every_saved_form_gives_the_same_text() {
        let saved = "a = 'é😀'\r\nb\r";
        for mark in ["", "\u{FEFF}"] {
            let text = format!("{mark}{saved}");
            let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.clone().into_bytes(), little, big] {
                assert_eq!(decode(bytes).unwrap(), "a = 'é😀'\nb\n");
            }
        }
    }

    #[test]
    fn bad_bytes_are_refused_with_their_line() {
        assert_eq!(decode(b"ok\ncaf\xE9".to_vec()), Err(2));
        assert_eq!(decode(b"\xFF\xFEa\0\n".to_vec()), Err(1));
        assert_eq!(decode(b"\xFF\xFE\0\0a\0\0\0".to_vec()), Err(1));
    }
}
