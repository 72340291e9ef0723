//! The existing entries that a churn can choose from.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use judge::walk::walk;
use rustix::fs::FileType;

/// Leaves room within `PATH_MAX` for the mount point and one more name.
const LONGEST_PATH: usize = 3000;

/// Entries in an order that depends only on the tree.
#[derive(Default)]
pub struct Targets {
    /// Directories with the number of names in each, fullest first. `lost+found` is left out,
    /// because e2fsck must find it where it was.
    pub dirs: Vec<(PathBuf, usize)>,
    /// Regular files, longest first, so that a sample spans every kind of block map.
    pub files: Vec<PathBuf>,
    /// Regular files that have fewer blocks than their length takes.
    pub sparse: Vec<PathBuf>,
    /// Everything that is not a directory.
    pub leaves: Vec<PathBuf>,
}

impl Targets {
    pub fn under(root: &Path) -> Result<Self> {
        let full = |path: &[u8]| root.join(OsStr::from_bytes(&path[1..]));
        let mut targets = Targets::default();
        let mut dirs = BTreeMap::<Vec<u8>, usize>::new();
        let mut files = Vec::new();
        walk(root, &mut |found| {
            if let Some(names) = found.parent().and_then(|parent| dirs.get_mut(parent)) {
                *names += 1;
            }
            if found.path.len() > LONGEST_PATH || found.path == b"/lost+found" {
                return Ok(());
            }
            match found.file_type() {
                FileType::Directory => drop(dirs.insert(found.path.to_vec(), 0)),
                FileType::RegularFile => {
                    files.push((Reverse(found.stat.stx_size), full(found.path)));
                    if found.stat.stx_blocks * 512 < found.stat.stx_size {
                        targets.sparse.push(full(found.path));
                    }
                    targets.leaves.push(full(found.path));
                }
                _ => targets.leaves.push(full(found.path)),
            }
            Ok(())
        })?;

        targets.dirs = dirs.iter().map(|(path, &names)| (full(path), names)).collect();
        targets.dirs.sort_by_key(|&(_, names)| Reverse(names));
        files.sort();
        targets.files = files.into_iter().map(|(_, path)| path).collect();
        targets.sparse.sort();
        targets.leaves.sort();
        Ok(targets)
    }
}

/// Up to `count` items, evenly spread and starting with the first.
pub fn sample<T>(items: &[T], count: usize) -> impl Iterator<Item = &T> {
    items.iter().step_by(items.len().div_ceil(count).max(1))
}
