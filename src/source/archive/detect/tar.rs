//! Recognises a tar header.

use crate::source::archive::tar_number;
use crate::tree::holes::is_zero;
use tar_core::Header;

/// The size of a header, and the unit to which a member's data is padded.
pub const BLOCK: usize = 512;

/// Whether `head` is a header with a correct checksum, or a block of the zeros that end an archive.
pub fn recognises(head: &[u8]) -> bool {
    head.try_into().is_ok_and(|block| is_zero(head) || checksum_matches(Header::from_bytes(block)))
}

/// Whether `head` has the `ustar` magic, even if it is damaged or cut short.
pub fn resembles(head: &[u8]) -> bool {
    head.get(257..262) == Some(b"ustar")
}

/// Whether a header's checksum is correct. Some old writers summed the bytes as signed numbers, so
/// that sum is accepted too.
pub fn checksum_matches(header: &Header) -> bool {
    let sum = |bytes: &[u8]| bytes.iter().map(|&byte| u32::from(byte)).sum::<u32>();
    let (bytes, field) = (header.as_bytes(), &header.as_old().cksum);
    let Some(stored) = tar_number::parse::<u32>(field) else { return false };
    // The checksum field itself is summed as if it held spaces.
    let unsigned = sum(bytes) - sum(field) + sum(b"        ");
    let negative = || bytes.iter().map(|byte| u32::from(!byte.is_ascii())).sum::<u32>();
    stored == unsigned || Some(stored) == unsigned.checked_sub(256 * negative())
}
