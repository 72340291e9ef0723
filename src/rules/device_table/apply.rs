//! Carries out one line of a device table.

use super::rule::{Action, Rule, Special};
use crate::diag::warning::RuleConcern;
use crate::rules::capabilities;
use crate::rules::growth::Growth;
use crate::source::accounts::{Account, Accounts};
use crate::source::acl;
use crate::tree::path::Follow;
use crate::util::text::Escaped;
use crate::{Device, Error, Kind, Node, NodeId, PathProblem, Remedy, Result, SyntaxProblem, Tree};

impl Rule<'_> {
    /// The warning that this line deserves, if any, given the tree before the line is applied.
    pub(crate) fn concern(&self, tree: &Tree) -> Option<RuleConcern> {
        if self.path.contains(['*', '?']) && tree.get(self.path).is_none() {
            return Some(RuleConcern::WildcardInDeviceTable);
        }
        self.counts_one.then_some(RuleConcern::CountOfOne)
    }

    /// Applies the line, and returns the nodes that it added or changed.
    pub(crate) fn apply(
        &self,
        tree: &mut Tree,
        accounts: &mut Accounts,
        growth: &mut Growth,
    ) -> Result<Vec<NodeId>> {
        let uid = accounts.id(Account::User, self.user, tree)?;
        let gid = accounts.id(Account::Group, self.group, tree)?;
        let mut nodes = Vec::new();
        for index in 0..self.range.map_or(1, |range| range.count) {
            let path = match self.range {
                Some(range) => format!("{}{}", self.path, range.number(index)),
                None => self.path.to_owned(),
            };
            let path = path.as_bytes();
            match self.action {
                Action::File { optional } => nodes.extend(file(tree, path, optional)?),
                Action::Directory => nodes.push(directory(tree, path)?),
                Action::Recursive => nodes.extend(subtree(tree, path)?),
                Action::Special(special) => {
                    let increment = self.range.map_or(0, |range| range.increment);
                    nodes.push(make(tree, path, special.kind(index, increment))?);
                }
            }
            growth.count_entries(tree, path)?;
        }
        for &id in &nodes {
            let mode = self.mode.filter(|_| !matches!(tree.node(id).kind, Kind::Symlink(_)));
            let attributes = tree.attributes_of(id);
            (attributes.uid, attributes.gid) = (uid, gid);
            if let Some(mode) = mode {
                acl::chmod(attributes, mode);
            }
        }
        Ok(nodes)
    }
}

impl Special {
    /// The kind of node for the entry at `index` in a range. Parsing has checked that the range's
    /// last minor number fits.
    fn kind(self, index: u32, increment: u32) -> Kind {
        let nth = |first: Device| Device { minor: first.minor + index * increment, ..first };
        match self {
            Self::Char(first) => Kind::CharDevice(nth(first)),
            Self::Block(first) => Kind::BlockDevice(nth(first)),
            Self::Fifo => Kind::Fifo,
            Self::Socket => Kind::Socket,
        }
    }
}

/// Applies the `clauses` of an `|xattr` line to the capabilities that `files` have so far.
pub(crate) fn amend_capabilities(tree: &mut Tree, files: &[NodeId], clauses: &str) -> Result<()> {
    for &id in files {
        let xattrs = &mut tree.attributes_of(id).xattrs;
        let value = capabilities::amend(xattrs.get(capabilities::XATTR), clauses)?;
        xattrs.set(capabilities::XATTR, value);
    }
    Ok(())
}

fn refuse(path: &[u8], problem: &str) -> Error {
    SyntaxProblem::Path(path.into()).says(format!("`{}` {problem}", Escaped(path)))
}

/// The line's type does not suit the entry that the tree already has.
fn wrong_type(path: &[u8], problem: &str) -> Error {
    let remedies = [Remedy::other("correct the type"), Remedy::Exclude];
    SyntaxProblem::Path(path.into()).says_with(format!("`{}` {problem}", Escaped(path)), remedies)
}

/// Finds the regular file for a line of type `f`, or of type `F` if it is `optional`.
fn file(tree: &Tree, path: &[u8], optional: bool) -> Result<Option<NodeId>> {
    match tree.locate(path, Follow::All).map(|located| located.node) {
        Ok(Some(id)) if matches!(tree.node(id).kind, Kind::File(_)) => Ok(Some(id)),
        _ if optional => Ok(None),
        Ok(Some(_)) => Err(refuse(path, "is not a regular file; correct the type")),
        Ok(None) => Err(refuse(path, "matches nothing; correct it, or use type F to pass over it")),
        Err(error) => Err(error),
    }
}

/// Finds or makes the directory for a line of type `d`.
fn directory(tree: &mut Tree, path: &[u8]) -> Result<NodeId> {
    if tree.find(path).is_none() {
        tree.insert(path, Node::directory())?;
    }
    tree.directory_at(path).ok_or_else(|| wrong_type(path, "is not a directory"))
}

/// The nodes that a line of type `r` changes. As in a walk on the host, a symlink at `path` is
/// followed only if `path` ends in a slash.
fn subtree(tree: &Tree, path: &[u8]) -> Result<Vec<NodeId>> {
    let follow = if path.ends_with(b"/") { Follow::All } else { Follow::Parents };
    let top = tree.locate(path, follow)?.node.ok_or_else(|| {
        refuse(path, "matches nothing; correct it, or make it with a line of type d")
    })?;
    Ok(tree.nodes_from(&[top]))
}

/// Adds a device, FIFO or socket. If an identical one is already at `path`, returns that one.
fn make(tree: &mut Tree, path: &[u8], kind: Kind) -> Result<NodeId> {
    let located = tree.locate(path, Follow::Parents)?;
    if let Some(id) = located.node {
        match (&tree.node(id).kind, &kind) {
            (Kind::Directory, _) => {
                return Err(wrong_type(path, "is a directory"));
            }
            (Kind::CharDevice(old), Kind::CharDevice(new))
            | (Kind::BlockDevice(old), Kind::BlockDevice(new))
                if old == new =>
            {
                return Ok(id);
            }
            (Kind::Fifo, Kind::Fifo) | (Kind::Socket, Kind::Socket) => return Ok(id),
            _ => {}
        }
    }
    match &located.names[..] {
        [] => Err(PathProblem::Root.at(path)),
        [name] => {
            let id = tree.add(Node::new(kind));
            tree.link(located.dir, name.clone(), id);
            Ok(id)
        }
        _ => Err(refuse(path, "has no parent directory; make that first, with a line of type d")),
    }
}
