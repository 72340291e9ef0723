//! Finds where everything lies in an image, for a new image that is to keep it there.

use super::error::require;
use super::map::Map;
use super::{Error, FileType, Image, Inode, Result, Structure};
use crate::ext::deferred::{Defer, DeferredFiles};
use crate::ext::format::block_map::DOUBLE_SLOT;
use crate::ext::format::htree::{Child, Entry, Htree, NodeKind, RootInfo};
use crate::ext::format::inode::{self, flag};
use crate::ext::format::superblock::BootSector;
use crate::ext::format::{Block, InodeNumber, LogicalBlock, dirent, journal, quota};
use crate::ext::old::{OldInode, OldXattrs, Standing};
use crate::ext::survey::{BaseInode, BaseInodeId, Listed, Listing, Survey, value_key};
use crate::tree::{Name, NodeId};
use crate::util::{Le32, fit, zero_extended};
use crate::{Feature, Node, QuotaKind, Timestamp};
use rayon::prelude::*;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

/// The longest quota file that is read. It has room for three million ids.
const MAX_QUOTA_FILE: u64 = 256 << 20;

/// How many inodes are read before their blocks are counted against the size of the filesystem.
const BATCH: usize = 1024;
/// How many of those one task reads.
const TASK: usize = 128;

/// Gives an inode as it is stored, for an edit.
pub(super) type Storer<'a> = &'a (dyn Fn(&Inode, &Map) -> Result<OldInode> + Sync);

pub(super) struct Inodes<'a> {
    image: &'a Image,
    pub storer: Option<Storer<'a>>,
    pub base_inodes: Vec<BaseInode>,
    /// With a storer, one for each of `base_inodes`.
    pub old: Vec<OldInode>,
    /// One for each directory that has any.
    pub deferred: Vec<DeferredFiles>,
    xattrs: HashSet<Arc<OldXattrs>>,
    /// The inodes that hold values of extended attributes.
    pub values: BTreeSet<u32>,
    /// The directory blocks and map blocks so far. They cannot outnumber the blocks of the
    /// filesystem unless inodes share them, which could make the survey almost endless.
    metadata_blocks: u64,
}

/// An inode that has been found, with the directory and the position in it of its first name.
#[derive(Clone, Copy)]
struct Found {
    number: u32,
    first_name: Option<(BaseInodeId, u32)>,
    /// How many names it has.
    names: u32,
}

/// The inodes that a name has led to so far.
struct Search {
    /// By their ids.
    found: Vec<Found>,
    ids: foldhash::HashMap<u32, BaseInodeId>,
}

impl Search {
    fn new() -> Self {
        let root = Found { number: InodeNumber::ROOT.0, first_name: None, names: 0 };
        Self { found: vec![root], ids: [(root.number, BaseInodeId::ROOT)].into_iter().collect() }
    }

    /// Replaces the inode numbers in the names of a directory by ids. New inodes get theirs in the
    /// order of their numbers, in which they take few reads.
    fn list(&mut self, directory: BaseInodeId, names: &mut [Listed]) {
        let mut order = Vec::from_iter(names.iter().map(|it| it.inode.0).zip(0..));
        order.sort_unstable();
        for (number, position) in order {
            let id = *self.ids.entry(number).or_insert_with(|| {
                self.found.push(Found {
                    number,
                    first_name: Some((directory, position)),
                    names: 0,
                });
                BaseInodeId(fit(self.found.len() - 1))
            });
            self.found[id.index()].names += 1;
            names[position as usize].inode = id;
        }
    }
}

/// What one inode holds. The `inode` of each name in its listing is still an inode number.
pub(super) struct Read {
    pub base_inode: BaseInode,
    pub old: Option<OldInode>,
    deferred: Option<Box<DeferredFiles>>,
    values: Vec<u32>,
    metadata_blocks: u64,
}

impl Read {
    fn defer_files(&mut self, image: &Image, limit: Timestamp) {
        // Every edit looks into the root, if only for an SELinux policy.
        if self.base_inode.number != InodeNumber::ROOT
            && let Some((old, listing)) = self.old.as_ref().zip(self.base_inode.listing.as_mut())
        {
            self.deferred = image.defer_files(old, listing, limit).map(Box::new);
        }
    }
}

impl<'a> Inodes<'a> {
    /// Surveys every inode that a path leads to, but for the files that it may `defer`. `count` is told
    /// of each batch of them.
    pub(super) fn named(
        image: &'a Image,
        storer: Option<Storer<'a>>,
        defer: Defer,
        count: &(dyn Fn(usize) -> crate::Result<()> + Sync),
    ) -> Result<Self> {
        let (base_inodes, old, deferred, xattrs, values, metadata_blocks) = Default::default();
        let mut this =
            Self { image, storer, base_inodes, old, deferred, xattrs, values, metadata_blocks };
        let (mut search, mut results, mut started) = (Search::new(), Vec::new(), 0);
        while this.base_inodes.len() < search.found.len() {
            let batch = search.found[started..].iter().take(BATCH);
            let numbers = Vec::from_iter(batch.map(|it| it.number));
            started += numbers.len();
            count(numbers.len()).map_err(Error::of_disk)?;
            let task = |numbers| {
                let mut all = Vec::with_capacity(TASK);
                all.extend(image.inodes(numbers).map(|inode| read(image, &inode?, storer)));
                if let Defer::UpTo(limit) = defer {
                    all.par_iter_mut().flatten().for_each(|it| it.defer_files(image, limit));
                }
                all
            };
            // One batch is read while the one before is added.
            let (added, next) = rayon::join(
                || results.into_iter().flatten().try_for_each(|it| this.add_named(it, &mut search)),
                || numbers.par_chunks(TASK).map(task).collect::<Vec<_>>(),
            );
            results = added.map(|()| next)?;
        }
        count(this.deferred.iter().map(|it| it.count).sum()).map_err(Error::of_disk)?;
        for (old, found) in this.old.iter_mut().zip(&search.found) {
            old.names = found.names;
        }
        Ok(this)
    }

    /// Adds the next inode that has been found, and finds those that it names.
    fn add_named(&mut self, read: Result<Read>, search: &mut Search) -> Result<()> {
        let id = BaseInodeId(fit(self.base_inodes.len()));
        read.and_then(|read| self.push(read)).map_err(|error| match error {
            Error::Disk(cause) => Error::of_disk(cause.inside(self.path(&search.found, id))),
            error => error.at(&self.path(&search.found, id)),
        })?;
        if let Some(old) = self.old.last_mut() {
            old.id = Some(NodeId::from_index(id.index()));
        }
        if let Some(listing) = &mut self.base_inodes[id.index()].listing {
            search.list(id, &mut listing.names);
        }
        Ok(())
    }

    /// Surveys a regular file that has no name.
    pub(super) fn add(&mut self, inode: &Inode) -> Result<BaseInodeId> {
        inode.expect(FileType::Regular)?;
        self.push(read(self.image, inode, self.storer)?)
    }

    /// Surveys, for an edit, an inode of any type that has lost its names.
    pub(super) fn add_nameless(&mut self, inode: &Inode) -> Result<()> {
        let mut read = read(self.image, inode, self.storer)?;
        read.base_inode.listing = None;
        if let Some(old) = &mut read.old {
            if inode.file_type == FileType::Directory {
                old.node = Node::directory();
            }
            let it = &mut old.node.attributes;
            (it.uid, it.gid, it.project) = (inode.uid, inode.gid, inode.project);
            old.standing = Standing::Nameless;
        }
        self.push(read).map(drop)
    }

    /// Adds, for an edit, a reserved inode whose `i_block` is not followed.
    pub(super) fn add_blockless(&mut self, number: u32, old: OldInode) -> BaseInodeId {
        self.base_inodes.push(BaseInode {
            number: InodeNumber(number),
            generation: zero_extended::<inode::Inode>(&old.stored).generation.get(),
            file_type: FileType::Regular,
            len: 0,
            mtime: 0,
            extents: Box::default(),
            map_blocks: Box::default(),
            xattr_block: None,
            listing: None,
        });
        self.old.push(old);
        BaseInodeId(fit(self.base_inodes.len() - 1))
    }

    /// Surveys the inodes that hold the values of the extended attributes found so far.
    pub(super) fn add_values(
        &mut self,
        mut found: impl FnMut(InodeNumber, BaseInodeId, Vec<u8>),
    ) -> Result<()> {
        for number in std::mem::take(&mut self.values) {
            let inode = self.image.inode(number)?;
            let bytes = self.image.value_of(&inode)?;
            found(InodeNumber(number), self.add(&inode)?, bytes);
        }
        Ok(())
    }

    fn push(&mut self, read: Read) -> Result<BaseInodeId> {
        self.metadata_blocks += read.metadata_blocks;
        require!(
            self.image.superblock_site(),
            self.metadata_blocks <= self.image.geometry.blocks,
            "inodes share their directory blocks or extent trees"
        );
        for number in read.values {
            self.values.insert(number);
        }
        let id = BaseInodeId(fit(self.base_inodes.len()));
        self.base_inodes.push(read.base_inode);
        if let Some(mut old) = read.old {
            old.share_xattrs(&mut self.xattrs);
            self.old.push(old);
        }
        self.deferred
            .extend(read.deferred.map(|it| DeferredFiles { directories: vec![id], ..*it }));
        Ok(id)
    }

    fn path(&self, found: &[Found], mut id: BaseInodeId) -> Vec<u8> {
        let mut names = Vec::new();
        while let Some((parent, position)) = found[id.index()].first_name {
            let listing = self.base_inodes[parent.index()].listing.iter();
            names.extend(listing.map(|listing| &*listing.names[position as usize].name));
            id = parent;
        }
        names.reverse();
        [b"/".as_slice(), &names.join(&b'/')].concat()
    }
}

pub(super) fn read(image: &Image, inode: &Inode, storer: Option<Storer<'_>>) -> Result<Read> {
    let mut map = image.map(inode)?;
    let mut metadata_blocks = map.places.len() as u64;
    let mut listing = None;
    if inode.file_type == FileType::Directory {
        metadata_blocks += map.blocks().count() as u64;
        if storer.is_none() {
            inode.expect(FileType::Directory)?;
        }
        listing = Some(Box::new(list(image, inode, &map)?));
    }
    let old = storer.map(|storer| storer(inode, &map)).transpose()?;
    let mut values = Vec::new();
    let xattrs = old.iter().flat_map(|old| &old.xattrs);
    if image.has(Feature::EaInode)
        || xattrs.flat_map(|it| it.all()).any(|it| it.value_inode.is_some())
    {
        let in_block = image.xattr_block(inode)?.map(|(_, list)| list).unwrap_or_default();
        for stored in in_block.iter().chain(&inode.own_xattrs()?) {
            values.extend(image.value_inode(stored)?.map(|value| value.number));
        }
    }
    match inode.has(flag::EXTENTS) {
        true => map.places.sort_by_key(|(place, _)| (place.level, place.first)),
        false => map.places.sort(),
    }
    let base_inode = BaseInode {
        number: InodeNumber(inode.number),
        generation: inode.raw().generation.get(),
        file_type: inode.file_type,
        len: inode.size,
        mtime: inode.mtime.seconds(),
        map_blocks: map.places.iter().map(|&(_, block)| block).collect(),
        extents: map.extents.into(),
        xattr_block: inode.xattr_block.filter(|&block| image.contains_blocks(block, 1)),
        listing,
    };
    Ok(Read { base_inode, old, deferred: None, values, metadata_blocks })
}

pub(super) fn list(image: &Image, dir: &Inode, map: &Map) -> Result<Listing> {
    let mut names = Vec::new();
    image.scan(dir, map, &mut |record| {
        let (name, block) = (Name::from(&*dir.shown_name(record.name)), fit(record.logical.0));
        names.push(Listed { name, inode: BaseInodeId(record.inode), block });
    })?;
    let len = image.geometry.block_size.blocks_for(dir.size);
    let is_solid = map.blocks().take_while(|(logical, _)| logical.0 < len).count() as u64 == len;
    let mut blocks = u32::try_from(len).ok().filter(|_| is_solid).unwrap_or(0);
    let mut htree = None;
    if image.is_indexed(dir) && blocks > 0 {
        htree = image.whole_htree(dir, map, blocks)?;
        blocks = if htree.is_some() { blocks } else { 0 };
    }
    Ok(Listing { names, blocks, htree })
}

impl Image {
    /// Reads every directory, inode and extent tree, in parallel, and no data of any file.
    pub(crate) fn survey_placement(&self) -> Result<Survey> {
        let mut inodes = Inodes::named(self, None, Defer::None, &|_| Ok(()))?;
        let mut survey = self.survey_of(&mut inodes)?;
        inodes.add_values(|_, id, bytes| {
            survey.xattr_values.entry(value_key(&bytes)).or_insert(id);
        })?;
        Ok(Survey { inodes: inodes.base_inodes, ..survey })
    }

    /// Adds the special files to `inodes`. The result still lacks its inodes and xattr values.
    pub(super) fn survey_of(&self, inodes: &mut Inodes<'_>) -> Result<Survey> {
        let mut tables = Vec::new();
        let mut lazy_inode_tables = self.features.has_group_checksums();
        for group in self.geometry.groups() {
            let descriptor = self.descriptor(group)?;
            lazy_inode_tables &= !descriptor.table_zeroed;
            tables.push(descriptor.tables());
        }
        let mut boot_sector: Box<BootSector> = Box::new([0; _]);
        self.storage.read(0, &mut *boot_sector)?;

        let sb = &self.superblock;
        let orphan_file = match self.has(Feature::OrphanFile) && sb.orphan_file_inode != 0 {
            true => Some(inodes.add(&self.inode(sb.orphan_file_inode.get())?)?),
            false => None,
        };
        let journal = match self.journal()? {
            Some(inode) => Some((inodes.add(&inode)?, self.fast_commit_area(&inode)?)),
            None => None,
        };
        let mut quota_files = BTreeMap::new();
        for (kind, number) in [
            (QuotaKind::User, sb.user_quota_inode.get()),
            (QuotaKind::Group, sb.group_quota_inode.get()),
            (QuotaKind::Project, sb.project_quota_inode.get()),
        ] {
            if self.has(Feature::Quota) && number != 0 {
                let inode = self.inode(number)?;
                let limits = quota::Limits::of_file(&self.quota_file(&inode)?);
                quota_files.insert(kind, (inodes.add(&inode)?, limits));
            }
        }
        let inside = |block: &Block| self.contains_blocks(*block, 1);
        Ok(Survey {
            size_bytes: self.appended_tree()?.map_or(self.storage.len, |it| it.tree.data_bytes()),
            boot_sector: boot_sector.iter().any(|&byte| byte != 0).then_some(boot_sector),
            superblock: sb.clone(),
            geometry: self.geometry.clone(),
            tables,
            lazy_inode_tables,
            journal,
            orphan_file,
            quota_files,
            xattr_values: HashMap::new(),
            inodes: Vec::new(),
            resize_block: self.resize_block().filter(inside),
            mmp_block: self.has(Feature::Mmp).then_some(Block(sb.mmp_block.get())).filter(inside),
        })
    }

    /// The resize inode is written anew from the geometry, so nothing is lost if it is unreadable.
    fn resize_block(&self) -> Option<Block> {
        let inode = self.inode(InodeNumber::RESIZE.0).ok()?;
        let pointer: Le32 = zero_extended(&inode.map[DOUBLE_SLOT * size_of::<Le32>()..]);
        Some(Block(pointer.get().into()))
    }

    /// How many blocks at the end of the journal are for fast commits.
    fn fast_commit_area(&self, inode: &Inode) -> Result<u64> {
        let sb = self.stored_journal_superblock(inode)?;
        Ok(if self.has(Feature::FastCommit) { sb.fast_commit_blocks.get().into() } else { 0 })
    }

    /// The journal's superblock, of which only the magic number is checked.
    pub(super) fn stored_journal_superblock(&self, inode: &Inode) -> Result<journal::Superblock> {
        let first = self.map(inode)?.physical(LogicalBlock(0));
        let first = first.ok_or_else(|| inode.site.damage("the journal is empty"))?;
        let site = inode.site_of(Structure::JournalSuperblock, first);
        let sb: journal::Superblock = zero_extended(&self.block(site)?);
        require!(site, sb.magic == journal::MAGIC, "it has no magic number");
        Ok(sb)
    }

    pub(super) fn quota_file(&self, inode: &Inode) -> Result<Vec<u8>> {
        let len = inode.size;
        require!(inode.site, len <= MAX_QUOTA_FILE, "a quota file cannot have {len} bytes");
        let mut bytes = vec![0; fit(len)];
        self.content(inode)?.read_at(0, &mut bytes)?;
        Ok(bytes)
    }

    /// The htree of a directory of `blocks` blocks, unless it fails to lead to each of them exactly
    /// once. The names can be read without it, so that is no error.
    fn whole_htree(&self, dir: &Inode, map: &Map, blocks: u32) -> Result<Option<Htree>> {
        let mut htree = Htree { levels: 0, nodes: BTreeMap::new() };
        let mut unseen = vec![true; blocks as usize];
        unseen[0] = false;
        let mut pending = vec![(0u32, 0)];
        while let Some((logical, depth)) = pending.pop() {
            let Some(physical) = map.physical(LogicalBlock(logical.into())) else {
                return Ok(None);
            };
            let site = dir.site_of(Structure::DirectoryIndex, physical);
            let block = self.block(site)?;
            let kind = if depth == 0 { NodeKind::Root } else { NodeKind::Interior };
            if kind == NodeKind::Root {
                htree.levels = zero_extended::<RootInfo>(&block[dirent::DOTS_SIZE..]).levels.into();
            }
            let count = match self.index_count(site, kind, &block) {
                Ok(count) if htree.levels <= Htree::MAX_LEVELS => count,
                Ok(_) | Err(Error::Damaged(_)) => return Ok(None),
                Err(error) => return Err(error),
            };
            let entries = block[kind.offset()..].chunks_exact(size_of::<Entry>()).take(count);
            let mut children: Vec<_> = (entries.map(zero_extended::<Entry>))
                .map(|entry| Child { hash: entry.hash.get(), block: entry.block.get() })
                .collect();
            children[0].hash = 0;
            for child in &children {
                if !unseen.get_mut(child.block as usize).is_some_and(std::mem::take) {
                    return Ok(None);
                }
                pending.extend((depth < htree.levels).then_some((child.block, depth + 1)));
            }
            htree.nodes.insert(logical, children);
        }
        Ok((!unseen.contains(&true)).then_some(htree))
    }
}
