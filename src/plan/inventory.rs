//! Every inode of the image: its number, its shape, and the blocks that it needs. Nothing here
//! depends on the size of the image.

use super::budget::Budget;
use super::demand::Demand;
use super::directory::{Directory, Entry};
use super::limit;
use super::node::{LOST_FOUND, Named};
use super::settings::Settings;
use super::shapes::Shapes;
use super::xattrs::Store;
use crate::Limit;
use crate::format::hash::NameHasher;
use crate::format::inode::FileType;
use crate::format::units::InodeNumber;
use crate::tree::NodeId;
use crate::tree::inode_kind::file_type;
use crate::{Error, Feature, Node, QuotaKind, Result, Tree};
use rayon::prelude::*;
use std::sync::LazyLock;
use uuid::Uuid;

const LOST_FOUND_NAME: &[u8] = b"lost+found";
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

impl<'t> Inventory<'t> {
    /// Numbers the inodes. [`Inventory::shaped`] does the rest, which needs the hash seed.
    pub fn numbered(tree: &'t Tree, shapes: &'t Shapes, s: &Settings) -> Result<Self> {
        let mut inventory = Self {
            roles: Vec::with_capacity(tree.id_limit() + 16),
            demands: Vec::new(),
            xattrs: Store::default(),
            hash_seed: Uuid::nil(),
            project_quota: None,
            orphan_file: None,
            first_value: InodeNumber(0),
        };
        inventory.add_special(s);
        inventory.add_tree(tree, shapes, s)?;
        inventory.assign_xattrs(s)?;
        let mut budget = Budget::default();
        for (number, named) in inventory.nodes() {
            budget.charge(s, named.node).map_err(|limit| inventory.error(number, limit))?;
        }
        Ok(inventory)
    }

    pub fn shaped(mut self, s: &Settings, hash_seed: Uuid) -> Result<Self> {
        self.hash_seed = hash_seed;
        self.shape(s)?;
        super::quota::add_demands(&mut self, s);
        Ok(self)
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
            mtime: s.mtime_of(&node.attributes),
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
                entries.push(Entry { name, inode, file_type: file_type(&node.kind), hash: 0 });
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
