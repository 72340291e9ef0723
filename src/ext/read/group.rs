//! Group descriptors.

use super::site::{Site, require};
use super::{Image, Result, Structure};
use crate::ext::format::geometry::Tables;
use crate::ext::format::group::{self, DescriptorChecksum};
use crate::ext::format::units::{Block, Group};
use crate::util::bytes::{Le16, zero_extended};
use crate::util::num::{join32, join64};
use uuid::Uuid;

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
            table_zeroed: flags & group::TABLE_ZEROED != 0,
            block_bitmap_checksum: [raw.block_bitmap_checksum_lo, raw.block_bitmap_checksum_hi],
            inode_bitmap_checksum: [raw.inode_bitmap_checksum_lo, raw.inode_bitmap_checksum_hi],
        })
    }
}
