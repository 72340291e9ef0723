//! The reparse points with which WSL and Cygwin store a symlink on NTFS. The standard library takes
//! them for symlinks, and cannot read them. Nothing here calls Windows, so any host can test it.
//!
//! ```text
//! | ReparseTag: 4 | ReparseDataLength: 2 | Reserved: 2 | Version: 4 | target |
//! ```

use std::io;

/// `IO_REPARSE_TAG_LX_SYMLINK`.
const LX_SYMLINK: u32 = 0xA000_001D;

/// Where the target of such a symlink is. Its bytes are as Linux gave them, with no zero at the end.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum LinuxTarget<'a> {
    /// Version 1, from the first releases of WSL, has it as the content of the file.
    InContent,
    Inline(&'a [u8]),
}

/// Reads a `REPARSE_DATA_BUFFER`, which other bytes may follow. Returns `None` for any other tag.
pub(super) fn linux_target(buffer: &[u8]) -> io::Result<Option<LinuxTarget<'_>>> {
    let Some(rest) = buffer.strip_prefix(&LX_SYMLINK.to_le_bytes()) else { return Ok(None) };
    let data = rest
        .split_first_chunk()
        .and_then(|(&[low, high, _, _], data)| data.get(..u16::from_le_bytes([low, high]).into()));
    match data {
        Some([1, 0, 0, 0, ..]) => Ok(Some(LinuxTarget::InContent)),
        Some([2, 0, 0, 0, target @ ..]) if !target.is_empty() && !target.contains(&0) => {
            Ok(Some(LinuxTarget::Inline(target)))
        }
        _ => Err(io::Error::other("it is a WSL symlink of an unknown form; make it again")),
    }
}

#[cfg(test)]
mod tests {
    use super::LinuxTarget::{InContent, Inline};
    use super::*;

    #[test]
    fn the_target_is_taken_byte_for_byte() {
        let cases: [(&[u8], Result<_, ()>); _] = [
            (b"\x1d\0\0\xa0\x0b\0\0\0\x02\0\0\0usr/bin", Ok(Some(Inline(b"usr/bin")))),
            (b"\x1d\0\0\xa0\x08\0\0\0\x02\0\0\0/a\\\xff\0rest", Ok(Some(Inline(b"/a\\\xff")))),
            (b"\x1d\0\0\xa0\x04\0\0\0\x01\0\0\0", Ok(Some(InContent))),
            // A symlink of Windows itself, and a junction.
            (b"\x0c\0\0\xa0\x05\0\0\0\x02\0\0\0a", Ok(None)),
            (b"\x03\0\0\xa0\x05\0\0\0\x02\0\0\0a", Ok(None)),
            (b"\x1d\0\0\xa0\x05\0\0\0\x03\0\0\0a", Err(())),
            (b"\x1d\0\0\xa0\x04\0\0\0\x02\0\0\0a", Err(())),
            (b"\x1d\0\0\xa0\x06\0\0\0\x02\0\0\0a\0", Err(())),
            (b"\x1d\0\0\xa0\x05\x01\0\0\x02\0\0\0a", Err(())),
            (b"\x1d\0\0\xa0\x05", Err(())),
        ];
        for (buffer, expected) in cases {
            assert_eq!(linux_target(buffer).map_err(drop), expected, "{buffer:02x?}");
        }
    }
}
