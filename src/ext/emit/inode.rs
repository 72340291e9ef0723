//! Inode tables, with the extent trees and block maps that start in them.
//!
//! An inode is written part by part, over zeros or, in an edit, over the old inode. A part that the
//! edit leaves the same is not written.

use super::PartWriter;
use crate::ext::format::block_map::{DIRECT, Indirect};
use crate::ext::format::extent::{self, ENTRY_SIZE, Header, Index, Leaf};
use crate::ext::format::fanout::Node;
use crate::ext::format::inode::{self, FileType, Inode, MAP_SIZE, flag};
use crate::ext::format::xattr;
use crate::ext::format::{Block, Group, InodeNumber, LogicalBlock, time};
use crate::ext::inode_kind::{disk_flags, file_type};
use crate::ext::old::{OldInode, Standing};
use crate::ext::plan::Filesystem;
use crate::ext::plan::inventory::directory::Form;
use crate::ext::plan::inventory::{NamedInode, Role, Row};
use crate::tree::host_file::Reader;
use crate::util::{Le16, Le32, fit, padded, put, split32, split64};
use crate::{Feature, Kind, Result, Timestamp};
use zerocopy::{FromZeros, IntoBytes};

impl Inode {
    fn set_len(&mut self, len: u64) {
        [self.size_lo, self.size_hi] = <[u32; 2]>::from(split64(len)).map(Le32::new);
    }

    fn set_charged(&mut self, bytes: u64) {
        let (lo, hi) = split64(bytes / inode::SECTOR);
        (self.sectors_lo, self.sectors_hi) = (lo.into(), Le16::new(fit(hi)));
        self.flags &= !flag::HUGE_FILE;
    }

    fn set_times(&mut self, moment: Timestamp) {
        let (base, extra) = time::encode(moment.seconds(), moment.nanoseconds());
        [self.atime, self.ctime, self.mtime, self.crtime] = [base.into(); 4];
        [self.atime_extra, self.ctime_extra, self.mtime_extra, self.crtime_extra] =
            [extra.into(); 4];
    }

    /// Sets the times that are later than `latest` to it. `i_mtime` has been dealt with already.
    fn clamp_times(&mut self, latest: i64) {
        for (base, extra) in [
            (&mut self.atime, &mut self.atime_extra),
            (&mut self.ctime, &mut self.ctime_extra),
            (&mut self.crtime, &mut self.crtime_extra),
        ] {
            if time::decode(base.get(), extra.get()) > (latest, 0) {
                [*base, *extra] = <[u32; 2]>::from(time::encode(latest, 0)).map(Le32::new);
            }
        }
    }
}

/// The `i_block` of an inode: the root of its extent tree, or its direct and indirect pointers.
pub(crate) fn root(fs: &Filesystem<'_>, number: InodeNumber) -> [u8; MAP_SIZE] {
    let (mut map, size) = ([0; MAP_SIZE], fs.geometry.block_size);
    if fs.settings.has(Feature::Extent) {
        let tree = fs.extent_tree(number);
        extent_node(fs, number, &tree.root(), &mut map);
    } else {
        let direct = (0..DIRECT).map(|block| Indirect { first: LogicalBlock(block), level: 0 });
        pointers(fs, number, direct.chain(Indirect::roots(size)), &mut map);
    }
    map
}

fn extent_node(fs: &Filesystem<'_>, number: InodeNumber, node: &Node, buf: &mut [u8]) {
    let placed = fs.placed(number);
    let tree = fs.extent_tree(number);
    put(buf, 0, &Header::new(node.children.len(), buf.len() / ENTRY_SIZE - 1, node.depth));
    for (slot, child) in (1..).zip(node.children.clone()) {
        let first = &placed.extents[tree.first_item_of(node, child)];
        match node.depth {
            0 => put(buf, slot * ENTRY_SIZE, &Leaf::new(first)),
            _ => put(buf, slot * ENTRY_SIZE, &Index::new(first.logical, placed.map_blocks[child])),
        }
    }
}

/// Writes a block number for each of `targets`, or zero where the file has a hole.
fn pointers(
    fs: &Filesystem<'_>,
    number: InodeNumber,
    targets: impl Iterator<Item = Indirect>,
    buf: &mut [u8],
) {
    let placed = fs.placed(number);
    let indirect = fs.inventory.demand(number).indirect();
    for (slot, target) in (0..).zip(targets) {
        let block = if target.level == 0 {
            let at = placed.extents.partition_point(|extent| extent.logical_end() <= target.first);
            let extent = placed.extents.get(at).filter(|extent| extent.logical <= target.first);
            extent.map(|extent| extent.physical + (target.first - extent.logical))
        } else {
            indirect.binary_search(&target).ok().map(|index| placed.map_blocks[index])
        };
        put_pointer(buf, slot, block);
    }
}

pub(crate) fn put_pointer(buf: &mut [u8], slot: u64, block: Option<Block>) {
    let pointer = Le32::new(fit(block.unwrap_or_default().0));
    put(buf, fit::<usize, _>(slot) * size_of::<Le32>(), &pointer);
}

impl PartWriter<'_> {
    /// Fills `buf` with a group's inode table, from the block at `physical` on.
    pub(super) fn inode_table(
        &self,
        reader: &mut Reader,
        group: Group,
        physical: Block,
        buf: &mut [u8],
    ) -> Result<()> {
        let geometry = &self.fs.geometry;
        let skip = physical - self.fs.groups[group.index()].tables.inode_table;
        let before =
            group.0 * geometry.inodes_per_group + fit::<u32, _>(skip) * geometry.inodes_per_block();
        let (inventory, inode_size) = (&self.fs.inventory, geometry.inode_size as usize);
        self.deferred_slots(InodeNumber(before + 1), physical, buf)?;
        // The slots of free inodes stay all zeros.
        for row in inventory.numbers.rows_among(before, fit(buf.len() / inode_size)) {
            let number = inventory.numbers.at(row);
            let slot = &mut buf[(number.index() - before as usize) * inode_size..][..inode_size];
            let carried = inventory.carried(row);
            let mut inode = match carried {
                Some((same, _, old)) => self.old_slot(old, same, slot),
                None => Inode { extra_size: inode::EXTRA_SIZE.into(), ..Inode::new_zeroed() },
            };
            let fields = inode_size.min(inode::BASE_SIZE + usize::from(inode.extra_size.get()));
            match &inventory.roles[row] {
                Role::Node(named) => {
                    self.set_node(reader, &mut inode, (number, row, named), slot)?
                }
                special => self.set_special(&mut inode, number, row, special),
            }
            put(slot, 0, &inode.as_bytes()[..fields.min(size_of::<Inode>())]);
            match (carried, self.checksums_of(number)) {
                (Some(carried), _) => self.seal_old_slot(number, carried, slot),
                (None, Some(seed)) => inode::set_checksum(seed, slot),
                (None, None) => {}
            }
        }
        Ok(())
    }

    fn set_map(&self, inode: &mut Inode, number: InodeNumber) {
        inode.map = root(self.fs, number);
        inode.flags &= !flag::EXTENTS;
        if self.has(Feature::Extent) {
            inode.flags |= flag::EXTENTS;
        }
    }

    fn set_special(&self, inode: &mut Inode, number: InodeNumber, row: Row, role: &Role<'_>) {
        let (fs, same) = (self.fs, self.fs.inventory.same(row));
        if matches!(role, Role::Unused) {
            return;
        }
        if !same.attributes {
            inode.mode = (FileType::Regular.mode_bits() | 0o600).into();
            inode.links = 1.into();
            match role {
                Role::Quota(_) => inode.flags |= flag::IMMUTABLE,
                Role::XattrValue(_) => inode.flags |= flag::XATTR_VALUE,
                _ => {}
            }
        }
        if !same.times {
            inode.set_times(fs.settings.inode_time());
        }
        if matches!(role, Role::Resize) {
            if !fs.unchanged.resize_inode {
                let (len, charged, map) = self.resize_inode();
                inode.set_len(len);
                inode.set_charged(charged);
                (inode.map, inode.flags) = (map, Le32::ZERO);
            }
            return;
        }
        if !fs.placement.in_place.has(row) {
            inode.set_charged(fs.own_bytes(number));
            self.set_map(inode, number);
        }
        if !same.body {
            inode.set_len(match role {
                Role::Quota(kind) => fs.quota_files[kind].len() as u64,
                Role::XattrValue(index) => fs.inventory.xattrs.values[*index].bytes.len() as u64,
                _ => fs.inventory.demands[row].end().0 * fs.geometry.block_size.bytes(),
            });
        }
        if let Role::XattrValue(index) = role {
            // Such an inode keeps the value's checksum in `i_atime`, and its reference count in
            // `i_ctime` and `i_version`.
            let value = &fs.inventory.xattrs.values[*index];
            let (lo, hi) = split64(value.references);
            (inode.version_lo, inode.ctime) = (lo.into(), hi.into());
            inode.atime = xattr::value_checksum(self.seed, &value.bytes).into();
            if !same.times {
                [inode.atime_extra, inode.ctime_extra] = [Le32::ZERO; 2];
            }
        }
    }

    /// Sets the fields of a node's inode, and the attributes that follow them in its slot.
    fn set_node(
        &self,
        reader: &mut Reader,
        inode: &mut Inode,
        (number, row, named): (InodeNumber, Row, &NamedInode<'_>),
        slot: &mut [u8],
    ) -> Result<()> {
        let (fs, attributes) = (self.fs, &named.node.attributes);
        let (same, carried) = (fs.inventory.same(row), fs.inventory.carried(row));
        let old = carried.map(|(_, _, old)| old);
        if !same.attributes {
            let halves = |id: u32| <[u16; 2]>::from(split32(id)).map(Le16::new);
            inode.mode = (file_type(&named.node.kind).mode_bits() | attributes.mode).into();
            [inode.uid_lo, inode.uid_hi] = halves(attributes.uid);
            [inode.gid_lo, inode.gid_hi] = halves(attributes.gid);
            inode.flags &= !old.map_or(0, |old| disk_flags(old.node.attributes.flags));
            inode.flags |= disk_flags(attributes.flags) | named.other_flags();
            (inode.generation, inode.project) =
                (named.generation.into(), attributes.project.into());
        }
        if !same.links {
            inode.links = Le16::new(fit(named.links));
        }
        if !same.times {
            inode.set_times(fs.mtime(number, named));
        } else if let Some(epoch) = fs.settings.options.source_date_epoch {
            inode.clamp_times(epoch.cast_signed());
        }
        let is_in_place = fs.placement.in_place.has(row);
        if !(is_in_place && same.xattrs) {
            inode.set_charged(fs.charged_bytes(number, named));
        }
        if fs.inventory.old.is_some_and(|old| old.orphans.contains(&number.0)) || !same.content {
            // In an orphan this field is the link to the next.
            inode.dtime = Le32::ZERO;
        }

        let overflow = match carried.filter(|_| same.body) {
            Some((_, base_inode, old)) if named.inline => {
                let stored =
                    &mut slot[old.inline_overflow.start.into()..old.inline_overflow.end.into()];
                if base_inode.file_type == FileType::Directory {
                    self.clean_inline_directory(&mut inode.map, stored);
                }
                Some(stored.to_vec())
            }
            Some((_, base_inode, old)) => {
                let is_file =
                    base_inode.file_type == FileType::Regular && old.standing != Standing::Reserved;
                if !is_in_place && (is_file || !base_inode.extents.is_empty()) {
                    self.set_map(inode, number);
                }
                None
            }
            None => self.set_body(reader, inode, number, named)?,
        };

        let assigned = named.xattrs();
        let in_inode = assigned.map_or(&[][..], |it| &it.split.in_inode);
        let has_other_data = !same.body && (named.inline || old.is_some_and(OldInode::is_inline));
        if !same.xattrs || has_other_data || !self.entries_hold(in_inode) {
            let fields = slot.len().min(inode::BASE_SIZE + usize::from(inode.extra_size.get()));
            slot[fields..].fill(0);
            self.xattrs_in_inode(in_inode, overflow.as_deref(), &mut slot[fields..]);
        }
        let block =
            assigned.and_then(|it| it.block).map(|it| fs.placement.xattr_blocks[it as usize]);
        if !same.xattrs || block != carried.and_then(|(_, base_inode, _)| base_inode.xattr_block) {
            let (lo, hi) = split64(block.unwrap_or_default().0);
            (inode.xattr_block_lo, inode.xattr_block_hi) = (lo.into(), Le16::new(fit(hi)));
        }
        Ok(())
    }

    /// Sets the length and `i_block`. For inline data it returns what does not fit there.
    fn set_body(
        &self,
        reader: &mut Reader,
        inode: &mut Inode,
        number: InodeNumber,
        named: &NamedInode<'_>,
    ) -> Result<Option<Vec<u8>>> {
        inode.flags &= !(flag::EXTENTS | flag::INDEX | flag::INLINE_DATA);
        inode.map = [0; MAP_SIZE];
        let Some(mut bytes) = self.inline_data(reader, named)? else {
            self.set_content(inode, number, named);
            return Ok(None);
        };
        inode.set_len(bytes.len() as u64);
        inode.flags |= flag::INLINE_DATA;
        let overflow = bytes.split_off(bytes.len().min(MAP_SIZE));
        inode.map = padded(&bytes);
        Ok(Some(overflow))
    }

    fn inline_data(&self, reader: &mut Reader, named: &NamedInode<'_>) -> Result<Option<Vec<u8>>> {
        Ok(match (named.directory(), &named.node.kind) {
            _ if !named.inline => None,
            (Some(directory), _) => Some(self.inline_directory(named.parent, directory)),
            (_, Kind::Symlink(target)) => Some(target.to_vec()),
            (_, Kind::File(content)) => {
                let mut bytes = vec![0; fit(content.len())];
                content.read(reader, 0, &mut bytes)?;
                Some(bytes)
            }
            _ => None,
        })
    }

    fn set_content(&self, inode: &mut Inode, number: InodeNumber, named: &NamedInode<'_>) {
        match (named.directory(), &named.node.kind) {
            (Some(directory), _) => {
                inode.set_len(directory.blocks() * self.fs.geometry.block_size.bytes());
                if matches!(directory.form, Form::Indexed(_)) {
                    inode.flags |= flag::INDEX;
                }
                self.set_map(inode, number);
            }
            (_, Kind::File(content)) => {
                inode.set_len(content.len());
                self.set_map(inode, number);
            }
            (_, Kind::Symlink(target)) => {
                inode.set_len(target.len() as u64);
                match target.len() {
                    ..MAP_SIZE => inode.map = padded(target),
                    _ => self.set_map(inode, number),
                }
            }
            (_, Kind::CharDevice(device) | Kind::BlockDevice(device)) => {
                put(&mut inode.map, 0, &inode::encode_device(device.major, device.minor));
            }
            (_, Kind::Directory | Kind::Fifo | Kind::Socket) => {}
        }
    }

    pub(super) fn map_block(
        &self,
        number: InodeNumber,
        index: usize,
        at: Block,
        block: &mut [u8],
    ) -> Result<()> {
        let (fs, size, row) = (self.fs, self.fs.geometry.block_size, self.fs.inventory.row(number));
        if let Some((_, _, old)) =
            fs.inventory.carried(row).filter(|_| fs.placement.in_place.has(row))
        {
            return self.old_map_block(number, old, at, block);
        }
        if self.has(Feature::Extent) {
            let tree = fs.extent_tree(number);
            extent_node(fs, number, &tree.node(index), block);
            if let Some(seed) = self.checksums_of(number) {
                extent::set_checksum(seed, block);
            }
        } else {
            let own = fs.inventory.demand(number).indirect()[index];
            pointers(fs, number, (0..size.pointers()).map(|slot| own.child(slot, size)), block);
        }
        Ok(())
    }
}
