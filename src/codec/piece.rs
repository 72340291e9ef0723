//! The pieces that a compressed file is written in, and that its index lists. Each is compressed
//! without regard to the others.

use crate::Result;
use crate::block::{BlockDevice, BlockDeviceExt};
use crate::diag::cancel;
use crate::util::fit;
use std::ops::Range;

/// An index of more pieces is not used. A disk of 8 TiB has as many of 4 MiB.
pub(super) const MAX_LISTED: u64 = 1 << 21;

/// A piece that is to be compressed. What lies past the end of the device is zeros.
#[derive(Clone)]
pub(super) struct Plain<'a> {
    pub device: &'a dyn BlockDevice,
    pub range: Range<u64>,
}

impl Plain<'_> {
    pub(super) fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Reads it into `buffer` in parts of `step` bytes, and gives each to `take`.
    pub(super) fn each_part(
        &self,
        step: usize,
        buffer: &mut Vec<u8>,
        mut take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        self.range.clone().step_by(step).try_for_each(|at| {
            cancel::check()?;
            let part = super::grown_to(buffer, fit((self.range.end - at).min(step as u64)));
            self.device.fill(at, part)?;
            take(part)
        })
    }
}

/// A piece that has been compressed.
#[derive(Default)]
pub(super) struct Packed {
    pub bytes: Vec<u8>,
    /// The length that it expands to.
    pub len: u64,
    /// The checksum of what it expands to, if the codec needs that.
    pub crc32: u32,
    /// How many of its bytes an xz index does not count.
    pub padding: u8,
}

/// A piece as an index lists it.
#[derive(Clone)]
pub(super) struct Listed {
    /// Where it is in the file.
    pub stored: Range<u64>,
    /// The length that it expands to.
    pub len: u64,
    /// The kind of check that its xz stream has.
    pub check: u8,
}

/// A range of a file, to be read in order.
pub(super) struct Stored<'a> {
    pub file: &'a dyn BlockDevice,
    pub range: Range<u64>,
}

impl<'a> Stored<'a> {
    pub(super) fn buffered(
        file: &'a dyn BlockDevice,
        range: Range<u64>,
    ) -> std::io::BufReader<Self> {
        let capacity = fit((range.end - range.start).clamp(1, 128 << 10));
        std::io::BufReader::with_capacity(capacity, Self { file, range })
    }
}

impl std::io::Read for Stored<'_> {
    fn read(&mut self, buf: &mut [u8]) -> std::io::Result<usize> {
        let len = fit((self.range.end - self.range.start).min(buf.len() as u64));
        self.file.read_at(self.range.start, &mut buf[..len])?;
        self.range.start += len as u64;
        Ok(len)
    }
}
