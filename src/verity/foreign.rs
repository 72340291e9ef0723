//! Recognises hash trees that have no superblock, and so cannot be made anew from the disk alone.

use crate::block::{BlockDevice, BlockDeviceExt};
use crate::util::{fit, is_zero, level_sizes};
use std::collections::HashMap;
use std::ops::Range;

/// `AVB_FOOTER_MAGIC`, which starts the last `AVB_FOOTER_SIZE` bytes of a partition.
const AVB_MAGIC: [u8; 4] = *b"AVBf";
const AVB_FOOTER_SIZE: u64 = 64;

/// Whether a range ends in the footer of Android Verified Boot.
pub(crate) fn has_avb_footer(disk: &dyn BlockDevice, range: &Range<u64>) -> bool {
    let footer = range.end.checked_sub(AVB_FOOTER_SIZE).filter(|at| range.contains(at));
    footer.and_then(|at| disk.structure_at(at)) == Some(AVB_MAGIC)
}

const BLOCK_SIZES: [u64; 4] = [4096, 2048, 1024, 512];
/// The bytes from one hash to the next, for the functions that are in use.
const STRIDES: [u64; 3] = [32, 64, 20];

/// Whether `place` starts with a tree of `data`, as `veritysetup format --no-superblock` makes it.
///
/// The salt is not stored, so no hash can be checked. But the length of the data decides where the
/// lowest level ends, and equal blocks have equal hashes whatever the salt is.
pub(crate) fn is_bare_tree(disk: &dyn BlockDevice, place: &Range<u64>, data: &Range<u64>) -> bool {
    let sizes = BLOCK_SIZES.into_iter().flat_map(|data| BLOCK_SIZES.map(|hash| (data, hash)));
    let mut shapes = sizes.flat_map(|(data_block, hash_block)| {
        STRIDES.map(|stride| Shape { data_block, hash_block, stride })
    });
    shapes.any(|shape| shape.fits(disk, place, data) == Some(true))
}

struct Shape {
    data_block: u64,
    hash_block: u64,
    stride: u64,
}

impl Shape {
    fn fits(&self, disk: &dyn BlockDevice, place: &Range<u64>, data: &Range<u64>) -> Option<bool> {
        let read = |at: u64, len: u64| {
            let mut bytes = vec![0; fit(len)];
            disk.read_at(at, &mut bytes).ok().map(|()| bytes)
        };
        let per_block = 1 << (self.hash_block / self.stride).ilog2();
        let blocks = (data.end - data.start) / self.data_block;
        let levels = Vec::from_iter(level_sizes(blocks, per_block).skip(1));
        let (lowest, all) = (*levels.first()?, levels.iter().sum::<u64>());
        (all * self.hash_block <= place.end - place.start).then_some(())?;

        let (mut samples, mut is_unlike_noise) = (Vec::new(), false);
        for index in [0, lowest - 1] {
            let at = place.start + (all - lowest + index) * self.hash_block;
            let (stored, first) = (read(at, self.hash_block)?, index * per_block);
            let (hashes, padding) =
                stored.split_at(fit(per_block.min(blocks - first) * self.stride));
            (is_zero(padding) && !hashes.chunks(fit(self.stride)).any(is_zero)).then_some(())?;
            let pattern = first_equals(hashes, self.stride);
            is_unlike_noise |= !padding.is_empty() || pattern.iter().zip(0..).any(|(a, b)| *a != b);
            samples.push((data.start + first * self.data_block, pattern));
        }
        let matches = |(at, pattern): &(u64, Vec<usize>)| {
            let blocks = read(*at, pattern.len() as u64 * self.data_block);
            blocks.is_some_and(|blocks| first_equals(&blocks, self.data_block) == *pattern)
        };
        Some(is_unlike_noise && samples.iter().all(matches))
    }
}

/// For each piece of `bytes`, the index of the first piece that is equal to it.
fn first_equals(bytes: &[u8], piece: u64) -> Vec<usize> {
    let mut seen = HashMap::new();
    bytes.chunks(fit(piece)).zip(0..).map(|(it, index)| *seen.entry(it).or_insert(index)).collect()
}
