//! The names that are to be extracted.
//!
//! The reader vouches for them: none is empty, `.` or `..`, none has a slash or a zero byte, no
//! directory has a name twice, and no directory is reached twice.

use crate::block::BlockDeviceExt;
use crate::diag::cancel;
use crate::ext::format::InodeNumber;
use crate::ext::read::{self, File, FileType, Image, Inode, State};
use crate::source::PatternSet;
use crate::tree::ChangeCheck;
use crate::tree::path::Follow;
use crate::util::{fit, total_len};
use crate::volume::Stat;
use crate::{
    Content, FatImage, Flags, Kind, MAX_DEPTH, Node, NodeId, PathProblem, Result, Tree, Xattrs,
};
use std::collections::HashMap;
use std::ops::Range;

/// The position of a name in a [`Listing`].
pub(crate) type Index = usize;

/// The top directory of the output.
pub(crate) const TOP: Index = 0;

pub(crate) const LOST_AND_FOUND: &[u8] = b"lost+found";

/// One name. Its inode is read again when it is written, which keeps the listing small.
pub(crate) struct Item {
    pub name: Box<[u8]>,
    pub parent: Index,
    /// The first item after this one that is not below it.
    end: Index,
    pub inode: u32,
    pub file_type: FileType,
    /// The earlier name of the same inode, if this one is a hard link to it.
    pub link_to: Option<Index>,
    /// The bytes of content that are written for this name.
    pub data_bytes: u64,
    /// Whether it is the first name of an inode that has flags or a project id.
    pub has_flags: bool,
}

/// What the files are read from.
pub(crate) enum Origin<'a> {
    Ext(&'a Image),
    /// A FAT volume, and the files that have been read from it. An item's `inode` is its node.
    Fat(&'a FatImage, Box<Tree>),
    /// An item's `inode` is its node here too.
    Tree(&'a Tree),
}

pub(crate) struct Listing<'a> {
    pub origin: Origin<'a>,
    /// Each directory before its entries, and those sorted by name.
    pub items: Vec<Item>,
    /// Whether the top stands for a directory of the image. If not, it only holds a single file.
    pub has_own_top: bool,
    /// The length of the longest file, holes included.
    pub longest: u64,
    /// The path of the top in the image, without a trailing slash.
    prefix: Vec<u8>,
    /// Whether the image's `/lost+found` was left out because it is empty.
    pub lacks_lost_and_found: bool,
}

/// An inode, with all that it takes to make a copy of it.
pub(crate) struct Opened<'a> {
    pub inode: Stat,
    pub xattrs: Xattrs,
    pub body: Body<'a>,
}

pub(crate) enum Body<'a> {
    File(Bytes<'a>),
    Symlink(Vec<u8>),
    Empty,
}

/// The content of a regular file.
pub(crate) enum Bytes<'a> {
    Ext(File<'a>),
    Tree(&'a Content),
}

impl<'a> Opened<'a> {
    fn new(image: &'a Image, inode: Inode) -> read::Result<Self> {
        let body = match inode.file_type {
            FileType::Regular => Body::File(Bytes::Ext(image.open_file(&inode)?)),
            FileType::Symlink => Body::Symlink(image.read_link(&inode)?),
            _ => Body::Empty,
        };
        Ok(Self { xattrs: image.xattrs(&inode)?, inode: Stat::of_inode(&inode), body })
    }

    pub(crate) fn of_node(node: &'a Node) -> Self {
        let body = match &node.kind {
            Kind::File(content) => Body::File(Bytes::Tree(content)),
            Kind::Symlink(target) => Body::Symlink(target.to_vec()),
            _ => Body::Empty,
        };
        Self {
            inode: Stat::of_node(node),
            xattrs: read::as_read_back(&node.attributes.xattrs),
            body,
        }
    }
}

/// The ranges of a file that are not holes. Each starts on a multiple of 512 bytes and ends on one,
/// or at the end of the file, as a tar archive needs. No two touch.
pub(crate) fn data_ranges(file: &Bytes<'_>, len: u64) -> Vec<Range<u64>> {
    let file = match file {
        Bytes::Ext(file) => file,
        Bytes::Tree(content) => return content.data_ranges().collect(),
    };
    let mut ranges: Vec<Range<u64>> = Vec::new();
    for range in file.data_ranges() {
        let end = range.end.next_multiple_of(512).min(len);
        match ranges.last_mut() {
            Some(last) if last.end >= range.start => last.end = last.end.max(end),
            _ => ranges.push(range.start..end),
        }
    }
    ranges
}

/// The path of a directory and a name in it.
fn split(path: &[u8]) -> (&[u8], &[u8]) {
    match path.iter().rposition(|&byte| byte == b'/') {
        Some(slash) => (&path[..slash], &path[slash + 1..]),
        None => (&[], path),
    }
}

/// A path as patterns see it: a slash before each name, and no `.` or `..`.
pub(crate) fn from_root(path: &[u8]) -> Vec<u8> {
    let mut names = Vec::new();
    for name in path.split(|&byte| byte == b'/') {
        match name {
            b"" | b"." => {}
            b".." => drop(names.pop()),
            name => names.push([b"/", name].concat()),
        }
    }
    names.concat()
}

impl<'a> Listing<'a> {
    pub(crate) fn read(image: &'a Image, path: &[u8], exclude: &PatternSet) -> Result<Self> {
        if let State::NeedsRecovery(reason) = image.state() {
            return Err(read::Error::NeedsRecovery(reason).into());
        }
        let (typed, plain) = (path.strip_suffix(b"/").unwrap_or(path).len(), from_root(path));
        let is_wanted = |below: &[u8], number| {
            let is_directory =
                || image.inode(number).is_ok_and(|it| it.file_type == FileType::Directory);
            exclude.is_empty()
                || !exclude.matches(&[&plain, &below[typed..]].concat(), is_directory)
        };
        let mut walk = image.walk_only(path, is_wanted).peekable();
        let is_directory = |entry: &read::Result<read::Entry>| {
            entry.as_ref().is_ok_and(|entry| entry.inode.file_type == FileType::Directory)
        };
        let top = walk.next_if(is_directory).transpose()?.map(|entry| entry.inode);
        let prefix = match top {
            Some(_) => path.strip_suffix(b"/").unwrap_or(path),
            None => split(path).0,
        };
        let mut listing = Self {
            origin: Origin::Ext(image),
            items: Vec::new(),
            has_own_top: top.is_some(),
            longest: 0,
            prefix: prefix.into(),
            lacks_lost_and_found: false,
        };
        listing.push(b"", TOP, top.as_ref().map_or(0, |top| top.number), FileType::Directory);
        if let Some(top) = top {
            listing.examine(image, TOP, top).map_err(|error| error.at(path))?;
        }

        // The directories on the way down, each with the length of its path.
        let mut open = vec![(TOP, prefix.len())];
        let mut first_names = HashMap::new();
        while let Some(entry) = walk.next() {
            let read::Entry { path, inode } = entry?;
            let (above, name) = split(&path);
            while let Some((done, _)) = open.pop_if(|(_, len)| *len > above.len()) {
                listing.items[done].end = listing.items.len();
            }
            let (parent, is_directory) =
                (open[open.len() - 1].0, inode.file_type == FileType::Directory);
            if open.len() > MAX_DEPTH {
                return Err(PathProblem::TooDeep.at(&path));
            }
            let is_lost_and_found = is_directory
                && name == LOST_AND_FOUND
                && listing.items[parent].inode == InodeNumber::ROOT.0;
            if is_lost_and_found
                && !walk
                    .peek()
                    .is_some_and(|next| next.as_ref().is_ok_and(|next| split(&next.path).0 == path))
            {
                listing.lacks_lost_and_found = true;
                continue;
            }
            let index = listing.push(name, parent, inode.number, inode.file_type);
            if is_directory {
                open.push((index, path.len()));
            } else if let Some(&first) = first_names.get(&inode.number) {
                // The link count is not trusted, or one file could be written any number of times.
                listing.items[index].link_to = Some(first);
                continue;
            } else {
                first_names.insert(inode.number, index);
            }
            listing.examine(image, index, inode).map_err(|error| error.at(&path))?;
        }
        for (done, _) in open {
            listing.items[done].end = listing.items.len();
        }
        Ok(listing)
    }

    /// As [`Listing::read`], for a FAT volume. The patterns see paths as the volume spells them.
    pub(crate) fn read_fat(image: &'a FatImage, path: &[u8], exclude: &PatternSet) -> Result<Self> {
        let (tree, path) = image
            .volume()
            .tree_at(path, |path, entry| Ok(!exclude.matches(path, || entry.is_directory())))?;
        let Listing { items, has_own_top, longest, prefix, .. } =
            Listing::of_tree(&tree, &path, &PatternSet::new(&[])?)?;
        let origin = Origin::Fat(image, tree.into());
        Ok(Self { origin, items, has_own_top, longest, prefix, lacks_lost_and_found: false })
    }

    /// As [`Listing::read`], for a tree.
    pub(crate) fn of_tree(tree: &'a Tree, path: &[u8], exclude: &PatternSet) -> Result<Self> {
        let follow = if path.ends_with(b"/") { Follow::All } else { Follow::Parents };
        let top = tree.locate(path, follow)?.node.ok_or_else(|| PathProblem::Missing.at(path))?;
        let has_own_top = tree.node(top).is_directory();
        let (prefix, name) = match has_own_top {
            true => (path.strip_suffix(b"/").unwrap_or(path), &[][..]),
            false if follow == Follow::All => {
                let name = split(&from_root(path)).1.into();
                return Err(PathProblem::NotADirectory(name).at(path));
            }
            false => split(path),
        };
        let mut listing = Self {
            origin: Origin::Tree(tree),
            items: Vec::new(),
            has_own_top,
            longest: 0,
            prefix: prefix.into(),
            lacks_lost_and_found: false,
        };
        listing.push(b"", TOP, fit(top.index()), FileType::Directory);
        if !has_own_top {
            listing.push_node(name, TOP, (top, tree.node(top)));
        }
        let (mut whole, mut first_names) = (from_root(path), HashMap::new());
        let mut open = vec![(TOP, whole.len(), tree.children(top))];
        while let Some((parent, len, children)) = open.last_mut() {
            cancel::check()?;
            let Some((name, id)) = children.next() else {
                listing.items[*parent].end = listing.items.len();
                open.pop();
                continue;
            };
            let node = tree.node(id);
            whole.truncate(*len);
            whole.extend(b"/".iter().chain(name));
            if exclude.matches(&whole, || node.is_directory()) {
                continue;
            }
            let index = listing.push_node(name, *parent, (id, node));
            if node.is_directory() {
                open.push((index, whole.len(), tree.children(id)));
            } else if let Some(&first) =
                Some(&*first_names.entry(id).or_insert(index)).filter(|&&it| it != index)
            {
                let item = &mut listing.items[index];
                (item.link_to, item.data_bytes, item.has_flags) = (Some(first), 0, false);
            }
        }
        Ok(listing)
    }

    fn push_node(&mut self, name: &[u8], parent: Index, (id, node): (NodeId, &Node)) -> Index {
        let stat = Stat::of_node(node);
        let index = self.push(name, parent, fit(id.index()), stat.file_type);
        self.items[index].has_flags = stat.flags != Flags::default() || stat.project != 0;
        if let Kind::File(content) = &node.kind {
            self.items[index].data_bytes = content.data_ranges().map(|it| it.end - it.start).sum();
            self.longest = self.longest.max(stat.size);
        }
        index
    }

    fn push(&mut self, name: &[u8], parent: Index, inode: u32, file_type: FileType) -> Index {
        let (name, index) = (name.into(), self.items.len());
        let end = index + 1;
        self.items.push(Item {
            name,
            parent,
            end,
            inode,
            file_type,
            link_to: None,
            data_bytes: 0,
            has_flags: false,
        });
        index
    }

    /// Reads every structure of an inode, and notes what it will take to write it.
    fn examine(&mut self, image: &Image, index: Index, inode: Inode) -> read::Result<()> {
        let Opened { inode, body, .. } = Opened::new(image, inode)?;
        let item = &mut self.items[index];
        item.has_flags = inode.flags != Flags::default() || inode.project != 0;
        if let Body::File(file) = &body {
            item.data_bytes = total_len(&data_ranges(file, inode.size));
            self.longest = self.longest.max(inode.size);
        }
        Ok(())
    }

    /// Fails if the image's file has changed since it was opened.
    pub(crate) fn check_image(&self) -> Result<()> {
        match &self.origin {
            Origin::Ext(image) => image.finish(),
            Origin::Fat(image, _) => image.volume().device().finish(),
            Origin::Tree(tree) => {
                let mut check = ChangeCheck::default();
                let nodes =
                    self.items.iter().map(|item| tree.node(NodeId::from_index(fit(item.inode))));
                nodes.zip(&self.items).try_for_each(|(node, item)| match &node.kind {
                    Kind::File(content) => check.file(content, || item.data_bytes > 0),
                    _ => Ok(()),
                })
            }
        }
    }

    /// FAT has none, so its files stay with the user who extracts them.
    pub(crate) fn has_owners(&self) -> bool {
        !matches!(self.origin, Origin::Fat(..))
    }

    /// An ext inode that has no room for its time of creation has none for nanoseconds either.
    pub(crate) fn has_nanoseconds(&self, inode: &Stat) -> bool {
        inode.crtime.is_some() || matches!(self.origin, Origin::Tree(_))
    }

    /// Whether an item is a symlink that leads to a directory of the image.
    pub(crate) fn leads_to_directory(&self, index: Index) -> bool {
        match self.origin {
            Origin::Ext(image) => image
                .resolve(self.path(index))
                .is_ok_and(|end| end.file_type == FileType::Directory),
            Origin::Tree(tree) => tree.directory_at(&self.path(index)).is_some(),
            Origin::Fat(..) => false,
        }
    }

    /// How many names there are below the top.
    pub(crate) fn entries(&self) -> u64 {
        fit(self.items.len() - 1)
    }

    pub(crate) fn data_bytes(&self) -> u64 {
        self.items.iter().fold(0, |sum, item| sum.saturating_add(item.data_bytes))
    }

    /// Every item that stands for an inode of the image.
    pub(crate) fn indexes(&self) -> Range<Index> {
        usize::from(!self.has_own_top)..self.items.len()
    }

    pub(crate) fn children(&self, directory: Index) -> impl Iterator<Item = Index> {
        let inside = move |index| Some(index).filter(|&index| index < self.items[directory].end);
        std::iter::successors(inside(directory + 1), move |&child| inside(self.items[child].end))
    }

    /// Whether an item is this directory, or lies below it.
    pub(crate) fn holds(&self, directory: Index, index: Index) -> bool {
        (directory..self.items[directory].end).contains(&index)
    }

    /// The items on the way from the top, which is left out, down to this one.
    pub(crate) fn way_to(&self, index: Index) -> Vec<Index> {
        self.way_between(TOP, index)
    }

    /// As [`Listing::way_to`], from a directory that holds the item.
    pub(crate) fn way_between(&self, above: Index, index: Index) -> Vec<Index> {
        let upward = std::iter::successors(Some(index), |&index| Some(self.items[index].parent));
        let mut way: Vec<_> = upward.take_while(|&index| index != above).collect();
        way.reverse();
        way
    }

    /// The path of an item, if the top's is `top`.
    pub(crate) fn path_below(&self, top: &[u8], index: Index) -> Vec<u8> {
        let names = self.way_to(index).into_iter().map(|index| &*self.items[index].name);
        std::iter::once(top).chain(names).collect::<Vec<_>>().join(&b'/')
    }

    /// The path of an item in the image.
    pub(crate) fn path(&self, index: Index) -> Vec<u8> {
        let path = self.path_below(&self.prefix, index);
        if path.is_empty() { b"/".into() } else { path }
    }

    pub(crate) fn open(&self, index: Index) -> Result<Opened<'_>> {
        let item = &self.items[index];
        let node = NodeId::from_index(fit(item.inode));
        let image = match &self.origin {
            Origin::Ext(image) => image,
            Origin::Fat(_, tree) => return Ok(Opened::of_node(tree.node(node))),
            Origin::Tree(tree) => return Ok(Opened::of_node(tree.node(node))),
        };
        let opened = image.inode(item.inode).and_then(|inode| match inode.file_type {
            found if found == item.file_type => Opened::new(image, inode),
            found => {
                Err(read::Error::WrongType { inode: item.inode, expected: item.file_type, found })
            }
        });
        Ok(opened.map_err(|error| error.at(&self.path(index)))?)
    }

    /// Fills `buf`, which lies inside the file of an item.
    pub(crate) fn read_at(
        &self,
        (index, file): (Index, &Bytes<'_>),
        offset: u64,
        buf: &mut [u8],
    ) -> Result<()> {
        match file {
            Bytes::Ext(file) => Ok(file
                .read_at(offset, buf)
                .map(drop)
                .map_err(|error| error.at(&self.path(index)))?),
            Bytes::Tree(content) => content.read_at(offset, buf),
        }
    }

    /// Gives `take` the bytes of these ranges of a file, piece by piece, each with its offset.
    pub(crate) fn read_content(
        &self,
        (index, file): (Index, &Bytes<'_>),
        ranges: &[Range<u64>],
        buffer: &mut Vec<u8>,
        mut take: impl FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        /// Small enough to stay in a core's cache between the read and the write.
        const PIECE: usize = 256 << 10;
        buffer.resize(PIECE, 0);
        for range in ranges {
            for offset in range.clone().step_by(PIECE) {
                let piece = &mut buffer[..fit((range.end - offset).min(PIECE as u64))];
                self.read_at((index, file), offset, piece)?;
                take(offset, piece)?;
            }
        }
        Ok(())
    }
}
