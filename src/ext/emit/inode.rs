//! Inode tables, with the extent trees, block maps and extended attributes that start in them.

use super::PartWriter;
use crate::ext::format::block_map::{DIRECT, Indirect};
use crate::ext::format::extent::{self, ENTRY_SIZE, Header, Index, Leaf};
use crate::ext::format::fanout::Node;
use crate::ext::format::inode::{self, FileType, Inode, MAP_SIZE, flag};
use crate::ext::format::xattr::{self, BlockHeader, Entry, Namespace};
use crate::ext::format::{Block, Group, InodeNumber, LogicalBlock, time};
use crate::ext::inode_kind::{disk_flags, file_type};
use crate::ext::plan::Filesystem;
use crate::ext::plan::inventory::directory::Form;
use crate::ext::plan::inventory::xattrs::Attribute;
use crate::ext::plan::inventory::{NamedInode, Role};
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
    }

    fn set_times(&mut self, moment: Timestamp) {
        let (base, extra) = time::encode(moment.seconds(), moment.nanoseconds());
        [self.atime, self.ctime, self.mtime, self.crtime] = [base.into(); 4];
        [self.atime_extra, self.ctime_extra, self.mtime_extra, self.crtime_extra] =
            [extra.into(); 4];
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
    /// Fills `buf` with a group's inode table, after skipping its first `skip` blocks.
    pub(super) fn inode_table(
        &self,
        reader: &mut Reader,
        group: Group,
        skip: u64,
        buf: &mut [u8],
    ) -> Result<()> {
        let geometry = &self.fs.geometry;
        let before =
            group.0 * geometry.inodes_per_group + fit::<u32, _>(skip) * geometry.inodes_per_block();
        let (inventory, inode_size) = (&self.fs.inventory, geometry.inode_size as usize);
        // The slots of free inodes stay all zeros.
        for row in inventory.numbers.rows_among(before, fit(buf.len() / inode_size)) {
            let (number, role) = (inventory.numbers.at(row), &inventory.roles[row]);
            let stored = &mut buf[(number.index() - before as usize) * inode_size..][..inode_size];
            let (head, xattr_area) = stored.split_at_mut(stored.len().min(size_of::<Inode>()));
            let mut inode = match role {
                Role::Node(named) => self.node_inode(reader, number, named, xattr_area)?,
                special => self.special_inode(number, special),
            };
            inode.extra_size = inode::EXTRA_SIZE.into();
            head.copy_from_slice(&inode.as_bytes()[..head.len()]);
            if let Some(seed) = self.checksums_of(number) {
                inode::set_checksum(seed, stored);
            }
        }
        Ok(())
    }

    fn set_map(&self, inode: &mut Inode, number: InodeNumber) {
        inode.map = root(self.fs, number);
        if self.has(Feature::Extent) {
            inode.flags |= flag::EXTENTS;
        }
    }

    fn special_inode(&self, number: InodeNumber, role: &Role<'_>) -> Inode {
        let mut inode = Inode::new_zeroed();
        if matches!(role, Role::Unused) {
            return inode;
        }
        inode.mode = (FileType::Regular.mode_bits() | 0o600).into();
        inode.links = 1.into();
        inode.set_times(self.fs.settings.inode_time());
        inode.set_len(
            self.fs.inventory.demand(number).end().0 * self.fs.geometry.block_size.bytes(),
        );
        inode.set_charged(self.fs.own_bytes(number));
        self.set_map(&mut inode, number);
        match role {
            Role::Resize => {
                let (len, charged, map) = self.resize_inode();
                inode.set_len(len);
                inode.set_charged(charged);
                (inode.map, inode.flags) = (map, Le32::ZERO);
            }
            Role::Quota(kind) => {
                inode.set_len(self.fs.quota_files[kind].len() as u64);
                inode.flags |= flag::IMMUTABLE;
            }
            Role::XattrValue(index) => {
                let value = &self.fs.inventory.xattrs.values[*index];
                inode.set_len(value.bytes.len() as u64);
                inode.flags |= flag::XATTR_VALUE;
                // Such an inode keeps the value's checksum in `i_atime`, and its reference count in
                // `i_ctime` and `i_version`.
                let (lo, hi) = split64(value.references);
                (inode.version_lo, inode.ctime) = (lo.into(), hi.into());
                inode.atime = xattr::value_checksum(self.seed, &value.bytes).into();
                [inode.atime_extra, inode.ctime_extra] = [Le32::ZERO; 2];
            }
            Role::Journal | Role::OrphanFile | Role::Unused | Role::Node(_) => {}
        }
        inode
    }

    fn node_inode(
        &self,
        reader: &mut Reader,
        number: InodeNumber,
        named: &NamedInode<'_>,
        xattr_area: &mut [u8],
    ) -> Result<Inode> {
        let attributes = &named.node.attributes;
        let halves = |id: u32| <[u16; 2]>::from(split32(id)).map(Le16::new);
        let mut inode = Inode {
            mode: (file_type(&named.node.kind).mode_bits() | attributes.mode).into(),
            links: Le16::new(fit(named.links)),
            flags: disk_flags(attributes.flags).into(),
            generation: named.generation.into(),
            project: attributes.project.into(),
            ..Inode::new_zeroed()
        };
        [inode.uid_lo, inode.uid_hi] = halves(attributes.uid);
        [inode.gid_lo, inode.gid_hi] = halves(attributes.gid);
        inode.set_times(self.fs.mtime(number, named));
        inode.set_charged(self.fs.charged_bytes(number, named));

        let inline = self.inline_data(reader, named)?;
        let mut overflow = None;
        if let Some(bytes) = &inline {
            let (head, rest) = bytes.split_at(bytes.len().min(MAP_SIZE));
            (inode.map, overflow) = (padded(head), Some(rest));
            inode.set_len(bytes.len() as u64);
            inode.flags |= flag::INLINE_DATA;
        } else {
            self.set_content(&mut inode, number, named);
        }

        let assigned = named.xattrs();
        self.xattrs_in_inode(assigned.map_or(&[], |a| &a.split.in_inode), overflow, xattr_area);
        if let Some(index) = assigned.and_then(|assigned| assigned.block) {
            let (lo, hi) = split64(self.fs.placement.xattr_blocks[index as usize].0);
            (inode.xattr_block_lo, inode.xattr_block_hi) = (lo.into(), Le16::new(fit(hi)));
        }
        Ok(inode)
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

    pub(super) fn map_block(&self, number: InodeNumber, index: usize, block: &mut [u8]) {
        let (fs, size) = (self.fs, self.fs.geometry.block_size);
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
    }

    pub(super) fn xattr_block(&self, index: usize, at: Block, block: &mut [u8]) {
        let shared = &self.fs.inventory.xattrs.blocks[index];
        let hashes =
            self.xattr_list(shared.attributes.iter(), true, block, size_of::<BlockHeader>());
        let header = BlockHeader {
            magic: xattr::MAGIC.into(),
            references: shared.references.into(),
            blocks: 1.into(),
            hash: xattr::block_hash(&hashes).into(),
            ..BlockHeader::new_zeroed()
        };
        put(block, 0, &header);
        if let Some(seed) = self.checksums() {
            xattr::set_checksum(seed, at, block);
        }
    }

    /// Fills the space for attributes at the end of an inode. `inline` is the part of its inline
    /// data that does not fit `i_block`.
    fn xattrs_in_inode(
        &self,
        attributes: &[Attribute<'_>],
        inline: Option<&[u8]>,
        area: &mut [u8],
    ) {
        let data = inline.map(|bytes| Attribute {
            namespace: Namespace::System,
            name: xattr::INLINE_DATA_NAME,
            value: bytes.into(),
            own_inode: None,
        });
        if data.is_some() || !attributes.is_empty() {
            put(area, 0, &Le32::new(xattr::MAGIC));
            self.xattr_list(
                data.iter().chain(attributes),
                false,
                &mut area[size_of::<Le32>()..],
                0,
            );
        }
    }

    /// Writes entries from `start` upward and their values from the end downward, and returns the
    /// entries' hashes. The kernel does not keep the hashes inside an inode up to date, so those
    /// are left zero unless the value has its own inode.
    fn xattr_list<'a>(
        &self,
        attributes: impl Iterator<Item = &'a Attribute<'a>>,
        hashed: bool,
        area: &mut [u8],
        start: usize,
    ) -> Vec<u32> {
        let (mut entry_at, mut value_at, mut hashes) = (start, area.len(), Vec::new());
        for Attribute { namespace, name, value, own_inode } in attributes {
            let mut entry = Entry {
                name_len: fit(name.len()),
                namespace: *namespace as u8,
                value_len: Le32::new(fit(value.len())),
                ..Entry::new_zeroed()
            };
            if let Some(index) = own_inode {
                entry.value_inode = self.fs.inventory.value_inodes[*index].0.into();
                entry.hash =
                    xattr::entry_hash(name, &xattr::value_checksum(self.seed, value).to_le_bytes())
                        .into();
            } else {
                if !value.is_empty() {
                    value_at -= xattr::value_size(value.len());
                    entry.value_offset = Le16::new(fit(value_at));
                    put(area, value_at, &**value);
                }
                if hashed {
                    entry.hash = xattr::entry_hash(name, value).into();
                }
            }
            put(area, entry_at, &entry);
            put(area, entry_at + size_of::<Entry>(), *name);
            entry_at += xattr::entry_size(name);
            hashes.push(entry.hash.get());
        }
        hashes
    }
}
