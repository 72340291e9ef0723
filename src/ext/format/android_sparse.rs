//! Android's sparse format, which `fastboot` flashes. The names are those of libsparse.
//!
//! ```text
//! | FileHeader | ChunkHeader, blocks | ChunkHeader, word | ChunkHeader | ...
//!              | RAW                 | FILL              | SKIP        |
//! ```

use crate::util::bytes::{Le16, Le32, assert_layout};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// `SPARSE_HEADER_MAGIC`.
pub(crate) const MAGIC: u32 = 0xED26_FF3A;
/// `SPARSE_HEADER_MAJOR_VER`.
pub(crate) const VERSION: u16 = 1;
/// `CHUNK_TYPE_RAW`: the bytes of the blocks follow.
pub(crate) const RAW: u16 = 0xCAC1;
/// `CHUNK_TYPE_FILL`: four bytes follow, which repeat through the blocks.
pub(crate) const FILL: u16 = 0xCAC2;
/// `CHUNK_TYPE_DONT_CARE`: the blocks are left alone, and expand to zeros.
pub(crate) const SKIP: u16 = 0xCAC3;
/// `CHUNK_TYPE_CRC32`: a checksum of the blocks so far follows. The chunk has no blocks.
pub(crate) const CHECKSUM: u16 = 0xCAC4;

/// `sparse_header_t`.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct FileHeader {
    /// `magic`: [`MAGIC`].
    pub magic: Le32,
    /// `major_version` and `minor_version`.
    pub version: [Le16; 2],
    /// `file_hdr_sz`.
    pub own_size: Le16,
    /// `chunk_hdr_sz`.
    pub chunk_header_size: Le16,
    /// `blk_sz`: a multiple of 4.
    pub block_size: Le32,
    /// `total_blks`: the length of the expanded image.
    pub blocks: Le32,
    /// `total_chunks`.
    pub chunks: Le32,
    /// `image_checksum`: a CRC-32 of the expanded image, or zero for none. It is not checked, as
    /// `simg2img` does not check it.
    pub checksum: Le32,
}

/// `chunk_header_t`.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct ChunkHeader {
    /// `chunk_type`.
    pub kind: Le16,
    /// `reserved1`.
    pub reserved: Le16,
    /// `chunk_sz`: how many blocks the chunk expands to.
    pub blocks: Le32,
    /// `total_sz`: the length of the chunk in the sparse file, this header included.
    pub size: Le32,
}

assert_layout!(FileHeader, 28);
assert_layout!(ChunkHeader, 12);

/// Whether a file that starts with `head` is in this format.
pub(crate) fn recognises(head: &[u8]) -> bool {
    head.starts_with(&MAGIC.to_le_bytes())
}
