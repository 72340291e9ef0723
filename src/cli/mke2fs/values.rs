//! Numbers and sizes, as mke2fs spells them.

use super::messages::invalid;
use crate::cli::failure::Result;

const SECTOR: u64 = 512;
pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;

/// A whole number as C writes it: `0x` starts hexadecimal, and `0` octal. Blanks may come first, as
/// they do in the output of `wc` and `blockdev` on some systems.
pub(crate) fn integer<T: TryFrom<u64>>(text: &str) -> Option<T> {
    let text = text.trim_ascii_start();
    let (digits, radix) = match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => (digits, 16),
        None if text.starts_with('0') => (text, 8),
        None => (text, 10),
    };
    u64::from_str_radix(digits, radix).ok()?.try_into().ok()
}

/// As in mke2fs, empty text counts as 0. Scripts pass it when a variable is unset.
pub(crate) fn integer_or_zero<T: TryFrom<u64>>(text: &str) -> Option<T> {
    integer(if text.is_empty() { "0" } else { text })
}

/// The value of the option `name`, which must fit a `T`.
pub(crate) fn number<T: TryFrom<u64>>(name: &str, text: &str) -> Result<T> {
    let max = u64::MAX >> (64 - 8 * size_of::<T>());
    integer_or_zero(text).ok_or_else(|| invalid(name, text, format!("a whole number up to {max}")))
}

/// The number in a variable of the environment, unless that is unset or empty.
pub(crate) fn variable<T: TryFrom<u64>>(name: &str) -> Result<Option<T>> {
    let value = std::env::var_os(name).filter(|value| !value.is_empty());
    value.map(|value| number(name, &value.to_string_lossy())).transpose()
}

/// A size whose unit, if it has none, depends on other options.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Amount {
    Bytes(u64),
    Units(u64),
}

impl Amount {
    pub(crate) fn parse(name: &str, text: &str) -> Result<Self> {
        let unit = match text.bytes().last().map(|suffix| suffix.to_ascii_lowercase()) {
            Some(b's') => Some(SECTOR),
            Some(b'k') => Some(KIB),
            Some(b'm') => Some(MIB),
            Some(b'g') => Some(1 << 30),
            Some(b't') => Some(1 << 40),
            Some(b'p') => Some(1 << 50),
            _ => None,
        };
        let amount = match unit {
            Some(unit) => {
                let count = integer(&text[..text.len() - 1]);
                count.and_then(|count| unit.checked_mul(count)).map(Self::Bytes)
            }
            None => integer(text).map(Self::Units),
        };
        amount.ok_or_else(|| invalid(name, text, "a whole number, alone or with s, K, M, G or T"))
    }

    pub(crate) fn bytes(self, unit: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Units(count) => count.saturating_mul(unit),
        }
    }
}

/// A size in bytes from `min` to `max`.
pub(crate) fn bytes_within(name: &str, text: &str, min: u32, max: u32) -> Result<u32> {
    let bytes = u32::try_from(Amount::parse(name, text)?.bytes(1)).ok();
    let bytes = bytes.filter(|bytes| (min..=max).contains(bytes));
    bytes.ok_or_else(|| invalid(name, text, format!("a size from {min} to {max}")))
}

pub(crate) fn power_of_two(name: &str, text: &str, min: u32, max: u32) -> Result<u32> {
    let value = bytes_within(name, text, min, max).ok().filter(|value| value.is_power_of_two());
    value.ok_or_else(|| invalid(name, text, format!("a power of two from {min} to {max}")))
}

pub(crate) fn block_size(name: &str, text: &str) -> Result<u32> {
    power_of_two(name, text, 1 << 10, 1 << 16)
}

pub(crate) fn percentage(name: &str, text: &str) -> Result<f64> {
    let value = if text.is_empty() { Some(0.0) } else { text.trim_ascii_start().parse().ok() };
    let value = value.filter(|value| (0.0..=50.0).contains(value));
    value.ok_or_else(|| invalid(name, text, "a percentage from 0 to 50"))
}
