//! Directory entries and paths: finding one, and visiting them all. The blocks of an htree look
//! like unused records, so every directory can be read as a list.

use super::error::{Site, require};
use super::map::Map;
use super::{Error, FileType, Image, Inode, Result, Structure};
use crate::diag::error::MAX_SYMLINKS;
use crate::ext::format::casefold::fold;
use crate::ext::format::dirent::{self, Header};
use crate::ext::format::htree::{Counts, NodeKind};
use crate::ext::format::inode::flag;
use crate::ext::format::{InodeNumber, LogicalBlock};
use crate::util::{Escaped, Le32, zero_extended};
use crate::{Feature, Flag};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use std::borrow::Cow;
use std::collections::HashSet;

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// The name: never empty, `.` or `..`, and with no `/` or NUL in it.
    pub name: Vec<u8>,
    /// The number to give [`Image::inode`].
    pub inode: u32,
}

/// A directory entry that is in use, and the block that holds it.
pub(super) struct Record<'a> {
    pub site: Site,
    pub logical: LogicalBlock,
    pub name: &'a [u8],
    pub inode: u32,
    /// The `file_type` of the entry, which is zero without the feature `filetype`.
    pub file_type: u8,
}

/// One name in an image.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// The path.
    pub path: Vec<u8>,
    /// What it leads to.
    pub inode: Inode,
}

impl Inode {
    /// A name in this directory as a path can hold it, which for an encrypted name is Base64.
    pub(super) fn shown_name<'a>(&self, name: &'a [u8]) -> Cow<'a, [u8]> {
        if self.has(flag::ENCRYPTED) {
            URL_SAFE_NO_PAD.encode(name).into_bytes().into()
        } else {
            name.into()
        }
    }
}

/// The names of a path, last first, so that they can be popped in order.
fn reversed_names(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    // A trailing slash asks for a directory, as a trailing `/.` does.
    let dot = path.ends_with(b"/").then_some(&b"."[..]);
    dot.into_iter()
        .chain(path.rsplit(|&byte| byte == b'/').filter(|name| !name.is_empty()))
        .map(Vec::from)
}

impl Image {
    /// The entries of a directory other than `.` and `..`, sorted by name.
    ///
    /// # Errors
    /// Fails if the inode is not a directory, is damaged, or is encrypted.
    pub fn read_dir(&self, inode: &Inode) -> Result<Vec<DirEntry>> {
        inode.expect(FileType::Directory)?;
        self.entries_of(inode)
    }

    /// As [`Image::read_dir`], and encrypted names are given as [`Inode::shown_name`] gives them.
    pub(crate) fn entries_of(&self, inode: &Inode) -> Result<Vec<DirEntry>> {
        let mut entries = Vec::new();
        self.scan(inode, &self.map(inode)?, &mut |record| {
            entries
                .push(DirEntry { name: inode.shown_name(record.name).into(), inode: record.inode });
        })?;
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        match entries.windows(2).find(|pair| pair[0].name == pair[1].name) {
            Some(pair) => {
                Err(inode.site.damage(format_args!("it lists `{}` twice", Escaped(&pair[0].name))))
            }
            None => Ok(entries),
        }
    }

    pub(super) fn is_indexed(&self, directory: &Inode) -> bool {
        self.has(Feature::DirIndex)
            && directory.has(flag::INDEX)
            && !directory.has(flag::INLINE_DATA)
    }

    /// Visits every entry other than `.` and `..`, and returns the inode number of `..`.
    pub(super) fn scan(
        &self,
        dir: &Inode,
        map: &Map,
        visit: &mut dyn FnMut(Record<'_>),
    ) -> Result<u32> {
        let mut named = |record: Record<'_>| {
            let (site, name) = (record.site, record.name);
            let legal = !matches!(name, b"" | b"." | b"..")
                && (dir.has(flag::ENCRYPTED) || !name.iter().any(|byte| matches!(byte, 0 | b'/')));
            require!(site, legal, "`{}` cannot be a name", Escaped(name));
            visit(record);
            Ok(())
        };
        if dir.has(flag::INLINE_DATA) {
            let site = dir.site_of(Structure::InlineDirectory, dir.site.block);
            for area in [&dir.map[dirent::INLINE_PARENT_SIZE..], &self.inline_overflow(dir)?] {
                self.records(site, LogicalBlock(0), area, &mut named)?;
            }
            return Ok(zero_extended::<Le32>(&dir.map).get());
        }
        let (mut dots, mut parent) = (0, 0);
        let end = LogicalBlock(self.geometry.block_size.blocks_for(dir.size));
        for (logical, physical) in map.blocks().take_while(|&(logical, _)| logical < end) {
            let site = dir.site_of(Structure::DirectoryBlock, physical);
            let block = self.block(site)?;
            self.check_directory_checksum(dir, site, logical, &block)?;
            self.records(site, logical, &block, &mut |record| {
                match dots {
                    0 => {
                        let own = record.name == b"." && record.inode == dir.number;
                        require!(site, own && logical.0 == 0, "it does not start with `.`");
                    }
                    1 => {
                        require!(site, record.name == b"..", "its second entry is not `..`");
                        parent = record.inode;
                    }
                    _ => return named(record),
                }
                dots += 1;
                Ok(())
            })?;
        }
        require!(dir.site, dots == 2, "the directory has no `.` and `..`");
        Ok(parent)
    }

    fn record_len(&self, header: &Header) -> usize {
        // A record that fills a block of 64 KiB may also be stored with a length of zero.
        let block = self.geometry.block_size.len();
        match header.len() {
            0 if block > u16::MAX.into() => block,
            len => len,
        }
    }

    fn records(
        &self,
        site: Site,
        logical: LogicalBlock,
        mut rest: &[u8],
        visit: &mut dyn FnMut(Record<'_>) -> Result<()>,
    ) -> Result<()> {
        while !rest.is_empty() {
            let header: Header = zero_extended(rest);
            let (len, inode) = (self.record_len(&header), header.inode.get());
            let name_end = size_of::<Header>() + usize::from(header.name_len);
            require!(
                site,
                len.is_multiple_of(4) && (name_end..=rest.len()).contains(&len),
                "a record cannot have {len} bytes"
            );
            require!(
                site,
                inode <= self.geometry.inodes(),
                "it names inode {inode}, which does not exist"
            );
            if inode != 0 {
                let name = &rest[size_of::<Header>()..name_end];
                visit(Record { site, logical, name, inode, file_type: header.file_type })?;
            }
            rest = &rest[len..];
        }
        Ok(())
    }

    fn check_directory_checksum(
        &self,
        dir: &Inode,
        site: Site,
        logical: LogicalBlock,
        block: &[u8],
    ) -> Result<()> {
        let Some(seed) = dir.seed else { return Ok(()) };
        // A leaf ends in a checksum tail, so a block that one record fills is an interior node.
        let kind = match self.is_indexed(dir) {
            true if logical.0 == 0 => NodeKind::Root,
            true if self.record_len(&zero_extended(block)) == block.len() => NodeKind::Interior,
            _ => return site.require_checksum(dirent::checksum_matches(seed, block)),
        };
        let site = Site { structure: Structure::DirectoryIndex, ..site };
        let count = self.index_count(site, kind, block)?;
        site.require_checksum(kind.checksum_matches(seed, block, count))
    }

    /// The number of entries in a node of an htree, once its `dx_countlimit` has been checked.
    pub(super) fn index_count(&self, site: Site, kind: NodeKind, block: &[u8]) -> Result<usize> {
        let counts: Counts = zero_extended(&block[kind.offset()..]);
        let (count, limit) = (usize::from(counts.count.get()), usize::from(counts.limit.get()));
        let right = limit == kind.limit(self.geometry.block_size, self.checksums().is_some());
        require!(
            site,
            right && (1..=limit).contains(&count),
            "it cannot hold {count} of {limit} entries"
        );
        Ok(count)
    }

    /// What a path names, as `lstat` would find it with the image as the root.
    ///
    /// # Errors
    /// Fails if the path does not exist, or a directory on the way is damaged.
    pub fn lookup(&self, path: impl AsRef<[u8]>) -> Result<Inode> {
        self.find(path.as_ref(), false)
    }

    /// As [`Image::lookup`], but a symlink at the end is followed too. Symlinks are resolved
    /// inside the image, never on the host.
    ///
    /// # Errors
    /// As for [`Image::lookup`].
    pub fn resolve(&self, path: impl AsRef<[u8]>) -> Result<Inode> {
        self.find(path.as_ref(), true)
    }

    fn find(&self, path: &[u8], follow_last: bool) -> Result<Inode> {
        let mut here = self.inode(InodeNumber::ROOT.0)?;
        require!(here.site, here.file_type == FileType::Directory, "the root is not a directory");
        let (mut above, mut followed) = (Vec::new(), 0);
        let mut pending: Vec<_> = reversed_names(path).collect();
        while let Some(name) = pending.pop() {
            if here.file_type != FileType::Directory {
                return Err(Error::NotADirectory { path: path.into() });
            }
            match &*name {
                b"." => {}
                b".." => here = above.pop().unwrap_or(here),
                name => {
                    let number = self
                        .child(&here, name)?
                        .ok_or_else(|| Error::NotFound { path: path.into() })?;
                    let next = self.inode(number)?;
                    if next.file_type != FileType::Symlink || (pending.is_empty() && !follow_last) {
                        above.push(std::mem::replace(&mut here, next));
                        continue;
                    }
                    followed += 1;
                    if followed > MAX_SYMLINKS {
                        return Err(Error::TooManySymlinks { path: path.into() });
                    }
                    let target = self.read_link(&next)?;
                    if target.starts_with(b"/") {
                        here = above.drain(..).next().unwrap_or(here);
                    }
                    pending.extend(reversed_names(&target));
                }
            }
        }
        Ok(here)
    }

    fn child(&self, dir: &Inode, name: &[u8]) -> Result<Option<u32>> {
        let folded = fold(name).filter(|_| dir.flags.has(Flag::Casefold));
        let matches = |entry: &DirEntry| {
            entry.name == name || (folded.is_some() && fold(&entry.name) == folded)
        };
        Ok(self.read_dir(dir)?.into_iter().find(matches).map(|entry| entry.inode))
    }

    /// What `path` names and everything below it: each directory before its entries, and those
    /// sorted by name. Symlinks are not followed. The walk ends after the first error.
    pub fn walk(&self, path: impl AsRef<[u8]>) -> impl Iterator<Item = Result<Entry>> {
        self.walk_with(path, |error, _| error, |_, _| true)
    }

    /// As [`Image::walk`], and an error names the path at which it was met.
    pub(crate) fn walk_naming(
        &self,
        path: impl AsRef<[u8]>,
    ) -> impl Iterator<Item = Result<Entry>> {
        self.walk_only(path, |_, _| true)
    }

    /// As [`Image::walk_naming`]. A name below `path` is passed over, and nothing of it is read,
    /// unless `is_wanted` accepts its path and its inode number.
    pub(crate) fn walk_only(
        &self,
        path: impl AsRef<[u8]>,
        is_wanted: impl Fn(&[u8], u32) -> bool,
    ) -> impl Iterator<Item = Result<Entry>> {
        self.walk_with(path, Error::at, is_wanted)
    }

    fn walk_with(
        &self,
        path: impl AsRef<[u8]>,
        blame: fn(Error, &[u8]) -> Error,
        is_wanted: impl Fn(&[u8], u32) -> bool,
    ) -> impl Iterator<Item = Result<Entry>> {
        let mut walk = Walk {
            image: self,
            path: path.as_ref().into(),
            open: Vec::new(),
            unread: None,
            seen: HashSet::new(),
            bytes: 0,
        };
        let first = self.lookup(path).and_then(|inode| walk.arrive(inode));
        let first = first.map_err(|error| blame(error, &walk.path));
        std::iter::once(first).chain(std::iter::from_fn(move || {
            let next = walk.step(&is_wanted).inspect_err(|_| walk.open.clear());
            next.map_err(|error| blame(error, &walk.path)).transpose()
        }))
    }
}

struct Walk<'a> {
    image: &'a Image,
    path: Vec<u8>,
    /// For each directory on the way down, the length of its path and its entries still to come.
    open: Vec<(usize, std::vec::IntoIter<DirEntry>)>,
    /// The directory that was visited last, if its entries come next.
    unread: Option<Inode>,
    /// The directories that have been visited, by inode number.
    seen: HashSet<u32>,
    /// The fewest bytes that the entries so far can take on disk. It may not exceed the size of the
    /// filesystem, or directories that share their blocks could make the walk almost endless.
    bytes: u64,
}

impl Walk<'_> {
    fn arrive(&mut self, inode: Inode) -> Result<Entry> {
        if inode.file_type == FileType::Directory {
            require!(
                inode.site,
                self.seen.insert(inode.number),
                "the directory is reached again as {}, in a loop or by a second name",
                Escaped(&self.path)
            );
            self.unread = Some(inode.clone());
        }
        Ok(Entry { path: self.path.clone(), inode })
    }

    fn step(&mut self, is_wanted: impl Fn(&[u8], u32) -> bool) -> Result<Option<Entry>> {
        if let Some(dir) = self.unread.take() {
            let entries = self.image.read_dir(&dir)?;
            let least: usize = entries.iter().map(|entry| dirent::record_len(&entry.name)).sum();
            self.bytes += least as u64;
            require!(
                dir.site,
                self.bytes <= self.image.filesystem_bytes(),
                "directories share their blocks"
            );
            let prefix = self.path.strip_suffix(b"/").unwrap_or(&self.path).len();
            self.open.push((prefix, entries.into_iter()));
        }
        while let Some((prefix, entries)) = self.open.last_mut() {
            if let Some(entry) = entries.next() {
                self.path.truncate(*prefix);
                self.path.push(b'/');
                self.path.extend(entry.name);
                if is_wanted(&self.path, entry.inode) {
                    return self.arrive(self.image.inode(entry.inode)?).map(Some);
                }
            } else {
                self.open.pop();
            }
        }
        Ok(None)
    }
}
