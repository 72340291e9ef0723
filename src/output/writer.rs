//! The three ways in which a batch reaches a file.

use super::batches::{self, BATCH};
use super::{Image, WriteMethod, WriteOptions};
use crate::host::{Positioned, map, space};
use crate::tree::host_file::Reader;
use crate::util::num::fit;
use crate::util::ranges::{inside, outside};
use crate::{Error, Result};
use std::fs::File;
use std::io;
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

pub(crate) struct Writer<'a> {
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
        image: &dyn Image,
        ranges: impl Iterator<Item = Range<u64>> + Clone,
    ) -> Result<()> {
        let cores = rayon::current_num_threads();
        let threads = match self.way {
            Way::Write => cores,
            Way::Map if !self.options.sync => cores,
            Way::Direct(_) | Way::Map => (THREADS_PER_CORE * cores).min(MOST_THREADS).max(cores),
        };
        let progress = self.options.progress.as_deref();
        let work = |(reader, buffer): &mut _, batch| self.batch(image, reader, buffer, batch);
        let late = image.late();
        let early = ranges.clone().flat_map(|it| outside(it, &late));
        let early = batches::interleaved(early, &image.sequences());
        batches::run(early.into_iter(), threads, progress, work)?;
        batches::run(ranges.flat_map(|it| inside(it, &late)), threads, progress, work)
    }

    fn batch(
        &self,
        image: &dyn Image,
        reader: &mut Reader,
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
            image.fill(reader, batch.start, &mut map)?;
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
            image.fill(reader, batch.start, bytes)?;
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
