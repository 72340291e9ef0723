//! Opens an image: reads its superblock, and refuses features that this reader does not know.

use super::map::Map;
use super::site::{Site, require};
use super::storage::Storage;
use super::{Error, Image, Inode, NotExt, Result, Structure, Unsupported, geometry};
use crate::Feature;
use crate::ext::format::features::{NEEDS_RECOVERY, ORPHAN_PRESENT, Word};
use crate::ext::format::journal;
use crate::ext::format::superblock::{self, Superblock};
use crate::ext::format::units::{Block, LogicalBlock};
use crate::util::bytes::zero_extended;
use crate::vdisk::android;
use std::sync::OnceLock;
use zerocopy::{FromZeros, IntoBytes};

/// How many groups have the place of their inode table cached. That is 2 TiB of the usual groups.
const CACHED_GROUPS: usize = 1 << 14;

fn lowest_bit(bits: u32) -> Option<u32> {
    (bits != 0).then(|| 1 << bits.trailing_zeros())
}

impl Image {
    pub(super) fn new(storage: Storage) -> Result<Self> {
        let mut sb = Box::new(Superblock::new_zeroed());
        if storage.len < superblock::OFFSET + size_of::<Superblock>() as u64 {
            return Err(Error::NotExt(NotExt::TooShort));
        }
        storage.read(superblock::OFFSET, sb.as_mut_bytes())?;
        if sb.magic != superblock::MAGIC {
            let mut start = [0; 4];
            storage.read(0, &mut start)?;
            return Err(Error::NotExt(match android::recognises(&start) {
                true => NotExt::AndroidSparse,
                false => NotExt::NoMagic,
            }));
        }
        // Only blocks of 1 KiB put the superblock past block 0.
        let site = Site::new(Structure::Superblock, Block((sb.log_block_size == 0).into()));
        let features = sb.features();
        site.require_checksum(!features.has(Feature::MetadataCsum) || sb.checksum_matches())?;
        if sb.revision.get() > 1 {
            return Err(Error::Unsupported(Unsupported::Revision(sb.revision.get())));
        }
        if let Some(bit) = lowest_bit(sb.other_flags(Word::Incompat) & !NEEDS_RECOVERY) {
            return Err(Error::Unsupported(Unsupported::IncompatibleFeature(bit)));
        }
        if features.has(Feature::JournalDev) {
            return Err(Error::Unsupported(Unsupported::JournalDevice));
        }
        let geometry = geometry::decode(&sb, site)?;
        let (blocks, present) = (geometry.blocks, storage.len / geometry.block_size.bytes());
        require!(
            site,
            blocks <= present,
            "it counts {blocks} blocks, and the image is cut short at block {present}"
        );
        let seed = sb.filesystem_seed();
        let inode_tables = geometry.groups().take(CACHED_GROUPS).map(|_| OnceLock::new()).collect();
        let (partition, orphans) = Default::default();
        Ok(Self {
            storage,
            superblock: sb,
            geometry,
            features,
            seed,
            inode_tables,
            partition,
            orphans,
        })
    }

    pub(super) fn superblock_site(&self) -> Site {
        Site::new(
            Structure::Superblock,
            Block(superblock::OFFSET / self.geometry.block_size.bytes()),
        )
    }

    pub(super) fn first_ordinary_inode(&self) -> u32 {
        geometry::first_ordinary_inode(&self.superblock)
    }

    /// The lowest bit of `s_feature_ro_compat` that this reader does not know. Files can still be
    /// read, but such a feature may change the rules for who owns a block, as `shared_blocks` does.
    pub(super) fn unknown_read_only_feature(&self) -> Option<u32> {
        lowest_bit(self.superblock.other_flags(Word::RoCompat) & !ORPHAN_PRESENT)
    }

    /// The label; empty if there is none.
    pub fn label(&self) -> &[u8] {
        self.superblock.label.split(|&byte| byte == 0).next().unwrap_or_default()
    }

    /// The inode of the internal journal, if there is one.
    pub(super) fn journal(&self) -> Result<Option<Inode>> {
        let number = self.superblock.journal_inode.get();
        (self.has(Feature::HasJournal) && number != 0).then(|| self.inode(number)).transpose()
    }

    /// The superblock of the internal journal, whose inode has the blocks in `map`.
    pub(super) fn journal_superblock(
        &self,
        inode: &Inode,
        map: &Map,
    ) -> Result<(Site, journal::Superblock)> {
        let first = map.physical(LogicalBlock(0));
        let first = first.ok_or_else(|| inode.site.damage("the journal is empty"))?;
        let site = inode.site_of(Structure::JournalSuperblock, first);
        let sb: journal::Superblock = zero_extended(&self.block(site)?);
        require!(site, sb.magic == journal::MAGIC, "it has no magic number");
        site.require_checksum(sb.checksum_matches())?;
        let (block, blocks) = (u64::from(sb.block_size.get()), u64::from(sb.blocks.get()));
        require!(
            site,
            block == self.geometry.block_size.bytes() && block * blocks <= inode.size,
            "the journal cannot have {blocks} blocks of {block} bytes"
        );
        Ok((site, sb))
    }
}
