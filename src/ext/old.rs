//! What an edit carries over from its image, besides the places that the [`Survey`] lists: every
//! inode as it is stored, whether or not ext4img understands it.

use super::deferred::DeferredFiles;
use super::format::inode::{self, BASE_SIZE, flag};
use super::format::quota::QuotaKind;
use super::format::{Block, InodeNumber, journal};
use super::survey::{BaseInode, BaseInodeId, Listed, Survey};
use crate::block::Shared;
use crate::tree::NodeId;
use crate::util::{fit, zero_extended};
use crate::{Node, SourceConcern};
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ops::Range;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

pub(crate) struct OldImage {
    /// The bytes of the filesystem, as they are after recovery.
    pub device: Shared<'static>,
    pub survey: Survey,
    /// One for each of [`Survey::inodes`].
    pub inodes: Vec<OldInode>,
    /// The files that those lack. Their names are missing from the listings too.
    pub deferred: DeferredFiles,
    /// The inodes that hold values of extended attributes, by their numbers.
    pub values: HashMap<InodeNumber, OldValue>,
    pub resize_inode: Option<BaseInodeId>,
    pub journal_superblock: Option<Box<journal::Superblock>>,
    pub quota_files: BTreeMap<QuotaKind, Vec<u8>>,
    /// One for each group.
    pub groups: Vec<OldGroup>,
    /// The inodes that recovery frees or truncates. The stored bitmaps do not show that yet.
    pub orphans: BTreeSet<u32>,
    pub was_recovered: bool,
    /// The unwritten extents and reserved GDT blocks that hold anything but zeros, in order.
    pub residue: Vec<Range<u64>>,
    /// The blocks that are in use for nothing known, and so for an unknown compatible feature.
    pub foreign_blocks: Vec<Range<u64>>,
}

// The device is only read, so one that panics leaves nothing here half changed.
impl UnwindSafe for OldImage {}
impl RefUnwindSafe for OldImage {}

impl OldImage {
    pub(crate) fn inode(&self, id: BaseInodeId) -> &OldInode {
        &self.inodes[id.index()]
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (BaseInodeId, &BaseInode, &OldInode)> {
        let pairs = (0..).zip(self.survey.inodes.iter().zip(&self.inodes));
        pairs.map(|(index, (base_inode, old))| (BaseInodeId(index), base_inode, old))
    }

    /// Adds files that were deferred, by directory. The caller takes them out of [`OldImage::deferred`].
    pub(crate) fn add_files(
        &mut self,
        read: impl Iterator<Item = (BaseInodeId, Vec<Vec<DeferredFile>>)>,
    ) {
        let mut xattrs = HashSet::new();
        for (directory, files) in read {
            let mut added = Vec::new();
            for DeferredFile { position, listed, base_inode, mut old } in
                files.into_iter().flatten()
            {
                added.push((
                    position,
                    Listed { inode: BaseInodeId(fit(self.inodes.len())), ..listed },
                ));
                old.share_xattrs(&mut xattrs);
                self.survey.inodes.push(base_inode);
                self.inodes.push(old);
            }
            added.sort_unstable_by_key(|(position, _)| *position);
            let listing = self.survey.inodes[directory.index()].listing.as_mut();
            let names = &mut listing.expect("only a directory has deferred files").names;
            let mut others = std::mem::take(names).into_iter();
            for (position, listed) in added {
                names.extend(others.by_ref().take(position - names.len()));
                names.push(listed);
            }
            names.extend(others);
        }
    }
}

impl std::fmt::Debug for OldImage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("OldImage").finish_non_exhaustive()
    }
}

/// A deferred file that has been read after all.
pub(crate) struct DeferredFile {
    /// Its index among all the names of its directory, as they are stored.
    pub position: usize,
    /// Its `inode` is still an inode number.
    pub listed: Listed,
    pub base_inode: BaseInode,
    pub old: OldInode,
}

/// Why an inode is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// A path leads to it.
    Named,
    /// It has links, but no path leads to it. e2fsck would put it in `lost+found`.
    Nameless,
    /// It is below `s_first_ino`, and ext4img has no use for it. A boot loader may have.
    Reserved,
    /// It is the journal, the orphan file, a quota file, the resize inode or an attribute's value.
    Special,
}

pub(crate) struct OldInode {
    /// Its slot in the inode table, without the zeros at the end.
    pub stored: Box<[u8]>,
    pub standing: Standing,
    /// The node that it was read as. Without a name, that has only its type and owners.
    pub node: Node,
    /// The id of that node in the tree that is edited.
    pub id: Option<NodeId>,
    /// How many entries of directories with a path name it.
    pub names: u32,
    pub xattrs: Option<Arc<OldXattrs>>,
    /// Where the value of `system.data` lies in the slot.
    pub inline_overflow: Range<u16>,
    pub losses: Losses,
}

/// What a file loses if its inode is made again from its node.
#[derive(Clone, Copy, Default)]
pub(crate) struct Losses {
    /// The space that was set aside for it is more than an [`Allocation`](crate::Allocation) can say.
    pub preallocation: bool,
    /// It is a verity file that a new Merkle tree gives another digest, or no signature.
    pub verity: bool,
}

impl Losses {
    pub(crate) fn concerns(self) -> impl Iterator<Item = SourceConcern> {
        let preallocation = self.preallocation.then_some(SourceConcern::LostPreallocation);
        preallocation.into_iter().chain(self.verity.then_some(SourceConcern::ChangedVerity))
    }
}

impl OldInode {
    /// Its fields, with zeros for those that `i_extra_isize` does not cover.
    pub(crate) fn fields(&self) -> inode::Inode {
        let extra = zero_extended::<inode::Inode>(&self.stored).extra_size.get();
        zero_extended(&self.stored[..self.stored.len().min(BASE_SIZE + usize::from(extra))])
    }

    pub(crate) fn flags(&self) -> u32 {
        let at = std::mem::offset_of!(inode::Inode, flags).min(self.stored.len());
        zero_extended::<crate::util::Le32>(&self.stored[at..]).get()
    }

    /// Shares its extended attributes with an inode that has equal ones, if they are `known`.
    pub(crate) fn share_xattrs(&mut self, known: &mut HashSet<Arc<OldXattrs>>) {
        let Some(own) = &mut self.xattrs else { return };
        match known.get(own) {
            Some(equal) => *own = equal.clone(),
            None => drop(known.insert(own.clone())),
        }
    }

    pub(crate) fn is_encrypted(&self) -> bool {
        self.flags() & flag::ENCRYPTED != 0
    }

    pub(crate) fn is_inline(&self) -> bool {
        self.flags() & flag::INLINE_DATA != 0
    }
}

/// The extended attributes of an inode as they are stored, apart from its inline data. Inodes with
/// equal ones share this.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct OldXattrs {
    pub in_inode: Box<[OldXattr]>,
    /// It is `None` if the inode has no xattr block.
    pub in_block: Option<Box<[OldXattr]>>,
    /// Whether attributes that the kernel does not list have been left out on request.
    pub lacks_some: bool,
}

impl OldXattrs {
    pub(crate) fn all(&self) -> impl Iterator<Item = &OldXattr> {
        self.in_inode.iter().chain(self.in_block.iter().flatten())
    }

    /// Those that the kernel does not list, and that a tree therefore lacks.
    pub(crate) fn unlisted(&self) -> impl Iterator<Item = &OldXattr> {
        self.all().filter(|it| !it.is_listed)
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct OldXattr {
    /// `e_name_index`.
    pub namespace: u8,
    pub name: Box<[u8]>,
    /// It is empty if the value has its own inode.
    pub value: Box<[u8]>,
    pub value_inode: Option<InodeNumber>,
    pub is_listed: bool,
}

pub(crate) struct OldValue {
    pub id: BaseInodeId,
    pub bytes: Box<[u8]>,
    /// Whether an inode with a lower number holds the same bytes.
    pub is_duplicate: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct OldGroup {
    /// How many slots at the start of the inode table count as initialised.
    pub written_inodes: u32,
    pub blocks_uninit: bool,
    pub inodes_uninit: bool,
}

/// A run of blocks as plain numbers, for the functions of `util::ranges`.
pub(crate) fn numbers(blocks: Range<Block>) -> Range<u64> {
    blocks.start.0..blocks.end.0
}
