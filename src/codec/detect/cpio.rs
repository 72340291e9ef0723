//! Recognises a cpio header, and tells the four formats apart.

/// The name of the member that ends an archive.
pub(crate) const TRAILER: &[u8] = b"TRAILER!!!";
/// The size of a header in the binary format.
pub(crate) const BINARY_SIZE: usize = 26;

/// The encodings of a cpio header.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Format {
    /// "New ASCII": numbers are hexadecimal text. The kernel's initramfs uses it.
    Newc,
    /// Like `Newc`, with the sum of each regular file's bytes as a checksum.
    Crc,
    /// The old POSIX format: numbers are octal text.
    Odc,
    /// Numbers are 16-bit words, in the byte order of the machine that wrote them.
    Binary { big_endian: bool },
}

impl Format {
    /// The format whose magic number `head` starts with.
    pub(crate) fn of(head: &[u8]) -> Option<Self> {
        Some(match head {
            [b'0', b'7', b'0', b'7', b'0', b'1', ..] => Self::Newc,
            [b'0', b'7', b'0', b'7', b'0', b'2', ..] => Self::Crc,
            [b'0', b'7', b'0', b'7', b'0', b'7', ..] => Self::Odc,
            [0xC7, 0x71, ..] => Self::Binary { big_endian: false },
            [0x71, 0xC7, ..] => Self::Binary { big_endian: true },
            _ => return None,
        })
    }

    /// A header with its name, and a member's data, are each padded to a multiple of this.
    pub(crate) fn alignment(self) -> u64 {
        match self {
            Self::Newc | Self::Crc => 4,
            Self::Odc => 1,
            Self::Binary { .. } => 2,
        }
    }
}

/// The 16-bit word at `index` in a binary header.
pub(crate) fn binary_word(header: &[u8; BINARY_SIZE], index: usize, big_endian: bool) -> u16 {
    let bytes = [header[2 * index], header[2 * index + 1]];
    if big_endian { u16::from_be_bytes(bytes) } else { u16::from_le_bytes(bytes) }
}

/// Whether `head` starts like a cpio header. The magic number of the binary format has only two
/// bytes, so there the mode and the name must be plausible too.
pub(crate) fn recognises(head: &[u8]) -> bool {
    const PATH_MAX: usize = 4096;
    const MODE_WORD: usize = 3;
    const NAME_LEN_WORD: usize = 10;
    let format = Format::of(head);
    let Some(Format::Binary { big_endian }) = format else { return format.is_some() };
    let Some((header, rest)) = head.split_first_chunk() else { return false };
    let mode = binary_word(header, MODE_WORD, big_endian);
    let name_len = usize::from(binary_word(header, NAME_LEN_WORD, big_endian));
    let name_ends = match rest.iter().position(|&byte| byte == 0) {
        Some(zero) => zero > 0 && zero + 1 == name_len,
        None => (rest.len() + 1..=PATH_MAX).contains(&name_len),
    };
    let is_file_type = matches!(mode >> 12, 1 | 2 | 4 | 6 | 8 | 10 | 12);
    name_ends && (is_file_type || rest.starts_with(TRAILER))
}
