//! The files and directories that a volume has before an edit, with their clusters.

use super::space::Chain;
use crate::fat::plan::names;
use crate::fat::read::{Entry, Part, Volume, Walk};
use crate::tree::{Customs, NodeId};
use crate::{Content, Error, Kind, Result, Tree};
use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

pub(crate) struct OldVolume {
    pub(super) volume: Volume,
    /// The root comes first, and the items of each directory stand together, sorted by name.
    items: Vec<OldItem>,
}

pub(super) struct OldItem {
    pub entry: Entry,
    /// It is empty for an empty file, and for the root of FAT12 or FAT16.
    pub chain: Chain,
    /// A file's bytes, as the tree has them.
    pub content: Option<Content>,
    children: Range<usize>,
}

impl OldVolume {
    /// Also gives its files, as a tree whose directories ignore case.
    pub(crate) fn read(volume: Volume) -> Result<(Self, Tree)> {
        let (mut tree, _) = volume.tree_at(b"/", |_, _| Ok(true))?;
        let (mut chains, mut listing) = (Walk::new(&volume), Walk::new(&volume));
        let mut item = |entry: Entry, id: NodeId, path: &[u8]| -> Result<OldItem> {
            let (runs, content) = match &tree.node(id).kind {
                Kind::File(content) => match chains.file_runs(&entry, path)? {
                    (runs, true) => (runs, Some(content.clone())),
                    // The rest of the chain could lead to a cluster that is about to be used.
                    (_, false) => {
                        let problem = "its chain is longer than its size";
                        Err(volume.fault(Part::Directory, entry.offset, problem).at(path))?
                    }
                },
                _ => (chains.directory_runs(&entry)?, None),
            };
            let chain = Chain::of_runs(volume.geometry(), &runs);
            Ok(OldItem { entry, chain, content, children: 0..0 })
        };
        let mut items = vec![item(volume.root(), NodeId::ROOT, b"")?];
        let mut pending = vec![(0, NodeId::ROOT, Vec::new())];
        while let Some((index, directory, path)) = pending.pop() {
            let first = items.len();
            for entry in listing.list(&items[index].entry, &path)? {
                let Some(id) = tree.child(directory, &entry.name) else {
                    let path = volume.device().name.to_path_buf();
                    return Err(Error::Changed { path, in_directory: false });
                };
                let path = [&path, &b"/"[..], &entry.name].concat();
                pending.extend(entry.is_directory().then(|| (items.len(), id, path.clone())));
                items.push(item(entry, id, &path)?);
            }
            items[index].children = first..items.len();
        }
        tree.start_inheriting(Arc::new(FatCustoms), HashSet::new());
        Ok((Self { volume, items }, tree))
    }

    pub(super) fn root(&self) -> &OldItem {
        &self.items[0]
    }

    pub(super) fn children(&self, item: &OldItem) -> &[OldItem] {
        &self.items[item.children.clone()]
    }
}

#[derive(Debug)]
struct FatCustoms;

impl Customs for FatCustoms {
    fn fold(&self, name: &[u8]) -> Option<Vec<u8>> {
        Some(names::folded(str::from_utf8(name).ok()?).into())
    }

    fn always_folds(&self) -> bool {
        true
    }
}
