//! Reads the blocks of the log, which may hold anything.

use super::block::{
    COMMIT, COMMIT_CHECKSUM_OFFSET, DESCRIPTOR, Header, MAGIC, REVOKE, REVOKE_LIST_OFFSET,
    RevokeHeader, TAG_ESCAPED, TAG_LAST, TAG_SAME_UUID, Tag, Tag3,
};
use super::log::{Checksums, LogFormat};
use super::superblock::{FEATURE_64BIT, FEATURE_CHECKSUM_V2, FEATURE_CHECKSUM_V3, Superblock};
use crate::ext::format::checksum::Crc;
use crate::ext::format::units::{Block, BlockSize};
use crate::util::bytes::{Be32, get, zero_extended};
use crate::util::num::join64;
use uuid::Uuid;

/// One of the journal's own blocks, decoded.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum LogBlock {
    /// One copy follows in the log for each tag.
    Descriptor(Vec<DecodedTag>),
    Revoke(Vec<Block>),
    Commit,
}

/// What a tag of either layout says about its copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DecodedTag {
    /// The block of the filesystem that the copy replaces.
    pub target: Block,
    flags: u32,
    checksum: u32,
}

impl DecodedTag {
    /// Whether the logged block starts with [`MAGIC`], where its copy has zeros.
    pub(crate) fn is_escaped(self) -> bool {
        self.flags & TAG_ESCAPED != 0
    }
}

/// Why a block of the log cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogFault {
    /// The block is no part of the expected transaction. This is how every log ends.
    EndOfLog,
    /// The block does not match its checksum.
    Checksum,
    /// The `r_count` of a revoke block is impossible.
    RevokeCount,
}

impl LogFormat {
    /// The format that a journal's superblock announces, unless its block size is impossible.
    pub(crate) fn of(superblock: &Superblock) -> Option<Self> {
        let has = |feature: u32| superblock.feature_incompat.get() & feature != 0;
        let seed = Crc::of_filesystem(Uuid::from_bytes(superblock.uuid));
        let checksums = match (has(FEATURE_CHECKSUM_V3), has(FEATURE_CHECKSUM_V2)) {
            (true, _) => Checksums::V3(seed),
            (false, true) => Checksums::V2(seed),
            (false, false) => Checksums::None,
        };
        let block_size = BlockSize::new(superblock.block_size.get())?;
        Some(Self { block_size, wide: has(FEATURE_64BIT), checksums })
    }

    /// Decodes a whole block of the log that is expected to belong to transaction `sequence`.
    pub(crate) fn decode(self, sequence: u32, block: &[u8]) -> Result<LogBlock, LogFault> {
        let decoded = self.decode_unchecked(sequence, block)?;
        let at =
            if decoded == LogBlock::Commit { COMMIT_CHECKSUM_OFFSET } else { self.tail_offset() };
        self.verify(block, at).map(|()| decoded)
    }

    /// As [`LogFormat::decode`], whatever the block's checksum is.
    pub(crate) fn decode_unchecked(
        self,
        sequence: u32,
        block: &[u8],
    ) -> Result<LogBlock, LogFault> {
        let header: Header = zero_extended(block);
        if header.magic != MAGIC || header.sequence != sequence {
            return Err(LogFault::EndOfLog);
        }
        let body = &block[..self.tail_offset()];
        match header.block_type.get() {
            DESCRIPTOR => Ok(LogBlock::Descriptor(self.tags(body))),
            REVOKE => self.revoked(body).map(LogBlock::Revoke),
            COMMIT => Ok(LogBlock::Commit),
            _ => Err(LogFault::EndOfLog),
        }
    }

    /// Whether a copy, as it is stored, has the checksum that its tag gives.
    pub(crate) fn copy_matches(self, sequence: u32, tag: DecodedTag, copy: &[u8]) -> bool {
        self.seed().is_none() || tag.checksum == self.copy_checksum(sequence, copy)
    }

    fn verify(self, block: &[u8], offset: usize) -> Result<(), LogFault> {
        let expected = self.seed().map(|seed| seed.feed_with_zeros::<Be32>(block, offset).0);
        let matches = expected.is_none_or(|crc| get(block, offset) == Some(Be32::new(crc)));
        matches.then_some(()).ok_or(LogFault::Checksum)
    }

    fn tags(self, body: &[u8]) -> Vec<DecodedTag> {
        let (mut tags, mut offset) = (Vec::new(), size_of::<Header>());
        while let Some(stored) = body.get(offset..offset + self.tag_size()) {
            let tag = self.decode_tag(stored);
            tags.push(tag);
            if tag.flags & TAG_LAST != 0 {
                break;
            }
            let uuid = if tag.flags & TAG_SAME_UUID == 0 { size_of::<Uuid>() } else { 0 };
            offset += stored.len() + uuid;
        }
        tags
    }

    fn decode_tag(self, stored: &[u8]) -> DecodedTag {
        let (lo, hi, flags, checksum) = match self.checksums {
            Checksums::V3(_) => {
                let tag: Tag3 = zero_extended(stored);
                (tag.block_lo, tag.block_hi, tag.flags.get(), tag.checksum.get())
            }
            Checksums::None | Checksums::V2(_) => {
                let tag: Tag = zero_extended(stored);
                (tag.block_lo, tag.block_hi, tag.flags.into(), tag.checksum.into())
            }
        };
        let target = Block(join64(lo, if self.wide { hi } else { Be32::ZERO }));
        DecodedTag { target, flags, checksum }
    }

    fn revoked(self, body: &[u8]) -> Result<Vec<Block>, LogFault> {
        let used = zero_extended::<RevokeHeader>(body).used_bytes.get() as usize;
        let list = body.get(REVOKE_LIST_OFFSET..used).ok_or(LogFault::RevokeCount)?;
        let number = |bytes: &[u8]| bytes.iter().fold(0, |high, &byte| high << 8 | u64::from(byte));
        Ok(list.chunks_exact(self.block_number_size()).map(number).map(Block).collect())
    }
}
