//! Parses the values of flags that several commands have.

use crate::Location;
use std::num::NonZeroU16;

pub(crate) fn parse_offset(text: &str) -> Result<u64, &'static str> {
    crate::util::text::parse_size(text).ok_or("give a number of bytes, such as 1048576 or 1M")
}

pub(crate) fn parse_partition(text: &str) -> Result<Location, &'static str> {
    let location = (!text.is_empty()).then(|| Location::of_partition(text));
    location.ok_or("give a partition's number, its name, or its filesystem's label")
}

pub(crate) fn parse_threads(text: &str) -> Result<NonZeroU16, &'static str> {
    text.parse().ok().filter(|n: &NonZeroU16| n.get() <= 1024).ok_or("give a number from 1 to 1024")
}

/// Bytes that were given in hexadecimal.
#[derive(Clone)]
pub(crate) struct Hex(pub Vec<u8>);

/// As for `veritysetup`, `-` stands for no bytes.
pub(crate) fn parse_hex(text: &str) -> Result<Hex, &'static str> {
    let bytes = if text == "-" { Some(Vec::new()) } else { crate::util::text::unhex(text.trim()) };
    bytes.map(Hex).ok_or("give pairs of hexadecimal digits")
}

pub(crate) fn parse_root_hash(text: &str) -> Result<Hex, &'static str> {
    let hash = parse_hex(text).ok().filter(|Hex(bytes)| bytes.len() >= 20);
    hash.ok_or("give the whole root hash, which for SHA-256 has 64 hexadecimal digits")
}
