//! Reads an ext2, ext3 or ext4 image as a source, and hands a FAT volume on to its own reader.
//!
//! Directories are listed in order on one thread. The inodes that they name are read in batches on
//! all threads, and then added in order, so that neither the tree nor an error depends on the threads.

use super::archive::{Budget, Context};
use super::{SourceOptions, fat, filter};
use crate::diag::error::MAX_DEPTH;
use crate::diag::warning::{Warning, Warnings};
use crate::ext::format::InodeNumber;
use crate::ext::read::expand::Tail;
use crate::ext::read::{
    self, Converted, FileType, Image, Inode, NotExt, OpenOptions, State, Unsupported,
};
use crate::host::{AtomicU64, bytes_of};
use crate::tree::{Name, NodeId};
use crate::vdisk::Disk;
use crate::volume::{Opened, Volume};
use crate::{
    ArchiveProblem, DiskProblem, Error, Kind, Location, Node, PathProblem, Remedy, Result,
    SourceConcern, Tree,
};
use rayon::prelude::*;
use std::collections::{HashMap, HashSet, VecDeque};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

/// Reads the image in a file or on a block device.
pub(crate) fn read_file(path: &Path, location: &Location, context: &Context<'_>) -> Result<Tree> {
    let options = context.options.for_image(location.clone());
    let file = Disk::open(path).map_err(|cause| Error::read(path, cause))?;
    tree_of(Opened::new(file, &options, Tail::Checked), path, context)
}

/// Reads the image that was found in the place of an archive.
pub(crate) fn read_disk(disk: Disk, name: &Path, context: &Context<'_>) -> Result<Tree> {
    let options = context.options.for_image(Location::Auto);
    let disk = disk.unpacked(&options.backing).map_err(read::Error::of_disk);
    tree_of(disk.and_then(|disk| Opened::of_disk(disk, &options)), name, context)
}

/// Replaces the error for a file of no known format, if it is an image whose fault can be named.
pub(crate) fn explained(error: Error, path: &Path, context: &Context<'_>) -> Error {
    let Error::Inside { cause, .. } = &error else { return error };
    if !matches!(**cause, Error::Archive(ArchiveProblem::Unknown)) || !path.is_file() {
        return error;
    }
    let spool_folder = context.options.spool_folder.clone();
    match Image::open_with(path, &OpenOptions { spool_folder, ..OpenOptions::default() }) {
        Err(found @ read::Error::NotExt(NotExt::AndroidSuper)) => {
            Error::from(found).inside(bytes_of(path))
        }
        Err(read::Error::Disk(found))
            if matches!(*found, Error::Disk(crate::DiskProblem::OnlyBackup { .. })) =>
        {
            found.inside(bytes_of(path))
        }
        _ => error,
    }
}

fn tree_of(opened: read::Result<Opened>, name: &Path, context: &Context<'_>) -> Result<Tree> {
    let volume = opened.and_then(Opened::into_volume).map_err(|error| match error {
        read::Error::Io(cause) => Error::read(name, cause),
        error => for_a_source(error.into()).inside(bytes_of(name)),
    })?;
    let files = match volume {
        Volume::Ext(image) => read(&Arc::new(image), context),
        Volume::Fat(image) => fat::read(&image, context.options),
    };
    let (mut tree, warnings) = files.map_err(|error| error.inside(bytes_of(name)))?;
    warnings.into_iter().for_each(|warning| tree.warn(warning.in_file(name)));
    Ok(tree)
}

/// A source names its partition in another way than an image that is opened or written does.
fn for_a_source(mut error: Error) -> Error {
    if let Error::Disk(DiskProblem::Choice { remedy: Some(remedy), .. }) = &mut error {
        *remedy = Remedy::ChooseSourcePartition;
    }
    error
}

impl Tree {
    /// Reads the names and attributes of an open image, on the current `rayon` pool. Content stays
    /// in the image, which must not change until the new one is written.
    ///
    /// ```
    /// use ext4img::read::Image;
    /// use ext4img::{Node, Options, SourceOptions, Tree};
    /// use std::sync::Arc;
    ///
    /// let mut tree = Tree::new();
    /// tree.insert("/etc/hostname", Node::file("demo\n"))?;
    /// let bytes = ext4img::plan(&tree, &Options::default())?.to_vec()?;
    ///
    /// let image = Arc::new(Image::from_bytes(bytes.clone())?.replayed()?);
    /// let again = Tree::from_image(&image, &SourceOptions::default())?;
    /// assert_eq!(ext4img::plan(&again, &Options::default())?.to_vec()?, bytes);
    /// # Ok::<(), ext4img::Error>(())
    /// ```
    ///
    /// # Errors
    /// The image must not need recovery; see [`Image::replayed`]. Damage and encrypted files are
    /// errors that name the path, unless that path is excluded.
    pub fn from_image(image: &Arc<Image>, options: &SourceOptions) -> Result<Self> {
        if let State::NeedsRecovery(reason) = image.state() {
            return Err(read::Error::NeedsRecovery(reason).into());
        }
        let (mut tree, mut warnings) = read(image, &Context::new(options)?)?;
        warnings.extend(filter::leave_out(&mut tree)?);
        warnings.into_iter().for_each(|warning| tree.warn(warning));
        Ok(tree.owned_by(options.owner))
    }
}

/// How many inodes are read at a time.
const BATCH: usize = 2048;
/// What an extended attribute takes in memory besides its name and value.
const XATTR_OVERHEAD: usize = 64;
const LOST_FOUND: &[u8] = b"lost+found";

/// A name in a directory. The chain of parents stands for its path, which is seldom needed.
struct Place {
    /// The directory, in the image and in the tree. The root has none.
    parent: Option<(Arc<Place>, NodeId)>,
    name: Name,
    depth: usize,
    inode: u32,
}

impl Place {
    /// Itself, and then each directory above it.
    fn upward(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |place| Some(&place.parent.as_ref()?.0))
    }

    fn path(&self) -> Vec<u8> {
        let mut names: Vec<_> = self.upward().map(|place| &*place.name).collect();
        names.reverse();
        if self.depth == 0 { b"/".into() } else { names.join(&b'/') }
    }

    /// The error for something that is wrong here.
    fn blame(&self, error: read::Error) -> Error {
        let is_own = matches!(
            error,
            read::Error::Damaged(_) | read::Error::Unsupported(Unsupported::Encrypted(_))
        );
        let mut error = Error::from(error);
        if let Error::Image { remedies, .. } = &mut error {
            remedies.extend((is_own && self.depth > 0).then_some(Remedy::Exclude));
        }
        error.inside(self.path())
    }
}

/// The path of one directory after another. Only the part in which they differ is put together.
#[derive(Default)]
struct Trail {
    /// It is empty for the root.
    path: Vec<u8>,
    /// The inode of each directory below the root, and the length of its path.
    ends: Vec<(u32, usize)>,
}

impl Trail {
    fn go_to(&mut self, dir: &Place) -> &[u8] {
        let is_new = |place: &&Place| {
            place.depth > 0 && self.ends.get(place.depth - 1).is_none_or(|end| end.0 != place.inode)
        };
        let new: Vec<_> = dir.upward().take_while(is_new).collect();
        self.ends.truncate(dir.depth - new.len());
        self.path.truncate(self.ends.last().map_or(0, |end| end.1));
        for place in new.into_iter().rev() {
            self.path.extend(b"/".iter().chain(&*place.name));
            self.ends.push((place.inode, self.path.len()));
        }
        &self.path
    }
}

struct Walk<'a> {
    image: &'a Arc<Image>,
    context: &'a Context<'a>,
    tree: Tree,
    warnings: Warnings,
    /// The node of each inode that has been read.
    nodes: HashMap<u32, NodeId>,
    /// The directories that are in the tree and have not been listed.
    unlisted: VecDeque<(Arc<Place>, NodeId)>,
    last_listed: Trail,
    allowance: Allowance<'a>,
}

/// Counts what the nodes of an image take against the limits.
pub(super) struct Allowance<'a> {
    image: &'a Image,
    budget: &'a Budget,
    /// How many blocks the files so far hold.
    blocks: AtomicU64,
}

impl<'a> Allowance<'a> {
    pub(super) fn new(image: &'a Image, budget: &'a Budget) -> Self {
        Self { image, budget, blocks: AtomicU64::new(0) }
    }

    /// Counts the blocks of a file, which lie in this many runs.
    pub(super) fn claim(&self, inode: &Inode, blocks: u64, runs: usize) -> read::Result<()> {
        let all = self.blocks.fetch_add(blocks, Ordering::Relaxed) + blocks;
        if all > self.image.block_count() && !self.image.shares_blocks() {
            return Err(inode.damage("files hold more blocks than the filesystem has"));
        }
        self.keep(runs * size_of::<crate::tree::mapped::Run>())
    }

    /// Counts a node's extended attributes and target.
    pub(super) fn admit(&self, Node { kind, attributes }: &Node) -> read::Result<()> {
        let xattrs = attributes.xattrs.iter();
        let xattrs = xattrs.map(|(name, value)| name.len() + value.len() + XATTR_OVERHEAD);
        let target = if let Kind::Symlink(target) = kind { target.len() } else { 0 };
        self.keep(xattrs.sum::<usize>() + target)
    }

    fn keep(&self, bytes: usize) -> read::Result<()> {
        self.budget.header_bytes(bytes as u64).map_err(read::Error::of_disk)
    }
}

/// The tree of an image that needs no recovery, and the warnings about it.
pub(crate) fn read(image: &Arc<Image>, context: &Context<'_>) -> Result<(Tree, Warnings)> {
    let mut walk = Walk {
        image,
        context,
        tree: Tree::new(),
        warnings: Warnings::default(),
        nodes: HashMap::new(),
        unlisted: VecDeque::new(),
        last_listed: Trail::default(),
        allowance: Allowance::new(image, &context.budget),
    };
    let root = Place { parent: None, name: Name::default(), depth: 0, inode: InodeNumber::ROOT.0 };
    image.lookup("/").map_err(|error| root.blame(error))?;
    let mut waiting = VecDeque::from([root]);
    while !waiting.is_empty() {
        walk.add(waiting.drain(..BATCH.min(waiting.len())).collect())?;
        while waiting.len() < BATCH
            && let Some((place, id)) = walk.unlisted.pop_front()
        {
            walk.list(&place, id, &mut waiting)?;
        }
    }
    leave_out_lost_found(&mut walk.tree, image);
    walk.warnings.extend(image.disk().had_trailer.then(|| Warning::new(SourceConcern::Trailer)));
    Ok((walk.tree, walk.warnings))
}

impl Walk<'_> {
    /// Puts the entries of a directory that are not excluded at the end of `waiting`.
    fn list(&mut self, dir: &Arc<Place>, id: NodeId, waiting: &mut VecDeque<Place>) -> Result<()> {
        let (image, filter) = (self.image, &self.context.filter);
        let parent_path = (!filter.excludes_nothing()).then(|| self.last_listed.go_to(dir));
        let entries = image.inode(dir.inode).and_then(|inode| image.read_dir(&inode));
        for read::DirEntry { name, inode } in entries.map_err(|error| dir.blame(error))? {
            self.context.budget.member(name.len() as u64, false)?;
            let parent = Some((dir.clone(), id));
            let place = Place { parent, name: Name::from(&*name), depth: dir.depth + 1, inode };
            let is_directory =
                || image.inode(inode).is_ok_and(|found| found.file_type == FileType::Directory);
            if parent_path.is_some_and(|it| filter.excludes(&[it, &name].join(&b'/'), is_directory))
            {
                continue;
            } else if place.depth > MAX_DEPTH {
                return Err(PathProblem::TooDeep.at(&place.path()));
            }
            waiting.push_back(place);
        }
        Ok(())
    }

    fn add(&mut self, batch: Vec<Place>) -> Result<()> {
        let mut seen = HashSet::new();
        let is_new =
            |place: &&Place| !self.nodes.contains_key(&place.inode) && seen.insert(place.inode);
        let new: Vec<_> = batch.iter().filter(is_new).collect();
        let convert =
            |place: &&Place| self.convert(place.inode).map_err(|error| place.blame(error));
        let mut converted = new.par_iter().map(convert).collect::<Vec<_>>().into_iter();
        self.context.options.count(batch.len())?;
        for place in batch {
            let known = self.nodes.get(&place.inode).copied();
            let id = match known {
                Some(id) if self.tree.node(id).is_directory() => {
                    return Err(place.blame(self.image.reached_again(place.inode)));
                }
                Some(id) => id,
                None => self.add_node(&place, converted.next().expect("each new inode was read")?),
            };
            if let Some((_, parent)) = place.parent {
                self.tree.link(parent, place.name.clone(), id);
            }
            if self.tree.node(id).is_directory() {
                self.unlisted.push_back((place.into(), id));
            }
        }
        Ok(())
    }

    fn convert(&self, number: u32) -> read::Result<Converted> {
        let (image, filter) = (self.image, &self.context.filter);
        let claim = |inode: &Inode, blocks, runs| self.allowance.claim(inode, blocks, runs);
        let mut converted = image.node_of(&image.named_inode(number)?, &claim)?;
        converted.unlisted_xattrs.retain(|name| !filter.drops(name));
        converted.node.attributes.xattrs.retain(|name| !filter.drops(name));
        self.allowance.admit(&converted.node).map(|()| converted)
    }

    fn add_node(&mut self, place: &Place, converted: Converted) -> NodeId {
        let Converted { node, losses, unlisted_xattrs } = converted;
        let unlisted = (!unlisted_xattrs.is_empty()).then_some(SourceConcern::UnlistedXattr);
        for concern in losses.concerns().chain(unlisted) {
            self.warnings.note(concern.into(), &place.path());
        }
        let id = match place.parent {
            Some(_) => self.tree.add(node),
            None => {
                self.tree.replace(NodeId::ROOT, node);
                NodeId::ROOT
            }
        };
        self.nodes.insert(place.inode, id);
        id
    }
}

/// A `lost+found` that is still as it was made belongs to the filesystem and not to its content.
/// The next filesystem makes its own, so the tree is the one that the image was built from.
pub(super) fn leave_out_lost_found(tree: &mut Tree, image: &Image) {
    let date = image.date();
    let as_made = Node::directory().with_mode(0o700).with_mtime(date);
    if let Some(id) = tree.child(NodeId::ROOT, LOST_FOUND)
        && tree.node(id).is_directory()
        && tree.node(id).attributes == as_made.attributes
        && tree.children(id).len() == 0
    {
        tree.unlink(NodeId::ROOT, LOST_FOUND);
        tree.set_lost_found_date(date);
    }
}
