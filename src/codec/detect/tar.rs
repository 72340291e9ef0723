//! Recognises a tar header.

use crate::codec::tar_number;
use crate::util::is_zero;
use tar_core::Header;

/// The size of a header, and the unit to which a member's data is padded.
pub(crate) const BLOCK: usize = 512;

/// Whether `head` is a header with a correct checksum, or a block of the zeros that end an archive.
pub(crate) fn recognises(head: &[u8]) -> bool {
    head.try_into().is_ok_and(|block| is_zero(head) || checksum_matches(Header::from_bytes(block)))
}

/// Whether `head` has the `ustar` magic, even if it is damaged or cut short.
pub(crate) fn resembles(head: &[u8]) -> bool {
    head.get(257..262) == Some(b"ustar")
}

/// Whether a header's checksum is correct. Some old writers summed the bytes as signed numbers, so
/// that sum is accepted too.
pub(crate) fn checksum_matches(header: &Header) -> bool {
    let sum = |bytes: &[u8]| bytes.iter().map(|&byte| u32::from(byte)).sum::<u32>();
    let (bytes, field) = (header.as_bytes(), &header.as_old().cksum);
    // A blank field would read as 0, which is the signed sum of some partition tables.
    let stored = tar_number::parse::<u32>(field).filter(|_| field.iter().any(u8::is_ascii_digit));
    let Some(stored) = stored else { return false };
    // The checksum field itself is summed as if it held spaces.
    let unsigned = sum(bytes) - sum(field) + sum(b"        ");
    let negative = || bytes.iter().map(|byte| u32::from(!byte.is_ascii())).sum::<u32>();
    stored == unsigned || Some(stored) == unsigned.checked_sub(256 * negative())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_with_a_blank_checksum_is_no_header_even_if_its_signed_sum_is_zero() {
        let mut block = [0; BLOCK];
        // Each of these is -128 as a signed byte, and the field's eight spaces add up to 256.
        block[440..442].fill(0x80);
        assert!(!recognises(&block));
        block[148..155].copy_from_slice(b"0000000");
        assert!(recognises(&block));
    }
}
