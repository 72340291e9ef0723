//! Takes a disk out of a pipe, a compressed file or a tar archive.
//!
//! An archive stands for a disk if that is its only file. Clouds name it `disk.raw`, and a disk of
//! that name may have small files beside it, such as a manifest.

use super::disk::{Container, Disk, Form};
use super::{HEAD_BYTES, refuse_unread};
use crate::block::concat::Window;
use crate::block::{BlockDevice, BlockDeviceExt};
use crate::codec::detect::{self, MAX_NESTING, compression_of};
use crate::codec::expansion::{Expansion, Shape};
use crate::codec::indexed::Indexed;
use crate::codec::input::Input;
use crate::codec::tar::pax::{self, Globals, Records};
use crate::codec::tar::sparse::Sparse;
use crate::codec::tar::{Headers, MemberHeaders, padding};
use crate::diag::error::input::MAX_PADDING;
use crate::util::{fit, is_zero, lock};
use crate::{ArchiveProblem, Result};
use std::io::{self, Read};
use std::path::Path;
use std::sync::{Arc, Mutex};

const CLOUD_NAME: &[u8] = b"disk.raw";
/// The most that the members before the disk may take in an archive, and so those after it.
const MAX_OTHER_BYTES: u64 = 1 << 20;

/// How to take a disk out of a stream.
pub(crate) struct Unwrapping<'a> {
    pub spool_folder: Option<&'a Path>,
    /// Whether a file that starts with these [`HEAD_BYTES`] is a disk.
    pub is_disk: fn(&[u8]) -> bool,
    /// Copies as much of the disk as is needed.
    pub copy: &'a dyn Fn(&mut Expansion<'_>) -> Result<()>,
    /// For a file with an index: how much of its disk is going to be read. All of the file is then
    /// checked at once. With `None`, each piece is checked when it is needed.
    pub wanted: &'a dyn Fn(&Disk) -> Option<u64>,
}

impl Unwrapping<'_> {
    /// The disk that a file holds, which is the file itself unless that is compressed or an
    /// archive. It is `None` for an archive that does not stand for a disk.
    pub(crate) fn file(&self, file: Disk) -> Result<Option<Disk>> {
        let head = file.head(detect::HEAD_BYTES);
        if compression_of(&head).is_none() {
            return if is_tar(&head) { self.plain_archive(file) } else { Ok(Some(file)) };
        } else if let Some(disk) = self.by_index(&file)? {
            return Ok(Some(disk));
        }
        let mut input = stream_of(&file, 0);
        for _ in 0..MAX_NESTING {
            if input.is_compressed()? {
                input.enter_compression(None)?;
            }
        }
        let head = input.peek(HEAD_BYTES)?;
        refuse_unread(head)?;
        let head = &head[..head.len().min(detect::HEAD_BYTES)];
        if is_tar(head) {
            let mut archive = Archive::new(self.is_disk);
            let Some(member) = archive.next_disk(&mut input)? else { return Ok(None) };
            self.member(archive, member, &mut input)
        } else if detect::is_archive(head) {
            Ok(None)
        } else {
            self.rest(&mut input).map(Some)
        }
    }

    /// The disk in a compressed file, if that has an index and holds the disk directly.
    fn by_index(&self, file: &Disk) -> Result<Option<Disk>> {
        let Some(indexed) = Indexed::open(file.shared(), self.spool_folder) else {
            return Ok(None);
        };
        let head = indexed.head(detect::HEAD_BYTES);
        let is_wrapped =
            is_tar(&head) || detect::is_archive(&head) || compression_of(&head).is_some();
        if head.is_empty() || is_wrapped {
            return Ok(None);
        }
        let indexed = Arc::new(indexed);
        let mut disk = file.holding(indexed.clone(), Container::None);
        disk.form = Form::Compressed;
        (self.wanted)(&disk).map_or(Ok(()), |len| indexed.check_all(len))?;
        Ok(Some(disk))
    }

    /// The disk that is all that is left of `input`.
    pub(crate) fn rest(&self, input: &mut Input) -> Result<Disk> {
        if let Some(slice) = input.take_rest_in_place() {
            return Ok(Disk::of_slice(slice, Form::Raw));
        }
        let (mut disk, has_ended) = self.expanded(input, Shape::dense(None))?;
        disk.had_trailer = has_ended && skip_trailers(input)?;
        Ok(disk)
    }

    /// A member that is not sparse is read in place.
    fn plain_archive(&self, file: Disk) -> Result<Option<Disk>> {
        let (mut archive, mut input) = (Archive::new(self.is_disk), stream_of(&file, 0));
        let Some(member) = archive.next_disk(&mut input)? else { return Ok(None) };
        if member.is_sparse {
            return self.member(archive, member, &mut input);
        }
        let range = input.position()..input.position().saturating_add(member.stored);
        if range.end > file.size() {
            return Err(ArchiveProblem::Cut.into());
        }
        let is_alone = archive.ends_after(member.stored, &mut stream_of(&file, range.end))?;
        let mut disk = file.holding(Window { device: file.shared(), range }, Container::None);
        disk.form = Form::Archived;
        Ok(is_alone.then_some(disk))
    }

    fn member(&self, archive: Archive, member: Member, input: &mut Input) -> Result<Option<Disk>> {
        let (mut disk, has_ended) = self.expanded(input, member.shape)?;
        disk.form = Form::Archived;
        if has_ended {
            if !archive.ends_after(member.stored, input)? {
                return Ok(None);
            }
            disk.had_trailer = skip_rest(input)? | skip_trailers(input)?;
        }
        Ok(Some(disk))
    }

    /// Also says whether the input has been read to the end of the disk.
    fn expanded(&self, input: &mut Input, shape: Shape) -> Result<(Disk, bool)> {
        let mut expansion = Expansion::new(input, shape, self.spool_folder)?;
        (self.copy)(&mut expansion)?;
        Ok((Disk::of_slice(expansion.flush()?, Form::Compressed), expansion.has_ended()))
    }
}

fn is_tar(head: &[u8]) -> bool {
    detect::tar::recognises(head) && !is_zero(head)
}

/// Reads on from the end of a compressed stream to the checksums of the streams around it. Returns
/// whether anything but zeros follows one of them, as a signature does.
fn skip_trailers(input: &mut Input) -> Result<bool> {
    let mut found = false;
    while input.leave_compression() {
        found |= skip_rest(input)?;
    }
    Ok(found)
}

/// Returns whether anything but zeros was left.
fn skip_rest(input: &mut Input) -> Result<bool> {
    input.skip_zeros()?;
    let found = !input.peek(1)?.is_empty();
    input.skip_to_end(MAX_PADDING).map(|_| found)
}

/// A disk in an archive, whose data comes next.
struct Member {
    shape: Shape,
    /// How many bytes its data takes in the archive.
    stored: u64,
    is_sparse: bool,
}

/// What has been found in a tar archive.
struct Archive {
    is_disk: fn(&[u8]) -> bool,
    globals: Globals,
    has_cloud_name: bool,
    /// Whether it has a member that is neither a disk nor a directory.
    has_others: bool,
    /// Whether the search was given up, because the other members are too large.
    is_crowded: bool,
}

impl Archive {
    fn new(is_disk: fn(&[u8]) -> bool) -> Self {
        let (globals, has_cloud_name, has_others, is_crowded) = Default::default();
        Self { is_disk, globals, has_cloud_name, has_others, is_crowded }
    }

    /// Whether what has been read allows the archive to stand for its disk.
    fn is_eligible(&self) -> bool {
        !self.is_crowded && (self.has_cloud_name || !self.has_others)
    }

    /// The first disk, unless the members before it rule it out.
    fn next_disk(&mut self, input: &mut Input) -> Result<Option<Member>> {
        Ok(self.search(input)?.filter(|_| self.is_eligible()))
    }

    /// Whether the rest of the archive, after a disk of `stored` bytes, leaves that disk alone.
    fn ends_after(mut self, stored: u64, input: &mut Input) -> Result<bool> {
        input.skip(padding(stored))?;
        Ok(self.search(input)?.is_none() && self.is_eligible())
    }

    /// Reads up to the data of the next disk, or to the end of the archive.
    fn search(&mut self, input: &mut Input) -> Result<Option<Member>> {
        let limit = input.position() + MAX_OTHER_BYTES;
        while let Some(headers) = Headers::read(input, &mut self.globals, |_| ())? {
            let records = Records { globals: &self.globals, own: pax::parse(&headers.extended)? };
            let member = MemberHeaders::new(&headers, records);
            let (flag, len) = (headers.header.as_old().linkflag[0], member.data_len(input)?);
            let is_directory = matches!(flag, b'5' | b'D') || member.path.ends_with(b"/");
            let sparse = Sparse::read(input, &headers.header, &member.records, len)?;
            let stored = sparse.as_ref().map_or(len, |sparse| sparse.stored);
            let shape = sparse.as_ref().map_or_else(|| Shape::dense(Some(len)), Shape::sparse);
            let is_named = member.path.rsplit(|&byte| byte == b'/').next() == Some(CLOUD_NAME);
            if matches!(flag, 0 | b'0' | b'7' | b'S')
                && (is_named || self.starts_disk(input, &shape)?)
            {
                self.has_cloud_name |= is_named;
                return Ok(Some(Member { shape, stored, is_sparse: sparse.is_some() }));
            }
            self.has_others |= !is_directory;
            self.is_crowded = input.position().saturating_add(stored) > limit;
            if self.is_crowded {
                break;
            }
            input.skip(stored + padding(stored))?;
        }
        Ok(None)
    }

    fn starts_disk(&self, input: &mut Input, shape: &Shape) -> Result<bool> {
        Ok((self.is_disk)(&shape.head(input.peek(HEAD_BYTES)?)))
    }
}

/// The bytes of a file from `offset` on.
fn stream_of(file: &Disk, offset: u64) -> Input {
    Input::of_stream(file.name.to_path_buf(), Box::new(Cursor { disk: file.clone(), offset }))
}

/// What a compressed file holds, for a look that stores nothing. Beyond its head, it can be read
/// only in ascending order, and its length is not known.
pub(crate) struct Skimmed {
    head: Vec<u8>,
    rest: Option<Mutex<Input>>,
}

impl Skimmed {
    /// Enough for the first copy of a GPT.
    const HEAD: usize = 1 << 20;

    pub(crate) fn of(file: &Disk) -> Option<Self> {
        let mut input = stream_of(file, 0);
        input.is_compressed().ok()?.then(|| input.enter_compression(None).ok())??;
        let mut head = Vec::new();
        while head.len() < Self::HEAD {
            let part = input.peek(HEAD_BYTES).ok()?;
            let len = part.len() as u64;
            head.extend(part);
            if input.skip(len).is_err() || len == 0 {
                break;
            }
        }
        Some(Self { head, rest: Some(input.into()) })
    }

    /// Its head alone.
    pub(crate) fn cut(self) -> Self {
        Self { rest: None, ..self }
    }
}

impl BlockDevice for Skimmed {
    fn size(&self) -> u64 {
        if self.rest.is_some() { 1 << 62 } else { self.head.size() }
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let Some(rest) = self.rest.as_ref().filter(|_| offset >= self.head.size()) else {
            return self.head.read_at(offset, buf);
        };
        let mut input = lock(rest);
        let gap = offset.checked_sub(input.position()).ok_or(io::ErrorKind::NotSeekable)?;
        input.skip(gap)?;
        buf.chunks_mut(HEAD_BYTES).try_for_each(|part| {
            input.peek(part.len())?.read_exact(part)?;
            Ok(input.skip(part.len() as u64)?)
        })
    }
}

/// Reads a disk in order.
struct Cursor {
    disk: Disk,
    offset: u64,
}

impl Read for Cursor {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let len = fit((self.disk.size() - self.offset).min(buf.len() as u64));
        self.disk.read_at(self.offset, &mut buf[..len])?;
        self.offset += len as u64;
        Ok(len)
    }
}
