//! The disk that an edit starts from, and the decisions about all of it but the filesystem.

use super::filesystem::OldFilesystem;
use super::seal::{NewTree, Seal};
use super::slot::{Room, Slot};
use crate::block::{BlockDevice, BlockDeviceExt, SpanKind, batches};
use crate::ext::format::Block;
use crate::job::surroundings::{small_blocks, small_vhd};
use crate::util::{fit, merged, outside, shifted};
use crate::vdisk::Container;
use crate::verity::fec::Fec;
use crate::{
    Artifact, BaseConcern, Concern, DiskConcern, DiskProblem, DmVerity, Error, HashTree, Layout,
    OptionConcern, Options, Result, Size, Tree, TreePlace, Warning, WriteOptions,
};
use std::ops::Range;
use uuid::Uuid;

pub(super) struct OldDisk {
    pub base: OldFilesystem,
    pub slot: Slot,
    pub seal: Seal,
    /// The bytes that the filesystem's blocks take. The last of them may be missing from the disk.
    pub blocks: Range<u64>,
    /// The parts of the slot, besides those and an appended tree, that are not all zeros.
    pub tail: Vec<Range<u64>>,
    /// The [`Options::size`] that changes nothing.
    pub size: u64,
}

/// All that an edit writes.
pub(super) struct Plan<'t> {
    pub layout: Layout<'t>,
    pub room: Room,
    pub tree: Option<NewTree>,
    /// The error correction data that is made anew with the tree.
    pub fec: Option<Fec>,
    /// What [`Layout::warnings`] lacks.
    pub warnings: Vec<Warning>,
}

impl Plan<'_> {
    pub(super) fn made_tree(&self) -> Option<&HashTree> {
        self.tree.as_ref().and_then(NewTree::made)
    }

    /// The bytes that the new filesystem's blocks take.
    pub(super) fn filesystem_bytes(&self) -> u64 {
        filesystem_bytes(&self.layout)
    }
}

fn filesystem_bytes(layout: &Layout<'_>) -> u64 {
    layout.summary().blocks * u64::from(layout.summary().block_size)
}

impl OldDisk {
    pub(super) fn new(mut base: OldFilesystem) -> Result<Self> {
        let (image, geometry) = (&*base.image, &base.old.survey.geometry);
        let blocks = shifted(0..geometry.offset_of(Block(geometry.blocks)), image.start());
        let stored = image.stored_tree()?;
        let appended = stored.as_ref().filter(|old| old.partition().is_none());
        let sealed = appended.map_or(0, |old| old.tree.sealed_bytes());
        let own = merged([blocks.clone()].into_iter().chain(appended.map(|old| old.extent())));
        let mut slot = Slot::of(image, image.size().max(sealed));
        if stored.as_ref().is_some_and(|old| old.partition().is_some()) {
            slot.fixed.get_or_insert("its hash tree has a partition of its own");
        }
        let seal =
            stored.map_or_else(|| Seal::foreign(image, &slot, &blocks), |it| Seal::Tree(it.into()));
        let mut tail = Vec::new();
        for part in outside(slot.range.clone(), &own) {
            tail.extend(image.disk().first_nonzero(part.clone())?.map(|_| part));
        }
        // Zeros after the last block are part of the image. Other bytes are not the planner's to use.
        if tail.first().is_some_and(|first| first.start == blocks.end) {
            let padding = blocks.end..blocks.start + base.old.survey.size_bytes;
            if image.disk().first_nonzero(padding)?.is_some() {
                base.old.survey.size_bytes = blocks.end - blocks.start;
            }
        }
        Ok(Self { size: base.old.survey.size_bytes, base, slot, seal, blocks, tail })
    }

    /// Whether the image has room for more blocks than its filesystem has, as a lengthened file does.
    pub(super) fn has_spare_blocks(&self) -> bool {
        self.size / self.base.old.survey.geometry.block_size.bytes()
            > self.base.old.survey.geometry.blocks
    }

    /// Says whether a plan of the old size is to add those blocks to the filesystem.
    pub(super) fn use_spare_blocks(&mut self, uses: bool) {
        self.base.old.survey.size_bytes =
            if uses { self.blocks.end - self.blocks.start } else { self.size };
    }

    /// Whether an image of this size has room, with its hash tree.
    fn fits(&self, size: u64, asked: Option<&DmVerity>) -> Result<bool> {
        if self.slot.fixed.is_none() {
            return Ok(true);
        }
        let (image, is_resized) = (&self.base.image, size != self.size);
        let room = self.slot.len();
        Ok((size <= room || !is_resized)
            && (self.seal.tree_for(image, asked, (size, Uuid::nil()), is_resized)?)
                .is_none_or(|tree| tree.sealed_bytes() <= room && self.seal.has_room_for(&tree)))
    }

    /// The largest size that has room in a slot of fixed length.
    fn largest(&self, options: &Options, asked: Option<&DmVerity>) -> Result<u64> {
        let block = u64::from(options.block_size).max(1);
        let (mut fits, mut too_many) = (0, self.slot.len() / block + 1);
        while too_many - fits > 1 {
            let blocks = fits.midpoint(too_many);
            *if self.fits(blocks * block, asked)? { &mut fits } else { &mut too_many } = blocks;
        }
        Ok(fits * block)
    }

    /// Plans the filesystem within the room that it can have.
    fn layout<'t>(
        &'t self,
        tree: &'t Tree,
        options: &Options,
        asked: Option<&DmVerity>,
    ) -> Result<Layout<'t>> {
        if let (Size::Exact(size), Some(reason)) = (options.size, self.slot.fixed)
            && !self.fits(size, asked)?
        {
            Err(DiskProblem::PastRoom { reason, room: self.largest(options, asked)? })?;
        }
        // A filesystem that lacks its last blocks keeps its size while it does not need them.
        let spills = |layout: &Layout<'_>| {
            self.slot.fixed.is_some()
                && layout.device().spans_from(self.slot.len()).any(|it| it.kind != SpanKind::Unused)
        };
        let planned = match self.base.plan(tree, options) {
            Ok(layout) if !self.fits(layout.summary().size_bytes, asked)? || spills(&layout) => {
                let size = Size::Exact(self.largest(options, asked)?);
                self.base.plan(tree, &Options { size, ..options.clone() })
            }
            planned => planned,
        };
        match planned {
            // A larger size is no remedy for a filesystem that cannot grow so far.
            Err(Error::TooSmall { size, needed, .. }) if !self.fits(needed, asked)? => {
                let (room, partition) =
                    (self.largest(options, asked)?, self.base.image.partition());
                Err(DiskProblem::NoRoom { needed, size, room, in_partition: partition.is_some() })?
            }
            planned => planned,
        }
    }

    pub(super) fn plan<'t>(
        &'t self,
        tree: &'t Tree,
        options: &Options,
        write: &WriteOptions,
    ) -> Result<Plan<'t>> {
        let (image, slot, asked) = (&*self.base.image, &self.slot, write.dm_verity.as_ref());
        let layout = self.layout(tree, options, asked)?;
        let (summary, len) = (layout.summary(), filesystem_bytes(&layout));
        write.check_wrappers(summary.features, false)?;
        let is_resized =
            summary.size_bytes != self.size || len != self.blocks.end - self.blocks.start;
        // The least size ends the slot with the filesystem, even if that is its old size.
        let is_least = options.size == Size::Min && slot.fixed.is_none();
        let is_resized = is_resized || (is_least && !self.tail.is_empty());
        // The comparison reads the filesystem, so it is made only if something depends on it.
        let matters = !matches!(self.seal, Seal::None) || image.missing_bytes() > 0;
        let is_same = matters && !is_resized && self.is_same(&layout)?;

        let (mut concerns, identity) = (Vec::new(), (summary.size_bytes, summary.uuid));
        let tree = match self.seal.tree_for(image, asked, identity, is_resized)? {
            Some(tree) if is_same => Some(self.kept_or(tree, asked.is_some(), &mut concerns)?),
            tree => tree.map(NewTree::Made),
        };
        let made = tree.as_ref().and_then(NewTree::made);
        let appended =
            |tree: &HashTree| (tree.place == TreePlace::Appended).then(|| tree.sealed_bytes());
        let old_sealed = self.seal.tree().and_then(|old| appended(&old.tree));
        let moves_tree = made.is_some_and(|tree| appended(tree) != old_sealed);
        let extent = tree.as_ref().map_or(summary.size_bytes, |tree| tree.get().sealed_bytes());
        let overflows = extent > slot.len() && (made.is_some() || !is_same);
        let follows = is_resized || is_least || overflows || (moves_tree && old_sealed.is_some());
        let room = if follows && slot.fixed.is_none() {
            slot.resized(extent, is_least, write.format)?
        } else if is_resized || moves_tree {
            let old_extent = old_sealed.unwrap_or(self.blocks.end - self.blocks.start);
            slot.unchanged(extent.max(old_extent), write.format)?
        } else {
            slot.unchanged(len, write.format)?
        };

        let stale = made.map(|tree| self.seal.consequences(image, (slot, &room), tree, asked));
        let (stale, fec) = stale.transpose()?.unwrap_or_default();
        concerns.extend(stale);
        if !is_same || moves_tree {
            concerns
                .extend(self.seal.foreign_concern(slot, &room, self.blocks.end).map(Into::into));
        }
        concerns.extend(self.dropped_tail(&room, &concerns)?);
        concerns.extend(self.unusable(&layout, &room, made, write));
        let warnings = concerns.into_iter().map(Warning::new).collect();
        Ok(Plan { layout, room, tree, fec, warnings })
    }

    /// The tree of a filesystem whose blocks stay as they are. One that `is_asked` for is made anew
    /// unless it would be the old one.
    fn kept_or(&self, new: HashTree, is_asked: bool, found: &mut Vec<Concern>) -> Result<NewTree> {
        let Some(stored) = self.seal.tree() else { return Ok(NewTree::Made(new)) };
        let mut old = stored.tree.clone();
        let matches = self.base.image.matches_tree(&old)?;
        let is_alike = old == HashTree { root_hash: old.root_hash.clone(), ..new.clone() };
        if is_asked && !(is_alike && matches == Some(true)) {
            return Ok(NewTree::Made(new));
        } else if matches == Some(false) {
            let partition = stored.partition();
            found.push(DiskConcern::StaleHashTree { partition, is_found: true }.into());
            old.root_hash = None;
        }
        Ok(NewTree::Kept(old))
    }

    /// The warning that bytes after the filesystem are lost, unless one in `said` names them.
    fn dropped_tail(&self, room: &Room, said: &[Concern]) -> Result<Option<Concern>> {
        let names_it = |concern: &Concern| {
            use DiskConcern::{StaleAvb, StaleFec, TreeWithoutSuperblock};
            matches!(
                concern,
                Concern::Disk(
                    StaleAvb { .. }
                        | StaleFec { is_erased: true, .. }
                        | TreeWithoutSuperblock(None)
                )
            )
        };
        let own =
            [self.blocks.clone()].into_iter().chain(self.seal.appended().map(|it| it.extent()));
        let drops = !said.iter().any(names_it) && self.slot.drops_anything(room, &merged(own))?;
        Ok(drops.then(|| BaseConcern::DroppedTail.into()))
    }

    /// What will not work with the new disk, and did with the old one.
    fn unusable(
        &self,
        layout: &Layout<'_>,
        room: &Room,
        made: Option<&HashTree>,
        write: &WriteOptions,
    ) -> impl Iterator<Item = Concern> + use<> {
        let (block, disk) = (layout.summary().block_size, self.base.image.disk());
        let is_new_block = u64::from(block) != self.base.old.survey.geometry.block_size.bytes();
        let is_new_vhd =
            !matches!(disk.container, Container::Vhd(_)) || room.disk_len < disk.size();
        let is_new_tree = is_new_block || self.seal.tree().is_none();
        let found = [
            small_blocks(layout.summary().block_size, &self.slot.table)
                .filter(|_| is_new_block)
                .map(Into::into),
            small_vhd(write.format, room.disk_len, self.slot.fixed.is_none())
                .filter(|_| is_new_vhd)
                .map(Into::into),
            made.filter(|tree| is_new_tree && block < tree.data_block_size)
                .map(|_| OptionConcern::SmallerThanVerity(block).into()),
        ];
        found.into_iter().flatten()
    }

    /// Whether a filesystem of the old length has the very bytes that the disk has now.
    fn is_same(&self, layout: &Layout<'_>) -> Result<bool> {
        let (disk, device) = (self.base.image.disk(), layout.device());
        let (data, unchanged) = (device.ranges(SpanKind::Data), self.base.unchanged_ranges(layout));
        let (mut new, mut old) = (Vec::new(), Vec::new());
        let doubtful = data.iter().flat_map(|range| outside(range.clone(), &unchanged));
        for batch in doubtful.flat_map(batches::cut) {
            if batch.end > self.slot.len() {
                return Ok(false);
            }
            new.resize(fit(batch.end - batch.start), 0);
            old.resize(new.len(), 0);
            device.fill(batch.start, &mut new)?;
            let read = disk.read_at(self.blocks.start + batch.start, &mut old);
            read.map_err(|cause| disk.read_error(cause))?;
            if new != old {
                return Ok(false);
            }
        }
        for hole in outside(0..filesystem_bytes(layout).min(self.slot.len()), &data) {
            if disk.first_nonzero(shifted(hole, self.blocks.start))?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// What is reported of a plan. For a disk, the size is that of the image in it.
    pub(super) fn artifact(&self, plan: &Plan<'_>) -> Artifact {
        let dm_verity = plan.tree.as_ref().map(|tree| tree.get().clone());
        let size_bytes = match &dm_verity {
            _ if self.slot.is_bare() => {
                self.slot.len() - (plan.room.place.end - plan.room.place.start) + plan.room.len
            }
            Some(tree) => tree.sealed_bytes(),
            None => plan.layout.summary().size_bytes,
        };
        Artifact { size_bytes, dm_verity, ..Artifact::default() }
    }
}
