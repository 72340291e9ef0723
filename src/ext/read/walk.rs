//! Paths: finding one, and visiting them all.

use super::site::require;
use super::{DirEntry, Error, FileType, Image, Inode, Result};
use crate::Flag;
use crate::diag::error::MAX_SYMLINKS;
use crate::ext::format::casefold::fold;
use crate::ext::format::dirent;
use crate::ext::format::units::InodeNumber;
use crate::util::text::Escaped;
use std::collections::HashSet;

/// One name in an image.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// The path.
    pub path: Vec<u8>,
    /// What it leads to.
    pub inode: Inode,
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
        self.walk_with(path, |error, _| error)
    }

    /// As [`Image::walk`], and an error names the path at which it was met.
    pub(crate) fn walk_naming(
        &self,
        path: impl AsRef<[u8]>,
    ) -> impl Iterator<Item = Result<Entry>> {
        self.walk_with(path, Error::at)
    }

    fn walk_with(
        &self,
        path: impl AsRef<[u8]>,
        blame: fn(Error, &[u8]) -> Error,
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
            let next = walk.step().inspect_err(|_| walk.open.clear());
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

    fn step(&mut self) -> Result<Option<Entry>> {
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
                return self.arrive(self.image.inode(entry.inode)?).map(Some);
            }
            self.open.pop();
        }
        Ok(None)
    }
}
