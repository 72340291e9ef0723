//! Reads all that an edit carries over: every inode in use as it is stored, and the blocks that no
//! file shows.

use super::error::{Site, require};
use super::map::Map;
use super::survey::Inodes;
use super::xattr::StoredXattr;
use super::{Claim, Converted, FileType, Image, Inode, Result, State};
use crate::block::BlockDeviceExt;
use crate::ext::deferred::{Defer, DeferredFiles};
use crate::ext::format::inode::{self, BASE_SIZE, flag};
use crate::ext::format::{Block, Group, InodeNumber, Word, xattr};
use crate::ext::old::{
    Losses, OldGroup, OldImage, OldInode, OldValue, OldXattr, OldXattrs, Standing, numbers,
};
use crate::ext::summary::group_overhead;
use crate::ext::survey::{BaseInodeId, Survey, value_key};
use crate::util::{fit, is_zero, merged, outside, put, widened, zero_extended};
use crate::{Feature, Kind, Node};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

/// `EXT4_XATTR_INDEX_ENCRYPTION`: the attribute without which an encrypted file cannot be read.
const ENCRYPTION_CONTEXT: u8 = 9;
/// How many bytes of an inode table, or of blocks that may be zeros, are read at a time.
const READ_SIZE: u64 = 256 << 10;

/// Says whether an attribute that the kernel does not list is to be left out, by its name.
type Drops<'a> = &'a (dyn Fn(&[u8]) -> bool + Sync);

/// An inode as it is stored. It has no standing and no node yet.
fn stored_inode(image: &Image, inode: &Inode, drops: Drops<'_>) -> Result<OldInode> {
    let (own, mut lacks_some) = (inode.own_xattrs()?, false);
    let mut old = bare(&inode.stored);
    if let Some(data) = own.iter().find(|it| it.is_inline_data() && it.entry.value_len != 0) {
        let list = BASE_SIZE + usize::from(inode.raw().extra_size.get()) + size_of::<u32>();
        let start = list + usize::from(data.entry.value_offset.get());
        let end = start + data.entry.value_len.get() as usize;
        require!(inode.site, end <= u16::MAX.into(), "its inline data ends at byte {end}");
        old.inline_overflow = fit(start)..fit(end);
    }
    let mut convert = |list: Vec<StoredXattr>| -> Box<[OldXattr]> {
        let convert = |mut it: StoredXattr| {
            let namespace = it.entry.namespace;
            let is_listed = xattr::join_name(namespace, &it.name).is_some();
            let is_dropped = !is_listed && namespace != ENCRYPTION_CONTEXT && drops(&it.name);
            lacks_some |= is_dropped;
            it.padded_value.truncate(it.entry.value_len.get() as usize);
            let value_inode = Some(InodeNumber(it.entry.value_inode.get())).filter(|n| n.0 != 0);
            let (name, value) = (it.name.into(), it.padded_value.into());
            (!is_dropped).then_some(OldXattr { namespace, name, value, value_inode, is_listed })
        };
        let is_data = |it: &StoredXattr| it.is_inline_data() && inode.has(flag::INLINE_DATA);
        list.into_iter().filter(|it| !is_data(it)).filter_map(convert).collect()
    };
    let in_inode = convert(own);
    let in_block = image.xattr_block(inode)?.map(|(_, list)| convert(list));
    if !in_inode.is_empty() || in_block.is_some() || lacks_some {
        old.xattrs = Some(Arc::new(OldXattrs { in_inode, in_block, lacks_some }));
    }
    Ok(old)
}

/// An inode that a directory names, as it is stored and as a node.
pub(super) fn named_inode(
    image: &Arc<Image>,
    inode: &Inode,
    map: &Map,
    drops: Drops<'_>,
    claim: Claim<'_>,
) -> Result<OldInode> {
    image.check_named(inode)?;
    let Converted { node, losses, .. } = image.node_with(inode, map, true, claim)?;
    Ok(OldInode { standing: Standing::Named, node, losses, ..stored_inode(image, inode, drops)? })
}

fn bare(slot: &[u8]) -> OldInode {
    OldInode {
        stored: trimmed(slot),
        standing: Standing::Special,
        node: Node::new(Kind::Fifo),
        id: None,
        names: 0,
        xattrs: None,
        inline_overflow: 0..0,
        losses: Losses::default(),
    }
}

fn trimmed(slot: &[u8]) -> Box<[u8]> {
    let words = slot.as_chunks::<8>().0;
    slot[..words.iter().rposition(|word| *word != [0; 8]).map_or(0, |last| 8 * (last + 1))].into()
}

impl Image {
    /// Reads a replayed image. The named inodes come first. `admit` sees the node of each, which has
    /// the inode's index as its id, and `count` is told of each batch of them.
    ///
    /// It also gives the deferred files of each directory that has any.
    pub(crate) fn read_for_edit(
        self: &Arc<Self>,
        defer: Defer,
        drops: Drops<'_>,
        claim: Claim<'_>,
        admit: &(dyn Fn(&Node) -> Result<()> + Sync),
        count: &(dyn Fn(usize) -> crate::Result<()> + Sync),
    ) -> Result<(OldImage, Vec<DeferredFiles>)> {
        let unnamed = |inode: &Inode, _: &Map| stored_inode(self, inode, drops);
        let named = |inode: &Inode, map: &Map| {
            let old = named_inode(self, inode, map, drops, claim)?;
            admit(&old.node).map(|()| old)
        };
        let mut inodes = Inodes::named(self, Some(&named), defer, count)?;
        let deferred = DeferredFiles::joined(inodes.deferred.iter());
        inodes.storer = Some(&unnamed);
        let mut survey = self.survey_of(&mut inodes)?;
        let (mut groups, mut used) = (Vec::new(), 0);
        for group in self.geometry.groups() {
            let it = self.descriptor(group)?;
            used += u64::from(self.geometry.inodes_per_group - it.free_inodes);
            let (blocks_uninit, inodes_uninit) = (it.blocks_uninit, it.inodes_uninit);
            groups.push(OldGroup {
                written_inodes: it.written_inodes,
                blocks_uninit,
                inodes_uninit,
            });
        }
        let resize_inode = self.add_reserved(&mut inodes)?;
        // The descriptors of a clean filesystem count every inode in use.
        let found = inodes.base_inodes.len() + inodes.values.len() + deferred.count;
        if self.state() != State::Clean || used != found as u64 {
            self.add_nameless(&mut inodes, &survey, &groups, &deferred)?;
        }
        let mut values = HashMap::new();
        inodes.add_values(|number, id, bytes| {
            let first = *survey.xattr_values.entry(value_key(&bytes)).or_insert(id);
            values.insert(number, OldValue { id, bytes: bytes.into(), is_duplicate: first != id });
        })?;
        survey.inodes = inodes.base_inodes;
        let mut quota_files = BTreeMap::new();
        for (&kind, &(id, _)) in &survey.quota_files {
            quota_files.insert(kind, self.quota_file(&self.inode(survey.inode(id).number.0)?)?);
        }
        let journal = self.journal()?.map(|inode| self.stored_journal_superblock(&inode));
        let old = OldImage {
            device: self.clone(),
            inodes: inodes.old,
            deferred,
            values,
            resize_inode,
            journal_superblock: journal.transpose()?.map(Box::new),
            quota_files,
            orphans: self.orphans.clone(),
            was_recovered: self.replayed_ranges().next().is_some(),
            residue: self.residue(&survey)?,
            foreign_blocks: self.foreign_blocks(&survey, &groups)?,
            groups,
            survey,
        };
        Ok((old, inodes.deferred))
    }

    /// Adds the reserved inodes that have not been surveyed, and returns the resize inode.
    fn add_reserved(&self, inodes: &mut Inodes<'_>) -> Result<Option<BaseInodeId>> {
        /// No known program reserves more inodes than this.
        const MAX_RESERVED: u32 = 1 << 16;
        let (first, mut resize_inode) = (self.first_ordinary_inode(), None);
        require!(self.superblock_site(), first <= MAX_RESERVED, "it reserves {first} inodes");
        let numbers = inodes.base_inodes.iter().map(|it| it.number.0);
        let known: HashSet<_> = numbers.filter(|&number| number < first).collect();
        for number in (1..first).filter(|number| !known.contains(number)) {
            let (group, slot) = self.geometry.slot_of(InodeNumber(number));
            let place = self.geometry.inode_place(self.descriptor(group)?.inode_table, slot);
            let site = Site::of_inode(number, place.block);
            let stored = self.bytes(site, place.offset, self.geometry.inode_size as usize)?;
            let is_resize = number == InodeNumber::RESIZE.0 && self.has(Feature::ResizeInode);
            let id = match self.as_regular_file(number, site, &stored) {
                Some(inode) if !is_resize && inode.raw().sectors_lo != 0 => inodes.add(&inode)?,
                _ => inodes.add_blockless(number, bare(&stored)),
            };
            let old = &mut inodes.old[id.index()];
            old.stored = trimmed(&stored);
            match is_resize {
                true => resize_inode = Some(id),
                false => old.standing = Standing::Reserved,
            }
        }
        Ok(resize_inode)
    }

    /// A reserved inode may own blocks without having a type, or a checksum.
    fn as_regular_file(&self, number: u32, site: Site, stored: &[u8]) -> Option<Inode> {
        let (mut slot, raw) = (stored.to_vec(), zero_extended::<inode::Inode>(stored));
        put(&mut slot, 0, &FileType::Regular.mode_bits().to_le_bytes());
        if let Some(seed) = self.inode_seed(number, &raw) {
            inode::set_checksum(seed, &mut slot);
        }
        self.decode_inode(number, site, &slot).ok()
    }

    /// Adds the inodes that have links, as e2fsck finds them, but that no path leads to.
    fn add_nameless(
        &self,
        inodes: &mut Inodes<'_>,
        survey: &Survey,
        groups: &[OldGroup],
        deferred: &DeferredFiles,
    ) -> Result<()> {
        let known: HashSet<_> = inodes.base_inodes.iter().map(|it| it.number.0).collect();
        let (geometry, mut buf, mut read) = (&self.geometry, Vec::new(), 0);
        let size = u64::from(geometry.inode_size);
        for ((group, tables), old) in geometry.groups().zip(&survey.tables).zip(groups) {
            let start = geometry.offset_of(tables.inode_table);
            let (mut at, end) = (start, start + u64::from(old.written_inodes) * size);
            read += end - start;
            require!(
                self.superblock_site(),
                read <= self.filesystem_bytes(),
                "its inode tables overlap"
            );
            while let Some(next) = self.read_next(at..end, size, &mut buf)? {
                let first =
                    group.0 * geometry.inodes_per_group + fit::<u32, _>((next - start) / size);
                for (slot, number) in
                    buf.chunks_exact(fit(size)).zip(first..).map(|(it, n)| (it, n + 1))
                {
                    let raw: inode::Inode = zero_extended(slot);
                    // A value that only a deleted file refers to goes with that file.
                    let is_file = raw.links != 0 && raw.flags.get() & flag::XATTR_VALUE == 0;
                    if is_file && !known.contains(&number) && !deferred.has(InodeNumber(number)) {
                        inodes.add_nameless(&self.inode(number)?)?;
                    }
                }
                at = next + buf.len() as u64;
            }
        }
        Ok(())
    }

    /// Reads the next piece of `range` that may not be zeros, in whole units, and gives its offset.
    fn read_next(&self, range: Range<u64>, unit: u64, buf: &mut Vec<u8>) -> Result<Option<u64>> {
        crate::diag::cancel::check().map_err(super::Error::of_disk)?;
        let start = if range.is_empty() { range.end } else { self.next_data(range.start) };
        if start >= range.end {
            return Ok(None);
        }
        let start = start - start % unit;
        buf.resize(fit(READ_SIZE.min(range.end - start)), 0);
        self.storage.read(start, buf)?;
        Ok(Some(start))
    }

    fn residue(&self, survey: &Survey) -> Result<Vec<Range<u64>>> {
        let (geometry, mut buf, mut found) = (&self.geometry, Vec::new(), Vec::new());
        let extents = survey.inodes.iter().flat_map(|inode| &inode.extents);
        let unwritten = extents.filter(|extent| extent.unwritten).map(|extent| extent.span());
        let reserved = geometry.backup_groups().map(|group| geometry.head(group).reserved);
        let block = geometry.block_size.bytes();
        for blocks in merged(unwritten.chain(reserved).map(numbers)) {
            let (mut at, end) = (blocks.start * block, blocks.end.min(geometry.blocks) * block);
            while let Some(next) = self.read_next(at..end, block, &mut buf)? {
                at = next + buf.len() as u64;
                found.extend((!is_zero(&buf)).then_some(next / block..at / block));
            }
        }
        Ok(merged(found))
    }

    /// A kernel leaves alone the blocks that a compatible feature has marked as in use.
    fn foreign_blocks(&self, survey: &Survey, groups: &[OldGroup]) -> Result<Vec<Range<u64>>> {
        if self.superblock.other_flags(Word::Compat) == 0 || !self.orphans.is_empty() {
            return Ok(Vec::new());
        }
        let (geometry, per_cluster) = (&self.geometry, self.geometry.cluster_blocks);
        let single = |&block: &Block| block..block + 1;
        let of_inodes = survey.inodes.iter().flat_map(|inode| {
            let singles = inode.map_blocks.iter().chain(&inode.xattr_block).map(single);
            singles.chain(inode.extents.iter().map(|extent| extent.span()))
        });
        let of_groups = (geometry.groups().zip(&survey.tables))
            .flat_map(|(group, &tables)| group_overhead(geometry, group, tables).map(|it| it.0));
        let others = survey.resize_block.iter().chain(&survey.mmp_block).map(single);
        let known = of_inodes.chain(of_groups).chain(others);
        let known = merged(known.map(|blocks| widened(numbers(blocks), per_cluster)));
        let mut found = Vec::new();
        for (group, tables) in (0..).map(Group).zip(&survey.tables) {
            if groups[group.index()].blocks_uninit {
                continue;
            }
            let mut bitmap = vec![0; geometry.block_size.len()];
            self.storage.read(geometry.offset_of(tables.block_bitmap), &mut bitmap)?;
            let blocks = numbers(geometry.blocks_of(group));
            let is_marked = |block: &u64| {
                let bit: usize = fit((block - blocks.start) / per_cluster);
                bitmap[bit / 8] >> (bit % 8) & 1 == 1
            };
            let marked = outside(blocks.clone(), &known).flatten().filter(is_marked);
            found.extend(merged(marked.map(|block| block..block + 1)));
        }
        Ok(merged(found))
    }
}
