//! Plans each filesystem, and gives every partition its length and its place.
//!
//! A partition that takes the rest is planned last. Every size that an error gives has been tried.

use super::{Content, DiskJob};
use crate::block::BlockDevice;
use crate::job::volume::Volume;
use crate::partition::arrange::{Frame, Item, Misfit, Request};
use crate::rules::manifest::disk::{Holding, Length, MAX_BYTES, Seal};
use crate::verity::BLOCK;
use crate::{Base, DmVerity, Error, HashTree, Result, Size, Tree, TreePlace, WriteOptions};
use std::ops::Range;
use uuid::Uuid;

/// The length of a disk that fits its partitions is a multiple of this, as `fastboot` expects.
const PAGE: u64 = 4096;

/// What one partition holds.
#[derive(Default)]
pub(super) struct Filled<'t> {
    pub volume: Option<Box<dyn Volume + 't>>,
    /// The length of its filesystem or its image, without a hash tree.
    pub len: u64,
}

pub(super) struct Placed<'t> {
    pub partitions: Vec<Filled<'t>>,
    pub ranges: Vec<Range<u64>>,
    /// The length of the disk.
    pub size: u64,
}

struct Sizer<'a, 't> {
    disk: &'a DiskJob,
    frame: Frame<'a>,
    trees: &'t [Tree],
    base: Option<&'a Base>,
}

fn too_small(size: u64, needed: u64) -> Error {
    Error::TooSmall { size, needed, journal: 0, keeps_free: false }
}

/// The room that content takes with its hash tree is as for one filesystem with these options.
fn sealed_as(seal: Option<Seal>) -> WriteOptions {
    let file = |seal| (seal != Seal::Appended).then(Default::default);
    let dm_verity = seal.map(|seal| DmVerity { file: file(seal), ..DmVerity::default() });
    WriteOptions { dm_verity, ..WriteOptions::default() }
}

fn tree_bytes(data: u64) -> u64 {
    HashTree::planned(&DmVerity::default(), data.max(BLOCK), Uuid::nil(), TreePlace::File)
        .hash_bytes()
}

impl DiskJob {
    pub(super) fn frame<'a>(&self, blobs: &'a [Range<u64>]) -> Frame<'a> {
        Frame { kind: self.spec.kind, sector: self.spec.sector, align: self.spec.align, blobs }
    }

    pub(super) fn place<'t>(&self, trees: &'t [Tree], base: Option<&Base>) -> Result<Placed<'t>> {
        let blobs = self.blob_ranges();
        Sizer { disk: self, frame: self.frame(&blobs), trees, base }.run()
    }
}

impl<'t> Sizer<'_, 't> {
    fn length(&self, index: usize) -> Length {
        self.disk.spec.partitions[index].length.0
    }

    fn run(&self) -> Result<Placed<'t>> {
        let (disk, count) = (self.disk, self.trees.len());
        let mut all = Vec::new();
        for index in 0..count {
            all.push(match self.length(index) {
                Length::OfContent => self.fill(index, None).map_err(|it| disk.blame(index, it))?,
                Length::Exact(len) => self.fill_exactly(index, len)?,
                Length::Rest => Filled::default(),
            });
        }
        let rest = (0..count).find(|&index| self.length(index) == Length::Rest);
        let rest_len = rest.map_or(Ok(0), |index| self.fill_rest(index, &mut all))?;
        let requests = self.requests(&all, rest_len);
        for (index, partition) in disk.spec.partitions.iter().enumerate() {
            if let Holding::TreeOf(data) = partition.holding {
                let (len, needed) = (requests[index].len, tree_bytes(all[data].len));
                (needed <= len)
                    .then_some(())
                    .ok_or_else(|| disk.too_small(index, too_small(len, needed)))?;
            }
        }
        let ranges = self.checked(&requests)?;
        let least = self.frame.least_size(&ranges).next_multiple_of(disk.unit);
        let size = match disk.size {
            Some((size, _)) if size < least => return Err(disk.disk_too_small(size, least)),
            Some((size, _)) => size,
            None => self.frame.fitted_size(&ranges).next_multiple_of(disk.unit.max(PAGE)),
        };
        Ok(Placed { partitions: all, ranges, size })
    }

    /// Plans what a partition holds, in `room` bytes if that is given. `Error::TooSmall` counts the
    /// whole partition.
    fn fill(&self, index: usize, room: Option<u64>) -> Result<Filled<'t>> {
        let sealed = sealed_as(self.disk.spec.partitions[index].seal);
        let filled = match &self.disk.contents[index] {
            Content::Nothing => Filled::default(),
            Content::Image(image) => Filled { volume: None, len: image.size() },
            Content::Files(family) => {
                let fills = room.filter(|_| family.size() == Size::Auto);
                let size =
                    fills.map_or(family.size(), |room| Size::Exact(sealed.filesystem_size(room)));
                let base = self.base.filter(|_| self.disk.root() == Some(index));
                let volume = family.plan(&self.trees[index], size, base).map_err(|error| {
                    match (error, fills) {
                        (Error::TooSmall { needed, journal, keeps_free, .. }, Some(size)) => {
                            let needed = sealed.whole_size(needed);
                            Error::TooSmall { size, needed, journal, keeps_free }
                        }
                        // The size of the filesystem itself is at fault, and not the room.
                        (error @ Error::TooSmall { .. }, None) => self.disk.blame(index, error),
                        (error, _) => error,
                    }
                })?;
                Filled { len: volume.filesystem().size_bytes(), volume: Some(volume) }
            }
        };
        match (room, sealed.whole_size(filled.len)) {
            (_, needed) if needed > MAX_BYTES => {
                Err(Error::syntax("a partition may have 32 PiB at most; make it smaller"))
            }
            (Some(room), needed) if needed > room => Err(too_small(room, needed)),
            _ => Ok(filled),
        }
    }

    /// The first multiple of `unit`, from `len` on, that is room enough for a partition.
    fn least_room(&self, index: usize, mut len: u64, unit: u64) -> Result<u64> {
        loop {
            len = len.next_multiple_of(unit);
            match self.fill(index, Some(len)) {
                Err(Error::TooSmall { needed, .. }) => len = needed.max(len + 1),
                other => return other.map(|_| len).map_err(|error| self.disk.blame(index, error)),
            }
        }
    }

    fn fill_exactly(&self, index: usize, len: u64) -> Result<Filled<'t>> {
        match self.fill(index, Some(len)) {
            Err(Error::TooSmall { size, needed, journal, keeps_free }) => {
                let needed = self.least_room(index, needed, self.frame.sector)?;
                Err(self
                    .disk
                    .too_small(index, Error::TooSmall { size, needed, journal, keeps_free }))
            }
            other => other.map_err(|error| self.disk.blame(index, error)),
        }
    }

    /// Plans the partition that takes the rest, and gives its length.
    fn fill_rest(&self, index: usize, all: &mut [Filled<'t>]) -> Result<u64> {
        let (size, align) = (self.disk.size.as_ref().map_or(0, |it| it.0), self.frame.align);
        let (mut fits, mut too_many) = (0, size / align + 1);
        while too_many - fits > 1 {
            let units = fits.midpoint(too_many);
            let ranges = self.arrange(&self.requests(all, units * align));
            let is_inside = ranges.is_ok_and(|ranges| self.frame.least_size(&ranges) <= size);
            *if is_inside { &mut fits } else { &mut too_many } = units;
        }
        let least = match self.disk.spec.partitions[index].holding {
            Holding::TreeOf(data) => tree_bytes(all[data].len),
            _ => align,
        };
        let len = fits * align;
        match (len >= least).then(|| self.fill(index, Some(len))) {
            Some(Ok(filled)) => {
                all[index] = filled;
                Ok(len)
            }
            None | Some(Err(Error::TooSmall { .. })) => {
                let len = self.least_room(index, least.max(len), align)?;
                let needed = self.frame.least_size(&self.checked(&self.requests(all, len))?);
                Err(self.disk.disk_too_small(size, needed.next_multiple_of(self.disk.unit)))
            }
            Some(Err(error)) => Err(self.disk.blame(index, error)),
        }
    }

    /// What each partition asks for, if the rest has this length.
    fn requests(&self, all: &[Filled<'_>], rest: u64) -> Vec<Request> {
        let partitions = self.disk.spec.partitions.iter().zip(all);
        let request = partitions.map(|(partition, filled)| {
            let fitted = match partition.holding {
                Holding::TreeOf(data) if self.length(data) == Length::Rest => tree_bytes(rest),
                Holding::TreeOf(data) => tree_bytes(all[data].len),
                _ => sealed_as(partition.seal).whole_size(filled.len.max(1)),
            };
            let len = match partition.length.0 {
                Length::OfContent => fitted.next_multiple_of(self.frame.align),
                Length::Exact(len) => len,
                Length::Rest => rest,
            };
            Request { offset: partition.offset.as_ref().map(|it| it.0), len }
        });
        request.collect()
    }

    fn arrange(&self, requests: &[Request]) -> Result<Vec<Range<u64>>, (Item, Misfit)> {
        let (ranges, partitions) = (self.frame.place(requests), &self.disk.spec.partitions);
        self.frame.check(requests, &ranges, |index| partitions[index].is_in_mbr).map(|()| ranges)
    }

    fn checked(&self, requests: &[Request]) -> Result<Vec<Range<u64>>> {
        self.arrange(requests).map_err(|(item, misfit)| self.disk.misfit(item, misfit))
    }
}
