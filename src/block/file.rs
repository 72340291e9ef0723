//! Files of the host as devices: a part of one open file, and where that file has holes.
//!
//! Some file shares and some versions of ZFS have answered `SEEK_DATA` with a hole where there is
//! data. So holes are passed over unread only if the file's block count, `st_blocks`, leaves no
//! room for data in them. Holes that are not believed are read, which costs time and nothing else.

use super::{BlockDevice, BlockDeviceExt, Span};
use crate::host::{Moment, Positioned, Status, holes};
use crate::util::{fit, inside, merged};
use crate::{Error, Result};
use std::fs::File;
use std::io;
use std::ops::Range;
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

    /// Reads, and fails if the file has changed.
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

    pub(crate) fn data(&self) -> &DataMap {
        self.data.get_or_init(|| DataMap::of(&self.file))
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

    /// Fills `buf`, which lies inside the slice, and fails if the file has changed.
    pub(crate) fn read_unchanged(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        crate::diag::cancel::check()?;
        self.backing.read_at(self.start + offset, buf)
    }

    /// Gives `take` all its bytes, half a MiB at a time, and fails if the file has changed.
    pub(crate) fn each_piece(&self, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        const PIECE: usize = 512 << 10;
        let mut buffer = Vec::new();
        (0..self.len).step_by(PIECE).try_for_each(|offset| {
            buffer.resize(fit((self.len - offset).min(PIECE as u64)), 0);
            self.read_unchanged(offset, &mut buffer).and_then(|()| take(&buffer))
        })
    }
}

impl BlockDevice for Slice {
    fn size(&self) -> u64 {
        self.len
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.check_range(offset, buf)?;
        self.backing.file.read_exact_at(buf, self.start + offset)
    }

    fn span_at(&self, offset: u64) -> Span {
        let next = self.backing.data().next(self.start + offset);
        let within = |at: u64| (at - self.start).min(self.len);
        match next.map(|data| within(data.start)..within(data.end)) {
            Some(data) if data.start == offset => Span::data(data),
            data => Span::zeros(offset..data.map_or(self.len, |data| data.start)),
        }
    }

    fn check_unchanged(&self) -> io::Result<()> {
        Ok(self.backing.check()?)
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

/// Block counts are compared in units of this many bytes.
const BLOCK: u64 = 4096;
/// A file of ordinary size has at most this many bytes, so reading its holes takes under a second.
pub(crate) const ORDINARY_SIZE: u64 = 1 << 30;

/// The ranges of a file, in order, outside which it has only zeros.
#[derive(Debug)]
pub(crate) struct DataMap(Vec<Range<u64>>);

impl DataMap {
    /// Asks the host, and takes the whole file for data if the answers do not add up.
    pub(crate) fn of(file: &File) -> Self {
        Self(believed_data(file).unwrap_or_else(|| std::iter::once(0..u64::MAX).collect()))
    }

    /// The first range of data from `offset` on.
    fn next(&self, offset: u64) -> Option<Range<u64>> {
        let next = self.0.get(self.0.partition_point(|range| range.end <= offset))?;
        Some(next.start.max(offset)..next.end)
    }

    /// The first offset, from the one given on, at which the file may have a byte that is not zero.
    pub(crate) fn next_data(&self, offset: u64) -> u64 {
        self.next(offset).map_or(u64::MAX, |data| data.start)
    }

    /// The parts of a range in which the file may have bytes that are not zero.
    pub(crate) fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        inside(range, &self.0)
    }
}

fn believed_data(file: &File) -> Option<Vec<Range<u64>>> {
    // A block device has neither a length nor a block count here.
    let len = Status::of_file(file).ok().map(|status| status.len).filter(|&len| len > 0)?;
    let allocated = || holes::allocated_bytes(file);
    let mut data = holes::reported_data(file, len)?;
    let reported = whole_blocks(&data);
    if reported >= len {
        return None;
    } else if reported > 0 && allocated()? == reported {
        return Some(data);
    }
    // The count also takes in preallocated space and the file's metadata. Where the host has a
    // list of extents, that accounts for the first and is a second witness of where the data is.
    let explained = match holes::extents(file) {
        Some(extents) => {
            let all: Vec<_> = extents.iter().map(|extent| extent.range.clone()).collect();
            data.extend(extents.into_iter().filter(|e| e.written).map(|extent| extent.range));
            // One more block may hold extended attributes.
            most_allocated(&all) + BLOCK
        }
        None if len > ORDINARY_SIZE => most_allocated(&data),
        None => return None,
    };
    (allocated()? / BLOCK * BLOCK <= explained).then(|| merged(data))
}

fn whole_blocks(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| (range.end - range.start).next_multiple_of(BLOCK)).sum()
}

/// The most that a filesystem would allocate for these ranges, with the blocks that map them: three
/// levels of indirect blocks for each range, and a 128th of the data.
fn most_allocated(ranges: &[Range<u64>]) -> u64 {
    let data = whole_blocks(ranges);
    data + data / 128 + 3 * BLOCK * ranges.len() as u64
}
