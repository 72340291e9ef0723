//! Group descriptors.

use super::Structure;
use super::site::{Site, require};
use super::{Image, Result};
use crate::format::geometry::Tables;
use crate::format::group::{self, DescriptorChecksum};
use crate::format::units::{Block, Group};
use crate::format::{Le16, zero_extended};
use crate::num::{join32, join64};
use uuid::Uuid;

/// A descriptor whose checksum is right, and whose tables lie inside the filesystem.
pub struct Descriptor {
    pub site: Site,
    pub block_bitmap: Block,
    pub inode_bitmap: Block,
    pub inode_table: Block,
    pub free_clusters: u32,
    pub free_inodes: u32,
    pub directories: u32,
    /// How many inodes at the start of the table have ever been written.
    pub written_inodes: u32,
    pub blocks_uninit: bool,
    pub inodes_uninit: bool,
    pub block_bitmap_checksum: [Le16; 2],
    pub inode_bitmap_checksum: [Le16; 2],
}

impl Descriptor {
    pub fn tables(&self) -> Tables {
        let Self { block_bitmap, inode_bitmap, inode_table, .. } = *self;
        Tables { block_bitmap, inode_bitmap, inode_table }
    }
}

impl Image {
    pub(super) fn descriptor(&self, group: Group) -> Result<Descriptor> {
        let place = self.geometry.descriptor_place(group);
        let site = Site::new(Structure::GroupDescriptor, place.block);
        let stored = self.bytes(site, place.offset, self.geometry.descriptor_size as usize)?;
        self.decode_descriptor(group, site, &stored)
    }

    pub(super) fn decode_descriptor(
        &self,
        group: Group,
        site: Site,
        stored: &[u8],
    ) -> Result<Descriptor> {
        let d: group::Descriptor = zero_extended(stored);
        let (g, n) = (&self.geometry, group.0);
        let uuid = Uuid::from_bytes(self.superblock.uuid);
        let checksum = DescriptorChecksum::new(self.features, uuid, self.seed);
        require!(site, checksum.matches(group, stored), "the checksum of group {n} is wrong");
        let block_bitmap = Block(join64(d.block_bitmap_lo, d.block_bitmap_hi));
        let inode_bitmap = Block(join64(d.inode_bitmap_lo, d.inode_bitmap_hi));
        let inode_table = Block(join64(d.inode_table_lo, d.inode_table_hi));
        for (name, start, len) in [
            ("block bitmap", block_bitmap, 1),
            ("inode bitmap", inode_bitmap, 1),
            ("inode table", inode_table, g.inode_table_blocks()),
        ] {
            require!(
                site,
                self.holds(start, len),
                "the {name} of group {n}, at block {}, lies outside the filesystem",
                start.0
            );
        }
        // Without a checksum to vouch for them, the marks of what is uninitialised mean nothing.
        let (flags, unused) = match self.features.has_group_checksums() {
            true => (d.flags.get(), join32(d.unused_inodes_lo, d.unused_inodes_hi)),
            false => (0, 0),
        };
        let free_inodes = join32(d.free_inodes_lo, d.free_inodes_hi);
        require!(
            site,
            free_inodes.max(unused) <= g.inodes_per_group,
            "group {n} has more free inodes than inodes"
        );
        let inodes_uninit = flags & group::INODE_UNINIT != 0;
        Ok(Descriptor {
            site,
            block_bitmap,
            inode_bitmap,
            inode_table,
            free_clusters: join32(d.free_clusters_lo, d.free_clusters_hi),
            free_inodes,
            directories: join32(d.directories_lo, d.directories_hi),
            written_inodes: if inodes_uninit { 0 } else { g.inodes_per_group - unused },
            blocks_uninit: flags & group::BLOCK_UNINIT != 0,
            inodes_uninit,
            block_bitmap_checksum: [d.block_bitmap_checksum_lo, d.block_bitmap_checksum_hi],
            inode_bitmap_checksum: [d.inode_bitmap_checksum_lo, d.inode_bitmap_checksum_hi],
        })
    }
}
