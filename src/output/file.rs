//! Writes an image into a new, sparse file.

use super::batches::BATCH;
use super::writer::Writer;
use super::{Format, Image, Span, SpanKind, Staged, WriteMethod, WriteOptions, write_stream};
use crate::host::space::{self, check_size_limit};
use crate::{Error, Result};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::path::Path;

/// Writes the whole image beside `path`, ready to be put in its place.
pub(crate) fn write_file(image: &dyn Image, path: &Path, options: &WriteOptions) -> Result<Staged> {
    let staged = Staged::new(path, options).map_err(|cause| Error::write(path, cause))?;
    write_staged(image, staged, options)
}

/// As [`write_file`], into a file that has been made already.
pub(crate) fn write_staged(
    image: &dyn Image,
    staged: Staged,
    options: &WriteOptions,
) -> Result<Staged> {
    let path = &staged.path().to_owned();
    if options.format == Format::AndroidSparse {
        return fill_and_sync(staged, options, |file| {
            write_stream(image, &mut BufWriter::new(Limited { file, written: 0 }), path, options)
        });
    }
    let failed = |cause: io::Error| Error::write(path, cause);
    let spans = image.spans();
    let ranges = Span::of_kind(&spans, SpanKind::Bytes);
    let staged = fill_and_sync(staged, options, |file| {
        space::allow_holes(file);
        check_size_limit(image.len()).and_then(|()| file.set_len(image.len())).map_err(failed)?;
        write_at(image, ranges.clone(), (file, path), 0, options)?;
        if space::FILLS_SMALL_GAPS {
            punch_gaps(file, ranges.clone(), image.len());
        }
        image.finish()
    })?;
    Ok(staged.with_data(ranges.collect()))
}

/// Writes ranges of an image that starts at `offset` of a private file, which is long enough.
pub(super) fn write_at(
    image: &dyn Image,
    ranges: impl Iterator<Item = Range<u64>> + Clone,
    (file, path): (&File, &Path),
    offset: u64,
    options: &WriteOptions,
) -> Result<()> {
    let places = ranges.clone().map(|range| offset + range.start..offset + range.end);
    let reserved = wants_reserving(file, options.method)
        && reserve(file, places).map_err(|cause| Error::write(path, cause))?;
    Writer::new(file, path, reserved, options).starting_at(offset).write(image, ranges)
}

/// Writes a small file in the same way.
pub(crate) fn write_bytes(bytes: &[u8], path: &Path, options: &WriteOptions) -> Result<Staged> {
    write_in_order(path, options, |file| {
        file.write_all(bytes).map_err(|cause| Error::write(path, cause))
    })
}

/// Has `fill` write a file from its first byte to its last, in the same way.
pub(crate) fn write_in_order(
    path: &Path,
    options: &WriteOptions,
    fill: impl FnOnce(&mut dyn Write) -> Result<()>,
) -> Result<Staged> {
    let staged = Staged::new(path, options).map_err(|cause| Error::write(path, cause))?;
    fill_and_sync(staged, options, |file| fill(&mut Limited { file, written: 0 }))
}

fn fill_and_sync(
    staged: Staged,
    options: &WriteOptions,
    fill: impl FnOnce(&File) -> Result<()>,
) -> Result<Staged> {
    fill(staged.file())?;
    if options.sync {
        space::sync(staged.file()).map_err(|cause| Error::write(staged.path(), cause))?;
    }
    Ok(staged)
}

/// A new file whose length is not known beforehand.
struct Limited<'a> {
    file: &'a File,
    written: u64,
}

impl Write for Limited<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        check_size_limit(self.written + bytes.len() as u64)?;
        self.file.write(bytes).inspect(|&len| self.written += len as u64)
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
    let mut reached: u64 = 0;
    for range in ranges.chain(std::iter::once(len..len)) {
        let gap = reached.next_multiple_of(PAGE)..range.start / PAGE * PAGE;
        if !gap.is_empty() && space::punch_hole(file, &gap).is_err() {
            return;
        }
        reached = range.end;
    }
}
