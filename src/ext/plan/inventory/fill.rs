//! The kinds of blocks that a file can have. A hole has no blocks, so it is not among them.

/// What a run of a file's blocks holds on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fill {
    Data,
    /// Ordinary blocks that must hold zeros.
    Zeros,
    /// Unwritten extents, which read as zeros whatever their blocks hold.
    Unwritten,
    /// The Merkle tree and the descriptor of fs-verity, which lie past the end of the file.
    Verity,
}
