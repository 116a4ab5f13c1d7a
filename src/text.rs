//! Text in and out: files that people may have edited, and numbers that people read.

use std::borrow::Cow;

/// The text of a UTF-8 file, without its byte-order mark, or of a UTF-16 file that has one.
pub(crate) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xFF, 0xFE, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] => u16::from_be_bytes,
        _ => return utf8(bytes).map(Cow::Borrowed),
    };
    let (pairs, odd) = bytes[2..].as_chunks::<2>();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    match String::from_utf16(&units) {
        Ok(text) if odd.is_empty() && !text.contains('\0') => Ok(Cow::Owned(text)),
        _ => Err("it starts like UTF-16 but is not; save it as UTF-8".into()),
    }
}

fn utf8(bytes: &[u8]) -> Result<&str, String> {
    let at = match (std::str::from_utf8(bytes), bytes.iter().position(|&byte| byte == 0)) {
        (Ok(text), None) => return Ok(text.trim_start_matches('\u{FEFF}')),
        (_, Some(at)) => at,
        (Err(error), None) => error.valid_up_to(),
    };
    let line = bytes[..at].iter().filter(|&&byte| byte == b'\n').count() + 1;
    Err(format!("line {line} is not UTF-8 text; save it as UTF-8"))
}

/// Reads a file of settings or keys, which may be at most 1 MiB.
pub(crate) fn read_small_file(path: &std::path::Path) -> Result<String, String> {
    const LIMIT: usize = 1 << 20;
    let bytes = std::fs::File::open(path)
        .and_then(|mut file| crate::pipeline::chunks::read_chunk(&mut file, LIMIT + 1))
        .map_err(|error| error.to_string())?
        .unwrap_or_default();
    if bytes.len() > LIMIT {
        return Err("it is larger than 1 MiB".into());
    }
    decode(&bytes).map(Cow::into_owned)
}

/// Parses a JSON file, however an editor saved it.
pub(crate) fn parse_json<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    let text = decode(bytes)?;
    if text.trim().is_empty() {
        return Err("it is empty".into());
    }
    serde_json::from_str(&text).map_err(|error| format!("it is not the JSON expected: {error}"))
}

/// Escapes control characters, so that stored text cannot forge a log line or drive a terminal, and
/// those that are invisible or turn the text after them around.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    let misleads = |c: char| {
        c.is_control()
            || matches!(c, '\u{200B}' | '\u{200E}' | '\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
    };
    if !text.contains(misleads) {
        return Cow::Borrowed(text);
    }
    let escape = |c: char| if misleads(c) { c.escape_default().to_string() } else { c.into() };
    Cow::Owned(text.chars().map(escape).collect())
}

/// A size in decimal units, as stores bill them: `5.2 MB`.
pub(crate) fn size(bytes: u64) -> String {
    let mut value = bytes as f64;
    let mut units = ["B", "kB", "MB", "GB", "TB", "PB", "EB"].as_slice();
    while value >= 999.95 {
        value /= 1000.0;
        units = &units[1..];
    }
    let decimals = usize::from(bytes >= 1000);
    format!("{value:.decimals$} {}", units[0])
}

/// `1 backup`, `2 backups`.
pub(crate) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// `a, b, c, ...`
pub(crate) fn first_few(items: &[impl AsRef<str>]) -> String {
    let shown: Vec<_> = items.iter().take(3).map(AsRef::as_ref).collect();
    shown.join(", ") + if items.len() > 3 { ", ..." } else { "" }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marked_encodings_read_alike_and_others_are_named() {
        assert_eq!(decode(b"\xEF\xBB\xBFa").unwrap(), "a");
        assert_eq!(decode(b"\xFF\xFEa\0").unwrap(), "a");
        assert_eq!(decode(b"\xFE\xFF\0a").unwrap(), "a");
        assert!(decode(b"a\n\xE9").unwrap_err().contains("line 2 is not UTF-8"));
    }

    #[test]
    fn sizes_are_short() {
        let shown = [0, 999, 1000, 999_999, u64::MAX].map(size);
        assert_eq!(shown, ["0 B", "999 B", "1.0 kB", "1.0 MB", "18.4 EB"]);
    }
}
