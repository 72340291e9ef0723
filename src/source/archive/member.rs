//! The members of an archive, between reading it and putting them into a tree, and the limits on
//! what they may hold. A few compressed bytes can stand for a great many names, so whatever is kept
//! is counted as it is read.

use super::{ArchiveProblem, Context};
use crate::diag::error::input::{MAX_ENTRIES, MAX_EXCESS_BYTES, ORDINARY_MEMBER_BYTES};
use crate::diag::memory::{Memory, Work, entry_bytes};
use crate::diag::warning::{ArchiveConcern, Warning, Warnings};
use crate::host::AtomicU64;
use crate::source::accounts::Account;
use crate::source::acl::AclKind;
use crate::vdisk::Disk;
use crate::{Error, Kind, Node, Result};
use std::collections::HashMap;
use std::sync::atomic::Ordering;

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

/// Ids by name, for users and for groups. ACLs that come as text are resolved with them.
#[derive(Default)]
pub(crate) struct AccountNames([HashMap<Vec<u8>, u32>; 2]);

impl AccountNames {
    /// Records the id of a name that is neither empty nor known yet, and returns whether it did.
    pub(crate) fn note(&mut self, account: Account, name: &[u8], id: u32) -> bool {
        let is_new = !name.is_empty() && self.get(account, name).is_none();
        if is_new {
            self.0[account as usize].insert(name.into(), id);
        }
        is_new
    }

    pub(crate) fn get(&self, account: Account, name: &[u8]) -> Option<u32> {
        self.0[account as usize].get(name).copied()
    }

    /// Adds the names of a later layer, which replace those of the layers below.
    pub(crate) fn extend(&mut self, later: Self) {
        for (own, later) in self.0.iter_mut().zip(later.0) {
            own.extend(later);
        }
    }
}

/// Names and attributes are held by the tree and again by the layout.
const COPIES: u64 = 2;

/// Totals that all the threads reading one source share. Each total only grows, so whether it
/// passes its limit does not depend on the order in which the threads run.
pub(crate) struct Budget {
    entries: AtomicU64,
    /// What members keep beyond [`ORDINARY_MEMBER_BYTES`] each.
    excess_bytes: AtomicU64,
    /// An estimate of all the memory that the entries will take.
    pub memory: Memory,
}

/// Adds to a count, and says whether it is still within `limit`.
fn add(count: &AtomicU64, more: u64, limit: u64) -> bool {
    more == 0 || count.fetch_add(more, Ordering::Relaxed).saturating_add(more) <= limit
}

impl Budget {
    pub(crate) fn new() -> Self {
        Self { entries: 0.into(), excess_bytes: 0.into(), memory: Memory::new(Work::Archive) }
    }

    /// Counts a member whose names, attributes and ACLs take `kept` bytes.
    pub(crate) fn member(&self, kept: u64, is_directory: bool) -> Result<()> {
        self.entries(1, entry_bytes(is_directory))?;
        self.header_bytes(kept)
    }

    /// Counts files that keep only their names, which take `name_bytes` in all.
    pub(crate) fn files(&self, count: u64, name_bytes: u64) -> Result<()> {
        self.entries(count, entry_bytes(false))?;
        self.memory.take(name_bytes * COPIES)
    }

    pub(crate) fn implied_directories(&self, count: u64) -> Result<()> {
        self.entries(count, entry_bytes(true))
    }

    /// Counts bytes from one member's headers that stay in memory, and that are not in proportion
    /// to any data in the archive.
    pub(crate) fn header_bytes(&self, kept: u64) -> Result<()> {
        let excess = kept.saturating_sub(ORDINARY_MEMBER_BYTES);
        if !add(&self.excess_bytes, excess, MAX_EXCESS_BYTES) {
            return Err(ArchiveProblem::TooMuchMetadata.into());
        }
        self.memory.take(kept * COPIES)
    }

    fn entries(&self, count: u64, bytes_each: u64) -> Result<()> {
        if !add(&self.entries, count, MAX_ENTRIES) {
            return Err(ArchiveProblem::TooMany.into());
        }
        self.memory.take(count * bytes_each)
    }
}
