//! An existing image that a new one takes after.

use crate::block::BlockDeviceExt;
use crate::ext::plan::{Matches, inherit, plan_on};
use crate::ext::read::expand::Tail;
use crate::ext::read::{self, FileType, Image, OpenOptions};
use crate::ext::survey::{BaseInode, BaseInodeId, Survey};
use crate::host::bytes_of;
use crate::tree::host_file::Reader;
use crate::util::{fit, is_zero, outside};
use crate::vdisk::Disk;
use crate::volume::{Opened, Volume};
use crate::{
    Allocation, Content, Error, Kind, Layout, Node, NodeId, Options, Remedy, Result, Tree,
};
use rayon::prelude::*;
use std::collections::HashSet;
use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// An image whose settings, identity and placement a new image keeps, so that the two differ in
/// few blocks. Any program may have made it. None of its files enter the new image unless the tree
/// has them.
///
/// ```
/// use ext4img::read::Image;
/// use ext4img::{Base, Node, Options, Tree};
///
/// let mut tree = Tree::new();
/// tree.insert("/zebra", Node::file(vec![7; 100_000]))?;
/// let old = ext4img::plan(&tree, &Options::default())?.to_vec()?;
/// let base = Base::new(Image::from_bytes(old.clone())?)?; // or Base::open(path, ..)
/// assert_eq!(base.plan(&tree, &base.options())?.to_vec()?, old);
///
/// tree.insert("/aardvark", Node::file("new"))?;
/// let new = base.plan(&tree, &base.options())?.to_vec()?;
/// let changed = old.chunks(4096).zip(new.chunks(4096)).filter(|(old, new)| old != new);
/// assert!(changed.count() < 10);
/// # Ok::<(), ext4img::Error>(())
/// ```
pub struct Base {
    image: Arc<Image>,
    survey: Survey,
    /// Its file, if it was opened by a path.
    pub(crate) path: Option<PathBuf>,
}

impl Base {
    /// Opens an image in any form that [`Image::open_with`] takes. Its journal is always replayed.
    ///
    /// # Errors
    /// Those of [`Image::open_with`] and [`Base::new`].
    pub fn open(path: impl AsRef<Path>, options: &OpenOptions) -> Result<Self> {
        let path = path.as_ref();
        let image = Arc::new(open_replayed(path, options)?);
        let survey = image.survey_placement();
        let survey = survey.map_err(|it| Error::from(it).inside(bytes_of(path)))?;
        Ok(Self { survey, image, path: Some(path.into()) })
    }

    /// Replays the image's journal in memory, and reads where its inodes and blocks are.
    ///
    /// # Errors
    /// Damage and encrypted directories are errors that name the path.
    pub fn new(image: Image) -> Result<Self> {
        let image = image.replayed()?;
        Ok(Self { survey: image.survey_placement()?, image: Arc::new(image), path: None })
    }

    /// The base's size, features, label, UUID and other settings, to be changed and given to
    /// [`Base::plan`]. A field that is `None` or `Auto` here takes the base's value there.
    pub fn options(&self) -> Options {
        inherit::options_of(&self.survey)
    }

    /// As [`plan`](crate::plan()), but a path that the base has keeps its inode number, and its
    /// blocks as far as they reach. If the size differs, groups are added or removed at the end.
    ///
    /// If the base's geometry cannot be kept, the image is laid out anew, and
    /// [`Layout::warnings`] has a [`BaseConcern`](crate::BaseConcern) that says why.
    ///
    /// # Errors
    /// Those of [`plan`](crate::plan()). Where the base has other holes in a file than a new image
    /// would, those parts of the file must be readable.
    pub fn plan<'tree>(&self, tree: &'tree Tree, options: &Options) -> Result<Layout<'tree>> {
        let mut matches = Matches::of(tree, &self.survey, None);
        matches.same_holes =
            holes_to_keep(tree, matches.par_iter().collect(), &self.survey, &self.image)?;
        plan_on(tree, options, &self.survey, &matches, None)
    }
}

/// Opens and recovers an ext filesystem, with errors that name its file.
pub(super) fn open_replayed(path: &Path, options: &OpenOptions) -> Result<Image> {
    match open_with(path, options, Opened::into_volume)? {
        Volume::Ext(image) => Ok(image),
        Volume::Fat(_) => {
            let cause = "it is a FAT volume, where only ext2, ext3 or ext4 will do".into();
            let remedy = Remedy::other("build a new volume, with this one as the first source");
            Err(Error::Image { cause, remedies: vec![remedy] }.inside(bytes_of(path)))
        }
    }
}

/// Opens all of a file, and gives what `choose` takes from it. Journals are replayed.
pub(super) fn open_with<T>(
    path: &Path,
    options: &OpenOptions,
    choose: impl FnOnce(Opened) -> read::Result<T>,
) -> Result<T> {
    let options = OpenOptions { replay: true, ..options.clone() };
    let file = Disk::open(path).map_err(|cause| Error::read(path, cause))?;
    Opened::new(file, &options, Tail::Kept).and_then(choose).map_err(|error| named(path, error))
}

pub(super) fn named(path: &Path, error: read::Error) -> Error {
    match error {
        read::Error::Io(cause) => Error::read(path, cause),
        error => Error::from(error).inside(bytes_of(path)),
    }
}

impl fmt::Debug for Base {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Base").field("image", &self.image).finish_non_exhaustive()
    }
}

const READ_SIZE: u64 = 256 << 10;

/// Finds those of the files that can keep the holes of the inodes that they take over.
///
/// A new image has holes by the rule of [`HOLE_SIZE`](crate::HOLE_SIZE). Other programs make holes
/// of single blocks, and store long runs of zeros. A file keeps such a shape if its length is the
/// same, and wherever the two disagree, the side that has blocks has only zeros in them.
pub(super) fn holes_to_keep(
    tree: &Tree,
    pairs: Vec<(NodeId, BaseInodeId)>,
    survey: &Survey,
    image: &Image,
) -> Result<HashSet<BaseInodeId>> {
    let block = survey.geometry.block_size.bytes();
    let results = pairs.par_iter().map_init(Reader::default, |reader, &(node, id)| {
        let file = Probe { image, block, base_inode: survey.inode(id) };
        file.keeps_holes(tree.node(node), reader).map(|keeps| keeps.then_some(id)).transpose()
    });
    // They are collected in order first, so that the error does not depend on the threads.
    results.flatten_iter().collect::<Vec<_>>().into_iter().collect()
}

struct Probe<'a> {
    image: &'a Image,
    /// The bytes in a block.
    block: u64,
    base_inode: &'a BaseInode,
}

impl Probe<'_> {
    /// False also if the usual rule gives the same blocks.
    fn keeps_holes(&self, node: &Node, reader: &mut Reader) -> Result<bool> {
        let (base_inode, block) = (self.base_inode, self.block);
        let Kind::File(content) = &node.kind else { return Ok(false) };
        let has_unwritten = base_inode.extents.iter().any(|extent| extent.unwritten);
        // What a rule has asked for takes precedence.
        let is_allowed = match node.attributes.allocation {
            Allocation::Sparse => true,
            Allocation::Unwritten => has_unwritten,
            Allocation::Dense => false,
        };
        if !is_allowed
            || (base_inode.file_type, base_inode.len) != (FileType::Regular, content.len())
        {
            return Ok(false);
        }
        let end = content.len().next_multiple_of(block);
        let data: Vec<_> = (content.data_ranges())
            .map(|range| range.start / block * block..range.end.next_multiple_of(block))
            .collect();
        let stored = base_inode.extents.iter().filter(|extent| !extent.unwritten).map(|extent| {
            let start = extent.logical.0 * block;
            (start..end.min(extent.logical_end().0 * block), extent.physical.0 * block)
        });
        let stored: Vec<_> = stored.filter(|(range, _)| !range.is_empty()).collect();
        let stored_ranges: Vec<_> = stored.iter().map(|(range, _)| range.clone()).collect();

        let mut differs = has_unwritten;
        for range in data.iter().flat_map(|range| outside(range.clone(), &stored_ranges)) {
            differs = true;
            if !has_only_zeros(range, |at, buf| Content::read(content, reader, at, buf))? {
                return Ok(false);
            }
        }
        for (extent, physical) in &stored {
            for range in outside(extent.start..extent.end.min(content.len()), &data) {
                differs = true;
                let read = |at, buf: &mut _| self.image.fill(physical + (at - extent.start), buf);
                if !has_only_zeros(range, read)? {
                    return Ok(false);
                }
            }
        }
        Ok(differs)
    }
}

/// Stops reading at the first piece that has another byte.
fn has_only_zeros(
    range: Range<u64>,
    mut read: impl FnMut(u64, &mut [u8]) -> Result<()>,
) -> Result<bool> {
    let (mut buf, mut at) = (Vec::new(), range.start);
    while at < range.end {
        buf.resize(fit(READ_SIZE.min(range.end - at)), 0);
        read(at, &mut buf)?;
        if !is_zero(&buf) {
            return Ok(false);
        }
        at += buf.len() as u64;
    }
    Ok(true)
}
