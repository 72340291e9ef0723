//! Reads an image that is edited: its inodes as they are stored, and from those its tree. Nothing is
//! left out of the tree, since the edit carries over what a tree cannot hold.

use super::archive::Budget;
use super::image::{Allowance, leave_out_lost_found};
use super::{Filter, SourceOptions};
use crate::diag::cancel;
use crate::ext::deferred::{Defer, DeferredFiles};
use crate::ext::format::InodeNumber;
use crate::ext::old::{DeferredFile, OldImage, OldInode, Standing};
use crate::ext::read::{Image, Inode};
use crate::ext::survey::{BaseInode, BaseInodeId, Listed, Survey};
use crate::tree::{Children, FileReader, Name, NodeId};
use crate::util::lock;
use crate::{Error, MAX_DEPTH, Node, PathProblem, Result, SourceConcern, Tree, Warning};
use rayon::prelude::*;
use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::mem::take;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex};

/// An image that has been read for an edit.
pub(crate) struct Edited {
    pub old: OldImage,
    pub tree: Tree,
    pub later: Arc<LateReader>,
}

/// Of the options, only `drop_xattrs` and `found` apply. The image must have been replayed.
///
/// If it may `defer` files, [`LateReader::hand_over`] must be called before the tree is planned.
pub(crate) fn read(image: &Arc<Image>, options: &SourceOptions, defer: Defer) -> Result<Edited> {
    let can_defer = image.can_defer_files() && options.drop_xattrs.is_empty();
    let defer = if can_defer { defer } else { Defer::None };
    let (filter, budget) = (Filter::new(options)?, Budget::new());
    let allowance = Allowance::new(image, &budget);
    image.lookup("/").map_err(|error| Error::from(error).inside("/"))?;
    let claim = |inode: &Inode, blocks, runs| allowance.claim(inode, blocks, runs);
    let (admit, count) = (|node: &Node| allowance.admit(node), |inodes| options.count(inodes));
    let (old, batches) =
        image.read_for_edit(defer, &|name| filter.drops(name), &claim, &admit, &count)?;
    let named = old.inodes.partition_point(|it| it.standing == Standing::Named);

    let slot = |(old, base_inode): (&OldInode, &BaseInode)| {
        let entry = |it: &Listed| (it.name.clone(), NodeId::from_index(it.inode.index()));
        (old.node.clone(), Children::from_iter(base_inode.names().iter().map(entry)))
    };
    let mut tree = Tree::of_nodes(old.inodes[..named].par_iter().zip(&old.survey.inodes).map(slot));
    let deepest = check_names(image, &old.survey, &tree, &budget)?;
    if old.deferred.count > 0
        && (deepest == MAX_DEPTH || !old.deferred.are_apart_from(&old.survey.inodes))
    {
        drop((old, tree, batches));
        return read(image, options, Defer::None);
    }
    budget.files(old.deferred.count as u64, old.deferred.name_bytes)?;
    let numbered = |it: DeferredFiles| (old.survey.inode(it.directories[0]).number, it);
    let later = Arc::new(LateReader {
        image: AssertUnwindSafe(image.clone()),
        batches: batches.into_iter().map(numbered).collect(),
        state: Mutex::default(),
    });
    let directory =
        |(_, it): &(_, DeferredFiles)| (NodeId::from_index(it.directories[0].index()), it.count);
    if old.deferred.count > 0 {
        tree.defer(later.batches.iter().map(directory), later.clone());
    }
    leave_out_lost_found(&mut tree, image);
    if image.disk().had_trailer {
        tree.warn(Warning::new(SourceConcern::Trailer));
    }
    // The old nodes have what is dropped, so that their inodes are seen to differ.
    filter.prune(&mut tree).map(|()| Edited { old, tree, later })
}

/// Reads the deferred files that a tree asks for, and keeps their inodes for the [`OldImage`].
pub(crate) struct LateReader {
    /// It is only read, so a panic leaves nothing half changed.
    image: AssertUnwindSafe<Arc<Image>>,
    /// The files of each directory, with its inode number.
    batches: Vec<(InodeNumber, DeferredFiles)>,
    state: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// By the index of their batch. What has been handed over is empty.
    read: BTreeMap<usize, Vec<Vec<DeferredFile>>>,
    failure: Option<Error>,
}

impl LateReader {
    /// Moves the files that have been read since the last call into `old`, or fails if any could not be.
    pub(crate) fn hand_over(&self, old: &mut OldImage) -> Result<()> {
        let Progress { read, failure } = &mut *lock(&self.state);
        failure.take().map_or(Ok(()), Err)?;
        let new = read.iter_mut().filter(|(_, files)| !files.is_empty());
        old.add_files(
            new.map(|(&index, files)| (self.batches[index].1.directories[0], take(files))),
        );
        let left = self.batches.iter().enumerate().filter(|(index, _)| !read.contains_key(index));
        old.deferred = DeferredFiles::joined(left.map(|(_, (_, files))| files));
        Ok(())
    }
}

impl FileReader for LateReader {
    fn files(&self, index: usize, first: NodeId) -> Vec<(Name, Node)> {
        let (directory, batch) = &self.batches[index];
        let read =
            cancel::check().and_then(|()| Ok(self.image.read_deferred(directory.0, batch)?));
        let Ok(mut files) = read.map_err(|error| lock(&self.state).failure = Some(error)) else {
            return Vec::new();
        };
        let entry = |(file, id): (&mut DeferredFile, usize)| {
            file.old.id = Some(NodeId::from_index(id));
            (file.listed.name.clone(), file.old.node.clone())
        };
        let entries = files.iter_mut().flatten().zip(first.index()..).map(entry).collect();
        lock(&self.state).read.insert(index, files);
        entries
    }
}

impl fmt::Debug for LateReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LateReader").finish_non_exhaustive()
    }
}

/// Refuses names that make no tree: one that a directory lists twice, a second one for a directory,
/// and one that is too deep. It returns the depth of the deepest directory.
fn check_names(image: &Image, survey: &Survey, tree: &Tree, budget: &Budget) -> Result<usize> {
    // The parent, the name and the depth of each directory but the root.
    let mut places = HashMap::<BaseInodeId, (BaseInodeId, &[u8], usize)>::new();
    let directories = (0..).map(BaseInodeId).zip(&survey.inodes);
    for (id, directory) in directories.filter(|(_, it)| it.listing.is_some()) {
        let path = |places: &HashMap<_, (_, &[u8], _)>, last: Option<&[u8]>| {
            let upward = std::iter::successors(places.get(&id), |(parent, ..)| places.get(parent));
            let mut names = Vec::from_iter(last.into_iter().chain(upward.map(|it| it.1)));
            names.reverse();
            [b"/".as_slice(), &names.join(&b'/')].concat()
        };
        if tree.children(NodeId::from_index(id.index())).len() < directory.names().len() {
            let listed = image.inode(directory.number.0).and_then(|it| image.entries_of(&it));
            listed.map_err(|error| Error::from(error).inside(path(&places, None)))?;
        }
        let depth = places.get(&id).map_or(0, |it| it.2) + 1;
        for Listed { name, inode, .. } in directory.names() {
            budget.member(name.len() as u64, false)?;
            let own = survey.inode(*inode);
            if depth > MAX_DEPTH {
                return Err(PathProblem::TooDeep.at(&path(&places, Some(name))));
            } else if own.listing.is_none() {
                continue;
            } else if *inode == BaseInodeId::ROOT || places.contains_key(inode) {
                let error = Error::from(image.reached_again(own.number.0));
                return Err(error.inside(path(&places, Some(name))));
            }
            places.insert(*inode, (id, name, depth));
        }
    }
    Ok(places.values().map(|it| it.2).max().unwrap_or(0))
}
