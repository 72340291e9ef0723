//! Reads an image that is edited: its inodes as they are stored, and from those its tree. Nothing is
//! left out of the tree, since the edit carries over what a tree cannot hold.

use super::archive::Budget;
use super::image::{Allowance, leave_out_lost_found};
use super::{Filter, SourceOptions};
use crate::ext::old::{OldImage, OldInode, Standing};
use crate::ext::read::{Image, Inode};
use crate::ext::survey::{BaseInode, BaseInodeId, Listed, Survey};
use crate::tree::{Children, NodeId};
use crate::{Error, MAX_DEPTH, Node, PathProblem, Result, SourceConcern, Tree, Warning};
use rayon::prelude::*;
use std::collections::HashMap;
use std::sync::Arc;

/// Of the options, only `drop_xattrs` and `found` apply. The image must have been replayed.
pub(crate) fn read(image: &Arc<Image>, options: &SourceOptions) -> Result<(OldImage, Tree)> {
    let (filter, budget) = (Filter::new(options)?, Budget::new());
    let allowance = Allowance::new(image, &budget);
    image.lookup("/").map_err(|error| Error::from(error).inside("/"))?;
    let claim = |inode: &Inode, blocks, runs| allowance.claim(inode, blocks, runs);
    let (admit, count) = (|node: &Node| allowance.admit(node), |inodes| options.count(inodes));
    let old = image.read_for_edit(&|name| filter.drops(name), &claim, &admit, &count)?;
    let named = old.inodes.partition_point(|it| it.standing == Standing::Named);

    let slot = |(old, base_inode): (&OldInode, &BaseInode)| {
        let entry = |it: &Listed| (it.name.clone(), NodeId::from_index(it.inode.index()));
        (old.node.clone(), Children::from_iter(base_inode.names().iter().map(entry)))
    };
    let mut tree = Tree::of_nodes(old.inodes[..named].par_iter().zip(&old.survey.inodes).map(slot));
    check_names(image, &old.survey, &tree, &budget)?;
    leave_out_lost_found(&mut tree, image);
    if image.disk().had_trailer {
        tree.warn(Warning::new(SourceConcern::Trailer));
    }
    // The old nodes have what is dropped, so that their inodes are seen to differ.
    filter.prune(&mut tree).map(|()| (old, tree))
}

/// Refuses names that make no tree: one that a directory lists twice, a second one for a directory,
/// and one that is too deep.
fn check_names(image: &Image, survey: &Survey, tree: &Tree, budget: &Budget) -> Result<()> {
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
    Ok(())
}
