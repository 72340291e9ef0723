//! The files of an image: nodes, names as bytes, attributes and hard links. Nothing here knows of
//! ext4.

mod container;
mod content;
mod deferred;
mod descent;
mod digest;
pub(crate) mod holes;
pub(crate) mod host_directory;
pub(crate) mod host_file;
mod inherit;
pub(crate) mod mapped;
mod node;
pub(crate) mod path;

pub use container::ContainerImage;
pub(crate) use content::ChangeCheck;
pub use content::{Content, ReadAt};
pub(crate) use deferred::FileReader;
pub(crate) use descent::Descent;
pub use holes::HOLE_SIZE;
pub(crate) use inherit::{Customs, LABEL_XATTR};
pub use node::{Allocation, Attributes, Device, Flag, Flags, Kind, Node, Timestamp, Xattrs};
pub use path::Entry;
pub(crate) use path::{Cursor, Name};

use crate::diag::warning::{Warning, Warnings};
use crate::{PathProblem, Result};
use path::{Follow, Place};
use rayon::prelude::*;
use std::collections::{BTreeMap, HashMap};

/// The extended attribute that holds a file's capabilities.
pub(crate) const CAPABILITY_XATTR: &str = "security.capability";

/// A node's identity in its tree. Names that are hard links have the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeId(u32);

impl NodeId {
    pub(crate) const ROOT: Self = Self(0);

    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }

    pub(crate) fn from_index(index: usize) -> Self {
        Self(crate::util::num::fit(index))
    }
}

pub(crate) type Children = BTreeMap<Name, NodeId>;

#[derive(Clone, Debug)]
struct Slot {
    node: Node,
    /// Absent until a directory needs it, to keep the slots of files small.
    directory: Option<Box<Directory>>,
}

#[derive(Clone, Debug, Default)]
struct Directory {
    children: Children,
    /// Whether it was made only because a path led through it. Such a directory has default
    /// attributes, which an overlay does not impose on the tree below.
    implied: bool,
    /// The index of its deferred files, as long as `children` lacks them.
    batch: Option<u32>,
}

impl Slot {
    fn is_implied(&self) -> bool {
        self.directory.as_ref().is_some_and(|directory| directory.implied)
    }

    /// The node, to be changed. It is no longer an implied one.
    fn given(&mut self) -> &mut Node {
        self.directory.iter_mut().for_each(|directory| directory.implied = false);
        &mut self.node
    }
}

/// The files of an image.
///
/// Paths are bytes, taken from the root with or without a leading `/`. A symlink on the way is
/// followed inside the tree, and `..` stops at the root; a symlink at the end is not followed.
///
/// ```
/// use ext4img::{Node, Tree};
///
/// let mut tree = Tree::new();
/// tree.insert("/lib", Node::symlink("usr/lib"))?;
/// tree.insert("/lib/os-release", Node::file("ID=demo\n"))?;
/// tree.hard_link("/usr/lib/os-release", "/etc/os-release")?;
/// assert!(tree.get("/usr/lib").is_some_and(Node::is_directory));
/// # Ok::<(), ext4img::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Tree {
    /// The nodes in the order of their ids. One that has lost its last name stays, but no path leads to it.
    slots: Vec<Slot>,
    deferred: Option<Box<deferred::Deferred>>,
    warnings: Warnings,
    /// The time of the `lost+found` that was left out of an image, for the one that a build makes.
    lost_found_date: Option<Timestamp>,
    inheritance: Option<Box<inherit::Inheritance>>,
    container: Option<Box<ContainerImage>>,
}

impl Default for Tree {
    fn default() -> Self {
        Self::new()
    }
}

impl Tree {
    /// A tree with only its root.
    pub fn new() -> Self {
        let mut tree = Self {
            slots: Vec::new(),
            deferred: None,
            warnings: Warnings::default(),
            lost_found_date: None,
            inheritance: None,
            container: None,
        };
        tree.add_implied();
        tree
    }

    /// Puts a node at `path`, in place of whatever is there. A directory put on a directory changes
    /// its attributes and keeps its entries. Missing parents are made as by [`Node::directory`].
    ///
    /// In the tree of an [`Edit`](crate::Edit), the node also takes flags, a project and extended
    /// attributes from what it replaces or from its directory, as it would on a mount.
    ///
    /// # Errors
    /// Every parent that exists must be a directory, and so must the root.
    pub fn insert(&mut self, path: impl AsRef<[u8]>, node: Node) -> Result<()> {
        self.put(path.as_ref(), node).map(drop)
    }

    /// As [`Tree::insert`], and returns the node that is then at `path`.
    pub(crate) fn put(&mut self, path: &[u8], node: Node) -> Result<NodeId> {
        let place = self.locate(path, Follow::Parents)?;
        match place.node {
            Some(id) if node.is_directory() && self.node(id).is_directory() => {
                self.merge(id, node);
                Ok(id)
            }
            _ => {
                let id = self.add(node);
                self.attach(&place, id, true).map(|()| id).map_err(|problem| problem.at(path))
            }
        }
    }

    /// Gives the node at `existing` the further name `path`, in place of whatever is there.
    ///
    /// # Errors
    /// `existing` must exist and not be a directory.
    pub fn hard_link(&mut self, existing: impl AsRef<[u8]>, path: impl AsRef<[u8]>) -> Result<()> {
        let (existing, path) = (existing.as_ref(), path.as_ref());
        let target = self.locate(existing, Follow::Parents)?.node;
        let id = target.ok_or_else(|| PathProblem::Missing.at(existing))?;
        if self.node(id).is_directory() {
            return Err(PathProblem::LinkToDirectory.at(existing));
        }
        self.name(id, path)
    }

    /// Gives a node a further name, as a hard link does. The node must not be a directory.
    pub(crate) fn name(&mut self, id: NodeId, path: &[u8]) -> Result<()> {
        let place = self.locate(path, Follow::Parents)?;
        self.attach(&place, id, false).map_err(|problem| problem.at(path))
    }

    /// Removes a name, and everything below it.
    ///
    /// # Errors
    /// `path` must exist and not be the root.
    pub fn remove(&mut self, path: impl AsRef<[u8]>) -> Result<()> {
        let path = path.as_ref();
        match self.locate(path, Follow::Parents)? {
            Place { node: None, .. } => Err(PathProblem::Missing.at(path)),
            Place { dir, names, .. } => {
                let name = names.first().ok_or_else(|| PathProblem::Root.at(path))?;
                self.unlink(dir, name);
                Ok(())
            }
        }
    }

    /// The node at `path`.
    pub fn get(&self, path: impl AsRef<[u8]>) -> Option<&Node> {
        self.find(path.as_ref()).map(|id| self.node(id))
    }

    /// The attributes of the node at `path`, to be changed.
    pub fn attributes_mut(&mut self, path: impl AsRef<[u8]>) -> Option<&mut Attributes> {
        self.find(path.as_ref()).map(|id| self.attributes_of(id))
    }

    /// What the sources and rules that made this tree left out, and what they asked for that is
    /// seldom meant. There is one warning for each [`Concern`](crate::Concern).
    pub fn warnings(&self) -> impl ExactSizeIterator<Item = &Warning> {
        self.warnings.iter()
    }

    /// The last container image among the sources that made this tree.
    pub fn container(&self) -> Option<&ContainerImage> {
        self.container.as_deref()
    }

    pub(crate) fn set_container(&mut self, image: ContainerImage) {
        self.container = Some(image.into());
    }

    pub(crate) fn warn(&mut self, warning: Warning) {
        self.warnings.add(warning);
    }

    pub(crate) fn take_warnings(&mut self) -> Warnings {
        std::mem::take(&mut self.warnings)
    }

    pub(crate) fn lost_found_date(&self) -> Option<Timestamp> {
        self.lost_found_date
    }

    pub(crate) fn set_lost_found_date(&mut self, date: Timestamp) {
        self.lost_found_date = Some(date);
    }

    /// Whether nothing has been put in it, and its root has not been changed.
    pub(crate) fn is_untouched(&self) -> bool {
        self.slot(NodeId::ROOT).is_implied() && self.children(NodeId::ROOT).len() == 0
    }

    /// Every node in no order, with those that have lost their last name.
    pub(crate) fn all_nodes(&self) -> impl Iterator<Item = &Node> {
        self.all_slots().map(|slot| &slot.node)
    }

    /// The name of every entry in no order, with those of directories that have been removed.
    pub(crate) fn all_names(&self) -> impl Iterator<Item = &[u8]> {
        self.all_directories().flat_map(|dir| self.children(dir).map(|(name, _)| name))
    }

    /// The attributes of every node, to be changed.
    pub(crate) fn all_attributes(&mut self) -> impl Iterator<Item = &mut Attributes> {
        self.all_slots_mut().map(|slot| &mut slot.node.attributes)
    }

    /// The content of every regular file, to be changed.
    pub(crate) fn all_content(&mut self) -> Vec<&mut Content> {
        let content = self.all_slots_mut().filter_map(|slot| match &mut slot.node.kind {
            Kind::File(content) => Some(content),
            _ => None,
        });
        content.collect()
    }

    pub(crate) fn find(&self, path: &[u8]) -> Option<NodeId> {
        self.locate(path, Follow::Parents).ok()?.node
    }

    pub(crate) fn node(&self, id: NodeId) -> &Node {
        &self.slot(id).node
    }

    pub(crate) fn attributes_of(&mut self, id: NodeId) -> &mut Attributes {
        &mut self.slot_mut(id).given().attributes
    }

    fn children_of(&self, dir: NodeId) -> &Children {
        static NONE: Children = Children::new();
        let Some(directory) = &self.slot(dir).directory else { return &NONE };
        directory.batch.and_then(|it| self.children_with(it)).unwrap_or(&directory.children)
    }

    fn directory_mut(&mut self, dir: NodeId) -> &mut Directory {
        self.take_over_batch(dir);
        self.slot_mut(dir).directory.get_or_insert_default()
    }

    /// A directory's entries, sorted by name.
    pub(crate) fn children(&self, dir: NodeId) -> impl ExactSizeIterator<Item = (&[u8], NodeId)> {
        self.children_of(dir).iter().map(|(name, &id)| (&**name, id))
    }

    pub(crate) fn child(&self, dir: NodeId, name: &[u8]) -> Option<NodeId> {
        // A path that only passes through a directory does not need its deferred files.
        let directory = self.slot(dir).directory.as_ref()?;
        directory
            .children
            .get(name)
            .or_else(|| self.children_with(directory.batch?)?.get(name))
            .copied()
    }

    /// Adds a node that has no name yet.
    pub(crate) fn add(&mut self, node: Node) -> NodeId {
        self.slots.push(Slot { node, directory: None });
        NodeId::from_index(self.id_limit() - 1)
    }

    /// A tree whose nodes have these ids, from the root on. Each comes with its entries.
    pub(crate) fn of_nodes(nodes: impl IndexedParallelIterator<Item = (Node, Children)>) -> Self {
        let slot = |(node, children): (Node, Children)| {
            let directory = (!children.is_empty())
                .then(|| Directory { children, ..Directory::default() }.into());
            Slot { node, directory }
        };
        Self { slots: nodes.map(slot).collect(), ..Self::new() }
    }

    fn add_implied(&mut self) -> NodeId {
        let id = self.add(Node::directory());
        self.directory_mut(id).implied = true;
        id
    }

    /// Changes a node under all its names. A directory must stay one.
    pub(crate) fn replace(&mut self, id: NodeId, node: Node) {
        *self.slot_mut(id).given() = node;
    }

    /// Adds or replaces the entry `name` in `dir`. The caller must not give a directory a second name.
    pub(crate) fn link(&mut self, dir: NodeId, name: Name, id: NodeId) {
        self.directory_mut(dir).children.insert(name, id);
    }

    /// Gives a directory all its entries at once, which is faster and leaves less slack.
    pub(crate) fn set_children(&mut self, dir: NodeId, children: Children) {
        self.directory_mut(dir).children = children;
    }

    /// Removes every entry of a directory.
    pub(crate) fn empty(&mut self, dir: NodeId) {
        self.directory_mut(dir).children.clear();
    }

    pub(crate) fn unlink(&mut self, dir: NodeId, name: &[u8]) {
        self.directory_mut(dir).children.remove(name);
    }

    /// Puts a node where a path leads, and makes the parents that are missing. A node that `is_new`
    /// has had no name before.
    pub(crate) fn attach(
        &mut self,
        place: &Place,
        id: NodeId,
        is_new: bool,
    ) -> Result<(), PathProblem> {
        if place.names.is_empty() {
            return Err(PathProblem::Root);
        }
        let mut dir = place.dir;
        for (name, rest) in place.names.iter().zip((0..place.names.len()).rev()) {
            let next = if rest == 0 { id } else { self.add_implied() };
            if is_new || rest > 0 {
                self.inherit(next, dir, place, rest);
            }
            self.note_spelling(dir, name);
            self.link(dir, name.clone(), next);
            dir = next;
        }
        Ok(())
    }

    /// A copy of the directory `top` as a tree of its own, in which the directories `stops` below it
    /// are empty. Hard links stay as far as they lie inside it.
    pub(crate) fn subtree(&self, top: NodeId, stops: &[NodeId]) -> Result<Self> {
        let (mut tree, mut copies) = (Self::new(), HashMap::new());
        tree.replace(NodeId::ROOT, self.node(top).clone());
        let mut pending = vec![(top, NodeId::ROOT)];
        while let Some((dir, copy)) = pending.pop() {
            crate::diag::cancel::check()?;
            for (name, &id) in self.children_of(dir) {
                let own = *copies.entry(id).or_insert_with(|| tree.add(self.node(id).clone()));
                tree.link(copy, name.clone(), own);
                if self.node(id).is_directory() && !stops.contains(&id) {
                    pending.push((id, own));
                }
            }
        }
        Ok(tree)
    }

    /// Lays `upper` over this tree. Directories merge, and take the attributes that `upper` gives
    /// them; anything else is replaced.
    ///
    /// A directory that meets a symlink to a directory merges into that one and leaves its
    /// attributes alone, so that extras under `lib/` do not break a system whose `/lib` is a link.
    ///
    /// # Errors
    /// The result may be no deeper than [`MAX_DEPTH`](crate::MAX_DEPTH).
    pub fn overlay(&mut self, upper: Tree) -> Result<()> {
        self.overlay_linked(upper, HashMap::new())
    }

    /// As [`Tree::overlay`]. Each key of `links` is a node of `upper` that only stands for a node of
    /// this tree, which gets its names.
    pub(crate) fn overlay_linked(
        &mut self,
        mut upper: Tree,
        links: HashMap<NodeId, NodeId>,
    ) -> Result<()> {
        self.container = upper.container.take().or(self.container.take());
        self.warnings.extend(std::mem::take(&mut upper.warnings));
        self.lost_found_date = upper.lost_found_date.or(self.lost_found_date);
        if self.is_untouched() && links.is_empty() {
            (self.slots, self.deferred) = (upper.slots, upper.deferred);
            return Ok(());
        }
        self.adding_source(|tree| tree.copy_entries(&upper, links))
    }

    fn copy_entries(&mut self, upper: &Tree, mut copied: HashMap<NodeId, NodeId>) -> Result<()> {
        let mut descent = Descent::default();
        for entry in upper.entries() {
            let place = descent.locate(self, &entry.path)?;
            if entry.node.is_directory() {
                match place.node.map(|id| (id, &self.node(id).kind)) {
                    Some((_, Kind::Symlink(_))) if self.directory_at(&entry.path).is_some() => {
                        continue;
                    }
                    Some((id, Kind::Directory)) => {
                        if !upper.slot(entry.id).is_implied() {
                            self.merge(id, entry.node.clone());
                        }
                        continue;
                    }
                    _ => {}
                }
            }
            let is_new = !copied.contains_key(&entry.id);
            let id = *copied.entry(entry.id).or_insert_with(|| self.add(entry.node.clone()));
            self.attach(&place, id, is_new).map_err(|problem| problem.at(&entry.path))?;
        }
        Ok(())
    }
}
