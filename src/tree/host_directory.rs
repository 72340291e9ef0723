//! References to directories of the host, at any depth.
//!
//! To resolve the whole path of every directory would take time in the square of the depth. So in a
//! deep tree, a few directories are kept open as *anchors*, and the others are reached from those.

use crate::host::{self, Directory, bytes_of, path_of, process};
use crate::util::lock;
use crate::{Error, MAX_DEPTH, Result};
use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, Weak};

/// A directory may be an anchor if its depth is a multiple of this.
const SPACING: usize = 128;
/// The anchors of one tree take at most one in this many of the process's descriptors.
const DESCRIPTOR_SHARE: usize = 16;

/// A directory of the host, as a chain of names that its files share.
pub(crate) struct HostDir {
    parent: Option<Arc<HostDir>>,
    name: Box<Path>,
    /// How many names lead to it from the root of the walk.
    pub depth: usize,
    /// The names of its entries, each followed by a zero.
    names: OnceLock<Box<[u8]>>,
    /// Those of the whole tree, oldest first.
    anchors: Arc<Mutex<VecDeque<Arc<Anchor>>>>,
}

struct Anchor {
    dir: Weak<HostDir>,
    open: Directory,
    path: PathBuf,
    path_below_root: Vec<u8>,
}

impl HostDir {
    pub(crate) fn root(path: &Path) -> Arc<Self> {
        let (names, anchors) = Default::default();
        Arc::new(Self { parent: None, name: path.into(), depth: 0, names, anchors })
    }

    pub(crate) fn child(self: &Arc<Self>, name: &[u8]) -> Arc<Self> {
        let (parent, name, anchors) =
            (Some(self.clone()), path_of(name).into(), self.anchors.clone());
        Arc::new(Self { parent, name, depth: self.depth + 1, names: OnceLock::new(), anchors })
    }

    /// Gives it the names of its entries, each followed by a zero. They are set only once.
    pub(crate) fn set_names(&self, names: Vec<u8>) {
        self.names.get_or_init(|| names.into());
    }

    /// The name that starts at this byte of those.
    pub(crate) fn name_at(&self, start: u32) -> &[u8] {
        let rest = &self.names.get().expect("the directory has been listed")[start as usize..];
        &rest[..memchr::memchr(0, rest).unwrap_or(rest.len())]
    }

    fn may_be_anchor(&self) -> bool {
        self.depth > 0 && self.depth.is_multiple_of(SPACING)
    }

    fn anchor(&self) -> Option<Arc<Anchor>> {
        let anchors = self.may_be_anchor().then(|| lock(&self.anchors))?;
        anchors.iter().find(|anchor| std::ptr::eq(anchor.dir.as_ptr(), self)).cloned()
    }

    /// The nearest anchor above it, and the names that lead down from there. Without an anchor, the
    /// first name is the path of the root.
    fn way(&self) -> (Option<Arc<Anchor>>, Vec<&Path>) {
        let mut names = vec![&*self.name];
        let mut above = std::iter::successors(self.parent.as_deref(), |dir| dir.parent.as_deref());
        let anchor = above.find_map(|dir| {
            let anchor = dir.anchor();
            names.extend(anchor.is_none().then_some(&*dir.name));
            anchor
        });
        names.reverse();
        (anchor, names)
    }

    pub(crate) fn path(&self) -> PathBuf {
        let (anchor, names) = self.way();
        anchor.iter().map(|anchor| &*anchor.path).chain(names).collect()
    }

    /// The path from the root of the walk, which starts with `/` unless it is empty.
    pub(crate) fn path_below_root(&self) -> Vec<u8> {
        let (anchor, names) = self.way();
        let start = anchor.as_ref().map_or(&[][..], |anchor| &anchor.path_below_root);
        let names = names.into_iter().skip(anchor.is_none().into()).map(bytes_of);
        Vec::from_iter(std::iter::once(start).chain(names)).join(&b'/')
    }

    pub(crate) fn path_of(&self, name: &[u8]) -> PathBuf {
        self.path().join(path_of(name))
    }

    /// Opens the directory. Only the root may be a symlink.
    pub(crate) fn open(&self) -> Result<Directory> {
        let mut above = std::iter::successors(self.parent.as_ref(), |dir| dir.parent.as_ref());
        if self.depth > SPACING
            && let Some(nearest) = above.find(|dir| dir.may_be_anchor())
        {
            nearest.keep_open();
        }
        self.reach().map_err(|cause| match self.parent {
            None => Error::read(self.path(), cause),
            Some(_) => read_error(self.path(), cause),
        })
    }

    fn reach(&self) -> io::Result<Directory> {
        let (anchor, names) = self.way();
        let path = PathBuf::from_iter(names);
        match anchor {
            Some(anchor) => anchor.open.open_below(&path),
            None => Directory::open(&path, self.parent.is_none()),
        }
    }

    /// Makes it an anchor, if it can be opened. The oldest may have to make room.
    fn keep_open(self: &Arc<Self>) {
        if self.anchor().is_none()
            && let Ok(open) = self.reach()
        {
            let (path, path_below_root) = (self.path(), self.path_below_root());
            let anchor = Anchor { dir: Arc::downgrade(self), open, path, path_below_root };
            let room = (process::descriptor_limit() / DESCRIPTOR_SHARE).min(MAX_DEPTH / SPACING);
            let mut anchors = lock(&self.anchors);
            anchors.push_back(anchor.into());
            if anchors.len() > room {
                anchors.pop_front();
            }
        }
    }
}

impl std::fmt::Debug for HostDir {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.path().fmt(f)
    }
}

/// The error for a failed call on something that the walk of a directory had found.
pub(crate) fn read_error(path: PathBuf, cause: io::Error) -> Error {
    failure(path, cause, true)
}

pub(super) fn failure(path: PathBuf, cause: io::Error, in_directory: bool) -> Error {
    if host::is_gone(&cause) {
        Error::Changed { path, in_directory }
    } else {
        Error::Read { path, cause, in_directory }
    }
}
