//! Makes the checksum of a structure right for what it now holds.

use super::editor::{Editor, Structure};
use crate::Feature;
use crate::ext::format::checksum::Crc;
use crate::ext::format::group::{self, Descriptor, DescriptorChecksum};
use crate::ext::format::htree::{Counts, NodeKind};
use crate::ext::format::superblock::Superblock;
use crate::ext::format::units::InodeNumber;
use crate::ext::format::{dirent, extent, inode, xattr};
use crate::ext::plan::inventory::Role;
use crate::util::bytes::{Le32, put, zero_extended};
use std::mem::offset_of;

impl Editor<'_> {
    /// The seed for an inode and its blocks, if there are checksums.
    pub(crate) fn inode_seed(&self, number: InodeNumber) -> Option<Crc> {
        let generation = match self.fs.inventory.role(number) {
            Role::Node(named) => named.generation,
            _ => 0,
        };
        self.seed().map(|seed| seed.of_inode(number, generation))
    }

    /// Whether a structure has a checksum under the image's features.
    pub(crate) fn has_checksum(&self, structure: Structure) -> bool {
        let descriptor = matches!(structure, Structure::Descriptor(_));
        self.seed().is_some() || (descriptor && self.fs.settings.has(Feature::UninitBg))
    }

    pub(crate) fn repair_checksum(&mut self, structure: Structure) {
        let (features, uuid) = (self.fs.settings.features, self.uuid);
        if let Structure::Descriptor(group) = structure {
            DescriptorChecksum::new(features, uuid, Crc::of_filesystem(uuid))
                .set(group, self.bytes(structure));
        } else if let Some(seed) = self.seed() {
            self.repair_crc32c(seed, structure);
        }
    }

    fn repair_crc32c(&mut self, seed: Crc, structure: Structure) {
        let geometry = &self.fs.geometry;
        let own_seed = match structure {
            Structure::Inode(number)
            | Structure::ExtentNode(number, _)
            | Structure::DirectoryBlock(number, _)
            | Structure::IndexRoot(number, _) => self.inode_seed(number).unwrap_or(seed),
            _ => seed,
        };
        let stored = self.bytes(structure);
        match structure {
            Structure::Superblock => {
                // `Superblock::set_checksum` reads the feature flags, which may be the damaged field.
                let checksum = zero_extended::<Superblock>(stored).expected_checksum();
                put(stored, offset_of!(Superblock, checksum), &Le32::new(checksum));
            }
            Structure::Descriptor(_) => unreachable!("a descriptor may have a CRC-16 instead"),
            Structure::BlockBitmap(group) => {
                let halves = group::bitmap_checksum(seed, stored, geometry.clusters_per_group());
                self.change(Structure::Descriptor(group), |descriptor: &mut Descriptor| {
                    [descriptor.block_bitmap_checksum_lo, descriptor.block_bitmap_checksum_hi] =
                        halves;
                });
            }
            Structure::InodeBitmap(group) => {
                let halves = group::bitmap_checksum(seed, stored, geometry.inodes_per_group.into());
                self.change(Structure::Descriptor(group), |descriptor: &mut Descriptor| {
                    [descriptor.inode_bitmap_checksum_lo, descriptor.inode_bitmap_checksum_hi] =
                        halves;
                });
            }
            Structure::Inode(_) => {
                inode::set_checksum(own_seed, stored);
            }
            Structure::ExtentNode(..) => extent::set_checksum(own_seed, stored),
            Structure::DirectoryBlock(..) => dirent::set_checksum(own_seed, stored),
            Structure::IndexRoot(..) => {
                // The count may be the damaged field, so it is limited to what the block can hold.
                let counts: Counts = zero_extended(&stored[NodeKind::Root.offset()..]);
                let count =
                    NodeKind::Root.limit(geometry.block_size, true).min(counts.count.get().into());
                NodeKind::Root.set_checksum(own_seed, stored, count);
            }
            Structure::XattrBlock(block) => {
                xattr::set_checksum(seed, block, stored);
            }
        }
    }
}
