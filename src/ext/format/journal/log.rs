//! Writes and reads the descriptor, revoke and commit blocks of the log. A block that is read may
//! hold anything.

use super::superblock::{
    CHECKSUM_CRC32C, FEATURE_64BIT, FEATURE_CHECKSUM_V2, FEATURE_CHECKSUM_V3, FEATURE_REVOKE,
    Superblock,
};
use super::{
    COMMIT, COMMIT_CHECKSUM_OFFSET, CommitHeader, DESCRIPTOR, Header, MAGIC, REVOKE,
    REVOKE_LIST_OFFSET, RevokeHeader, TAG_ESCAPED, TAG_LAST, TAG_SAME_UUID, TAIL_SIZE, Tag, Tag3,
};
use crate::ext::format::checksum::Crc;
use crate::ext::format::units::{Block, BlockSize};
use crate::util::{Be16, Be32, fit, get, join64, put, split32, split64, zero_extended};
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

    /// The same with version 2 of checksums, which kernels before 3.17 wrote.
    pub(crate) fn with_short_checksums(self) -> Self {
        Self { checksums: self.seed().map_or(Checksums::None, Checksums::V2), ..self }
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
    fn block_number_size(self) -> usize {
        if self.wide { size_of::<u64>() } else { size_of::<u32>() }
    }

    /// The stored size of a tag, which the kernel's `journal_tag_bytes` gives. Version 2 of
    /// checksums adds two bytes that hold nothing.
    fn tag_size(self) -> usize {
        let plain = size_of::<Tag>() - if self.wide { 0 } else { size_of::<Be32>() };
        match self.checksums {
            Checksums::None => plain,
            Checksums::V2(_) => plain + size_of::<Be16>(),
            Checksums::V3(_) => size_of::<Tag3>(),
        }
    }

    /// Where the tags or block numbers of a block must end, and its checksum starts if it has one.
    fn tail_offset(self) -> usize {
        self.block_size.len() - self.seed().map_or(0, |_| TAIL_SIZE)
    }

    /// As much of the checksum of a stored copy as its tag keeps.
    fn copy_checksum(self, sequence: u32, copy: &[u8]) -> u32 {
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
        match decoded {
            LogBlock::Commit => self.verify_commit(block)?,
            _ => self.verify(block, self.tail_offset())?,
        }
        Ok(decoded)
    }

    /// A commit block is zeros after its header. A power cut may let only its first sector reach
    /// the disk, and then old bytes follow that. The transaction is whole all the same.
    fn verify_commit(self, block: &[u8]) -> Result<(), LogFault> {
        self.verify(block, COMMIT_CHECKSUM_OFFSET).or_else(|_| {
            let mut as_written = block.to_vec();
            as_written[size_of::<CommitHeader>()..].fill(0);
            self.verify(&as_written, COMMIT_CHECKSUM_OFFSET)
        })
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

impl Superblock {
    /// Marks the journal as holding transactions in `format`, from the block `start` on. The first
    /// has the number `sequence`.
    pub(crate) fn start_log(&mut self, format: LogFormat, start: u32, sequence: u32) {
        (self.start, self.sequence) = (start.into(), sequence.into());
        self.feature_incompat |= FEATURE_REVOKE | if format.wide { FEATURE_64BIT } else { 0 };
        self.feature_incompat |= match format.checksums {
            Checksums::None => return,
            Checksums::V2(_) => FEATURE_CHECKSUM_V2,
            Checksums::V3(_) => FEATURE_CHECKSUM_V3,
        };
        self.checksum_type = CHECKSUM_CRC32C;
        self.checksum = self.expected_checksum().into();
    }
}
