//! An image in memory, as the blocks that are not known to be zeros.

use crate::block::{BlockDevice, BlockDeviceExt, Hints, Span, SpanKind};
use crate::diag::memory;
use crate::ext::format::{Block, BlockSize};
use crate::util::{fit, merged, outside, total_len};
use crate::{Result, SyntaxProblem};
use std::collections::BTreeMap;
use std::ops::Range;

/// The most bytes of stored blocks, since they are all held in memory.
const MAX_BYTES: u64 = 2 << 30;
/// How many bytes are asked of the image at once. It is a multiple of every block size.
const PIECE: u64 = 2 << 20;

#[derive(Clone)]
pub(crate) struct Blocks {
    len: u64,
    size: BlockSize,
    stored: BTreeMap<Block, Box<[u8]>>,
    /// The bytes that must read as zeros. What is neither stored nor here is unused.
    zeros: Vec<Range<u64>>,
}

/// A block, and what it is to hold.
pub(crate) struct Change {
    pub block: Block,
    pub bytes: Box<[u8]>,
}

/// About how much memory this many bytes of blocks take, including their entries in the map.
fn weight(bytes: u64) -> u64 {
    bytes + bytes / 12
}

/// Fails unless `more` bytes of blocks can be stored, which makes `total`.
fn make_room(total: u64, more: u64) -> Result<()> {
    if total > MAX_BYTES {
        return Err(SyntaxProblem::TooLarge
            .says("a fixture may hold 2 GiB besides its holes; use `build` for more"));
    }
    memory::for_fixture(weight(more))
}

impl Blocks {
    pub(crate) fn of(image: &dyn BlockDevice, size: BlockSize) -> Result<Self> {
        let (ranges, zeros) = (image.ranges(SpanKind::Data), image.ranges(SpanKind::Zeros));
        let total = total_len(&ranges);
        make_room(total, total)?;
        let mut stored = BTreeMap::new();
        for range in ranges {
            for start in range.clone().step_by(fit(PIECE)) {
                let mut bytes = vec![0; fit(PIECE.min(range.end - start))];
                image.fill(start, &mut bytes)?;
                let numbers = (start / size.bytes()..).map(Block);
                stored.extend(numbers.zip(bytes.chunks(size.len()).map(Box::from)));
            }
        }
        Ok(Self { len: image.size(), size, stored, zeros })
    }

    /// About the memory that a copy takes.
    pub(crate) fn weight(&self) -> u64 {
        weight(self.stored.len() as u64 * self.size.bytes())
    }

    pub(crate) fn block(&mut self, number: Block) -> &mut [u8] {
        self.stored.entry(number).or_insert_with(|| vec![0; self.size.len()].into())
    }

    /// Bytes that lie inside one block.
    pub(crate) fn bytes(&mut self, offset: u64, len: usize) -> &mut [u8] {
        let block = self.size.bytes();
        &mut self.block(Block(offset / block))[fit(offset % block)..][..len]
    }

    /// The same, to be read. There are none if the block is not stored.
    pub(crate) fn stored(&self, offset: u64, len: usize) -> &[u8] {
        let block = self.size.bytes();
        self.stored.get(&Block(offset / block)).map_or(&[], |it| &it[fit(offset % block)..][..len])
    }

    pub(crate) fn fill_blocks(&mut self, blocks: Range<Block>, byte: u8) -> Result<()> {
        let bytes = (blocks.end - blocks.start) * self.size.bytes();
        make_room(self.stored.len() as u64 * self.size.bytes() + bytes, bytes)?;
        (blocks.start.0..blocks.end.0).for_each(|number| self.block(Block(number)).fill(byte));
        Ok(())
    }

    /// Fills every block that holds nothing and need not be zeros, but for those in `except`.
    pub(crate) fn fill_unused(&mut self, except: &[Range<Block>], byte: u8) -> Result<()> {
        let size = self.size.bytes();
        let stored = self.ranges(SpanKind::Data).into_iter().chain(self.zeros.clone());
        let taken = stored.map(|range| range.start / size..range.end / size);
        let taken = merged(taken.chain(except.iter().map(|range| range.start.0..range.end.0)));
        outside(0..self.len / size, &taken)
            .try_for_each(|free| self.fill_blocks(Block(free.start)..Block(free.end), byte))
    }

    /// The blocks that must be written, in disk order, to make this image read as `after` does.
    pub(crate) fn changes_to(&self, after: &Self) -> Vec<Change> {
        let mut changes = BTreeMap::new();
        for range in &after.zeros {
            let blocks =
                Block(range.start / self.size.bytes())..Block(range.end / self.size.bytes());
            for (&number, old) in self.stored.range(blocks) {
                if old.iter().any(|&byte| byte != 0) && !after.stored.contains_key(&number) {
                    changes.insert(number, vec![0; old.len()].into());
                }
            }
        }
        for (&number, new) in &after.stored {
            if self.stored.get(&number) != Some(new) {
                changes.insert(number, new.clone());
            }
        }
        changes.into_iter().map(|(block, bytes)| Change { block, bytes }).collect()
    }
}

impl BlockDevice for Blocks {
    fn size(&self) -> u64 {
        self.len
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> std::io::Result<()> {
        self.read_by_blocks(self.size.bytes(), offset, buf, |offset, buf| {
            let numbers = (offset / self.size.bytes()..).map(Block);
            for (number, block) in numbers.zip(buf.chunks_mut(self.size.len())) {
                match self.stored.get(&number) {
                    Some(bytes) => block.copy_from_slice(bytes),
                    None => block.fill(0),
                }
            }
            Ok(())
        })
    }

    fn span_at(&self, offset: u64) -> Span {
        let size = self.size.bytes();
        match self.stored.range(Block(offset / size)..).next().map(|(next, _)| next.0 * size) {
            Some(start) if start <= offset => Span::data(offset..start + size),
            next => Span::unused(offset..next.unwrap_or(self.len)),
        }
    }

    fn hints(&self) -> Hints {
        Hints { block_size: self.size.bytes(), ..Hints::default() }
    }
}
