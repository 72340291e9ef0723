//! Numbers and sizes, as mke2fs spells them.

use super::messages::invalid;
use crate::cli::failure::Result;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

/// A whole number as C writes it: `0x` starts hexadecimal, and `0` octal.
fn integer(text: &str) -> Option<u64> {
    match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => u64::from_str_radix(text, if text.starts_with('0') { 8 } else { 10 }).ok(),
    }
}

/// The value of the option `name`, which must fit a `T`.
pub fn number<T: TryFrom<u64>>(name: &str, text: &str) -> Result<T> {
    let max = u64::MAX >> (64 - 8 * size_of::<T>());
    let value = integer(text).and_then(|value| value.try_into().ok());
    value.ok_or_else(|| invalid(name, text, format!("a whole number up to {max}")))
}

/// A size whose unit, if it has none, depends on other options.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Amount {
    Bytes(u64),
    Units(u64),
}

impl Amount {
    pub fn parse(name: &str, text: &str) -> Result<Self> {
        let suffixes = [('s', 9), ('k', 10), ('m', 20), ('g', 30), ('t', 40), ('p', 50)];
        let lower = text.to_ascii_lowercase();
        let split = |&(suffix, shift): &(char, u32)| Some((lower.strip_suffix(suffix)?, shift));
        let amount = match suffixes.iter().find_map(split) {
            Some((count, shift)) => {
                integer(count).and_then(|count| count.checked_mul(1 << shift)).map(Self::Bytes)
            }
            None => integer(text).map(Self::Units),
        };
        amount.ok_or_else(|| invalid(name, text, "a whole number, alone or with s, K, M, G or T"))
    }

    pub fn bytes(self, unit: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Units(count) => count.saturating_mul(unit),
        }
    }
}

/// A size in bytes from `min` to `max`.
pub fn bytes_within(name: &str, text: &str, min: u32, max: u32) -> Result<u32> {
    let bytes = u32::try_from(Amount::parse(name, text)?.bytes(1)).ok();
    let bytes = bytes.filter(|bytes| (min..=max).contains(bytes));
    bytes.ok_or_else(|| invalid(name, text, format!("a size from {min} to {max}")))
}

pub fn power_of_two(name: &str, text: &str, min: u32, max: u32) -> Result<u32> {
    let value = bytes_within(name, text, min, max).ok().filter(|value| value.is_power_of_two());
    value.ok_or_else(|| invalid(name, text, format!("a power of two from {min} to {max}")))
}

pub fn percentage(name: &str, text: &str) -> Result<f64> {
    let value = text.parse().ok().filter(|value| (0.0..=50.0).contains(value));
    value.ok_or_else(|| invalid(name, text, "a percentage from 0 to 50"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts() {
        let bytes = |text| Amount::parse("size", text).ok().map(|amount| amount.bytes(4096));
        for (text, expected) in [("2", 8192), ("0x10", 65_536), ("010k", 8192), ("3s", 1536)] {
            assert_eq!(bytes(text), Some(expected), "{text}");
        }
        for text in ["", "k", "1.5G", "-1", "09", "1MiB", "99999999999T"] {
            assert_eq!(bytes(text), None, "{text}");
        }
    }
}
