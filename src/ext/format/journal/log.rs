//! Writes the descriptor, revoke and commit blocks of the log.

use super::block::{
    COMMIT, COMMIT_CHECKSUM_OFFSET, DESCRIPTOR, Header, MAGIC, REVOKE, REVOKE_LIST_OFFSET,
    RevokeHeader, TAG_ESCAPED, TAG_LAST, TAG_SAME_UUID, TAIL_SIZE, Tag, Tag3,
};
use crate::ext::format::checksum::Crc;
use crate::ext::format::units::{Block, BlockSize};
use crate::util::bytes::{Be16, Be32, put};
use crate::util::num::{fit, split32, split64};
use uuid::Uuid;
use zerocopy::IntoBytes;

/// Which checksums the log has. Each version holds the seed, which is the CRC of the journal's
/// UUID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Checksums {
    None,
    /// A tag keeps 16 bits of its copy's checksum.
    V2(Crc),
    /// A tag keeps all 32 bits.
    V3(Crc),
}

/// The features of a journal that decide how the blocks of its log are laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LogFormat {
    pub(super) block_size: BlockSize,
    /// Whether block numbers have 64 bits.
    pub(super) wide: bool,
    pub(super) checksums: Checksums,
}

impl LogFormat {
    /// The format that the kernel chooses when it mounts a filesystem. `wide` is whether that has
    /// `64bit`. With `metadata_csum`, `seed` is the CRC of the journal's UUID.
    pub(crate) fn new(block_size: BlockSize, wide: bool, seed: Option<Crc>) -> Self {
        Self { block_size, wide, checksums: seed.map_or(Checksums::None, Checksums::V3) }
    }

    /// A descriptor block, followed by the copies that its tags stand for. Each of `changes` is a
    /// block of the filesystem and its new content. Their tags must fit in one block.
    pub(crate) fn descriptor_and_copies(
        self,
        sequence: u32,
        changes: &[(Block, &[u8])],
    ) -> Vec<Vec<u8>> {
        let mut descriptor = Header::new(DESCRIPTOR, sequence).as_bytes().to_vec();
        let mut blocks = Vec::new();
        for (index, &(target, content)) in changes.iter().enumerate() {
            let mut flags = if index == 0 { 0 } else { TAG_SAME_UUID };
            if index + 1 == changes.len() {
                flags |= TAG_LAST;
            }
            let mut copy = content.to_vec();
            if copy.starts_with(&MAGIC.to_be_bytes()) {
                put(&mut copy, 0, &Be32::ZERO);
                flags |= TAG_ESCAPED;
            }
            descriptor.extend(self.tag(target, flags, self.copy_checksum(sequence, &copy)));
            if index == 0 {
                // No reader looks at the UUID, and the kernel writes zeros.
                descriptor.extend(Uuid::nil().as_bytes());
            }
            blocks.push(copy);
        }
        blocks.insert(0, self.finish(descriptor, self.tail_offset()));
        blocks
    }

    /// A revoke block. The numbers of `revoked` must fit in one block.
    pub(crate) fn revoke_block(self, sequence: u32, revoked: &[Block]) -> Vec<u8> {
        let used = REVOKE_LIST_OFFSET + revoked.len() * self.block_number_size();
        let header = Header::new(REVOKE, sequence);
        let mut block =
            RevokeHeader { header, used_bytes: Be32::new(fit(used)) }.as_bytes().to_vec();
        for number in revoked {
            block.extend(&number.0.to_be_bytes()[size_of::<u64>() - self.block_number_size()..]);
        }
        self.finish(block, self.tail_offset())
    }

    /// A commit block. Its time is left zero.
    pub(crate) fn commit_block(self, sequence: u32) -> Vec<u8> {
        self.finish(Header::new(COMMIT, sequence).as_bytes().to_vec(), COMMIT_CHECKSUM_OFFSET)
    }

    pub(super) fn seed(self) -> Option<Crc> {
        match self.checksums {
            Checksums::None => None,
            Checksums::V2(seed) | Checksums::V3(seed) => Some(seed),
        }
    }

    /// The size of a block number in a revoke block.
    pub(super) fn block_number_size(self) -> usize {
        if self.wide { size_of::<u64>() } else { size_of::<u32>() }
    }

    /// The stored size of a tag, which the kernel's `journal_tag_bytes` gives. Version 2 of
    /// checksums adds two bytes that hold nothing.
    pub(super) fn tag_size(self) -> usize {
        let plain = size_of::<Tag>() - if self.wide { 0 } else { size_of::<Be32>() };
        match self.checksums {
            Checksums::None => plain,
            Checksums::V2(_) => plain + size_of::<Be16>(),
            Checksums::V3(_) => size_of::<Tag3>(),
        }
    }

    /// Where the tags or block numbers of a block must end, and its checksum starts if it has one.
    pub(super) fn tail_offset(self) -> usize {
        self.block_size.len() - self.seed().map_or(0, |_| TAIL_SIZE)
    }

    /// As much of the checksum of a stored copy as its tag keeps.
    pub(super) fn copy_checksum(self, sequence: u32, copy: &[u8]) -> u32 {
        let whole = |seed: Crc| seed.feed(&Be32::new(sequence)).feed(copy).0;
        match self.checksums {
            Checksums::None => 0,
            Checksums::V2(seed) => split32(whole(seed)).0.into(),
            Checksums::V3(seed) => whole(seed),
        }
    }

    fn tag(self, target: Block, flags: u32, checksum: u32) -> Vec<u8> {
        let [block_lo, block_hi] = <[u32; 2]>::from(split64(target.0)).map(Be32::new);
        let mut tag = match self.checksums {
            Checksums::V3(_) => {
                let (flags, checksum) = (flags.into(), checksum.into());
                Tag3 { block_lo, flags, block_hi, checksum }.as_bytes().to_vec()
            }
            Checksums::None | Checksums::V2(_) => {
                let (flags, checksum) = (Be16::new(fit(flags)), Be16::new(fit(checksum)));
                Tag { block_lo, checksum, flags, block_hi }.as_bytes().to_vec()
            }
        };
        tag.resize(self.tag_size(), 0);
        tag
    }

    /// Pads a block with zeros, and stores its checksum if the journal has checksums.
    fn finish(self, mut block: Vec<u8>, checksum_offset: usize) -> Vec<u8> {
        assert!(block.len() <= self.tail_offset(), "the entries do not fit a block of the log");
        block.resize(self.block_size.len(), 0);
        if let Some(seed) = self.seed() {
            let checksum = seed.feed_with_zeros::<Be32>(&block, checksum_offset);
            put(&mut block, checksum_offset, &Be32::new(checksum.0));
        }
        block
    }
}
