//! What the first four stages have decided about a filesystem, which is all that its blocks hold.

use super::inventory::{Inventory, NamedInode};
use super::placement::data::{Placed, Placement};
use super::placement::tables::GroupPlan;
use super::settings::Settings;
use crate::ext::format::fanout::Fanout;
use crate::ext::format::superblock::BootSector;
use crate::ext::format::{Geometry, InodeNumber};
use crate::{QuotaKind, Timestamp};
use std::collections::BTreeMap;

pub(crate) struct Filesystem<'t> {
    /// Its `features` are those that the image gets, which the size may have changed.
    pub settings: Settings,
    pub geometry: Geometry,
    pub inventory: Inventory<'t>,
    pub placement: Placement,
    pub groups: Vec<GroupPlan>,
    pub quota_files: BTreeMap<QuotaKind, Vec<u8>>,
    /// That of a base image. Otherwise it is zeros.
    pub boot_sector: Option<Box<BootSector>>,
    pub unchanged: Unchanged,
}

/// What an edit leaves as it is stored, apart from inodes. A new image has none of it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Unchanged {
    /// The seed of the checksums, and whether there are any.
    pub seed: bool,
    /// The descriptors, the bitmaps and every backup.
    pub groups: bool,
    /// The blocks of the resize inode.
    pub resize_inode: bool,
    pub mmp: bool,
}

impl Filesystem<'_> {
    pub(crate) fn free_blocks(&self) -> u64 {
        self.placement.space.free() * self.geometry.cluster_blocks
    }

    pub(crate) fn mtime(&self, number: InodeNumber, named: &NamedInode<'_>) -> Timestamp {
        self.inventory.mtime(&self.settings, number, named)
    }

    pub(crate) fn placed(&self, number: InodeNumber) -> Placed<'_> {
        self.placement.of(self.inventory.row(number))
    }

    pub(crate) fn extent_tree(&self, number: InodeNumber) -> Fanout {
        let extents = self.placed(number).extents.len();
        self.inventory.demand(number).extent_tree(extents, self.geometry.block_size)
    }

    /// The bytes of the clusters that hold an inode's data, and its extent tree or indirect blocks.
    pub(crate) fn own_bytes(&self, number: InodeNumber) -> u64 {
        let map = self.placed(number).map_blocks.len() as u64;
        (self.inventory.demand(number).clusters() + map) * self.settings.cluster_bytes()
    }

    /// The bytes that an inode is charged, in `i_blocks` and in its quota. An xattr block or a
    /// value's inode counts in full for each inode that shares it.
    pub(crate) fn charged_bytes(&self, number: InodeNumber, named: &NamedInode<'_>) -> u64 {
        let cluster = self.settings.cluster_bytes();
        let xattrs = named.xattrs().map_or(0, |xattrs| {
            let values = xattrs.split.outside_values().map(|len| len.next_multiple_of(cluster));
            values.sum::<u64>() + u64::from(xattrs.block.is_some()) * cluster
        });
        self.own_bytes(number) + xattrs
    }
}
