//! Files of an edited image that get their nodes only when something asks for their directory.
//!
//! Such a file has its id from the start, and no slot in [`Tree::slots`]:
//!
//! ```text
//! ids:    | read at once | deferred, by directory | added since |
//! slots:  | read at once | added since |
//! ```

use super::{Children, Name, Node, NodeId, Slot, Tree};
use rayon::prelude::*;
use std::collections::HashSet;
use std::fmt::Debug;
use std::ops::Range;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{Arc, OnceLock};

/// Reads the deferred files of a directory. It keeps any error for its owner, and then gives none.
///
/// It may run other tasks of the `rayon` pool meanwhile, so no two tasks may ask for one directory.
pub(crate) trait FileReader: Debug + Send + Sync + RefUnwindSafe + UnwindSafe {
    /// The files of the directory that has this index. Their nodes get the ids from `first` on.
    fn files(&self, index: usize, first: NodeId) -> Vec<(Name, Node)>;
}

#[derive(Clone, Debug)]
pub(super) struct Deferred {
    reader: Arc<dyn FileReader>,
    /// In the order of their ids.
    batches: Vec<Batch>,
    ids: Range<usize>,
    /// While it is off, a directory that has not been read lacks its deferred files.
    reads: bool,
}

/// The deferred files of one directory.
#[derive(Clone, Debug)]
struct Batch {
    directory: NodeId,
    first: usize,
    read: OnceLock<Read>,
}

#[derive(Clone, Debug)]
struct Read {
    slots: Vec<Slot>,
    /// All the entries of the directory, until that is changed and takes them over.
    children: Children,
}

impl Deferred {
    /// The index of the batch that holds a node, and the node's index in that.
    fn place_of(&self, id: NodeId) -> (usize, usize) {
        let batch = self.batches.partition_point(|it| it.first <= id.index()) - 1;
        (batch, id.index() - self.batches[batch].first)
    }

    /// The index in [`Tree::slots`] of a node that is not deferred.
    fn position(&self, id: usize) -> usize {
        if id < self.ids.end { id } else { id - self.ids.len() }
    }
}

const WAS_READ: &str = "only a directory that has been read gives out the ids of its files";

impl Tree {
    /// Gives each of `directories`, which has no deferred files yet, that many.
    pub(crate) fn defer(
        &mut self,
        directories: impl Iterator<Item = (NodeId, usize)>,
        reader: Arc<dyn FileReader>,
    ) {
        let (mut ids, mut batches) = (self.slots.len()..self.slots.len(), Vec::new());
        for (directory, count) in directories {
            self.directory_mut(directory).batch = Some(crate::util::fit(batches.len()));
            batches.push(Batch { directory, first: ids.end, read: OnceLock::new() });
            ids.end += count;
        }
        self.deferred = Some(Deferred { reader, batches, ids, reads: true }.into());
    }

    /// Runs `look`, which sees no deferred file that nothing has asked for.
    pub(crate) fn without_reading<T>(&mut self, look: impl FnOnce(&Self) -> T) -> T {
        let before = self.deferred.as_mut().map(|it| std::mem::take(&mut it.reads));
        let seen = look(self);
        self.deferred.iter_mut().zip(before).for_each(|(it, before)| it.reads = before);
        seen
    }

    /// Ends the changes to the tree. It reads the files of the directories that have been removed, and
    /// from then on leaves out those that nothing has asked for.
    pub(crate) fn stop_reading(&mut self) {
        let Some(deferred) = &mut self.deferred else { return };
        deferred.reads = false;
        let nodes = self.nodes_from(&[NodeId::ROOT]).into_iter();
        let present: HashSet<_> = nodes.filter(|&id| self.node(id).is_directory()).collect();
        self.read_batches(|directory| !present.contains(&directory));
    }

    /// Reads every deferred file, on all threads.
    pub(crate) fn read_deferred(&self) {
        self.read_batches(|_| true);
    }

    fn read_batches(&self, is_wanted: impl Fn(NodeId) -> bool + Sync) {
        let Some(deferred) = &self.deferred else { return };
        let batches = deferred.batches.par_iter().enumerate();
        batches.filter(|(_, it)| is_wanted(it.directory)).for_each(|(index, _)| {
            self.read_batch(deferred, index);
        });
    }

    fn read_batch<'t>(&self, deferred: &'t Deferred, index: usize) -> &'t Read {
        let Batch { directory, first, read } = &deferred.batches[index];
        read.get_or_init(|| {
            let files = deferred.reader.files(index, NodeId::from_index(*first)).into_iter();
            let (names, slots): (Vec<_>, _) =
                files.map(|(name, node)| (name, Slot { node, directory: None })).unzip();
            let others = self.slot(*directory).directory.iter().flat_map(|it| it.children.clone());
            let files = names.into_iter().zip((*first..).map(NodeId::from_index));
            Read { slots, children: others.chain(files).collect() }
        })
    }

    /// All the entries of the directory that has this batch, unless its files are left out.
    pub(super) fn children_with(&self, batch: u32) -> Option<&Children> {
        let (deferred, index) = (self.deferred.as_ref()?, batch as usize);
        let is_seen = deferred.reads || deferred.batches[index].read.get().is_some();
        is_seen.then(|| &self.read_batch(deferred, index).children)
    }

    /// Makes a directory hold all its entries itself, so that they can be changed.
    pub(super) fn take_over_batch(&mut self, dir: NodeId) {
        let batch = self.slot(dir).directory.as_ref().and_then(|it| it.batch);
        let Some((deferred, index)) = self.deferred.as_ref().zip(batch) else { return };
        self.read_batch(deferred, index as usize);
        let read = self.deferred.as_mut().and_then(|it| it.batches[index as usize].read.get_mut());
        let children = std::mem::take(&mut read.expect("it has just been read").children);
        let directory = self.slot_mut(dir).directory.get_or_insert_default();
        (directory.children, directory.batch) = (children, None);
    }

    /// One more than the largest [`NodeId::index`].
    pub(crate) fn id_limit(&self) -> usize {
        self.slots.len() + self.deferred.as_ref().map_or(0, |it| it.ids.len())
    }

    pub(super) fn slot(&self, id: NodeId) -> &Slot {
        match &self.deferred {
            None => &self.slots[id.index()],
            Some(deferred) if deferred.ids.contains(&id.index()) => {
                let (batch, index) = deferred.place_of(id);
                &deferred.batches[batch].read.get().expect(WAS_READ).slots[index]
            }
            Some(deferred) => &self.slots[deferred.position(id.index())],
        }
    }

    pub(super) fn slot_mut(&mut self, id: NodeId) -> &mut Slot {
        let Some(deferred) = &mut self.deferred else { return &mut self.slots[id.index()] };
        if !deferred.ids.contains(&id.index()) {
            return &mut self.slots[deferred.position(id.index())];
        }
        let (batch, index) = deferred.place_of(id);
        &mut deferred.batches[batch].read.get_mut().expect(WAS_READ).slots[index]
    }

    /// Every slot, in no order.
    pub(super) fn all_slots(&self) -> impl Iterator<Item = &Slot> {
        self.read_deferred();
        let batches = self.deferred.iter().flat_map(|it| &it.batches);
        self.slots.iter().chain(batches.filter_map(|it| it.read.get()).flat_map(|it| &it.slots))
    }

    pub(super) fn all_slots_mut(&mut self) -> impl Iterator<Item = &mut Slot> {
        self.read_deferred();
        let batches = self.deferred.iter_mut().flat_map(|it| &mut it.batches);
        let read = batches.filter_map(|it| it.read.get_mut()).flat_map(|it| &mut it.slots);
        self.slots.iter_mut().chain(read)
    }

    /// Every directory, with those that have been removed. None is ever deferred.
    pub(super) fn all_directories(&self) -> impl Iterator<Item = NodeId> {
        let gap = self.deferred.as_ref().map_or(0..0, |it| it.ids.clone());
        let ids = (0..gap.start).chain(gap.end..self.id_limit()).map(NodeId::from_index);
        ids.filter(|&id| self.node(id).is_directory())
    }
}
