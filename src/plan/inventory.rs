//! Every inode of the image: its number, its shape, and the blocks that it needs. Nothing here
//! depends on the size of the image.

use super::demand::Demand;
use super::directory::{Directory, Entry, Form, Wishes};
use super::limit::{self, Limit};
use super::settings::Settings;
use super::shapes::{Shape, Shapes};
use super::xattrs::{self, Assigned, Store};
use crate::format::hash::NameHasher;
use crate::format::inode::{self, FileType};
use crate::format::units::InodeNumber;
use crate::tree::NodeId;
use crate::{Allocation, Error, Feature, Flag, Kind, Node, QuotaKind, Result, Timestamp, Tree};
use rayon::prelude::*;
use std::sync::LazyLock;
use uuid::Uuid;

const LOST_FOUND_NAME: &[u8] = b"lost+found";
const LOST_FOUND: InodeNumber = InodeNumber::FIRST_ORDINARY;
/// e2fsck fills `lost+found` when it cannot trust the bitmaps, so it gets its blocks beforehand.
const LOST_FOUND_BYTES: usize = 16 * 1024;
static OWN_LOST_FOUND: LazyLock<Node> = LazyLock::new(|| Node::directory().with_mode(0o700));

/// What an inode is for.
#[derive(Debug)]
pub enum Role<'t> {
    /// A reserved inode that nothing uses.
    Unused,
    Node(Named<'t>),
    Resize,
    Journal,
    Quota(QuotaKind),
    OrphanFile,
    /// Holds the value with this place among [`Store::values`].
    XattrValue(usize),
}

/// A node of the tree.
#[derive(Debug)]
pub struct Named<'t> {
    pub node: &'t Node,
    /// Its first name, and the directory that holds it.
    name: &'t [u8],
    pub parent: InodeNumber,
    pub links: u32,
    pub mtime: Timestamp,
    pub xattrs: Option<Assigned<'t>>,
    pub directory: Option<Box<Directory<'t>>>,
    /// Its content is inline data.
    pub inline: bool,
    wished: Option<&'t Shape>,
}

#[derive(Debug)]
pub struct Inventory<'t> {
    /// A row for each inode in use, from inode 1 on with no gaps.
    pub roles: Vec<Role<'t>>,
    /// Likewise. The rows of the journal and the orphan file are empty until the size is known.
    pub demands: Vec<Demand>,
    pub xattrs: Store<'t>,
    pub hash_seed: Uuid,
    pub project_quota: Option<InodeNumber>,
    pub orphan_file: Option<InodeNumber>,
    first_value: InodeNumber,
}

pub fn file_type(node: &Node) -> FileType {
    match node.kind {
        Kind::Directory => FileType::Directory,
        Kind::File(_) => FileType::Regular,
        Kind::Symlink(_) => FileType::Symlink,
        Kind::CharDevice(_) => FileType::Char,
        Kind::BlockDevice(_) => FileType::Block,
        Kind::Fifo => FileType::Fifo,
        Kind::Socket => FileType::Socket,
    }
}

impl<'t> Inventory<'t> {
    pub fn new(tree: &'t Tree, shapes: &'t Shapes, s: &Settings, hash_seed: Uuid) -> Result<Self> {
        let mut inventory = Self {
            roles: Vec::with_capacity(tree.id_limit() + 16),
            demands: Vec::new(),
            xattrs: Store::default(),
            hash_seed,
            project_quota: None,
            orphan_file: None,
            first_value: InodeNumber(0),
        };
        inventory.add_special(s);
        inventory.add_tree(tree, shapes, s)?;
        inventory.assign_xattrs(s)?;
        inventory.shape(s)?;
        super::quota::add_demands(&mut inventory, s);
        Ok(inventory)
    }

    pub fn len(&self) -> u32 {
        crate::num::fit(self.roles.len())
    }

    pub fn iter(&self) -> impl Iterator<Item = (InodeNumber, &Role<'t>)> {
        (1..).map(InodeNumber).zip(&self.roles)
    }

    pub fn nodes(&self) -> impl Iterator<Item = (InodeNumber, &Named<'t>)> {
        self.iter().filter_map(|(number, role)| match role {
            Role::Node(named) => Some((number, named)),
            _ => None,
        })
    }

    /// The inode that holds one of [`Store::values`].
    pub fn value_inode(&self, place: usize) -> InodeNumber {
        InodeNumber::from_index(self.first_value.index() + place)
    }

    /// The least that the inodes take in any placement, the journal and orphan file aside.
    pub fn least_clusters(&self) -> u64 {
        let data = self.demands.iter().map(Demand::least_clusters).fold(0, u64::saturating_add);
        data.saturating_add(self.xattrs.blocks.len() as u64)
    }

    fn push(&mut self, role: Role<'t>) -> InodeNumber {
        self.roles.push(role);
        InodeNumber(self.len())
    }

    fn add_special(&mut self, s: &Settings) {
        self.roles.resize_with(LOST_FOUND.index() + 1, || Role::Unused);
        if s.has(Feature::ResizeInode) {
            self.roles[InodeNumber::RESIZE.index()] = Role::Resize;
        }
        if s.has_internal_journal() {
            self.roles[InodeNumber::JOURNAL.index()] = Role::Journal;
        }
        for kind in s.quota_kinds() {
            match kind {
                QuotaKind::User => self.roles[InodeNumber::USER_QUOTA.index()] = Role::Quota(kind),
                QuotaKind::Group => {
                    self.roles[InodeNumber::GROUP_QUOTA.index()] = Role::Quota(kind)
                }
                QuotaKind::Project => self.project_quota = Some(self.push(Role::Quota(kind))),
            }
        }
        if s.has(Feature::OrphanFile) {
            self.orphan_file = Some(self.push(Role::OrphanFile));
        }
    }

    /// Numbers a directory's entries together, then goes down into each. Data is laid out in the
    /// same order, so neighbours by name are neighbours on disk.
    fn add_tree(&mut self, tree: &'t Tree, shapes: &'t Shapes, s: &Settings) -> Result<()> {
        const ROOT: InodeNumber = InodeNumber::ROOT;
        let named = |node: &'t Node, name, parent| Named {
            node,
            name,
            parent,
            links: 0,
            mtime: s.clamp(node.attributes.mtime),
            xattrs: None,
            directory: None,
            inline: false,
            wished: None,
        };
        let mut numbers = vec![None; tree.id_limit()];
        self.roles[ROOT.index()] = Role::Node(named(tree.node(NodeId::ROOT), b"", ROOT));
        let given = tree.child(NodeId::ROOT, LOST_FOUND_NAME);
        self.roles[LOST_FOUND.index()] = Role::Node(match given {
            Some(id) => {
                numbers[id.index()] = Some(LOST_FOUND);
                named(tree.node(id), LOST_FOUND_NAME, ROOT)
            }
            None => Named {
                mtime: s.inode_time(),
                directory: Some(Directory::unshaped(Vec::new()).into()),
                ..named(&OWN_LOST_FOUND, LOST_FOUND_NAME, ROOT)
            },
        });
        if !self.named(LOST_FOUND).node.is_directory() {
            return Err(self.error(LOST_FOUND, Limit::LostFound));
        }

        let mut pending = vec![(NodeId::ROOT, ROOT)];
        while let Some((id, number)) = pending.pop() {
            let mut entries = Vec::with_capacity(tree.children(id).len());
            let first_below = pending.len();
            for (name, child) in tree.children(id) {
                let node = tree.node(child);
                let inode = *numbers[child.index()]
                    .get_or_insert_with(|| self.push(Role::Node(named(node, name, number))));
                limit::check_name(name).map_err(|limit| Error::Entry {
                    path: [self.path(number).as_slice(), name].join(&b'/'),
                    limit,
                })?;
                entries.push(Entry { name, inode, file_type: file_type(node), hash: 0 });
                self.named(inode).links += 1;
                if node.is_directory() {
                    pending.push((child, inode));
                }
            }
            pending[first_below..].reverse();
            if number == ROOT && given.is_none() {
                let (name, file_type) = (LOST_FOUND_NAME, FileType::Directory);
                entries.insert(0, Entry { name, inode: LOST_FOUND, file_type, hash: 0 });
            }
            self.named(number).directory = Some(Directory::unshaped(entries).into());
        }
        numbers[NodeId::ROOT.index()] = Some(ROOT);
        for (id, shape) in shapes {
            numbers[id.index()]
                .into_iter()
                .for_each(|number| self.named(number).wished = Some(shape));
        }
        Ok(())
    }

    fn assign_xattrs(&mut self, s: &Settings) -> Result<()> {
        for index in 0..self.roles.len() {
            let Role::Node(named) = &mut self.roles[index] else { continue };
            match self.xattrs.assign(s, named.node, named.wished.and_then(|shape| shape.xattrs)) {
                Ok(assigned) => named.xattrs = assigned,
                Err(limit) => return Err(self.error(InodeNumber::from_index(index), limit)),
            }
        }
        self.first_value = InodeNumber(self.len() + 1);
        self.roles.extend((0..self.xattrs.values.len()).map(Role::XattrValue));
        Ok(())
    }

    fn shape(&mut self, s: &Settings) -> Result<()> {
        let signed = !s.options.unsigned_hash;
        let hasher = NameHasher::new(s.options.hash, signed, self.hash_seed.into_bytes());
        let values = &self.xattrs.values;
        self.demands.resize_with(self.roles.len(), Demand::default);
        let rows = self.roles.par_iter_mut().zip(&mut self.demands).enumerate();
        let failures = rows.filter_map(|(index, (role, demand))| {
            let number = InodeNumber::from_index(index);
            match role {
                Role::Node(named) => match named.shape(s, &hasher, number) {
                    Ok(needed) => *demand = needed,
                    Err(limit) => return Some((number, limit)),
                },
                Role::XattrValue(place) => {
                    let len = values[*place].bytes.len() as u64;
                    *demand = Demand::solid(s, s.block_size.blocks_for(len));
                }
                _ => {}
            }
            None
        });
        match failures.min_by_key(|(number, _)| *number) {
            Some((number, limit)) => Err(self.error(number, limit)),
            None => Ok(()),
        }
    }

    fn named(&mut self, number: InodeNumber) -> &mut Named<'t> {
        match &mut self.roles[number.index()] {
            Role::Node(named) => named,
            other => unreachable!("{other:?} has no name"),
        }
    }

    /// A node's first path; empty for the root.
    fn path(&self, mut number: InodeNumber) -> Vec<u8> {
        let mut names = Vec::new();
        while let Role::Node(named) = &self.roles[number.index()] {
            names.push(named.name);
            if number == InodeNumber::ROOT {
                break;
            }
            number = named.parent;
        }
        names.reverse();
        names.join(&b'/')
    }

    fn error(&self, number: InodeNumber, limit: Limit) -> Error {
        let path = if number == InodeNumber::ROOT { b"/".into() } else { self.path(number) };
        Error::Entry { path, limit }
    }
}

impl Named<'_> {
    fn shape(
        &mut self,
        s: &Settings,
        hasher: &NameHasher,
        number: InodeNumber,
    ) -> Result<Demand, Limit> {
        limit::check_node(s, self.node)?;
        let attributes = &self.node.attributes;
        let room = xattrs::inline_room(s, self.xattrs.as_ref());
        if let Some(directory) = &mut self.directory {
            let lost_found = LOST_FOUND_BYTES.div_ceil(s.block_size.len()).min(12);
            let wishes = Wishes {
                casefold: attributes.flags.has(Flag::Casefold),
                inline_room: room.filter(|_| number > LOST_FOUND),
                least_blocks: if number == LOST_FOUND { lost_found } else { 1 },
                least_depth: self.wished.and_then(|shape| shape.depth),
            };
            directory.shape(s, hasher, &wishes)?;
            self.inline = matches!(directory.form, Form::Inline);
            self.links = directory_links(s, directory)?;
            return Ok(Demand::solid(s, directory.blocks()));
        }
        if self.links > inode::MAX_LINKS {
            return Err(Limit::Links(self.links));
        }
        let fits_inline =
            |len: u64| room.is_some_and(|room| len <= (inode::MAP_SIZE + room) as u64);
        Ok(match &self.node.kind {
            Kind::File(content) => {
                self.inline = !content.is_empty()
                    && self.wished.is_none_or(|shape| shape.runs.is_none())
                    && fits_inline(content.len())
                    && attributes.allocation == Allocation::Sparse
                    && ![Flag::Verity, Flag::Dax].iter().any(|&flag| attributes.flags.has(flag));
                if self.inline {
                    Demand::default()
                } else {
                    Demand::of_file(s, content, attributes, self.wished)
                }
            }
            Kind::Symlink(target) if target.len() >= inode::MAP_SIZE => {
                // e2fsck leaves inline symlinks out of its count for quota, and the kernel does not.
                self.inline = fits_inline(target.len() as u64) && !s.has(Feature::Quota);
                Demand::solid(s, u64::from(!self.inline))
            }
            _ => Demand::default(),
        })
    }
}

/// A directory with more links than can be counted shows 1.
fn directory_links(s: &Settings, directory: &Directory<'_>) -> Result<u32, Limit> {
    let below = directory.entries.iter().filter(|entry| entry.file_type == FileType::Directory);
    match u32::try_from(2 + below.count()) {
        Ok(links) if links <= inode::MAX_LINKS => Ok(links),
        _ => [Feature::DirNlink, Feature::DirIndex]
            .into_iter()
            .try_for_each(|f| limit::needs(s, true, "more than 64998 subdirectories", f))
            .map(|()| 1),
    }
}
