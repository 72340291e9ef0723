//! Recognises archives and compressed streams by their first bytes.
//!
//! The readers of all formats need this, since any format may follow or contain any other.

pub(crate) mod compression;
pub(crate) mod cpio;
pub(crate) mod tar;

use crate::util::bytes::is_zero;
use compression::Compression;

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
