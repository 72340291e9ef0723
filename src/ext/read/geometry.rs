//! Decodes the geometry and the group descriptors. It refuses any figure that could make the reader
//! overflow or leave the image.

use super::error::{Site, require};
use super::{Image, Result, Structure};
use crate::Feature;
use crate::ext::format::geometry::{Backups, Descriptors, Tables};
use crate::ext::format::group::{self, DescriptorChecksum};
use crate::ext::format::inode::BASE_SIZE;
use crate::ext::format::superblock::Superblock;
use crate::ext::format::{Block, BlockSize, Geometry, Group, InodeNumber};
use crate::util::{Le16, fit, join32, join64, zero_extended};
use std::ops::RangeInclusive;
use uuid::Uuid;

/// The largest `s_log_cluster_size`, which means clusters of 1 GiB.
const MAX_LOG_CLUSTER: u32 = 20;
/// An extent holds a physical block number of 48 bits.
const MAX_BLOCKS: u64 = 1 << 48;
/// A group's block bitmap has at least one byte.
const MIN_CLUSTERS_PER_GROUP: u32 = 8;
/// `EXT4_MIN_DESC_SIZE`: the size of a group descriptor without `64bit`.
const NARROW_DESCRIPTOR: u32 = 32;
/// `EXT4_MIN_DESC_SIZE_64BIT` to `EXT4_MAX_DESC_SIZE`: the range of `s_desc_size` with `64bit`.
const WIDE_DESCRIPTORS: RangeInclusive<u32> = 64..=1024;

/// Damage is reported against `site`, which is that of the superblock.
pub(crate) fn decode(sb: &Superblock, site: Site) -> Result<Geometry> {
    let kibibytes = 1u32.checked_shl(sb.log_block_size.get());
    let block_size = kibibytes.and_then(|n| BlockSize::new(n.checked_mul(1024)?));
    let block_size = block_size.ok_or_else(|| site.damage("its block size is impossible"))?;
    let cluster_blocks = cluster_blocks(sb, site)?;

    // Each bitmap of a group is one block.
    let (per_group, inodes_per_group) = (sb.blocks_per_group.get(), sb.inodes_per_group.get());
    let fits = per_group.is_multiple_of(cluster_blocks)
        && (MIN_CLUSTERS_PER_GROUP..=block_size.bits()).contains(&(per_group / cluster_blocks));
    require!(site, fits, "a group cannot have {per_group} blocks");
    let fits = (1..=block_size.bits()).contains(&inodes_per_group);
    require!(site, fits, "a group cannot have {inodes_per_group} inodes");

    let first = u64::from(sb.first_data_block.get());
    let latest = site.block.0 / u64::from(cluster_blocks);
    require!(site, first <= latest, "group 0 cannot start at block {first}");
    let high = if sb.features().has(Feature::Bit64) { sb.blocks_count_hi.get() } else { 0 };
    let blocks = join64(sb.blocks_count_lo, high);
    // The smallest filesystem has a superblock and one block of descriptors.
    let possible = (first + 2..=MAX_BLOCKS).contains(&blocks);
    require!(site, possible, "a filesystem cannot have {blocks} blocks");

    let (groups, inodes) = ((blocks - first).div_ceil(per_group.into()), sb.inodes_count.get());
    let agree = groups.checked_mul(inodes_per_group.into()) == Some(inodes.into());
    require!(
        site,
        agree,
        "it counts {inodes} inodes, and has {groups} groups of {inodes_per_group}"
    );
    let ordinary = first_ordinary_inode(sb);
    let possible = (InodeNumber::FIRST_ORDINARY.0..=inodes).contains(&ordinary);
    require!(site, possible, "the first ordinary inode cannot be {ordinary}");

    let geometry = Geometry {
        block_size,
        cluster_blocks: cluster_blocks.into(),
        blocks,
        first_block: Block(first),
        blocks_per_group: per_group.into(),
        inodes_per_group,
        inode_size: inode_size(sb, block_size, site)?,
        descriptor_size: descriptor_size(sb, site)?,
        backups: backups(sb),
        descriptors: descriptors(sb),
    };
    let head_end = geometry.head(Group(0)).end();
    require!(site, head_end.0 <= blocks, "its descriptors do not fit the filesystem");
    Ok(geometry)
}

/// The length of the filesystem, unless its superblock is impossible.
pub(super) fn stated_bytes(sb: &Superblock) -> Option<u64> {
    let geometry = decode(sb, Site::new(Structure::Superblock, Block(0))).ok()?;
    geometry.blocks.checked_mul(geometry.block_size.bytes())
}

pub(crate) fn first_ordinary_inode(sb: &Superblock) -> u32 {
    if sb.revision == 0 { InodeNumber::FIRST_ORDINARY.0 } else { sb.first_inode.get() }
}

fn cluster_blocks(sb: &Superblock, site: Site) -> Result<u32> {
    if !sb.features().has(Feature::Bigalloc) {
        return Ok(1);
    }
    let (cluster, block) = (sb.log_cluster_size.get(), sb.log_block_size.get());
    require!(site, (block..=MAX_LOG_CLUSTER).contains(&cluster), "its cluster size is impossible");
    Ok(1 << (cluster - block))
}

fn inode_size(sb: &Superblock, block_size: BlockSize, site: Site) -> Result<u32> {
    let size = if sb.revision == 0 { BASE_SIZE } else { sb.inode_size.get().into() };
    let possible = size.is_power_of_two() && (BASE_SIZE..=block_size.len()).contains(&size);
    require!(site, possible, "an inode cannot have {size} bytes");
    Ok(fit(size))
}

fn descriptor_size(sb: &Superblock, site: Site) -> Result<u32> {
    if !sb.features().has(Feature::Bit64) {
        return Ok(NARROW_DESCRIPTOR);
    }
    let size = u32::from(sb.descriptor_size.get());
    let possible = size.is_power_of_two() && WIDE_DESCRIPTORS.contains(&size);
    require!(site, possible, "a descriptor cannot have {size} bytes");
    Ok(size)
}

fn backups(sb: &Superblock) -> Backups {
    if sb.features().has(Feature::SparseSuper2) {
        Backups::Listed(sb.backup_groups.map(|group| Group(group.get())))
    } else if sb.features().has(Feature::SparseSuper) {
        Backups::Sparse
    } else {
        Backups::Every
    }
}

fn descriptors(sb: &Superblock) -> Descriptors {
    if !sb.features().has(Feature::MetaBg) {
        return Descriptors::Table { reserved_blocks: sb.reserved_descriptor_blocks.get().into() };
    }
    match sb.first_meta_bg.get() {
        0 => Descriptors::MetaGroups,
        blocks => Descriptors::Converted { table_blocks: blocks.into() },
    }
}

/// A decoded group descriptor. Its checksum is right, and its bitmaps and inode table lie inside
/// the filesystem.
pub(crate) struct Descriptor {
    pub site: Site,
    pub block_bitmap: Block,
    pub inode_bitmap: Block,
    pub inode_table: Block,
    pub free_clusters: u32,
    pub free_inodes: u32,
    pub directories: u32,
    /// How many slots at the start of the inode table have been initialised.
    pub written_inodes: u32,
    pub blocks_uninit: bool,
    pub inodes_uninit: bool,
    pub table_zeroed: bool,
    /// Whether anything is marked uninitialised, although descriptors have no checksums.
    pub has_ignored_marks: bool,
    pub block_bitmap_checksum: [Le16; 2],
    pub inode_bitmap_checksum: [Le16; 2],
}

impl Descriptor {
    pub(crate) fn tables(&self) -> Tables {
        let Self { block_bitmap, inode_bitmap, inode_table, .. } = *self;
        Tables { block_bitmap, inode_bitmap, inode_table }
    }
}

impl Image {
    pub(super) fn descriptor(&self, group: Group) -> Result<Descriptor> {
        let position = self.geometry.descriptor_place(group);
        let site = Site::new(Structure::GroupDescriptor, position.block);
        let stored = self.bytes(site, position.offset, self.geometry.descriptor_size as usize)?;
        self.decode_descriptor(group, site, &stored)
    }

    pub(super) fn decode_descriptor(
        &self,
        group: Group,
        site: Site,
        stored: &[u8],
    ) -> Result<Descriptor> {
        let raw: group::Descriptor = zero_extended(stored);
        let (geometry, n) = (&self.geometry, group.0);
        let uuid = Uuid::from_bytes(self.superblock.uuid);
        let checksum = DescriptorChecksum::new(self.features, uuid, self.seed);
        require!(site, checksum.matches(group, stored), "the checksum of group {n} is wrong");
        let block_bitmap = Block(join64(raw.block_bitmap_lo, raw.block_bitmap_hi));
        let inode_bitmap = Block(join64(raw.inode_bitmap_lo, raw.inode_bitmap_hi));
        let inode_table = Block(join64(raw.inode_table_lo, raw.inode_table_hi));
        for (name, start, len) in [
            ("block bitmap", block_bitmap, 1),
            ("inode bitmap", inode_bitmap, 1),
            ("inode table", inode_table, geometry.inode_table_blocks()),
        ] {
            require!(
                site,
                self.contains_blocks(start, len),
                "the {name} of group {n}, at block {}, lies outside the filesystem",
                start.0
            );
        }
        // The kernel ignores `bg_flags` and `bg_itable_unused_lo` unless descriptors have
        // checksums.
        let (flags, unused) = match self.features.has_group_checksums() {
            true => (raw.flags.get(), join32(raw.unused_inodes_lo, raw.unused_inodes_hi)),
            false => (0, 0),
        };
        let free_inodes = join32(raw.free_inodes_lo, raw.free_inodes_hi);
        require!(
            site,
            free_inodes.max(unused) <= geometry.inodes_per_group,
            "group {n} has more free inodes than inodes"
        );
        let is_marked = raw.flags.get() & (group::INODE_UNINIT | group::BLOCK_UNINIT) != 0
            || raw.unused_inodes_lo != 0;
        let inodes_uninit = flags & group::INODE_UNINIT != 0;
        Ok(Descriptor {
            site,
            block_bitmap,
            inode_bitmap,
            inode_table,
            free_clusters: join32(raw.free_clusters_lo, raw.free_clusters_hi),
            free_inodes,
            directories: join32(raw.directories_lo, raw.directories_hi),
            written_inodes: if inodes_uninit { 0 } else { geometry.inodes_per_group - unused },
            blocks_uninit: flags & group::BLOCK_UNINIT != 0,
            inodes_uninit,
            has_ignored_marks: is_marked && !self.features.has_group_checksums(),
            table_zeroed: flags & group::TABLE_ZEROED != 0,
            block_bitmap_checksum: [raw.block_bitmap_checksum_lo, raw.block_bitmap_checksum_hi],
            inode_bitmap_checksum: [raw.inode_bitmap_checksum_lo, raw.inode_bitmap_checksum_hi],
        })
    }
}
