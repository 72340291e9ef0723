//! A digest of file content that does not depend on where the holes are.

use xxhash_rust::xxh64::Xxh64;

/// Content is hashed in aligned pieces of this many bytes.
pub(crate) const PIECE: usize = 4096;

/// Hashes the offset and bytes of each 4096-byte piece that is not all zero.
///
/// Holes and written zeros therefore agree, and a sparse terabyte costs only its data.
#[derive(Clone, Default)]
pub struct Digest {
    hasher: Xxh64,
    end: u64,
}

impl Digest {
    /// The digest of a file that holds only zeros.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the bytes at `offset`, a multiple of 4096 that is past everything added before.
    #[track_caller]
    pub fn update(&mut self, offset: u64, bytes: &[u8]) {
        assert!(offset.is_multiple_of(PIECE as u64), "{offset} is not a multiple of {PIECE}");
        assert!(offset >= self.end, "offset {offset} comes after offset {}", self.end);
        self.end = offset + bytes.len() as u64;
        for (piece, at) in bytes.chunks(PIECE).zip((offset..).step_by(PIECE)) {
            let (used, padding) = [0; PIECE].split_at(piece.len());
            if piece != used {
                self.hasher.update(&at.to_le_bytes());
                self.hasher.update(piece);
                // A short piece must equal the same bytes followed by zeros.
                self.hasher.update(padding);
            }
        }
    }

    /// The digest of what was added.
    pub fn finish(&self) -> u64 {
        self.hasher.digest()
    }
}
