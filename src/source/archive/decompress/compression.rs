//! The kinds of compression, and how each is told from its first bytes.

use super::{Raw, Sink, lz4, lzma, lzop, lzw};
use std::io;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Gzip,
    Zstd,
    Xz,
    Bzip2,
    Lz4,
    Lz4Legacy,
    Lzip,
    Lzma,
    Lzop,
    /// The `.Z` files of `compress`.
    Lzw,
}

impl Compression {
    /// Where a magic number is short or absent, the fields after it must make sense too.
    pub fn of(head: &[u8]) -> Option<Self> {
        Some(match head {
            [0x1F, 0x8B, 8, ..] => Self::Gzip,
            // lz4 has the same skippable frames as zstd, whose decoder passes over them for both.
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => Self::Zstd,
            [0xFD, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Self::Bzip2,
            [0x04, 0x22, 0x4D, 0x18, ..] => Self::Lz4,
            [0x02, 0x21, 0x4C, 0x18, ..] => Self::Lz4Legacy,
            [b'L', b'Z', b'I', b'P', 0 | 1, ..] => Self::Lzip,
            _ if head.starts_with(lzop::MAGIC) => Self::Lzop,
            _ if lzw::recognises(head) => Self::Lzw,
            _ if lzma::recognises(head) => Self::Lzma,
            _ => return None,
        })
    }

    /// Reads one member, frame or stream, and not a byte more. `window` is the most history that
    /// the decoder may keep.
    pub(super) fn decode(self, raw: &mut Raw, window: u32, sink: &mut Sink) -> io::Result<()> {
        match self {
            Self::Gzip => sink.copy(flate2::bufread::GzDecoder::new(raw)),
            Self::Bzip2 => sink.copy(bzip2::bufread::BzDecoder::new(raw)),
            Self::Xz => {
                const TABLES_KIB: u32 = 1024;
                let limit = window / 1024 + TABLES_KIB;
                sink.copy(lzma_rust2::XzReader::new_mem_limit(raw, false, limit))
            }
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(raw)?.single_frame();
                decoder.window_log_max(window.ilog2())?;
                sink.copy(decoder)
            }
            Self::Lz4 => lz4::frame(raw, sink),
            Self::Lz4Legacy => lz4::legacy(raw, sink),
            Self::Lzip => lzma::lzip(raw, window, sink),
            Self::Lzma => lzma::alone(raw, window, sink),
            Self::Lzop => lzop::decode(raw, sink),
            Self::Lzw => lzw::decode(raw, sink),
        }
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
