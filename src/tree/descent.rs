//! Resolves the paths of a walk without starting from the root each time, which would take time in
//! the square of the depth.

use super::path::{Follow, Place};
use super::{Name, NodeId, Tree};
use crate::{MAX_DEPTH, Result};

/// Resolves paths that come in the order of a [`Cursor`](super::Cursor), in a tree that may be
/// changed at each of them.
#[derive(Default)]
pub(crate) struct Descent {
    steps: Vec<Step>,
    /// That of the last place. Each step's is the start of it.
    real_path: Vec<u8>,
}

/// A path that has been resolved, and that later ones may lie below.
struct Step {
    len: usize,
    real_len: usize,
    depth: usize,
    /// Its directory and its name. The root has no name.
    dir: NodeId,
    name: Option<Name>,
}

impl Descent {
    /// As [`Tree::locate`] with [`Follow::Parents`].
    pub(crate) fn locate(&mut self, tree: &Tree, path: &[u8]) -> Result<Place> {
        let place = self.below_known(tree, path).map(Ok).unwrap_or_else(|| {
            // Behind a symlink, anything may be replaced.
            self.steps.clear();
            tree.locate(path, Follow::Parents)
        })?;
        if place.names.len() <= 1 {
            self.real_path.clone_from(&place.real_path);
            self.steps.push(Step {
                len: path.strip_suffix(b"/").unwrap_or(path).len(),
                real_len: place.real_path.len(),
                depth: place.depth,
                dir: place.dir,
                name: place.names.first().cloned(),
            });
        }
        Ok(place)
    }

    /// The place of a path whose parent has been resolved, and is a directory.
    fn below_known(&mut self, tree: &Tree, path: &[u8]) -> Option<Place> {
        let slash = memchr::memrchr(b'/', path)?;
        while self.steps.pop_if(|step| step.len > slash).is_some() {}
        let parent =
            self.steps.last().filter(|step| step.len == slash && step.depth < MAX_DEPTH)?;
        let dir = parent.name.as_ref().map_or(Some(parent.dir), |it| tree.child(parent.dir, it));
        let dir = dir.filter(|&dir| tree.node(dir).is_directory())?;
        let (name, node) = tree.entry(dir, &path[slash + 1..]);
        let real_path = match tree.inheritance {
            Some(_) => [&self.real_path[..parent.real_len], name].join(&b'/'),
            None => Vec::new(),
        };
        Some(Place { dir, names: vec![name.into()], node, depth: parent.depth + 1, real_path })
    }
}
