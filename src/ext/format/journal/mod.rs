//! The journal (jbd2). Unlike the rest of the format, it is big-endian.
//!
//! The journal's first block is its superblock. The blocks after it are a circular log of
//! transactions, and a transaction counts only once its commit block has been written:
//!
//! ```text
//! journal:     | Superblock | transaction 1 | transaction 2 | ... | fast commit area |
//!
//! transaction: | descriptor | copy | copy | ... | descriptor | copy | revoke | commit |
//!
//! descriptor:  | Header | tag | UUID | tag | ... | last tag |     | checksum |
//! revoke:      | Header | bytes in use | block number ...   |     | checksum |
//! commit:      | Header | ... | checksum | ...                               |
//!              0        12    16
//! ```
//!
//! Each tag of a descriptor block says where in the filesystem one of the copies after it belongs.
//! A revoke block lists blocks whose earlier copies in the log must not be replayed.

mod block;
pub(crate) mod decode;
mod fast_commit;
mod log;
mod superblock;
mod transaction_crc;

pub(crate) use block::*;
pub(crate) use fast_commit::FastCommitHead;
pub(crate) use log::LogFormat;
pub(crate) use superblock::*;
pub(crate) use transaction_crc::TransactionCrc;

/// `JBD2_MIN_JOURNAL_BLOCKS`: the kernel refuses a shorter log.
pub(crate) const MIN_BLOCKS: u64 = 1024;
/// The longest journal that e2fsprogs makes. The kernel has no such limit.
pub(crate) const MAX_BLOCKS: u64 = 10_240_000;
/// `EXT2_JOURNAL_TO_FC_BLKS_RATIO` in e2fsprogs: `fast_commit` adds one block to the journal for
/// this many blocks of the log.
pub(crate) const FAST_COMMIT_RATIO: u64 = 64;
