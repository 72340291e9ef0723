//! Names and sizes as people read and write them.

use std::fmt::{self, Display, Write};
use std::path::Path;

/// Shows bytes as text that is safe on a terminal: control characters, and bytes that are not
/// UTF-8, become escapes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Escaped<'a>(pub &'a [u8]);

impl<'a> Escaped<'a> {
    /// Shows a path of the host.
    pub(crate) fn path(path: &'a Path) -> Self {
        let bytes = path.as_os_str().as_encoded_bytes();
        match bytes {
            // Windows puts this mark before a path that may be long. Users do not type it.
            [b'\\', b'\\', b'?', b'\\', _, b':', b'\\', ..] if cfg!(windows) => Self(&bytes[4..]),
            _ => Self(bytes),
        }
    }
}

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for c in chunk.valid().chars() {
                let reorders = matches!(c, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
                if c.is_control() || reorders {
                    write!(f, "{}", c.escape_default())?;
                } else {
                    f.write_char(c)?;
                }
            }
            write!(f, "{}", chunk.invalid().escape_ascii())?;
        }
        Ok(())
    }
}

/// Shows a number of bytes to three or four digits, such as `12.5 MiB`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct HumanSize(pub u64);

impl Display for HumanSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = self.0.max(1).ilog(1024);
        let unit = ["bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
        let scale = 1024u64.pow(power);
        if self.0 == 1 {
            f.write_str("1 byte")
        } else if self.0.is_multiple_of(scale) {
            write!(f, "{} {unit}", self.0 / scale)
        } else {
            write!(f, "{:.1} {unit}", self.0 as f64 / scale as f64)
        }
    }
}

/// Reads a size in bytes, such as `4096`, `64K`, `1.5GiB` or `500MB`. As in coreutils, `K` and
/// `KiB` are 1024 bytes and `KB` is 1000.
pub(crate) fn parse_size(text: &str) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_ascii_lowercase();
    let scale = match unit.as_bytes() {
        b"" | b"b" if number.contains('.') => return None,
        b"" | b"b" => 1,
        [prefix, suffix @ ..] => {
            let (_, power) = b"kmgtpe".iter().zip(1..).find(|(known, _)| *known == prefix)?;
            match suffix {
                b"" | b"ib" => 1024u64.pow(power),
                b"b" => 1000u64.pow(power),
                _ => return None,
            }
        }
    };
    scaled(number.trim_end(), scale)
}

/// A decimal number times `scale`, rounded down.
pub(crate) fn scaled(number: &str, scale: u64) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    (digits.checked_mul(scale.into())? / divisor).try_into().ok()
}

/// Two hexadecimal digits for each byte.
pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The bytes that pairs of hexadecimal digits stand for.
pub(crate) fn unhex(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let (pairs, []) = text.as_bytes().as_chunks() else { return None };
    pairs.iter().map(|&[high, low]| u8::try_from(digit(high)? << 4 | digit(low)?).ok()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_cannot_drive_a_terminal() {
        assert_eq!(Escaped(b"a\n\x1b[2J\xe9\xc3\xa9").to_string(), "a\\n\\u{1b}[2J\\xe9é");
    }

    #[test]
    fn sizes_are_read_as_coreutils_reads_them() {
        let good = [("0", 0), ("64k", 65_536), ("1.5GiB", 3 << 29), ("2 MB", 2_000_000), ("7B", 7)];
        for (text, bytes) in good {
            assert_eq!(parse_size(text), Some(bytes), "{text}");
        }
        for text in ["", "M", "-1", "1.5", "1X", "1e3", "16E", "1,5G", "1.2.3M", "1é"] {
            assert_eq!(parse_size(text), None, "{text}");
        }
    }

    #[test]
    fn sizes_are_short() {
        let shown = [0, 1023, 4096, 1_572_864].map(|bytes| HumanSize(bytes).to_string());
        assert_eq!(shown, ["0 bytes", "1023 bytes", "4 KiB", "1.5 MiB"]);
    }
}
