//! Recognises archives and compressed streams by their first bytes.
//!
//! The readers of all formats need this, since any format may follow or contain any other.

pub(crate) mod cpio;
pub(crate) mod tar;

use crate::util::is_zero;

/// How many bytes the functions here need to see, unless the input ends sooner.
pub(crate) const HEAD_BYTES: usize = tar::BLOCK;

/// The most levels of compression inside compression.
pub(crate) const MAX_NESTING: usize = 16;

/// Whether a file that starts with `head` is an archive or a compressed stream.
pub(crate) fn is_archive(head: &[u8]) -> bool {
    let old_tar = tar::recognises(head) && !is_zero(head);
    old_tar || tar::resembles(head) || cpio::recognises(head) || Compression::of(head).is_some()
}

/// The compression that `head` starts with. A valid tar header is never taken for compressed data,
/// because it starts with a member's name, which may look like any magic number.
pub(crate) fn compression_of(head: &[u8]) -> Option<Compression> {
    Compression::of(head).filter(|_| !tar::recognises(head))
}

/// The name of the format that `head` starts with, if it is a well-known one that is not read.
pub(crate) fn unsupported_format(head: &[u8]) -> Option<&'static str> {
    Some(match head {
        [b'P', b'K', 3, 4, ..] => "zip",
        [b'7', b'z', 0xBC, 0xAF, ..] => "7z",
        [b'h', b's', b'q', b's', ..] => "squashfs",
        _ => return None,
    })
}

pub(crate) const LZOP_MAGIC: &[u8; 9] = b"\x89LZO\0\r\n\x1A\n";

/// The compression formats that are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Compression {
    Gzip,
    Zstd,
    Xz,
    Bzip2,
    Lz4,
    /// What `lz4 -l` writes, which the kernel uses.
    Lz4Legacy,
    Lzip,
    Lzma,
    Lzop,
    /// The `.Z` files of `compress`.
    Lzw,
}

impl Compression {
    /// The compression whose header `head` starts with. Where a format has a short magic number or
    /// none, the fields after it must be plausible too.
    pub(crate) fn of(head: &[u8]) -> Option<Self> {
        Some(match head {
            [0x1F, 0x8B, 8, ..] => Self::Gzip,
            // lz4 has the same skippable frames as zstd, whose decoder passes over them for both.
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => Self::Zstd,
            [0xFD, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Self::Bzip2,
            [0x04, 0x22, 0x4D, 0x18, ..] => Self::Lz4,
            [0x02, 0x21, 0x4C, 0x18, ..] => Self::Lz4Legacy,
            [b'L', b'Z', b'I', b'P', 0 | 1, ..] => Self::Lzip,
            _ if head.starts_with(LZOP_MAGIC) => Self::Lzop,
            _ if lzw::recognises(head) => Self::Lzw,
            _ if LzmaParameters::recognises(head) => Self::Lzma,
            _ => return None,
        })
    }
}

/// What a decoder must know of a bare LZMA stream. The header of a `.lzma` file holds just this.
pub(crate) struct LzmaParameters {
    /// `(pb * 5 + lp) * 9 + lc`.
    pub properties: u8,
    /// The size of the dictionary, in bytes.
    pub dictionary: u32,
    /// The decompressed length, or [`Self::UNKNOWN_LEN`].
    pub len: u64,
}

impl LzmaParameters {
    pub(crate) const UNKNOWN_LEN: u64 = u64::MAX;
    /// lc=3, lp=0 and pb=2: the default of every `.lzma` writer, and all that lzip allows.
    pub(crate) const USUAL_PROPERTIES: u8 = 0x5D;

    pub(crate) fn of_header([properties, d0, d1, d2, d3, len @ ..]: [u8; 13]) -> Self {
        let dictionary = u32::from_le_bytes([d0, d1, d2, d3]);
        Self { properties, dictionary, len: u64::from_le_bytes(len) }
    }

    /// Whether `head` starts a `.lzma` file. The format has no magic number, so each field must have
    /// a value that a writer would choose, and the range coder's first byte after them must be zero.
    pub(super) fn recognises(head: &[u8]) -> bool {
        const MAX_PROPERTIES: u8 = (4 * 5 + 4) * 9 + 8;
        const MIN_DICTIONARY: u32 = 4096;
        let Some((&header, [0, ..])) = head.split_first_chunk() else { return false };
        let Self { properties, dictionary, len } = Self::of_header(header);
        if properties > MAX_PROPERTIES || dictionary < MIN_DICTIONARY {
            return false;
        }
        let round = matches!(dictionary >> dictionary.trailing_zeros(), 1 | 3)
            || dictionary.is_multiple_of(1 << 20);
        len == Self::UNKNOWN_LEN
            || (1..1 << 40).contains(&len) && (round || properties == Self::USUAL_PROPERTIES)
    }
}

/// The header of a `.Z` file: two bytes of magic, and one of flags.
pub(crate) mod lzw {
    /// The least and the greatest width of a code, in bits.
    pub(crate) const MIN_WIDTH: usize = 9;
    pub(crate) const MAX_WIDTH: usize = 16;
    /// The flag that lets a code clear the table. The other bits give the stream's greatest width.
    pub(crate) const BLOCK_MODE: u8 = 0x80;

    /// Whether `head` has the magic number, a valid width, and a literal as its first code.
    pub(super) fn recognises(head: &[u8]) -> bool {
        let [0x1F, 0x9D, flags, codes @ ..] = head else { return false };
        (MIN_WIDTH..=MAX_WIDTH).contains(&usize::from(flags & !BLOCK_MODE))
            && codes.get(1).is_none_or(|byte| byte & 1 == 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weak_magic_numbers_need_sound_fields() {
        let lzma = |properties: u8, dictionary: u32, len: u64, first: u8| {
            [&[properties][..], &dictionary.to_le_bytes(), &len.to_le_bytes(), &[first]].concat()
        };
        for (head, expected) in [
            (lzma(0x5D, 1 << 23, u64::MAX, 0), Some(Compression::Lzma)),
            (lzma(0, 3 << 12, 10240, 0), Some(Compression::Lzma)),
            (lzma(225, 1 << 23, u64::MAX, 0), None),
            (lzma(0x5D, 1 << 23, u64::MAX, 1), None),
            (lzma(0x5D, 1 << 23, 1 << 50, 0), None),
            (lzma(b'a', 0x0064_6362, 10240, 0), None),
            (vec![0; 512], None),
            (vec![0x1F, 0x9D, 0x90, b'a', 0], Some(Compression::Lzw)),
            (vec![0x1F, 0x9D, 0x91, b'a', 0], None),
            (vec![0x1F, 0x9D, 0x90, b'a', 1], None),
            (vec![0x1F, 0x8B, 9, 0], None),
        ] {
            assert_eq!(Compression::of(&head), expected, "{head:02x?}");
        }
    }
}
