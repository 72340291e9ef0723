//! The file that an edit starts from.

use super::{Image, Staged, WriteOptions, write_file};
use crate::block::holes::DataMap;
use crate::host::{
    FileKind, OutputFile, Positioned, Status, device, open_without_waiting, real_path, xattr,
};
use crate::{Error, Result};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

/// An open file, and what it was like when it was opened.
pub(crate) struct Original {
    pub(super) file: File,
    path: PathBuf,
    status: Status,
    data: DataMap,
}

/// Replacing a mounted image would leave the kernel writing to a file that has no name.
pub(super) fn refuse_mounted(path: &Path) -> Result<()> {
    if device::is_mounted(path) {
        let cause = io::Error::new(io::ErrorKind::ResourceBusy, "it is mounted; unmount it first");
        return Err(Error::write(path, cause));
    }
    Ok(())
}

impl Original {
    /// # Errors
    /// It must be a regular file, and no part of it may be mounted.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let failed = |cause| Error::read(path, cause);
        let file = open_without_waiting(path).map_err(failed)?;
        let status = Status::of_file(&file).map_err(failed)?;
        if status.kind == FileKind::Directory {
            return Err(failed(io::Error::other("it is a directory; name an image")));
        } else if status.kind != FileKind::Regular {
            let problem =
                "only a regular file can be replaced in one step; copy it to a file first";
            return Err(Error::write(path, io::Error::other(problem)));
        }
        refuse_mounted(path)?;
        Ok(Self { data: DataMap::of(&file), file, path: path.into(), status })
    }

    /// Whether `path` leads to this file.
    pub(crate) fn is_at(&self, path: &Path) -> bool {
        Status::of_path(path).is_ok_and(|status| status.id == self.status.id)
    }

    /// Writes a new version that shares nothing with this file but its attributes.
    pub(crate) fn write_successor(
        &self,
        image: &dyn Image,
        path: &Path,
        options: &WriteOptions,
    ) -> Result<Staged> {
        refuse_mounted(path)?;
        let staged = write_file(image, path, options)?;
        self.pass_on_attributes(staged.file(), path);
        self.check_unchanged()?;
        Ok(staged)
    }

    pub(crate) fn len(&self) -> u64 {
        self.status.len
    }

    pub(super) fn read(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        self.file.read_exact_at(buf, offset).map_err(|cause| Error::read(&self.path, cause))
    }

    /// The parts of a range that are not holes.
    pub(super) fn data_in(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.data.within(range.start..range.end.min(self.len()))
    }

    /// Fails if something has written to the file or replaced it, as a second edit would.
    pub(super) fn check_unchanged(&self) -> Result<()> {
        match open_without_waiting(&self.path).and_then(|file| Status::of_file(&file)) {
            Ok(status) if status == self.status => Ok(()),
            _ => Err(Error::Changed { path: self.path.clone(), in_directory: false }),
        }
    }

    /// Gives the file that will become `path` this one's mode. If it is to replace this one, it gets
    /// its owner and extended attributes too, as far as the host allows. Any other file is one that
    /// its owner can write to.
    pub(super) fn pass_on_attributes(&self, to: &File, path: &Path) {
        let (to, Status { uid, gid, mode, .. }) = (OutputFile::Open(to), self.status);
        if !self.is_at(path) {
            return drop(to.set_mode(mode & 0o777 | 0o200));
        }
        to.set_owner(uid, gid).or_else(|_| to.set_owner(to.status()?.uid, gid)).ok();
        let real = real_path(&self.path).unwrap_or_else(|_| self.path.clone());
        let xattrs = xattr::Handle::of_path(&real);
        for name in xattrs.names().iter().flat_map(xattr::Names::iter) {
            xattrs.value(name).and_then(|value| to.set_xattr(name, &value)).ok();
        }
        // This fails only where files have no modes of their own.
        to.set_mode(mode).ok();
    }
}
