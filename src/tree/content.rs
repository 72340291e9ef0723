//! The bytes of a regular file, by reference.

use super::holes::{HOLE_SIZE, find_data, find_data_in_parallel};
use super::host_file::{HostFile, Reader};
use super::mapped::Mapped;
use crate::block::file::{Backing, DataMap, ORDINARY_SIZE, Slice};
use crate::block::{BlockDeviceExt, Shared, SourceFile};
use crate::diag::cancel;
use crate::host::{FileKind, Positioned, Status, bytes_of, real_path};
use crate::util::{fit, merged, overlap, widened};
use crate::{Error, Result};
use std::convert::Infallible;
use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::{fmt, io};

/// The bytes of a regular file: in memory, or in a file that is read when the image is written.
///
/// Zeros become holes by the rule of [`HOLE_SIZE`], wherever they come from.
#[derive(Clone)]
pub struct Content {
    len: u64,
    /// `None` means that the file has no holes.
    data: Option<Box<Data>>,
    origin: Origin,
}

/// The ranges that are not holes.
#[derive(Clone, Default)]
struct Data(Box<[Range<u64>]>);

fn boxed(found: Option<Box<[Range<u64>]>>) -> Option<Box<Data>> {
    found.map(|ranges| Data(ranges).into())
}

/// A tree has one of these for each file, so no variant is longer than three words.
#[derive(Clone)]
enum Origin {
    Memory(Arc<[u8]>),
    Host(HostFile),
    /// A part of a file, from this byte on.
    Slice(Arc<Backing>, u64),
    Mapped(Arc<Mapped>),
    /// A reader that panics leaves nothing here half changed, so a tree stays unwind-safe.
    Reader(Arc<AssertUnwindSafe<Box<dyn ReadAt>>>),
    /// Pieces of other content, each with its offset, in order. The gaps between them are zeros.
    Pieces(Arc<[(u64, Content)]>),
}

impl Content {
    /// A file of zeros, which costs nothing however long it is.
    pub fn zeros(len: u64) -> Self {
        let data = (len >= HOLE_SIZE).then(Box::default);
        Self { len, data, origin: Origin::Pieces(Arc::new([])) }
    }

    /// A file of `len` bytes that is zero but for `pieces`, each given with its offset.
    ///
    /// # Errors
    /// The pieces must be in order, must not overlap, and must lie inside the file.
    pub fn sparse(len: u64, pieces: impl IntoIterator<Item = (u64, Content)>) -> Result<Self> {
        Self::of_pieces(len, pieces)?.examined()
    }

    /// As [`Content::sparse`], with its holes still to be found by [`Content::examine`].
    pub(crate) fn of_pieces(
        len: u64,
        pieces: impl IntoIterator<Item = (u64, Content)>,
    ) -> Result<Self> {
        let pieces: Arc<[_]> = pieces.into_iter().filter(|(_, piece)| !piece.is_empty()).collect();
        let mut end = 0;
        for (offset, piece) in &*pieces {
            let piece_end = offset.checked_add(piece.len).filter(|&e| *offset >= end && e <= len);
            end = piece_end.ok_or_else(|| {
                Error::syntax(format!(
                    "the piece at offset {offset} overlaps the one before it, \
                     or passes the end of its file of {len} bytes"
                ))
            })?;
        }
        Ok(Self { len, data: None, origin: Origin::Pieces(pieces) })
    }

    /// A part of a file, with its holes still to be found by [`Content::examine`].
    pub(crate) fn of_slice(slice: Slice) -> Self {
        Self { len: slice.len, data: None, origin: Origin::Slice(slice.backing, slice.start) }
    }

    pub(crate) fn as_slice(&self) -> Option<Slice> {
        match &self.origin {
            Origin::Slice(backing, start) => {
                Some(Slice { backing: backing.clone(), start: *start, len: self.len })
            }
            _ => None,
        }
    }

    /// The file of the host that it is all of, if there is one.
    pub(crate) fn as_source_file(&self) -> Option<&dyn SourceFile> {
        matches!(self.origin, Origin::Host(_)).then_some(self)
    }

    /// A file of another filesystem.
    pub(crate) fn of_mapped(len: u64, mapped: Mapped) -> Result<Self> {
        Self::of_runs(len, mapped).examined()
    }

    /// As [`Content::of_mapped`], with its holes still to be found by [`Content::examine`].
    pub(crate) fn of_runs(len: u64, mapped: Mapped) -> Self {
        Self { len, data: None, origin: Origin::Mapped(mapped.into()) }
    }

    /// The same without reading it. Its only holes are those that no run touches.
    pub(crate) fn of_mapped_unread(len: u64, mapped: Mapped) -> Self {
        if len < HOLE_SIZE {
            return Self::of_runs(len, mapped);
        }
        let runs =
            mapped.runs.iter().map(|run| widened(run.offset..run.offset + run.len, HOLE_SIZE));
        let data = merged(runs.map(|run| run.start..run.end.min(len)));
        let has_holes = data.first() != Some(&(0..len));
        Self {
            len,
            data: boxed(has_holes.then(|| data.into())),
            origin: Origin::Mapped(mapped.into()),
        }
    }

    pub(crate) fn as_mapped(&self) -> Option<&Mapped> {
        if let Origin::Mapped(mapped) = &self.origin { Some(mapped) } else { None }
    }

    /// Whether one is a clone of the other, if either is a file of an image.
    pub(crate) fn is_clone_of(&self, other: &Self) -> bool {
        self.len == other.len
            && match (&self.origin, &other.origin) {
                (Origin::Mapped(own), Origin::Mapped(other)) => Arc::ptr_eq(own, other),
                (Origin::Pieces(own), Origin::Pieces(other)) => Arc::ptr_eq(own, other),
                _ => false,
            }
    }

    /// Whether any of its bytes come from the reader of `other`.
    pub(crate) fn shares_reader(&self, other: &Self) -> bool {
        match (&self.origin, &other.origin) {
            (Origin::Reader(own), Origin::Reader(other)) => Arc::ptr_eq(own, other),
            (Origin::Pieces(pieces), _) => pieces.iter().any(|(_, it)| it.shares_reader(other)),
            _ => false,
        }
    }

    /// Finds the holes.
    pub(crate) fn examine(&mut self) -> Result<()> {
        let mut reader = Reader::default();
        let read = |offset, buf: &mut [u8]| self.read(&mut reader, offset, buf);
        let found = find_data(self.len, read, |offset| match &self.origin {
            Origin::Pieces(pieces) => {
                pieces_from(pieces, offset).first().map_or(self.len, |(at, _)| offset.max(*at))
            }
            Origin::Slice(backing, start) => backing.data().next_data(start + offset) - start,
            Origin::Mapped(mapped) => mapped.next_data(offset).unwrap_or(self.len),
            Origin::Memory(_) | Origin::Host(_) | Origin::Reader(_) => offset,
        })?;
        self.data = boxed(found);
        Ok(())
    }

    fn examined(mut self) -> Result<Self> {
        self.examine().map(|()| self)
    }

    /// A regular file of the host, which must stay as it is until the image is written.
    ///
    /// # Errors
    /// The file must exist and be readable.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let real = real_path(path).map_err(|cause| Error::read(path, cause))?;
        let status = Status::of_path(&real).map_err(|cause| Error::read(path, cause))?;
        match (real.parent(), real.file_name()) {
            (Some(dir), Some(name)) if status.kind == FileKind::Regular => {
                let file = HostFile::by_itself(dir, bytes_of(name), &status);
                Self::from_host(file, status.len, &mut Reader::default())
            }
            _ => Err(Error::read(path, io::Error::other("it is not a regular file"))),
        }
    }

    /// The first `len` bytes of the caller's own reader, which must give the same bytes every time.
    ///
    /// Content of [`HOLE_SIZE`] or more is probed now, to find its holes. The rest
    /// is read when the image is written, in any order and on several threads.
    ///
    /// ```
    /// use ext4img::Content;
    ///
    /// let counting = |buf: &mut [u8], offset: u64| {
    ///     buf.iter_mut().zip(offset..).for_each(|(byte, at)| *byte = at as u8);
    ///     Ok(())
    /// };
    /// let content = Content::from_reader(1 << 20, counting)?;
    /// let mut bytes = [0; 2];
    /// content.read_at(257, &mut bytes)?;
    /// assert_eq!(bytes, [1, 2]);
    /// # Ok::<(), ext4img::Error>(())
    /// ```
    ///
    /// # Errors
    /// The reader must not fail.
    pub fn from_reader(len: u64, reader: impl ReadAt + 'static) -> Result<Self> {
        Self {
            len,
            data: None,
            origin: Origin::Reader(Arc::new(AssertUnwindSafe(Box::new(reader)))),
        }
        .examined()
    }

    pub(crate) fn from_host(file: HostFile, len: u64, reader: &mut Reader) -> Result<Self> {
        let scan = |open: &std::fs::File| {
            let map = LazyLock::new(|| DataMap::of(open));
            find_data_in_parallel(
                len,
                |offset, buf| {
                    cancel::check()?;
                    Positioned::read_exact_at(open, buf, offset)
                },
                |offset| map.next_data(offset),
            )
        };
        let data = if len < HOLE_SIZE { None } else { boxed(file.with_open(reader, len, scan)?) };
        Ok(Self { len, data, origin: Origin::Host(file) })
    }

    /// The length in bytes, holes included.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether the length is zero.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The byte ranges that are not holes, in order.
    pub fn data_ranges(&self) -> impl Iterator<Item = Range<u64>> {
        let whole = (self.data.is_none() && self.len > 0).then_some(0..self.len);
        self.data.iter().flat_map(|data| &data.0).cloned().chain(whole)
    }

    /// The ranges that a comparison must read. Where holes may rest on the host's word, that is all
    /// of a file of ordinary size, so that a host that misreports them cannot vouch for the image.
    pub(crate) fn ranges_to_compare(&self) -> Vec<Range<u64>> {
        match self.origin {
            Origin::Host(_) | Origin::Slice(..) if self.len <= ORDINARY_SIZE => {
                std::iter::once(0..self.len).collect()
            }
            _ => self.data_ranges().collect(),
        }
    }

    /// Fills `buf` from `offset`, with zeros past the end.
    ///
    /// # Errors
    /// A file of the host must be readable and unchanged.
    pub fn read_at(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        self.read(&mut Reader::default(), offset, buf)
    }

    pub(crate) fn read(&self, reader: &mut Reader, offset: u64, buf: &mut [u8]) -> Result<()> {
        let (buf, beyond) =
            buf.split_at_mut(fit(self.len.saturating_sub(offset).min(buf.len() as u64)));
        beyond.fill(0);
        cancel::check()?;
        match &self.origin {
            _ if buf.is_empty() => Ok(()),
            Origin::Memory(bytes) => {
                buf.copy_from_slice(&bytes[fit(offset)..][..buf.len()]);
                Ok(())
            }
            Origin::Host(file) => file
                .with_open(reader, self.len, |open| Positioned::read_exact_at(open, buf, offset)),
            Origin::Slice(backing, start) => backing.read_at(start + offset, buf),
            Origin::Mapped(mapped) => mapped.read_at(offset, buf),
            Origin::Reader(own) => {
                own.read_exact_at(buf, offset).map_err(|cause| Error::Reader { offset, cause })
            }
            Origin::Pieces(pieces) => read_pieces(pieces, reader, offset, buf),
        }
    }

    /// Fails if a file of the host has changed. Reading checks that too; this is for content that
    /// has nothing to read.
    pub(crate) fn check(&self, reader: &mut Reader) -> Result<()> {
        match &self.origin {
            Origin::Host(file) => file.check(reader, self.len),
            Origin::Slice(backing, _) => backing.check(),
            Origin::Mapped(mapped) => mapped.volume.finish(),
            Origin::Memory(_) | Origin::Reader(_) | Origin::Pieces(_) => Ok(()),
        }
    }
}

impl SourceFile for Content {
    fn with_open(&self, read: &mut dyn FnMut(&std::fs::File)) -> Result<()> {
        let Origin::Host(file) = &self.origin else { return Ok(()) };
        file.with_open(&mut Reader::default(), self.len, |open| {
            read(open);
            Ok(())
        })
    }
}

/// Checks, once an image has been written, the files that no read has checked: those that are empty
/// or all holes, and those of another image, which is checked once for all its files.
#[derive(Default)]
pub(crate) struct ChangeCheck<'a> {
    reader: Reader,
    checked: Option<&'a Shared<'static>>,
}

impl<'a> ChangeCheck<'a> {
    pub(crate) fn file(
        &mut self,
        content: &'a Content,
        was_read: impl FnOnce() -> bool,
    ) -> Result<()> {
        match content.as_mapped() {
            Some(mapped) if self.checked.is_some_and(|volume| mapped.is_in(volume)) => Ok(()),
            Some(mapped) => self.checked.insert(&mapped.volume).finish(),
            None if was_read() => Ok(()),
            None => content.check(&mut self.reader),
        }
    }
}

/// The pieces that end after `offset`.
fn pieces_from(pieces: &[(u64, Content)], offset: u64) -> &[(u64, Content)] {
    &pieces[pieces.partition_point(|(at, piece)| at + piece.len <= offset)..]
}

fn read_pieces(
    pieces: &[(u64, Content)],
    reader: &mut Reader,
    offset: u64,
    buf: &mut [u8],
) -> Result<()> {
    buf.fill(0);
    for (at, piece) in pieces_from(pieces, offset) {
        let Some((part, skip)) = overlap(buf, offset, *at..at + piece.len) else { break };
        piece.read(reader, skip, part)?;
    }
    Ok(())
}

impl From<&[u8]> for Content {
    fn from(bytes: &[u8]) -> Self {
        let read = |offset, buf: &mut [u8]| {
            buf.copy_from_slice(&bytes[fit(offset)..][..buf.len()]);
            Ok::<_, Infallible>(())
        };
        let len = bytes.len() as u64;
        let Ok(data) = find_data(len, read, |offset| offset);
        Self { len, data: boxed(data), origin: Origin::Memory(bytes.into()) }
    }
}

impl<const N: usize> From<&[u8; N]> for Content {
    fn from(bytes: &[u8; N]) -> Self {
        bytes.as_slice().into()
    }
}

impl From<Vec<u8>> for Content {
    fn from(bytes: Vec<u8>) -> Self {
        bytes.as_slice().into()
    }
}

impl From<&str> for Content {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

impl From<String> for Content {
    fn from(text: String) -> Self {
        text.as_bytes().into()
    }
}

impl fmt::Debug for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Content").field("len", &self.len).finish_non_exhaustive()
    }
}

/// A source of bytes that can be read at any offset, by several threads at once; see
/// [`Content::from_reader`](Content::from_reader).
///
/// It is implemented for [`File`](std::fs::File), for closures with the arguments of
/// [`read_exact_at`](ReadAt::read_exact_at), and for an [`Arc`] of any other implementation.
pub trait ReadAt: Send + Sync {
    /// Fills all of `buf` with the bytes from `offset` on.
    /// Any error ends the build, and is the cause of its [`Error::Reader`](crate::Error::Reader).
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()>;
}

impl ReadAt for std::fs::File {
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        Positioned::read_exact_at(self, buf, offset)
    }
}

impl<R: ReadAt + ?Sized> ReadAt for Arc<R> {
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        (**self).read_exact_at(buf, offset)
    }
}

impl<F: Fn(&mut [u8], u64) -> io::Result<()> + Send + Sync> ReadAt for F {
    fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self(buf, offset)
    }
}
