//! A file that is built out of sight and then put in its place in one step.

use super::private_name::PrivateName;
use super::{WriteOptions, mounted_file};
use crate::diag::error::MAX_SYMLINKS;
use crate::host::{FileKind, bytes_of, cloning, naming, real_path, scratch_file};
use crate::{Error, Result};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// The absolute path that writing to `path` reaches, through symlinks that may dangle.
///
/// # Errors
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

/// An output that is still being written, under no name or a hidden one. If it is dropped before
/// [`Staged::commit`], nothing of it is left.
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
}

impl Staged {
    pub(crate) fn new(path: &Path, options: &WriteOptions) -> io::Result<Self> {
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
        Ok(Self { file, name, given, target, directory, directory_time, sync, mounted, data })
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
    pub(crate) fn with_data(self, data: Vec<Range<u64>>) -> Self {
        Self { data, ..self }
    }

    /// The output as the user named it.
    pub(crate) fn path(&self) -> &Path {
        &self.given
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    /// Puts the file in its place.
    pub(crate) fn commit(mut self) -> Result<()> {
        self.put_in_place().map_err(|cause| Error::write(&self.given, cause))
    }

    fn put_in_place(&mut self) -> io::Result<()> {
        match if self.mounted {
            Err(io::ErrorKind::ResourceBusy.into())
        } else {
            self.take_the_name()
        } {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                mounted_file::copy_in(&self.file, &self.data, &self.target, self.sync)?;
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
