//! The members of an archive, between reading it and putting them into a tree.

use super::Context;
use super::assemble::Names;
use crate::source::acl::AclKind;
use crate::warning::{ArchiveConcern, Warning, Warnings};
use crate::{Error, Kind, Node, Result};

/// What an extended attribute takes in memory besides its name and value.
const XATTR_OVERHEAD: usize = 64;

pub struct Member {
    pub path: Vec<u8>,
    pub body: Body,
}

pub enum Body {
    Node(Node, TextAcls),
    /// A hard link to whatever has this path.
    Link(Vec<u8>),
    /// A hard link to the earlier member with this place in the list.
    Same(usize),
}

/// ACLs whose names can be looked up only once the tree is whole.
pub type TextAcls = Box<[(AclKind, String)]>;

impl Member {
    pub fn is_directory(&self) -> bool {
        matches!(&self.body, Body::Node(node, _) if node.is_directory())
    }

    /// The memory that its names, attributes and ACLs take.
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
pub struct Members {
    pub list: Vec<Member>,
    /// The users and groups that its headers name.
    pub names: Names,
    pub warnings: Warnings,
    /// The first PAX keyword that was not known. One warning stands for all, and names this one.
    pub unknown_keyword: Option<Vec<u8>>,
}

impl Members {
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
        context.options.count(1);
        Ok(())
    }

    pub(super) fn warn(&mut self, concern: ArchiveConcern) {
        self.warnings.add(Warning::new(concern));
    }

    /// Warns of a member, by its path from the image's root.
    pub fn warn_at(&mut self, concern: ArchiveConcern, member: &[u8]) {
        let names = member.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
        let path = [&b"/"[..], &names.collect::<Vec<_>>().join(&b'/')].concat();
        self.warnings.add(Warning::new(concern).at_path(&path));
    }

    /// Places an error that has no member of its own after the last whole one.
    pub(super) fn after_last(&self, error: Error) -> Error {
        match self.list.last() {
            Some(last) => error.inside([b"after member ", &*abridged(&last.path)].concat()),
            None => error,
        }
    }
}

/// A name that is short enough for a message.
pub fn abridged(name: &[u8]) -> Vec<u8> {
    const EACH_END: usize = 256;
    match name.len().checked_sub(EACH_END).filter(|&tail| tail > EACH_END) {
        Some(tail) => [&name[..EACH_END], b"...", &name[tail..]].concat(),
        None => name.into(),
    }
}
