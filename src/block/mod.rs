//! Bytes at offsets: the [`BlockDevice`] trait, and the devices that others are built from.

pub(crate) mod batches;
pub(crate) mod concat;
pub(crate) mod difference;
pub(crate) mod file;
pub(crate) mod inflated;
pub(crate) mod spool;

use crate::util::{fit, merged, outside, widened};
use crate::{Error, Result};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use zerocopy::{FromBytes, IntoBytes};

/// A fixed number of bytes, any range of which can be read, by several threads at once.
///
/// Implement it to [open an image](crate::read::Image::from_device) that is not in a file. Call it
/// on [`Layout::device`](crate::Layout::device) to read an image that has not been written.
///
/// ```
/// use ext4img::read::{Image, OpenOptions};
/// use ext4img::{BlockDevice, Options, Tree};
///
/// struct Remote(Vec<u8>); // such as an object that is fetched by ranges
///
/// impl BlockDevice for Remote {
///     fn size(&self) -> u64 {
///         self.0.len() as u64
///     }
///
///     fn read_at(&self, offset: u64, buf: &mut [u8]) -> std::io::Result<()> {
///         buf.copy_from_slice(&self.0[offset as usize..][..buf.len()]);
///         Ok(())
///     }
/// }
///
/// let remote = Remote(ext4img::plan(&Tree::new(), &Options::default())?.to_vec()?);
/// let image = Image::from_device(remote, &OpenOptions::default())?;
/// assert!(image.check()?.is_empty());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait BlockDevice: Send + Sync {
    /// The length in bytes.
    fn size(&self) -> u64;

    /// Fills all of `buf` with the bytes from `offset` on. The range need not be aligned. This
    /// crate never asks for bytes past [`size`](Self::size), and its own devices refuse them.
    /// If the cause is an [`Error`] of this crate, [`io::Error::downcast`] gives it.
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()>;

    /// A span that starts at `offset`, which is less than the size. The span that follows it may be
    /// of the same kind. By default, the whole device is data.
    fn span_at(&self, offset: u64) -> Span {
        Span::data(offset..self.size())
    }

    /// Fails if what the device reads from has changed. Call it after the last read, before you
    /// rely on the bytes.
    /// As for [`read_at`](Self::read_at).
    fn check_unchanged(&self) -> io::Result<()> {
        Ok(())
    }

    /// Other crates cannot name the result, and so cannot override this.
    #[doc(hidden)]
    fn hints(&self) -> Hints {
        Hints::default()
    }

    /// Other crates cannot name the result, and so cannot override this.
    #[doc(hidden)]
    fn file_ranges(&self, _least_len: u64) -> FileRanges<'_> {
        FileRanges(Vec::new())
    }
}

/// A range of a [`BlockDevice`] that is all of one kind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    /// Its bytes.
    pub range: Range<u64>,
    /// What they hold.
    pub kind: SpanKind,
}

/// What a [`Span`] holds. Both kinds of hole read as zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SpanKind {
    /// Any bytes.
    Data,
    /// A hole that must read as zeros in a copy too, as a new journal must.
    Zeros,
    /// A hole that a copy may fill with anything, as it may the free blocks of a filesystem.
    Unused,
}

impl Span {
    /// A span of [`SpanKind::Data`].
    pub fn data(range: Range<u64>) -> Self {
        Self { range, kind: SpanKind::Data }
    }

    /// A span of [`SpanKind::Zeros`].
    pub fn zeros(range: Range<u64>) -> Self {
        Self { range, kind: SpanKind::Zeros }
    }

    /// A span of [`SpanKind::Unused`].
    pub fn unused(range: Range<u64>) -> Self {
        Self { range, kind: SpanKind::Unused }
    }
}

/// What a writer needs to know to copy a device quickly and safely.
pub struct Hints {
    /// Spans start and end on multiples of this, or at the end of the device.
    pub(crate) block_size: u64,
    /// How many bytes at the start hold what the device is recognised by, such as its superblock.
    /// In place they are written last, so an interrupted write leaves nothing that would be mounted.
    pub(crate) signature_len: u64,
    /// The ranges whose bytes follow from the rest, as a hash tree's do. They can be read at any
    /// time. If they are read last, the source is read only once.
    pub(crate) late: Vec<Range<u64>>,
    /// Ranges, in order, each of which costs less if it is read from its start to its end.
    pub(crate) sequences: Vec<Range<u64>>,
}

impl Default for Hints {
    fn default() -> Self {
        Self { block_size: 1, signature_len: 0, late: Vec::new(), sequences: Vec::new() }
    }
}

/// The ranges of a device, in order, whose bytes are those of files of the host. A writer may have
/// the host share their blocks, and then does not read them.
pub struct FileRanges<'a>(pub(crate) Vec<FileRange<'a>>);

pub(crate) struct FileRange<'a> {
    pub range: Range<u64>,
    pub file: &'a dyn SourceFile,
    /// Where the range starts in the file.
    pub offset: u64,
}

impl FileRange<'_> {
    /// A part of its range.
    pub(crate) fn part(&self, range: Range<u64>) -> Self {
        Self { offset: self.offset + (range.start - self.range.start), file: self.file, range }
    }
}

pub(crate) trait SourceFile: Sync {
    /// Runs `read` on the open file, and fails if the file had changed by the time it was done.
    fn with_open(&self, read: &mut dyn FnMut(&File)) -> Result<()>;
}

/// A device that several others can be stacked on.
pub(crate) type Shared<'a> = Arc<dyn BlockDevice + 'a>;

/// What the crate does with any device.
pub(crate) trait BlockDeviceExt: BlockDevice {
    /// Reads with this crate's errors, and with zeros past the end.
    fn fill(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        let len = self.size().saturating_sub(offset).min(buf.len() as u64);
        let (buf, beyond) = buf.split_at_mut(fit(len));
        beyond.fill(0);
        if len == 0 { Ok(()) } else { self.read_at(offset, buf).map_err(Error::of_device) }
    }

    /// [`BlockDevice::check_unchanged`], with this crate's errors.
    fn finish(&self) -> Result<()> {
        self.check_unchanged().map_err(Error::of_device)
    }

    /// Refuses a read that passes the end.
    fn check_range(&self, offset: u64, buf: &[u8]) -> io::Result<()> {
        match offset.checked_add(buf.len() as u64) {
            Some(end) if end <= self.size() => Ok(()),
            _ => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }

    /// The spans from `offset` to the end. If the device gives a span that is empty or starts
    /// elsewhere, all the rest is taken for data.
    fn spans_from(&self, mut offset: u64) -> impl Iterator<Item = Span> {
        let size = self.size();
        std::iter::from_fn(move || {
            let Span { range, kind } = (offset < size).then(|| self.span_at(offset))?;
            let span = match range.contains(&offset) {
                true => Span { range: offset..range.end.min(size), kind },
                false => Span::data(offset..size),
            };
            offset = span.range.end;
            Some(span)
        })
    }

    /// The longest ranges of one kind, in order.
    fn ranges(&self, kind: SpanKind) -> Vec<Range<u64>> {
        merged(self.spans_from(0).filter(|span| span.kind == kind).map(|span| span.range))
    }

    /// The first offset, from the one given on, that is not in a hole.
    fn next_data(&self, offset: u64) -> u64 {
        let data = self.spans_from(offset).find(|span| span.kind == SpanKind::Data);
        data.map_or(self.size().max(offset), |span| span.range.start)
    }

    /// The first `len` bytes, or as many as there are. It is empty if they cannot be read.
    fn head(&self, len: usize) -> Vec<u8> {
        let mut head = vec![0; fit(self.size().min(len as u64))];
        self.read_at(0, &mut head).map(|()| head).unwrap_or_default()
    }

    /// The structure at `offset`, unless it cannot be read.
    fn structure_at<T: FromBytes + IntoBytes>(&self, offset: u64) -> Option<T> {
        let mut value = T::new_zeroed();
        self.read_at(offset, value.as_mut_bytes()).ok().map(|()| value)
    }

    /// Serves any read from `read`, which is given only whole blocks, or the device's last bytes.
    fn read_by_blocks(
        &self,
        block: u64,
        mut offset: u64,
        mut buf: &mut [u8],
        mut read: impl FnMut(u64, &mut [u8]) -> Result<()>,
    ) -> io::Result<()> {
        self.check_range(offset, buf)?;
        let (size, end) = (self.size(), offset + buf.len() as u64);
        let aligned_end = if end == size { end } else { end / block * block };
        while offset < end {
            let (start, part) = (offset / block * block, std::mem::take(&mut buf));
            let is_whole = start == offset && offset < aligned_end;
            let next = if is_whole { aligned_end } else { end.min(start + block) };
            let (part, rest) = part.split_at_mut(fit(next - offset));
            if is_whole {
                read(offset, part)?;
            } else {
                let mut whole = vec![0; fit(block.min(size - start))];
                read(start, &mut whole)?;
                part.copy_from_slice(&whole[fit(offset - start)..][..part.len()]);
            }
            (offset, buf) = (next, rest);
        }
        Ok(())
    }
}

impl<D: BlockDevice + ?Sized> BlockDeviceExt for D {}

/// The spans of a device, for one that works them all out at once.
#[derive(Clone, Debug)]
pub(crate) struct SpanMap {
    pub data: Vec<Range<u64>>,
    zeros: Vec<Range<u64>>,
    size: u64,
}

impl SpanMap {
    /// The ranges may overlap and be in any order, and are widened to whole blocks. A block that is
    /// in both lists is data, and one that is in neither is unused.
    pub(crate) fn new(
        data: impl IntoIterator<Item = Range<u64>>,
        zeros: impl IntoIterator<Item = Range<u64>>,
        block: u64,
        size: u64,
    ) -> Self {
        let whole = |range: Range<u64>| {
            (!range.is_empty()).then(|| widened(range, block)).map(|it| it.start..it.end.min(size))
        };
        let data = merged(data.into_iter().filter_map(whole));
        let zeros = merged(zeros.into_iter().filter_map(whole));
        let zeros = zeros.into_iter().flat_map(|range| outside(range, &data)).collect();
        Self { data, zeros, size }
    }

    pub(crate) fn at(&self, offset: u64) -> Span {
        let mut end = self.size;
        for (ranges, kind) in [(&self.data, SpanKind::Data), (&self.zeros, SpanKind::Zeros)] {
            match ranges.get(ranges.partition_point(|range| range.end <= offset)) {
                Some(next) if next.start <= offset => {
                    return Span { range: offset..next.end, kind };
                }
                Some(next) => end = end.min(next.start),
                None => {}
            }
        }
        Span::unused(offset..end)
    }
}

impl BlockDevice for Vec<u8> {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.check_range(offset, buf)?;
        buf.copy_from_slice(&self[fit(offset)..][..buf.len()]);
        Ok(())
    }
}

impl<D: BlockDevice + ?Sized> BlockDevice for Arc<D> {
    fn size(&self) -> u64 {
        (**self).size()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        (**self).read_at(offset, buf)
    }

    fn span_at(&self, offset: u64) -> Span {
        (**self).span_at(offset)
    }

    fn check_unchanged(&self) -> io::Result<()> {
        (**self).check_unchanged()
    }

    fn hints(&self) -> Hints {
        (**self).hints()
    }

    fn file_ranges(&self, least_len: u64) -> FileRanges<'_> {
        (**self).file_ranges(least_len)
    }
}
