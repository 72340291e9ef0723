//! The table of inodes that the inventory stage makes.

use super::demand::Demand;
use super::node::NamedInode;
use super::numbers::{Numbers, Row};
use super::xattrs::Store;
use crate::ext::format::quota::Limits;
use crate::ext::format::units::InodeNumber;
use crate::ext::survey::FormerId;
use crate::{Error, Limit, QuotaKind, Timestamp};
use std::collections::BTreeMap;
use uuid::Uuid;

/// What an inode is for.
#[derive(Debug)]
pub(crate) enum Role<'t> {
    /// A reserved inode that nothing uses. The bitmap still marks it as in use.
    Unused,
    Node(NamedInode<'t>),
    Resize,
    Journal,
    Quota(QuotaKind),
    OrphanFile,
    /// With `ea_inode`, it holds the attribute value that has this index in [`Store::values`].
    XattrValue(usize),
}

#[derive(Debug, Default)]
pub(crate) struct Inventory<'t> {
    pub numbers: Numbers,
    /// One for each [`Row`].
    pub roles: Vec<Role<'t>>,
    /// One for each [`Row`]. Those of the journal and the orphan file are empty until the size of
    /// the image is known.
    pub demands: Vec<Demand>,
    /// For each [`Row`], the inode of the base that it takes over. It is empty for a new image.
    pub formers: Vec<Option<FormerId>>,
    pub quota_limits: BTreeMap<QuotaKind, Limits>,
    pub xattrs: Store<'t>,
    pub hash_seed: Uuid,
    pub lost_found: InodeNumber,
    /// The time of `lost+found`, if the tree has none.
    pub own_lost_found_time: Option<Timestamp>,
    pub project_quota: Option<InodeNumber>,
    pub orphan_file: Option<InodeNumber>,
    /// The inode that holds each of [`Store::values`].
    pub value_inodes: Vec<InodeNumber>,
}

impl<'t> Inventory<'t> {
    /// The number of inodes in use.
    pub(crate) fn len(&self) -> u32 {
        crate::util::num::fit(self.roles.len())
    }

    pub(crate) fn row(&self, number: InodeNumber) -> Row {
        self.numbers.row(number)
    }

    pub(crate) fn role(&self, number: InodeNumber) -> &Role<'t> {
        &self.roles[self.row(number)]
    }

    pub(crate) fn demand(&self, number: InodeNumber) -> &Demand {
        &self.demands[self.row(number)]
    }

    /// Every inode in use, in order of number.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (InodeNumber, &Role<'t>)> {
        self.numbers.iter().zip(&self.roles)
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = (InodeNumber, &NamedInode<'t>)> {
        self.iter().filter_map(|(number, role)| match role {
            Role::Node(named) => Some((number, named)),
            _ => None,
        })
    }

    /// The fewest clusters that any placement needs, not counting the journal and the orphan file.
    pub(crate) fn least_clusters(&self) -> u64 {
        let data = self.demands.iter().map(Demand::least_clusters).fold(0, u64::saturating_add);
        data.saturating_add(self.xattrs.blocks.len() as u64)
    }

    /// The first path that leads to an inode.
    pub(crate) fn path(&self, mut number: InodeNumber) -> Vec<u8> {
        let mut names = Vec::new();
        while number != InodeNumber::ROOT
            && let Role::Node(named) = self.role(number)
        {
            let Role::Node(parent) = self.role(named.parent) else { break };
            let entries = parent.directory().into_iter().flat_map(|it| &it.entries);
            names.extend(entries.filter(|entry| entry.inode == number).map(|it| it.name()).min());
            number = named.parent;
        }
        names.reverse();
        [b"/".as_slice(), &names.join(&b'/')].concat()
    }

    pub(super) fn error(&self, number: InodeNumber, limit: Limit) -> Error {
        Error::Entry { path: self.path(number), limit }
    }
}
