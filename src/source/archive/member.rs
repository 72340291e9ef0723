//! The members of an archive, between reading it and putting them into a tree.

use super::Context;
use super::account_names::AccountNames;
use crate::diag::warning::{ArchiveConcern, Warning, Warnings};
use crate::source::acl::AclKind;
use crate::vdisk::Disk;
use crate::{Error, Kind, Node, Result};

/// What an extended attribute takes in memory besides its name and value.
const XATTR_OVERHEAD: usize = 64;

/// One name in an archive, and what it stands for.
pub(crate) struct Member {
    pub path: Vec<u8>,
    pub body: Body,
}

/// What a member's path is to become in the tree.
pub(crate) enum Body {
    Node(Node, TextAcls),
    /// A hard link to whatever has this path.
    Link(Vec<u8>),
    /// A hard link to the earlier member with this index in the list, as cpio has them.
    Same(usize),
}

/// ACLs that came as text. The user and group names in them can be looked up only once the tree is
/// complete.
pub(crate) type TextAcls = Box<[(AclKind, String)]>;

impl Member {
    pub(crate) fn is_directory(&self) -> bool {
        matches!(&self.body, Body::Node(node, _) if node.is_directory())
    }

    /// The memory that the member's path, link target, extended attributes and ACLs take.
    fn kept_bytes(&self) -> u64 {
        let body = match &self.body {
            Body::Node(node, acls) => {
                let xattrs = node.attributes.xattrs.iter();
                let xattrs = xattrs.map(|(name, value)| name.len() + value.len() + XATTR_OVERHEAD);
                let target = if let Kind::Symlink(target) = &node.kind { target.len() } else { 0 };
                xattrs.chain(acls.iter().map(|(_, text)| text.len())).sum::<usize>() + target
            }
            Body::Link(target) => target.len(),
            Body::Same(_) => 0,
        };
        (self.path.len() + body) as u64
    }
}

/// The members of an archive, in order.
#[derive(Default)]
pub(crate) struct Members {
    pub list: Vec<Member>,
    /// The users and groups that its headers name.
    pub names: AccountNames,
    pub warnings: Warnings,
    /// The first unknown PAX keyword. There is one warning for all of them, and it names this one.
    pub unknown_keyword: Option<Vec<u8>>,
    /// The disk image that the input held in the place of an archive. There are then no members.
    pub disk: Option<Disk>,
}

impl Members {
    /// Adds a member, and counts it against the source's budget.
    pub(super) fn push(&mut self, mut member: Member, context: &Context<'_>) -> Result<()> {
        let counted = context.budget.member(member.kept_bytes(), member.is_directory());
        counted.map_err(|error| self.after_last(error))?;
        if let Body::Node(Node { attributes, .. }, _) = &mut member.body {
            // `chown` takes -1 for "unchanged", so extracting as root gives such a file to root.
            let ids = [&mut attributes.uid, &mut attributes.gid];
            if ids.into_iter().filter(|id| **id == u32::MAX).map(|id| *id = 0).count() > 0 {
                self.warn_at(ArchiveConcern::NoOwner, &member.path);
            }
        }
        self.list.push(member);
        context.options.count(1)?;
        Ok(())
    }

    pub(super) fn warn(&mut self, concern: ArchiveConcern) {
        self.warnings.add(Warning::new(concern));
    }

    /// Adds a warning about a member, whose path is given as the archive spells it.
    pub(crate) fn warn_at(&mut self, concern: ArchiveConcern, member: &[u8]) {
        let names = member.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
        let path = [&b"/"[..], &names.collect::<Vec<_>>().join(&b'/')].concat();
        self.warnings.add(Warning::new(concern).at_path(&path));
    }

    /// Adds "after member NAME" to an error that belongs to no member, such as a damaged header.
    pub(super) fn after_last(&self, error: Error) -> Error {
        match self.list.last() {
            Some(last) => error.inside([b"after member ", &*abridged(&last.path)].concat()),
            None => error,
        }
    }
}

/// `name`, with its middle left out if it is too long for a message.
pub(crate) fn abridged(name: &[u8]) -> Vec<u8> {
    const EACH_END: usize = 256;
    match name.len().checked_sub(EACH_END).filter(|&tail| tail > EACH_END) {
        Some(tail) => [&name[..EACH_END], b"...", &name[tail..]].concat(),
        None => name.into(),
    }
}
