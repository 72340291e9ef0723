//! A file that is built out of sight and then put in its place in one step.
//!
//! It has a hidden name on a filesystem that cannot make a file without one, and for a moment when
//! an existing file is replaced. That name is removed when the build fails, when the command is
//! interrupted, and, after a kill that gave no chance of either, by the next build of the same output.
//!
//! No rename can replace a mount point, such as a file that is bind-mounted into a container. The
//! finished file is copied into it, which is the one step of a build to a file that is not atomic.

use super::WriteOptions;
use crate::block::batches;
use crate::diag::cancel;
use crate::diag::error::MAX_SYMLINKS;
use crate::host::{
    FileKind, Positioned, Status, bytes_of, cloning, device, naming, real_path, scratch_file, space,
};
use crate::util::{fit, is_zero, lock};
use crate::{Error, Result};
use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

/// The absolute path that writing to `path` reaches, through symlinks that may dangle.
/// Its directory must exist.
pub(crate) fn resolve_output(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..MAX_SYMLINKS {
        let (Some(directory), Some(name)) = (path.parent(), path.file_name()) else { break };
        if bytes_of(&path).last().is_some_and(|&last| std::path::is_separator(last.into())) {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        let directory = real_path(directory)?;
        match std::fs::read_link(directory.join(name)) {
            Ok(target) => path = directory.join(target),
            Err(_) => return Ok(directory.join(name)),
        }
    }
    Err(if path.is_dir() { io::ErrorKind::IsADirectory.into() } else { naming::symlink_loop() })
}

/// One run's turn to change a regular file. It ends when this is dropped, or the process dies.
pub(crate) struct Lock {
    _held: File,
    file: (u64, u64),
}

fn regular_file(path: &Path) -> Option<(u64, u64)> {
    Status::of_path(path).ok().filter(|it| it.kind == FileKind::Regular).map(|it| it.id)
}

impl Lock {
    /// Waits until no other run has the file. There is no lock if `path` is no regular file, or if
    /// its filesystem has no locks.
    pub(crate) fn take(path: &Path) -> Result<Option<Self>> {
        while let Some(file) = regular_file(path) {
            match naming::try_lock(path) {
                // The run before may have replaced the file meanwhile.
                Ok(Some(_held)) if regular_file(path) == Some(file) => {
                    return Ok(Some(Self { _held, file }));
                }
                Ok(_) => cancel::check()?,
                Err(_) => break,
            }
            // Two runs that ask at the same instant both fail, so they must not wait equally long.
            std::thread::sleep(Duration::from_millis(1 + RandomState::new().hash_one(()) % 20));
        }
        Ok(None)
    }
}

/// Puts files in their places, in order. It can be cancelled only before the first is placed.
pub(crate) fn commit(files: impl IntoIterator<Item = Staged>) -> Result<()> {
    let mut files = Vec::from_iter(files);
    let mut locks = Vec::from_iter(files.iter_mut().filter_map(|file| file.lock.take()));
    // If every run locks in this order, no two wait for each other.
    let mut targets = Vec::from_iter(files.iter().map(|file| &file.target));
    targets.sort();
    for target in targets {
        if !locks.iter().any(|lock| Some(lock.file) == regular_file(target)) {
            locks.extend(Lock::take(target)?);
        }
    }
    if !files.is_empty() {
        cancel::check()?;
    }
    let place = |mut file: Staged| file.put_in_place().map_err(|it| Error::write(&file.given, it));
    files.into_iter().try_for_each(place)
}

/// An output that is still being written, under no name or a hidden one. If it is dropped before
/// [`commit`], nothing of it is left.
pub(crate) struct Staged {
    file: File,
    /// Its private name, on a filesystem that cannot make a file without one.
    name: Option<PrivateName>,
    /// The output as the user named it, and where that leads.
    given: PathBuf,
    target: PathBuf,
    directory: PathBuf,
    directory_time: Option<SystemTime>,
    sync: bool,
    /// The target is known to be a mount point, which cannot be replaced.
    mounted: bool,
    /// Outside these ranges, the file has only zeros.
    data: Vec<Range<u64>>,
    /// The lock on the target, if that was needed before the commit.
    lock: Option<Lock>,
}

impl Staged {
    pub(super) fn new(path: &Path, lock: Option<Lock>, options: &WriteOptions) -> io::Result<Self> {
        match FileKind::of_path(path) {
            None | Some(FileKind::Regular) => {}
            Some(FileKind::Directory) => {
                return Err(io::Error::other("it is a directory; name a file in it"));
            }
            Some(_) => {
                return Err(io::Error::other(
                    "it is a device, FIFO or socket; name a regular file",
                ));
            }
        }
        let target = resolve_output(path)?;
        let directory = target.parent().unwrap_or(&target).to_owned();
        let directory_time =
            options.keep_folder_time.then(|| directory.metadata()?.modified()).transpose()?;
        let mounted = naming::is_mount_point(&target, &directory);
        let (file, name) = match naming::create_unnamed(&directory) {
            Some(file) => (file, None),
            None => match PrivateName::create(&target) {
                Ok((file, name)) => (file, Some(name)),
                Err(_) if mounted => (scratch_file(options.scratch_directory.as_deref()).1?, None),
                Err(error) => return Err(error),
            },
        };
        let (given, sync, data) =
            (path.into(), options.sync, std::iter::once(0..u64::MAX).collect());
        Ok(Self { file, name, given, target, directory, directory_time, sync, mounted, data, lock })
    }

    /// Gives the file, which is still empty, all the blocks of `old` to share. The answer is `false`
    /// if the host cannot do that.
    pub(super) fn become_clone_of(&mut self, old: &File) -> io::Result<bool> {
        if cloning::clone_into(old, &self.file).is_ok() {
            return Ok(true);
        }
        let Ok((file, name)) = PrivateName::make(&self.target, |path| cloning::clone_as(old, path))
        else {
            // A clone may have failed halfway.
            return self.file.set_len(0).map(|()| false);
        };
        file.lock().ok();
        (self.file, self.name) = (file, Some(name));
        Ok(true)
    }

    /// Says where the file has data, which saves reading its holes should it have to be copied.
    pub(super) fn with_data(self, data: Vec<Range<u64>>) -> Self {
        Self { data, ..self }
    }

    /// Gives it another place on the same filesystem, whose directory exists.
    pub(super) fn renamed(self, target: PathBuf) -> Self {
        Self { given: target.clone(), directory: directory(&target).into(), target, ..self }
    }

    /// The output as the user named it.
    pub(super) fn path(&self) -> &Path {
        &self.given
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }

    /// Waits until the file is on the disk, if that was asked for.
    pub(super) fn synced(self) -> Result<Self> {
        let sync = |file: File| cancel::waiting(move || space::sync(&file));
        let synced = if self.sync { self.file.try_clone().and_then(sync) } else { Ok(()) };
        synced.map_err(|cause| Error::write(&self.given, cause)).map(|()| self)
    }

    /// Keeps other runs from replacing the target, from now until the commit.
    pub(super) fn lock_target(&mut self) -> Result<()> {
        if self.lock.is_none() {
            self.lock = Lock::take(&self.target)?;
        }
        Ok(())
    }

    fn put_in_place(&mut self) -> io::Result<()> {
        match if self.mounted {
            Err(io::ErrorKind::ResourceBusy.into())
        } else {
            self.take_the_name()
        } {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                copy_in(&self.file, &self.data, &self.target, self.sync)?;
                self.name = None;
            }
            result => result?,
        }
        // A directory may let us add a file, and still refuse to be opened or to have its time set.
        // The image is in place by now, so neither is an error.
        if let Ok(directory) = naming::open_directory(&self.directory) {
            if let Some(time) = self.directory_time {
                directory.set_modified(time).ok();
            }
            if self.sync {
                directory.sync_all().ok();
            }
        }
        Ok(())
    }

    /// Gives the file the target's name in one atomic step.
    fn take_the_name(&mut self) -> io::Result<()> {
        let link = |to: &Path| naming::give_name(&self.file, to);
        let name = match self.name.take() {
            Some(name) => Some(name),
            None => match link(&self.target) {
                // A link cannot replace a file, so that takes a private name and a rename.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                    Some(PrivateName::make(&self.target, link)?.1)
                }
                linked => linked.map(|()| None)?,
            },
        };
        name.map_or(Ok(()), |name| name.rename_to(&self.target))
    }
}

/// The names that this process has made and not yet given up.
static LIVE: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// Removes every private name, and calls `end` before another can be made.
pub(crate) fn remove_private_names(end: &dyn Fn()) {
    let names = lock(&LIVE);
    names.iter().for_each(|name| drop(fs::remove_file(name)));
    end();
}

/// Dropping it removes the name.
struct PrivateName(PathBuf);

impl PrivateName {
    /// Has `make` put something under an unused name beside `target`.
    fn make<T>(target: &Path, make: impl FnMut(&Path) -> io::Result<T>) -> io::Result<(T, Self)> {
        let mut names = lock(&LIVE);
        let made =
            tempfile::Builder::new().prefix(&prefix(target)).make_in(directory(target), make);
        let (made, path) = made?.keep()?;
        names.push(path.clone());
        Ok((made, Self(path)))
    }

    /// A new file beside `target`, with the mode that the umask gives.
    fn create(target: &Path) -> io::Result<(File, Self)> {
        remove_abandoned(target);
        let (file, name) = Self::make(target, |path| File::create_new(path))?;
        // The lock tells other builds that this one is still running. On a filesystem without locks
        // they cannot take it either, and so remove nothing.
        file.lock().ok();
        Ok((file, name))
    }

    fn rename_to(self, target: &Path) -> io::Result<()> {
        naming::replace(&self.0, target)
    }
}

impl Drop for PrivateName {
    fn drop(&mut self) {
        let mut names = lock(&LIVE);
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

/// Makes `target` a sparse copy of `whole`, which is zero outside `ranges`.
fn copy_in(whole: &File, ranges: &[Range<u64>], target: &Path, sync: bool) -> io::Result<()> {
    let (output, len) =
        (device::open_unless_in_use(target, &(0..u64::MAX))?, whole.metadata()?.len());
    output.set_len(0)?;
    output.set_len(len)?;
    let mut pieces = ranges.iter().flat_map(|range| batches::cut(range.start..range.end.min(len)));
    let mut buffer = Vec::new();
    // The piece with the superblock goes last, so that an interrupted copy is not taken for whole.
    let first = pieces.next();
    for piece in pieces.chain(first) {
        buffer.resize(fit(piece.end - piece.start), 0);
        whole.read_exact_at(&mut buffer, piece.start)?;
        if !is_zero(&buffer) {
            output.write_all_at(&buffer, piece.start)?;
        }
    }
    if sync { space::sync(&output) } else { Ok(()) }
}
