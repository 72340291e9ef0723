//! A walk of any depth that looks up every name, with a constant number of descriptors.

use std::ffi::{CStr, CString};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

use anyhow::{Context, Result};
use rustix::fs::{self, AtFlags, Dir, DirEntry, FileType, Mode, OFlags, Statx, StatxFlags};

use crate::listing::printable;

/// One name, as `readdir` and then a lookup gave it.
pub struct Found<'a> {
    /// The absolute path within the tree, which may be too long for a system call.
    pub path: &'a [u8],
    /// The directory in which `name` can be looked up.
    pub dir: BorrowedFd<'a>,
    /// The last part of the path, or `.` for the root.
    pub name: &'a CStr,
    /// What `readdir` said. The root has no such record.
    pub record: Option<&'a DirEntry>,
    /// What the lookup said.
    pub stat: Statx,
}

impl Found<'_> {
    /// The type according to the inode.
    pub fn file_type(&self) -> FileType {
        FileType::from_raw_mode(self.stat.stx_mode.into())
    }

    /// The path of the directory that holds this name, unless it is the root.
    pub fn parent(&self) -> Option<&[u8]> {
        self.record?;
        let slash = self.path.len() - self.name.count_bytes() - 1;
        Some(&self.path[..slash.max(1)])
    }

    /// The path, fit for a message.
    pub fn label(&self) -> String {
        printable(self.path)
    }
}

type Visitor<'a> = dyn FnMut(&Found) -> Result<()> + 'a;

/// A directory on the way from the root to the current one.
struct Level {
    path_len: usize,
    unvisited: Vec<CString>,
}

/// Calls `visit` for `root` and everything below it, parents first.
pub fn walk(root: &Path, visit: &mut Visitor) -> Result<()> {
    let mut current = fs::open(root, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
        .with_context(|| root.display().to_string())?;
    look_up(current.as_fd(), c".", b"/", None, visit).context("/")?;

    let mut path = Vec::new();
    let mut levels = vec![Level { path_len: 0, unvisited: read(&current, &mut path, visit)? }];
    while let Some(level) = levels.last_mut() {
        path.truncate(level.path_len);
        if let Some(name) = level.unvisited.pop() {
            push_name(&mut path, &name);
            let child = open_dir(&current, &name).with_context(|| printable(&path))?;
            let unvisited = read(&child, &mut path, visit)?;
            if !unvisited.is_empty() {
                levels.push(Level { path_len: path.len(), unvisited });
                current = child;
            }
        } else {
            levels.pop();
            if !levels.is_empty() {
                current = open_dir(&current, c"..").with_context(|| printable(&path))?;
            }
        }
    }
    Ok(())
}

/// Visits the entries of one directory, and returns the names of its subdirectories.
fn read(dir: &OwnedFd, path: &mut Vec<u8>, visit: &mut Visitor) -> Result<Vec<CString>> {
    let records = Dir::new(dir.try_clone()?)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .with_context(|| format!("reading {}/", printable(path)))?;
    let path_len = path.len();
    let mut subdirs = Vec::new();
    for record in &records {
        let name = record.file_name();
        if name == c"." || name == c".." {
            continue;
        }
        push_name(path, name);
        let file_type = look_up(dir.as_fd(), name, path, Some(record), visit)
            .with_context(|| printable(path))?;
        if file_type.is_dir() {
            subdirs.push(name.to_owned());
        }
        path.truncate(path_len);
    }
    Ok(subdirs)
}

fn look_up(
    dir: BorrowedFd,
    name: &CStr,
    path: &[u8],
    record: Option<&DirEntry>,
    visit: &mut Visitor,
) -> Result<FileType> {
    let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME;
    let stat = fs::statx(dir, name, AtFlags::SYMLINK_NOFOLLOW, wanted).context("lookup")?;
    let found = Found { path, dir, name, record, stat };
    visit(&found)?;
    Ok(found.file_type())
}

fn open_dir(parent: &OwnedFd, name: &CStr) -> rustix::io::Result<OwnedFd> {
    fs::openat(parent, name, OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())
}

fn push_name(path: &mut Vec<u8>, name: &CStr) {
    path.push(b'/');
    path.extend_from_slice(name.to_bytes());
}
