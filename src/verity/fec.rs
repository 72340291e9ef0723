//! The forward error correction (FEC) of dm-verity: Reed-Solomon parity over the data and its tree.
//!
//! The blocks of the data, and then those of the tree, are cut into `255 - roots` rows of equal
//! length. Each column of bytes is one message, and its `roots` bytes of parity are stored in the
//! order of the columns. Nothing marks the parity or gives its parameters, so it is recognised by
//! computing some of it.

use super::stored::StoredTree;
use crate::block::{BlockDevice, BlockDeviceExt, Hints, Shared};
use crate::util::{fit, is_zero, overlap, shifted, total_len};
use std::io;
use std::ops::{Range, RangeInclusive};

/// The bytes in a codeword: a message and its parity.
const CODEWORD: u64 = 255;
/// The values that `veritysetup --fec-roots` takes.
const ROOTS: RangeInclusive<u64> = 2..=24;
/// These bytes of the data hold the magic number of its superblock, so their parity is not zeros.
const SAMPLE: Range<u64> = 1072..1088;

/// Where parity is in a disk, and what it covers.
#[derive(Clone, Debug)]
pub(crate) struct Fec {
    pub start: u64,
    pub roots: u64,
    block_size: u64,
    /// The data, and the hash blocks with any padding after them.
    covered: [Range<u64>; 2],
}

impl Fec {
    /// Finds parity for a tree whose data starts at byte `data` of its disk. The parity starts on a
    /// block of `place`, and has its first byte that is not zero at `first`.
    pub(crate) fn find(
        stored: &StoredTree,
        data: u64,
        place: &Range<u64>,
        first: u64,
    ) -> Option<Self> {
        let (tree, top) = (&stored.tree, stored.offset_of(0));
        let block_size = u64::from(tree.data_block_size);
        let candidates = ROOTS.flat_map(|roots| {
            let least = first.saturating_sub(SAMPLE.end * roots);
            let last = first - (first - place.start) % block_size;
            let starts = std::iter::successors(Some(last), move |at| at.checked_sub(block_size));
            let starts = starts.take_while(move |at| *at >= least.max(place.start));
            starts.flat_map(move |start| {
                // `veritysetup` covers the rest of the hash device too, as far as the parity.
                let padded = if stored.range.contains(&start) { start } else { stored.range.end };
                [padded, stored.extent().end].map(|end| {
                    let hashes = top..top + end.saturating_sub(top) / block_size * block_size;
                    let covered = [shifted(0..tree.data_bytes(), data), hashes];
                    Self { start, roots, block_size, covered }
                })
            })
        });
        let mut fitting = candidates.filter(|fec| fec.range().end <= place.end);
        fitting.find(|fec| fec.matches(&stored.disk) == Some(true))
    }

    fn matches(&self, disk: &dyn BlockDevice) -> Option<bool> {
        let column = SAMPLE.start % self.row_len();
        let mut stored = vec![0; fit((SAMPLE.end - SAMPLE.start) * self.roots)];
        let mut computed = stored.clone();
        disk.read_at(self.start + column * self.roots, &mut stored).ok()?;
        (!is_zero(&stored)).then_some(())?;
        self.compute(disk, column, &mut computed).ok()?;
        Some(computed == stored)
    }

    fn row_len(&self) -> u64 {
        let len = total_len(&self.covered);
        (len / self.block_size).div_ceil(CODEWORD - self.roots) * self.block_size
    }

    /// The bytes of the disk that the parity takes.
    pub(crate) fn range(&self) -> Range<u64> {
        shifted(0..self.row_len() * self.roots, self.start)
    }

    /// The parity of a new version of the disk, in which everything is in its old place.
    pub(crate) fn of<'a>(&self, disk: Shared<'a>) -> impl BlockDevice + 'a {
        Parity { fec: self.clone(), disk }
    }

    /// Fills `parity` for whole columns, from this one on. The parity of a message is its remainder
    /// after division by the generator polynomial, and all columns are divided at once.
    fn compute(&self, disk: &dyn BlockDevice, column: u64, parity: &mut [u8]) -> crate::Result<()> {
        let (roots, products) = (fit::<usize, _>(self.roots), generator_products(self.roots));
        let mut row = vec![0; parity.len() / roots];
        let mut remainder = vec![row.clone(); roots];
        for index in 0..CODEWORD - self.roots {
            let (offset, mut before) = (index * self.row_len() + column, 0);
            row[..].fill(0);
            for range in &self.covered {
                let place = shifted(0..range.end - range.start, before);
                before = place.end;
                if let Some((part, skip)) = overlap(&mut row, offset, place) {
                    disk.fill(range.start + skip, part)?;
                }
            }
            row.iter_mut().zip(&remainder[0]).for_each(|(byte, highest)| *byte ^= highest);
            remainder[0][..].fill(0);
            remainder.rotate_left(1);
            for (terms, products) in remainder.iter_mut().zip(&products) {
                let pairs = terms.iter_mut().zip(&row);
                pairs.for_each(|(term, quotient)| *term ^= products[usize::from(*quotient)]);
            }
        }
        for (column, bytes) in parity.chunks_mut(roots).enumerate() {
            bytes.iter_mut().zip(&remainder).for_each(|(byte, terms)| *byte = terms[column]);
        }
        Ok(())
    }
}

/// The product in GF(2^8), modulo x^8 + x^4 + x^3 + x^2 + 1.
fn times(a: u8, b: u8) -> u8 {
    (0..8).rev().fold(0, |sum: u8, bit| (sum << 1) ^ ((sum >> 7) * 0x1D) ^ ((b >> bit & 1) * a))
}

/// A table of multiples for each coefficient, after the first, of the polynomial whose roots are the
/// first `roots` powers of 2.
fn generator_products(roots: u64) -> Vec<[u8; 256]> {
    let (mut polynomial, mut root) = (vec![1], 1);
    for _ in 0..roots {
        polynomial.push(0);
        for index in (1..polynomial.len()).rev() {
            polynomial[index] ^= times(polynomial[index - 1], root);
        }
        root = times(root, 2);
    }
    polynomial[1..].iter().map(|&it| std::array::from_fn(|byte| times(it, fit(byte)))).collect()
}

struct Parity<'a> {
    fec: Fec,
    disk: Shared<'a>,
}

impl BlockDevice for Parity<'_> {
    fn size(&self) -> u64 {
        self.fec.range().end - self.fec.start
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let Self { fec, disk } = self;
        self.read_by_blocks(fec.roots, offset, buf, |at, buf| {
            fec.compute(disk, at / fec.roots, buf)
        })
    }

    fn hints(&self) -> Hints {
        Hints { late: std::iter::once(0..self.size()).collect(), ..Hints::default() }
    }
}
