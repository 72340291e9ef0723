//! Copies a device into a file, in one of three ways, or into a stream.

use super::cloning::clone_files;
use super::{Staged, WriteMethod, WriteOptions};
use crate::block::batches::{self, BATCH};
use crate::block::{BlockDevice, BlockDeviceExt, Hints, SpanKind};
use crate::codec::encode;
use crate::diag::cancel;
use crate::host::space::{self, check_size_limit};
use crate::host::{Positioned, map};
use crate::util::{fit, inside, outside, shifted};
use crate::{Error, Format, Result};
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;

/// The largest page size. Direct and plain writes must not touch the same page of the cache, so
/// direct writes are used only if the image starts on a multiple of this.
const PAGE: u64 = 65_536;
/// A direct write or a synced map waits for the disk, so further threads keep its queue full.
const THREADS_PER_CORE: usize = 4;
/// The limit on those threads, each of which holds a buffer and two descriptors.
const MOST_THREADS: usize = 16;

/// How whole batches are written. Shorter ones always take a plain write: a map would fill in the
/// holes around them, and a direct write would wait for each.
enum Way {
    Write,
    Map,
    /// Past the page cache, through this second descriptor.
    Direct(File),
}

impl Way {
    fn direct(file: &File) -> Self {
        space::open_direct(file).map_or(Self::Write, Self::Direct)
    }
}

pub(super) struct Writer<'a> {
    file: &'a File,
    path: &'a Path,
    /// Where the image starts in the file.
    offset: u64,
    way: Way,
    options: &'a WriteOptions,
}

impl<'a> Writer<'a> {
    /// `reserved` says that the file is private, and that space is set aside for its whole batches.
    pub(crate) fn new(
        file: &'a File,
        path: &'a Path,
        reserved: bool,
        options: &'a WriteOptions,
    ) -> Self {
        let direct = || Way::direct(file);
        let way = match options.method {
            WriteMethod::Direct => direct(),
            WriteMethod::Auto if reserved && options.sync => direct(),
            WriteMethod::Auto | WriteMethod::Map if reserved => Way::Map,
            WriteMethod::Auto | WriteMethod::Map | WriteMethod::Write => Way::Write,
        };
        Self { file, path, offset: 0, way, options }
    }

    /// Puts the image this far into the file.
    pub(crate) fn starting_at(self, offset: u64) -> Self {
        Self {
            offset,
            way: if offset.is_multiple_of(PAGE) { self.way } else { Way::Write },
            ..self
        }
    }

    /// A writer for a device or an existing file. Another process could shorten that, which would make
    /// a store into a map fatal, so it is never mapped.
    pub(crate) fn in_place(file: &'a File, path: &'a Path, options: &'a WriteOptions) -> Self {
        let direct = match options.method {
            WriteMethod::Direct => true,
            WriteMethod::Auto => options.sync,
            WriteMethod::Map | WriteMethod::Write => false,
        };
        let way = if direct && options.offset.is_multiple_of(PAGE) {
            Way::direct(file)
        } else {
            Way::Write
        };
        Self { file, path, offset: options.offset, way, options }
    }

    /// Writes these ranges of an image, with its late ones last.
    pub(crate) fn write(
        &self,
        image: &dyn BlockDevice,
        ranges: impl Iterator<Item = Range<u64>> + Clone,
    ) -> Result<()> {
        let cores = rayon::current_num_threads();
        let threads = match self.way {
            Way::Write => cores,
            Way::Map if !self.options.sync => cores,
            Way::Direct(_) | Way::Map => (THREADS_PER_CORE * cores).min(MOST_THREADS).max(cores),
        };
        let progress = self.options.progress.as_deref();
        let work = |buffer: &mut _, batch| self.batch(image, buffer, batch);
        let Hints { late, sequences, .. } = image.hints();
        let early = ranges.clone().flat_map(|it| outside(it, &late));
        let early = batches::interleaved(early, &sequences);
        batches::run(early.into_iter(), threads, progress, work)?;
        batches::run(ranges.flat_map(|it| inside(it, &late)), threads, progress, work)
    }

    fn batch(
        &self,
        image: &dyn BlockDevice,
        buffer: &mut Option<map::Memory>,
        batch: Range<u64>,
    ) -> Result<()> {
        let failed = |cause| Error::write(self.path, cause);
        let (len, place) =
            (batch.end - batch.start, self.offset + batch.start..self.offset + batch.end);
        let way = if len == BATCH { &self.way } else { &Way::Write };
        // Whatever keeps a map or a direct write from working, a plain write either succeeds or
        // says what is wrong.
        if matches!(way, Way::Map)
            && let Ok(mut map) = map::map(self.file, &place)
        {
            image.fill(batch.start, &mut map)?;
            drop(map);
            if self.options.sync {
                return space::write_and_forget(self.file, &place).map_err(failed);
            }
        } else {
            let buffer = match buffer {
                Some(buffer) => buffer,
                None => buffer.insert(map::aligned_buffer(fit(BATCH)).map_err(failed)?),
            };
            let bytes = &mut buffer[..fit(len)];
            image.fill(batch.start, bytes)?;
            if let Way::Direct(direct) = way {
                match direct.write_all_at(bytes, place.start) {
                    Err(error) if error.kind() == io::ErrorKind::InvalidInput => {}
                    written => return written.map_err(failed),
                }
            }
            self.file.write_all_at(bytes, place.start).map_err(failed)?;
        }
        if self.options.sync && len == BATCH {
            space::write_behind(self.file, &place);
        }
        Ok(())
    }
}

/// Writes the whole image into a new file, which is sparse unless it is compressed.
pub(super) fn write_file(
    image: &dyn BlockDevice,
    staged: Staged,
    options: &WriteOptions,
) -> Result<Staged> {
    let path = &staged.path().to_owned();
    if options.outer_compression().is_some() {
        return write_in_order(staged, options, |file| write_stream(image, file, path, options));
    }
    let failed = |cause: io::Error| Error::write(path, cause);
    let ranges = image.ranges(SpanKind::Data).into_iter();
    let file = staged.file();
    // Windows does not attach a VHD or VHDX that is marked as sparse.
    if !matches!(options.format, Format::Vhd | Format::Vhdx) {
        space::allow_holes(file);
    }
    check_size_limit(image.size()).and_then(|()| file.set_len(image.size())).map_err(failed)?;
    write_at(image, ranges.clone(), (file, path), 0, options)?;
    if space::FILLS_SMALL_GAPS {
        punch_gaps(file, ranges.clone(), image.size());
    }
    image.finish()?;
    staged.with_data(ranges.collect()).synced()
}

/// Writes ranges of an image that starts at `offset` of a private file, which is long enough.
pub(super) fn write_at(
    image: &dyn BlockDevice,
    ranges: impl Iterator<Item = Range<u64>> + Clone,
    (file, path): (&File, &Path),
    offset: u64,
    options: &WriteOptions,
) -> Result<()> {
    let cloned = clone_files(image, file, offset, options)?;
    let ranges = ranges.flat_map(|range| outside(range, &cloned));
    let places = ranges.clone().map(|range| shifted(range, offset));
    let reserved = wants_reserving(file, options.method)
        && reserve(file, places).map_err(|cause| Error::write(path, cause))?;
    Writer::new(file, path, reserved, options).starting_at(offset).write(image, ranges)
}

/// Writes the whole image to something that cannot seek. `name` is for messages.
pub(super) fn write_stream(
    image: &dyn BlockDevice,
    to: &mut dyn Write,
    name: &Path,
    options: &WriteOptions,
) -> Result<()> {
    if let Some(compression) = options.outer_compression() {
        return encode::device(image, compression, (to, name), options.progress.as_deref());
    }
    let (failed, mut reached) = (|cause| Error::write(name, cause), 0);
    let ranges = image.ranges(SpanKind::Data).into_iter();
    batches::in_order(image, ranges, options.progress.as_deref(), |offset, bytes| {
        let gap = offset - std::mem::replace(&mut reached, offset + bytes.len() as u64);
        write_zeros(to, gap).and_then(|()| to.write_all(bytes)).map_err(failed)
    })?;
    write_zeros(to, image.size() - reached).map_err(failed)
}

pub(super) fn write_zeros(to: &mut dyn Write, len: u64) -> io::Result<()> {
    static ZEROS: [u8; 256 << 10] = [0; 256 << 10];
    (0..len).step_by(ZEROS.len()).try_for_each(|done| {
        cancel::check()?;
        to.write_all(&ZEROS[..fit((len - done).min(ZEROS.len() as u64))])
    })
}

/// Has `fill` write a new file from its first byte to its last.
pub(super) fn write_in_order(
    staged: Staged,
    options: &WriteOptions,
    fill: impl FnOnce(&mut dyn Write) -> Result<()>,
) -> Result<Staged> {
    fill(&mut Limited { file: staged.file(), written: 0, will_sync: options.sync })?;
    staged.synced()
}

/// A new file whose length is not known beforehand.
struct Limited<'a> {
    file: &'a File,
    written: u64,
    will_sync: bool,
}

impl Write for Limited<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        check_size_limit(self.written + bytes.len() as u64)?;
        let len = self.file.write(bytes)?;
        let [from, to] = [self.written, self.written + len as u64].map(|at| at / BATCH * BATCH);
        if self.will_sync && from < to {
            space::write_behind(self.file, &(from..to));
        }
        self.written += len as u64;
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Maps and direct writes are for filesystems that overwrite in place. One that copies on write
/// does not keep reserved space, which makes a map unsafe; on tmpfs, plain writes are fastest.
fn wants_reserving(file: &File, method: WriteMethod) -> bool {
    match method {
        WriteMethod::Auto => space::overwrites_in_place(file),
        WriteMethod::Map | WriteMethod::Direct => true,
        WriteMethod::Write => false,
    }
}

/// Has the filesystem set space aside for whole batches, and says whether it can.
fn reserve(file: &File, ranges: impl Iterator<Item = Range<u64>>) -> io::Result<bool> {
    for range in ranges.filter(|range| range.end - range.start >= BATCH) {
        if !space::reserve(file, &range)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Frees the whole pages between `ranges`. They read as zeros already, so a failure only costs space.
pub(crate) fn punch_gaps(file: &File, ranges: impl Iterator<Item = Range<u64>>, len: u64) {
    const PAGE: u64 = 4096;
    for gap in outside(0..len, &Vec::from_iter(ranges)) {
        let pages = gap.start.next_multiple_of(PAGE)..gap.end / PAGE * PAGE;
        if !pages.is_empty() && space::punch_hole(file, &pages).is_err() {
            return;
        }
    }
}
