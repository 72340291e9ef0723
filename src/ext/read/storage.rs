//! Positioned reads of a filesystem's bytes: those of its disk, and over them what a replay changed.

use crate::block::{BlockDevice, BlockDeviceExt};
use crate::ext::format::journal;
use crate::util::{fit, overlap};
use crate::vdisk::Disk;
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

pub(crate) struct Storage {
    pub disk: Disk,
    /// Where the filesystem starts in the disk.
    pub start: u64,
    /// How many bytes there are from `start` to the end of the partition or the disk.
    pub room: u64,
    /// The length of the image. It is less than `room` if what follows the filesystem is left out,
    /// and more if the filesystem's last blocks are missing.
    pub len: u64,
    /// The blocks that a replay has replaced, by their offsets.
    patches: BTreeMap<u64, Patch>,
    block_size: u64,
}

/// What a block reads as after a replay.
pub(crate) enum Patch {
    /// The copy at this offset, which is in the journal. If it was escaped, it has lost the
    /// journal's magic number.
    Logged {
        at: u64,
        escaped: bool,
    },
    Bytes(Box<[u8]>),
}

impl Storage {
    /// The bytes of `disk` in `range`, as far as the disk reaches.
    pub(crate) fn new(disk: Disk, range: Range<u64>) -> Self {
        let room = range.end.min(disk.size()).saturating_sub(range.start);
        Self { disk, start: range.start, room, len: room, patches: BTreeMap::new(), block_size: 1 }
    }

    pub(crate) fn whole(disk: Disk) -> Self {
        Self::new(disk, 0..u64::MAX)
    }

    /// Replaces the block at `offset`. All blocks must have the same size.
    pub(crate) fn patch(&mut self, offset: u64, block_size: u64, patch: Patch) {
        self.block_size = block_size;
        self.patches.insert(offset, patch);
    }

    /// The patched blocks that end after `offset`.
    pub(crate) fn patched(&self, offset: u64) -> impl Iterator<Item = (Range<u64>, &Patch)> {
        let patches = self.patches.range(offset - offset % self.block_size..);
        patches.map(|(&start, patch)| (start..start + self.block_size, patch))
    }

    pub(crate) fn read(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let end = offset.saturating_add(buf.len() as u64);
        let is_cut = self.room < end && end <= self.len;
        let present = if is_cut { fit(self.room.saturating_sub(offset)) } else { buf.len() };
        buf[present..].fill(0);
        if present > 0 {
            self.disk.read_at(self.start.saturating_add(offset), &mut buf[..present])?;
        }
        for (block, patch) in self.patched(offset).take_while(|(block, _)| block.start < end) {
            let Some((part, skip)) = overlap(buf, offset, block) else { continue };
            match *patch {
                Patch::Logged { at, escaped } => {
                    self.disk.read_at(self.start + at + skip, part)?;
                    let magic = journal::MAGIC.to_be_bytes().into_iter().skip(fit(skip));
                    let lost = part.iter_mut().zip(magic).filter(|_| escaped);
                    lost.for_each(|(byte, value)| *byte = value);
                }
                Patch::Bytes(ref bytes) => part.copy_from_slice(&bytes[fit(skip)..][..part.len()]),
            }
        }
        Ok(())
    }

    /// The first offset at or after `offset` that is not known to be in a run of zeros.
    pub(crate) fn next_data(&self, offset: u64) -> u64 {
        let stored = self.disk.next_data(self.start + offset) - self.start;
        let stored = if stored < self.room { stored } else { stored.max(self.len) };
        let patched = self.patched(offset).next().map(|(block, _)| block.start.max(offset));
        patched.map_or(stored, |patched| patched.min(stored))
    }
}
