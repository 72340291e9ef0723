//! Writes a new version of a file, in which an image takes the place of one range.
//!
//! ```text
//! old:  | before | place  | after |
//! new:  | before | image, zeros | after |      and then the patches
//! ```
//!
//! Where the host can, the new file starts as a clone of the old one, and only the pages that differ
//! are written. Elsewhere it is written whole, as a new image is.

use super::cloning::clone_files;
use super::writer::{punch_gaps, write_at, write_file};
use super::{Output, Staged, WriteOptions};
use crate::block::file::DataMap;
use crate::block::{BlockDevice, BlockDeviceExt, SpanKind, batches};
use crate::host::{
    FileKind, OutputFile, Positioned, Status, device, open_without_waiting, real_path, space, xattr,
};
use crate::util::{fit, outside, shifted};
use crate::{Error, Result};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

/// The unit in which hosts share blocks and make holes.
const PAGE: u64 = 4096;

/// How a new file follows from an old one and an image.
pub(crate) struct Revision<'a> {
    pub original: &'a Original,
    /// The bytes of the old file that give way to the image.
    pub place: Range<u64>,
    /// The new length of that place, which is at least the image's. What follows moves with its
    /// end, and what the image leaves unused becomes zeros.
    pub room: u64,
    /// The length of the new file. Zeros pad it to that.
    pub len: u64,
    /// Whole blocks of the image, in order, that are known to be in the old file already, at the
    /// same place. A clone keeps them unread. Other blocks are compared.
    pub unchanged: &'a [Range<u64>],
    /// Offsets in the new file and their bytes, which are written last and in order.
    pub patches: &'a [(u64, Vec<u8>)],
}

impl Output<'_> {
    /// Writes the new file beside the output, which may be the old file.
    pub(crate) fn write_revision(
        mut self,
        image: &dyn BlockDevice,
        revision: &Revision<'_>,
        options: &WriteOptions,
    ) -> Result<Staged> {
        let (&Revision { original, ref place, room, len, patches, .. }, path) =
            (revision, &self.place.path.clone());
        assert!(image.size() <= room && place.end <= original.len(), "the image has no such place");
        let failed = |cause: io::Error| Error::write(path, cause);
        refuse_mounted(path)?;
        space::check_size_limit(len.max(original.len())).map_err(failed)?;
        let mut staged = self.stage(options)?;
        let is_clone = staged.become_clone_of(&original.file).map_err(failed)?;
        let file = staged.file();
        // The old file may be private, and the new one may have a name already.
        OutputFile::Open(file).set_mode(0o600).ok();
        let new = NewFile { file, path, revision, options };
        if is_clone { new.amend_clone(image) } else { new.write_whole(image) }?;
        for (offset, bytes) in patches {
            file.write_all_at(bytes, *offset).map_err(failed)?;
        }
        image.finish()?;
        original.pass_on_attributes(file, path);
        original.hand_over(staged.synced()?)
    }

    /// Writes a file that shares nothing with the old one but its attributes.
    pub(crate) fn write_successor(
        mut self,
        image: &dyn BlockDevice,
        original: &Original,
        options: &WriteOptions,
    ) -> Result<Staged> {
        refuse_mounted(&self.place.path)?;
        let staged = write_file(image, self.stage(options)?, options)?;
        original.pass_on_attributes(staged.file(), staged.path());
        original.hand_over(staged)
    }
}

struct NewFile<'a> {
    file: &'a File,
    path: &'a Path,
    revision: &'a Revision<'a>,
    options: &'a WriteOptions,
}

impl NewFile<'_> {
    fn failed(&self, cause: io::Error) -> Error {
        Error::write(self.path, cause)
    }

    fn write_whole(&self, image: &dyn BlockDevice) -> Result<()> {
        let Revision { original, place, room, .. } = self.revision;
        space::allow_holes(self.file);
        self.file.set_len(self.revision.len).map_err(|cause| self.failed(cause))?;
        let ranges = image.ranges(SpanKind::Data).into_iter();
        let mut written = self.copy(0..place.start, 0)?;
        write_at(image, ranges.clone(), (self.file, self.path), place.start, self.options)?;
        written.extend(ranges.map(|range| shifted(range, place.start)));
        written.extend(self.copy(place.end..original.len(), place.start + room)?);
        if space::FILLS_SMALL_GAPS {
            punch_gaps(self.file, written.into_iter(), self.revision.len);
        }
        Ok(())
    }

    fn amend_clone(&self, image: &dyn BlockDevice) -> Result<()> {
        let Revision { original, place, room, unchanged, .. } = self.revision;
        let end = place.start + room;
        // Up to here, the clone has the old file's bytes in the place. After it, it has zeros.
        let kept = end.min(place.end);
        if end != place.end || self.revision.len != original.len() {
            let resized =
                self.file.set_len(kept).and_then(|()| self.file.set_len(self.revision.len));
            resized.map_err(|cause| self.failed(cause))?;
            self.copy(place.end..original.len(), end)?;
        }
        let stored = image.ranges(SpanKind::Data);
        for gap in outside(0..kept - place.start, &stored) {
            original.data_in(shifted(gap, place.start)).try_for_each(|old| self.erase(old))?;
        }
        let cloned = clone_files(image, self.file, place.start, self.options)?;
        let doubtful = stored.into_iter().flat_map(|range| outside(range, unchanged));
        let doubtful = doubtful.flat_map(|range| outside(range, &cloned));
        let doubtful = doubtful.flat_map(|range| batches::cut_to_compare(range, PAGE));
        let (threads, progress) = (rayon::current_num_threads(), self.options.progress.as_deref());
        batches::run(doubtful, threads, progress, |(new, old): &mut (Vec<u8>, Vec<u8>), batch| {
            let offset = place.start + batch.start;
            new.resize(fit(batch.end - batch.start), 0);
            image.fill(batch.start, new)?;
            old.resize(fit(kept.saturating_sub(offset).min(batch.end - batch.start)), 0);
            original.read(offset, old)?;
            old.resize(new.len(), 0);
            self.write_differences(offset, old, new)
        })
    }

    /// Copies a range of the old file to where the new one has only zeros, and returns the ranges
    /// of the new file that may now have data.
    fn copy(&self, from: Range<u64>, to: u64) -> Result<Vec<Range<u64>>> {
        let original = self.revision.original;
        let moved = |offset: u64| offset - from.start + to;
        let (threads, progress) = (rayon::current_num_threads(), self.options.progress.as_deref());
        let data = || original.data_in(from.clone());
        batches::run(
            data(),
            threads,
            progress,
            |(bytes, zeros): &mut (Vec<u8>, Vec<u8>), batch| {
                bytes.resize(fit(batch.end - batch.start), 0);
                zeros.resize(bytes.len(), 0);
                original.read(batch.start, bytes)?;
                self.write_differences(moved(batch.start), zeros, bytes)
            },
        )?;
        Ok(data().map(|range| moved(range.start)..moved(range.end)).collect())
    }

    /// Makes a range of the clone read as zeros: a hole where it has whole pages.
    fn erase(&self, range: Range<u64>) -> Result<()> {
        let pages = range.start.next_multiple_of(PAGE)..range.end / PAGE * PAGE;
        let is_punched = !pages.is_empty() && space::punch_hole(self.file, &pages).is_ok();
        let punched = is_punched.then_some(pages);
        outside(range, punched.as_slice()).flat_map(batches::cut).try_for_each(|piece| {
            let zeros = vec![0; fit(piece.end - piece.start)];
            let mut old = zeros.clone();
            self.revision.original.read(piece.start, &mut old)?;
            self.write_differences(piece.start, &old, &zeros)
        })
    }

    /// Writes those pages of `new` that differ from `old`, which is what the file has at `offset`.
    fn write_differences(&self, offset: u64, old: &[u8], new: &[u8]) -> Result<()> {
        let write = |run: Range<usize>| {
            let at = offset + run.start as u64;
            self.file.write_all_at(&new[run], at).map_err(|cause| self.failed(cause))
        };
        let (mut run_start, mut at) = (0, 0);
        while at < new.len() {
            let next = new.len().min(at + fit::<usize, _>(PAGE - (offset + at as u64) % PAGE));
            if old[at..next] == new[at..next] {
                write(run_start..at)?;
                run_start = next;
            }
            at = next;
        }
        write(run_start..at)
    }
}

/// An open file, and what it was like when it was opened.
pub(crate) struct Original {
    file: File,
    path: PathBuf,
    status: Status,
    data: DataMap,
}

/// Replacing a mounted image would leave the kernel writing to a file that has no name.
fn refuse_mounted(path: &Path) -> Result<()> {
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

    pub(crate) fn len(&self) -> u64 {
        self.status.len
    }

    fn read(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        self.file.read_exact_at(buf, offset).map_err(|cause| Error::read(&self.path, cause))
    }

    /// The parts of a range that are not holes.
    fn data_in(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.data.within(range.start..range.end.min(self.len()))
    }

    /// Fails if something has written to this file or replaced it, as a second edit would. No other
    /// run can do that from here until `new` is in place.
    fn hand_over(&self, mut new: Staged) -> Result<Staged> {
        new.lock_target()?;
        match open_without_waiting(&self.path).and_then(|file| Status::of_file(&file)) {
            Ok(status) if status == self.status => refuse_mounted(new.path()).map(|()| new),
            _ => Err(Error::Changed { path: self.path.clone(), in_directory: false }),
        }
    }

    /// Gives the file that will become `path` this one's mode. If it is to replace this one, it gets
    /// its owner and extended attributes too, as far as the host allows. Any other file is one that
    /// its owner can write to.
    fn pass_on_attributes(&self, to: &File, path: &Path) {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::target::{Payload, Target, commit};
    use crate::{Destination, Span};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    const BLOCK: usize = 1024;

    /// An image with one byte for each block, which fills it. A block of zeros is unused.
    struct Blocks(Vec<u8>);

    fn bytes_of(blocks: &[u8]) -> Vec<u8> {
        blocks.iter().flat_map(|&byte| [byte; BLOCK]).collect()
    }

    fn block(number: usize) -> Range<u64> {
        shifted(0..BLOCK as u64, (number * BLOCK) as u64)
    }

    impl BlockDevice for Blocks {
        fn size(&self) -> u64 {
            block(self.0.len()).start
        }

        fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
            bytes_of(&self.0).read_at(offset, buf)
        }

        fn span_at(&self, offset: u64) -> Span {
            let number = fit::<usize, _>(offset) / BLOCK;
            [Span::data, Span::unused][usize::from(self.0[number] == 0)](offset..block(number).end)
        }
    }

    fn output(path: &Path) -> Output<'_> {
        Target::unguarded(Destination::File(path)).open(0, &[], Payload::Image).unwrap()
    }

    fn blocks() -> impl Strategy<Value = Vec<u8>> {
        let runs = prop::collection::vec((0..3u8, 1..12usize), 1..6);
        runs.prop_map(|runs| runs.into_iter().flat_map(|(byte, len)| vec![byte; len]).collect())
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
        })]

        /// A copy stands in for the clone, so that both ways are tried on any filesystem.
        #[test]
        fn both_ways_give_the_image_between_the_old_bytes(
            mut old in blocks(), new in blocks(), sectors in (0..20usize, 0..20usize),
            spare in 0..9usize, keeps_size: bool, padding in 0..3usize,
        ) {
            if keeps_size {
                old.resize(new.len() + spare, 2);
            }
            let (before, after) = (vec![7; sectors.0 * 512], vec![8; sectors.1 * 512]);
            let directory = tempfile::tempdir().unwrap();
            let [path, copy, whole] = ["old", "copy", "whole"].map(|n| directory.path().join(n));
            std::fs::write(&path, [&before[..], &bytes_of(&old), &after].concat()).unwrap();
            let mut expected =
                [before.clone(), bytes_of(&new), vec![0; spare * BLOCK], after].concat();
            expected.resize(expected.len() + padding * 512, 0);
            let same = (0..new.len()).filter(|&n| n % 3 > 0 && old.get(n) == Some(&new[n]));
            let revision = Revision {
                original: &Original::open(&path).unwrap(),
                place: shifted(0..block(old.len()).start, before.len() as u64),
                room: block(new.len() + spare).start,
                len: fit(expected.len()),
                unchanged: &same.map(block).collect::<Vec<_>>(),
                patches: &[(3, vec![9; 2])],
            };
            let (image, options) = (Blocks(new), WriteOptions { sync: false, ..Default::default() });

            std::fs::copy(&path, &copy).unwrap();
            let file = File::options().write(true).open(&copy).unwrap();
            NewFile { file: &file, path: &copy, revision: &revision, options: &options }
                .amend_clone(&image)
                .unwrap();
            prop_assert!(std::fs::read(&copy).unwrap() == expected);

            commit([output(&whole).write_revision(&image, &revision, &options).unwrap()]).unwrap();
            expected[3..5].fill(9);
            prop_assert!(std::fs::read(&whole).unwrap() == expected);
        }
    }

    #[test]
    fn a_file_that_changes_meanwhile_is_not_replaced() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("old");
        std::fs::write(&path, [1; BLOCK]).unwrap();
        let original = &Original::open(&path).unwrap();
        std::fs::write(&path, [2; 2 * BLOCK]).unwrap();
        let (place, room) = (block(0), BLOCK as u64);
        let revision = Revision { original, place, room, len: room, unchanged: &[], patches: &[] };
        let result =
            output(&path).write_revision(&Blocks(vec![3]), &revision, &WriteOptions::default());
        assert!(matches!(result, Err(Error::Changed { .. })));
        assert_eq!(std::fs::read(&path).unwrap(), [2; 2 * BLOCK]);
        assert_eq!(directory.path().read_dir().unwrap().count(), 1);
    }
}
