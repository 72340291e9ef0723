//! Parts of one open file, such as the members of an archive.

use super::holes::DataMap;
use crate::host::{Moment, Positioned, Status};
use crate::{Error, Result};
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

/// An open file that slices refer to: an archive that is read in place, or a spool.
#[derive(Debug)]
pub(crate) struct Backing {
    pub file: File,
    /// The name that messages give it.
    pub path: PathBuf,
    /// The length and modification time that it had when it was opened, by which a change is noticed.
    /// A temporary file of our own has none.
    stamp: Option<(u64, Moment)>,
    /// Its holes, found when they are first asked for. Nothing is written to it after that.
    data: OnceLock<DataMap>,
}

impl Backing {
    pub(crate) fn private(file: File, path: PathBuf) -> Arc<Self> {
        Arc::new(Self { file, path, stamp: None, data: OnceLock::new() })
    }

    fn stamp(&self) -> Result<(u64, Moment)> {
        let status = Status::of_file(&self.file).map_err(|cause| Error::read(&self.path, cause))?;
        Ok((status.len, status.modified))
    }

    pub(crate) fn read_at(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        let result = self.file.read_exact_at(buf, offset);
        self.check()?;
        result.map_err(|cause| Error::read(&self.path, cause))
    }

    /// Fails if the file has changed.
    pub(crate) fn check(&self) -> Result<()> {
        match self.stamp {
            Some(stamp) if stamp != self.stamp()? => {
                Err(Error::Changed { path: self.path.clone(), in_directory: false })
            }
            _ => Ok(()),
        }
    }

    /// The first offset, from the one given on, at which there may be a byte that is not zero.
    pub(crate) fn next_data(&self, offset: u64) -> u64 {
        self.data.get_or_init(|| DataMap::of(&self.file)).next_data(offset)
    }
}

/// A range of bytes in a [`Backing`].
#[derive(Clone, Debug)]
pub(crate) struct Slice {
    pub backing: Arc<Backing>,
    pub start: u64,
    pub len: u64,
}

impl Slice {
    /// A regular file from `start` to its end.
    pub(crate) fn of_file(file: File, path: PathBuf, start: u64) -> Result<Self> {
        let mut backing = Backing { file, path, stamp: None, data: OnceLock::new() };
        let stamp = backing.stamp()?;
        backing.stamp = Some(stamp);
        Ok(Self { backing: Arc::new(backing), start, len: stamp.0.saturating_sub(start) })
    }

    pub(crate) fn part(&self, offset: u64, len: u64) -> Self {
        Self { backing: self.backing.clone(), start: self.start + offset, len }
    }

    /// Fills `buf`, which lies inside the slice.
    pub(crate) fn read_at(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        self.backing.read_at(self.start + offset, buf)
    }

    /// The first offset, from the one given on, at which the slice may have a byte that is not zero.
    pub(crate) fn next_data(&self, offset: u64) -> u64 {
        self.backing.next_data(self.start + offset) - self.start
    }
}

/// Reading consumes the slice from its start.
impl io::Read for Slice {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let wanted = crate::util::num::fit(self.len.min(buf.len() as u64));
        let got = self.backing.file.read_at(&mut buf[..wanted], self.start)?;
        (self.start, self.len) = (self.start + got as u64, self.len - got as u64);
        Ok(got)
    }
}
