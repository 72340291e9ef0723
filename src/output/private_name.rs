//! The hidden name that an output has until it is put in place. One is needed on a filesystem that
//! cannot make a file without a name, and for a moment when an existing file is replaced.
//!
//! Such a file is removed when its build fails, when the command is interrupted, and, after a
//! kill that gave no chance of either, by the next build of the same output.

use crate::host::{bytes_of, naming};
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// The names that this process has made and not yet given up.
static LIVE: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

fn live() -> MutexGuard<'static, Vec<PathBuf>> {
    LIVE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Removes every private name, and calls `end` before another can be made.
pub(crate) fn remove_private_names(end: &dyn Fn()) {
    let names = live();
    names.iter().for_each(|name| drop(fs::remove_file(name)));
    end();
}

/// Dropping it removes the name.
pub(crate) struct PrivateName(PathBuf);

impl PrivateName {
    /// Has `make` put something under an unused name beside `target`.
    pub(crate) fn make<T>(
        target: &Path,
        make: impl FnMut(&Path) -> io::Result<T>,
    ) -> io::Result<(T, Self)> {
        let mut names = live();
        let made =
            tempfile::Builder::new().prefix(&prefix(target)).make_in(directory(target), make);
        let (made, path) = made?.keep()?;
        names.push(path.clone());
        Ok((made, Self(path)))
    }

    /// A new file beside `target`, with the mode that the umask gives.
    pub(crate) fn create(target: &Path) -> io::Result<(File, Self)> {
        remove_abandoned(target);
        let (file, name) = Self::make(target, |path| File::create_new(path))?;
        // The lock tells other builds that this one is still running. On a filesystem without locks
        // they cannot take it either, and so remove nothing.
        file.lock().ok();
        Ok((file, name))
    }

    pub(crate) fn rename_to(self, target: &Path) -> io::Result<()> {
        naming::replace(&self.0, target)
    }
}

impl Drop for PrivateName {
    fn drop(&mut self) {
        let mut names = live();
        fs::remove_file(&self.0).ok();
        names.retain(|name| *name != self.0);
    }
}

fn directory(target: &Path) -> &Path {
    target.parent().unwrap_or(target)
}

/// The target's own name may be too long to add to, so its checksum stands for it.
fn prefix(target: &Path) -> String {
    let name = target.file_name().unwrap_or_default();
    format!(".ext4img-{:08x}-", crc32c::crc32c(bytes_of(name)))
}

/// Removes what killed builds of `target` have left. An empty file is left alone, since a build that
/// has just made it may not have locked it yet.
fn remove_abandoned(target: &Path) {
    let prefix = prefix(target);
    let entries = fs::read_dir(directory(target)).into_iter().flatten().flatten();
    for entry in entries.filter(|entry| bytes_of(&entry.file_name()).starts_with(prefix.as_bytes()))
    {
        if entry.metadata().is_ok_and(|metadata| metadata.is_file() && metadata.len() > 0)
            && naming::open_to_lock(&entry.path()).is_ok_and(|file| file.try_lock().is_ok())
        {
            fs::remove_file(entry.path()).ok();
        }
    }
}
