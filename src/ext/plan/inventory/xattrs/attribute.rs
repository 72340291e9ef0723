//! Extended attributes in the form that ext4 stores.

use crate::Xattrs;
use crate::ext::format::acl;
use crate::ext::format::xattr::{self, Namespace};
use std::borrow::Cow;
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Attribute<'t> {
    pub namespace: Namespace,
    pub name: &'t [u8],
    /// The value as ext4 stores it, which for an ACL differs from what `getxattr` gives.
    pub value: Cow<'t, [u8]>,
    /// If the value has an inode of its own, its index among the store's values.
    pub own_inode: Option<usize>,
}

impl Attribute<'_> {
    /// The bytes that it takes in an inode or a block.
    pub(super) fn size(&self) -> usize {
        let value = if self.own_inode.is_some() { 0 } else { xattr::value_size(self.value.len()) };
        xattr::entry_size(self.name) + value
    }
}

/// One set of attributes, split between the inode and an xattr block. Nodes with equal sets share
/// this.
#[derive(Debug)]
pub(crate) struct Split<'t> {
    pub in_inode: Vec<Attribute<'t>>,
    /// Sorted by namespace, length of name, and name, as the kernel expects in a block.
    pub in_block: Arc<[Attribute<'t>]>,
}

impl Split<'_> {
    /// The lengths of the values that have inodes of their own, which count as the owner's usage.
    pub(crate) fn outside_values(&self) -> impl Iterator<Item = u64> {
        let all = self.in_inode.iter().chain(&*self.in_block);
        all.filter(|a| a.own_inode.is_some()).map(|a| a.value.len() as u64)
    }
}

/// The attributes that are stored: all but empty ACLs.
pub(crate) fn stored(xattrs: &Xattrs) -> impl Iterator<Item = (&[u8], &[u8])> {
    xattrs.iter().filter(|(name, value)| !acl::is_empty(name, value))
}
