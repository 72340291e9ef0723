//! The superblock, checked until the arithmetic of groups is safe on it.

use super::error::{Site, require};
use super::storage::Storage;
use super::{Error, Image, Result};
use crate::format::checksum::Crc;
use crate::format::features::{NEEDS_RECOVERY, ORPHAN_PRESENT, Word};
use crate::format::geometry::{Backups, Descriptors, Geometry};
use crate::format::superblock::{self, Superblock};
use crate::format::units::{Block, BlockSize, Group, InodeNumber};
use crate::num::join64;
use crate::{Feature, Features, Summary};
use uuid::Uuid;
use zerocopy::{FromZeros, IntoBytes};

const ANDROID_SPARSE_MAGIC: [u8; 4] = 0xED26_FF3A_u32.to_le_bytes();

fn words(sb: &Superblock) -> [u32; 3] {
    [sb.feature_compat.get(), sb.feature_incompat.get(), sb.feature_ro_compat.get()]
}

fn unknown_feature(word: Word, bits: u32) -> Error {
    Error::Unsupported(match (word, 1 << bits.trailing_zeros()) {
        (Word::Incompat, 0x1u32) => "it has feature compression".into(),
        (Word::Incompat, 0x1000) => "it has feature dirdata".into(),
        (Word::RoCompat, 0x4000) => "it has feature shared_blocks".into(),
        (Word::Incompat, bit) => format!("it has the unknown incompatible feature {bit:#x}"),
        (_, bit) => format!("it has the unknown read-only feature {bit:#x}"),
    })
}

fn geometry(
    sb: &Superblock,
    features: Features,
    block_size: BlockSize,
    site: Site,
) -> Result<Geometry> {
    let (wide, bits) = (features.has(Feature::Bit64), block_size.bits());
    let blocks = join64(sb.blocks_count_lo, if wide { sb.blocks_count_hi.get() } else { 0 });
    let (per_group, inodes_per_group) = (sb.blocks_per_group.get(), sb.inodes_per_group.get());
    let mut cluster_blocks = 1;
    if features.has(Feature::Bigalloc) {
        let (log, least) = (sb.log_cluster_size.get(), sb.log_block_size.get());
        require!(site, (least..=20).contains(&log), "its cluster size is impossible");
        cluster_blocks = 1 << (log - least);
    }
    let fits = per_group.is_multiple_of(cluster_blocks)
        && (8..=bits).contains(&(per_group / cluster_blocks));
    require!(site, fits, "a group cannot have {per_group} blocks");
    require!(
        site,
        (1..=bits).contains(&inodes_per_group),
        "a group cannot have {inodes_per_group} inodes"
    );
    let sized = |size: u32, least, most: u64| {
        size.is_power_of_two() && (least..=most).contains(&size.into())
    };
    let inode_size = if sb.revision == 0 { 128 } else { sb.inode_size.get().into() };
    require!(
        site,
        sized(inode_size, 128, block_size.bytes()),
        "an inode cannot have {inode_size} bytes"
    );
    let descriptor_size = if wide { sb.descriptor_size.get().into() } else { 32 };
    require!(
        site,
        !wide || sized(descriptor_size, 64, 1024),
        "a descriptor cannot have {descriptor_size} bytes"
    );
    let first = u64::from(sb.first_data_block.get());
    require!(
        site,
        first <= site.block.0 / u64::from(cluster_blocks),
        "group 0 cannot start at block {first}"
    );
    require!(
        site,
        (first + 2..=1 << 48).contains(&blocks),
        "a filesystem cannot have {blocks} blocks"
    );
    let (groups, inodes) = ((blocks - first).div_ceil(per_group.into()), sb.inodes_count.get());
    require!(
        site,
        groups.checked_mul(inodes_per_group.into()) == Some(inodes.into()),
        "it counts {inodes} inodes, and has {groups} groups of {inodes_per_group}"
    );
    let ordinary = sb.revision == 0
        || (InodeNumber::FIRST_ORDINARY.0..=inodes).contains(&sb.first_inode.get());
    require!(site, ordinary, "the first ordinary inode cannot be {}", sb.first_inode);
    let geometry = Geometry {
        block_size,
        cluster_blocks: cluster_blocks.into(),
        blocks,
        first_block: Block(first),
        blocks_per_group: per_group.into(),
        inodes_per_group,
        inode_size,
        descriptor_size,
        backups: match (features.has(Feature::SparseSuper2), features.has(Feature::SparseSuper)) {
            (true, _) => Backups::Listed(sb.backup_groups.map(|group| Group(group.get()))),
            (_, true) => Backups::Sparse,
            _ => Backups::Every,
        },
        descriptors: match (features.has(Feature::MetaBg), sb.first_meta_bg.get()) {
            (false, _) => {
                Descriptors::Table { reserved_blocks: sb.reserved_descriptor_blocks.get().into() }
            }
            (true, 0) => Descriptors::MetaGroups,
            (true, blocks) => Descriptors::Converted { table_blocks: blocks.into() },
        },
    };
    require!(
        site,
        geometry.head(Group(0)).end().0 <= blocks,
        "its descriptors do not fit the filesystem"
    );
    Ok(geometry)
}

impl Image {
    pub(super) fn new(storage: Storage) -> Result<Self> {
        let mut sb = Box::new(Superblock::new_zeroed());
        if storage.len < superblock::OFFSET + size_of::<Superblock>() as u64 {
            return Err(Error::NotExt("it ends before the superblock does, at byte 2048"));
        }
        storage.read(superblock::OFFSET, sb.as_mut_bytes())?;
        if sb.magic != superblock::MAGIC {
            let mut start = [0; 4];
            storage.read(0, &mut start)?;
            return Err(Error::NotExt(match start {
                ANDROID_SPARSE_MAGIC => "it is an Android sparse image; expand it with simg2img",
                _ => "the superblock at byte 1024 has no magic number; a partition needs --offset",
            }));
        }
        let site = Site::new("superblock", Block((sb.log_block_size == 0).into()));
        let (features, unknown) = Features::decode(words(&sb));
        site.sealed(!features.has(Feature::MetadataCsum) || sb.checksum == sb.expected_checksum())?;
        if sb.revision.get() > 1 {
            return Err(Error::Unsupported(format!("it has revision {}", sb.revision)));
        }
        let unreadable = unknown[Word::Incompat as usize] & !NEEDS_RECOVERY;
        if unreadable != 0 {
            return Err(unknown_feature(Word::Incompat, unreadable));
        }
        if features.has(Feature::JournalDev) {
            return Err(Error::Unsupported("it is an external journal with no files".into()));
        }
        let block_size = BlockSize::new(1024 << sb.log_block_size.get().min(7));
        let block_size = block_size.ok_or_else(|| site.damage("its block size is impossible"))?;
        let geometry = geometry(&sb, features, block_size, site)?;
        let (blocks, present) = (geometry.blocks, storage.len / block_size.bytes());
        require!(
            site,
            blocks <= present,
            "it counts {blocks} blocks, and the image is cut short at block {present}"
        );
        let seed = match features.has(Feature::MetadataCsumSeed) {
            true => Crc(sb.checksum_seed.get()),
            false => Crc::of_filesystem(Uuid::from_bytes(sb.uuid)),
        };
        Ok(Self { storage, superblock: sb, geometry, features, seed })
    }

    pub(super) fn superblock_site(&self) -> Site {
        Site::new("superblock", Block(superblock::OFFSET / self.geometry.block_size.bytes()))
    }

    pub(super) fn first_ordinary_inode(&self) -> u32 {
        match self.superblock.revision.get() {
            0 => InodeNumber::FIRST_ORDINARY.0,
            _ => self.superblock.first_inode.get(),
        }
    }

    /// An unknown read-only feature leaves files readable, but may change how blocks are owned.
    pub(super) fn require_known_allocation(&self) -> Result<()> {
        match Features::decode(words(&self.superblock)).1[Word::RoCompat as usize] & !ORPHAN_PRESENT
        {
            0 => Ok(()),
            bits => Err(unknown_feature(Word::RoCompat, bits)),
        }
    }

    /// Why the filesystem needs recovery, if it does. What is read is then the state before it.
    pub fn pending_recovery(&self) -> Option<&'static str> {
        let sb = &self.superblock;
        if sb.feature_incompat.get() & NEEDS_RECOVERY != 0 {
            return Some("its journal has not been replayed");
        }
        (sb.last_orphan != 0 || sb.feature_ro_compat.get() & ORPHAN_PRESENT != 0)
            .then_some("files that were deleted while open have not been freed")
    }

    /// `clean`, `not unmounted`, `needs recovery`, or `has errors` if a kernel has recorded any.
    pub fn state(&self) -> &'static str {
        match self.superblock.state.get() {
            _ if self.pending_recovery().is_some() => "needs recovery",
            state if state & superblock::STATE_ERRORS != 0 => "has errors",
            state if state & superblock::STATE_CLEAN == 0 => "not unmounted",
            _ => "clean",
        }
    }

    /// The label; empty if there is none.
    pub fn label(&self) -> &[u8] {
        self.superblock.label.split(|&byte| byte == 0).next().unwrap_or_default()
    }

    /// The figures of the image. Free counts come from the groups, as the kernel's do.
    ///
    /// # Errors
    /// The group descriptors and the journal's inode must be sound.
    pub fn summary(&self) -> Result<Summary> {
        let (g, sb) = (&self.geometry, &self.superblock);
        let (mut free_blocks, mut free_inodes) = (0, 0);
        for group in g.groups() {
            let descriptor = self.descriptor(group)?;
            free_blocks =
                g.blocks.min(free_blocks + u64::from(descriptor.free_clusters) * g.cluster_blocks);
            free_inodes += descriptor.free_inodes;
        }
        let high = if self.has(Feature::Bit64) { sb.reserved_blocks_hi.get() } else { 0 };
        let reserved_blocks = join64(sb.reserved_blocks_lo, high);
        // The kernel keeps this much from everyone, to finish splitting extents.
        let withheld = match self.has(Feature::Extent) {
            true => (g.blocks / g.cluster_blocks / 50).min(4096) * g.cluster_blocks,
            false => 0,
        };
        let block = g.block_size.bytes();
        Ok(Summary {
            size_bytes: self.storage.len,
            used_bytes: (g.blocks - free_blocks) * block,
            available_bytes: free_blocks.saturating_sub(reserved_blocks).saturating_sub(withheld)
                * block,
            block_size: crate::num::fit(block),
            blocks: g.blocks,
            free_blocks,
            reserved_blocks,
            inode_size: g.inode_size,
            inodes: g.inodes(),
            free_inodes,
            groups: g.group_count(),
            blocks_per_group: g.blocks_per_group,
            inodes_per_group: g.inodes_per_group,
            reserved_descriptor_blocks: g.reserved_descriptor_blocks(),
            journal_bytes: self.journal()?.map_or(0, |journal| journal.size),
            features: self.features,
            uuid: Uuid::from_bytes(sb.uuid),
            hash_seed: Uuid::from_bytes(sb.hash_seed),
        })
    }

    pub(super) fn journal(&self) -> Result<Option<super::Inode>> {
        let number = self.superblock.journal_inode.get();
        (self.has(Feature::HasJournal) && number != 0).then(|| self.inode(number)).transpose()
    }
}
