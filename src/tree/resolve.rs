//! Follows a path through a tree, as the kernel would inside a `chroot`.

use super::{Kind, NodeId, Tree};
use crate::diag::error::MAX_SYMLINKS;
use crate::{MAX_DEPTH, PathProblem, Result};

/// Which symlinks of a path are followed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Follow {
    Parents,
    All,
}

/// Where a path leads.
pub(crate) struct Place {
    /// The deepest directory on the path that exists, not counting the path's last name.
    pub dir: NodeId,
    /// The rest of the path from `dir`: no name for the root, and one if the parent exists.
    pub names: Vec<super::Name>,
    /// The node at the path, if there is one.
    pub node: Option<NodeId>,
}

fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}

impl Tree {
    /// The directory that `path` leads to, through a symlink at its end too.
    pub(crate) fn directory_at(&self, path: &[u8]) -> Option<NodeId> {
        self.locate(path, Follow::All).ok()?.node.filter(|&id| self.node(id).is_directory())
    }

    /// Resolves a path, which need not exist.
    pub(crate) fn locate(&self, path: &[u8], follow: Follow) -> Result<Place> {
        if path.contains(&0) {
            return Err(PathProblem::ZeroByte.at(path));
        }
        let mut ahead: Vec<&[u8]> = components(path).rev().collect();
        let mut trail: Vec<(&[u8], Option<NodeId>)> = Vec::new();
        let here =
            |trail: &[(&[u8], Option<NodeId>)]| trail.last().map_or(Some(NodeId::ROOT), |s| s.1);
        let mut symlinks = 0;
        while let Some(name) = ahead.pop() {
            if name == b".." {
                trail.pop();
                continue;
            }
            let found = here(&trail).and_then(|dir| self.child(dir, name));
            match found.map(|id| &self.node(id).kind) {
                Some(Kind::Symlink(target)) if !ahead.is_empty() || follow == Follow::All => {
                    symlinks += 1;
                    if symlinks > MAX_SYMLINKS {
                        return Err(PathProblem::SymlinkLoop.at(path));
                    }
                    if target.starts_with(b"/") {
                        trail.clear();
                    }
                    ahead.extend(components(target).rev());
                }
                Some(kind) if !ahead.is_empty() && !matches!(kind, Kind::Directory) => {
                    return Err(PathProblem::NotADirectory(name.to_vec()).at(path));
                }
                _ if trail.len() == MAX_DEPTH => return Err(PathProblem::TooDeep.at(path)),
                _ => trail.push((name, found)),
            }
        }
        let parents = &trail[..trail.len().saturating_sub(1)];
        let known = parents.iter().take_while(|(_, id)| id.is_some()).count();
        Ok(Place {
            dir: here(&trail[..known]).unwrap_or(NodeId::ROOT),
            names: trail[known..].iter().map(|&(name, _)| name.into()).collect(),
            node: here(&trail),
        })
    }
}
