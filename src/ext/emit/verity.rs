//! The Merkle trees of verity files.
//!
//! The lowest level of a tree is a 128th of the data, too much to keep, so each of its blocks is
//! made from the data when it is asked for. The levels above it need a pass over the whole file.

use super::PartWriter;
use crate::ext::format::verity::{HASH_SIZE, MerkleTree, hash_block};
use crate::ext::format::{InodeNumber, LogicalBlock};
use crate::ext::plan::inventory::Role;
use crate::tree::host_file::Reader;
use crate::util::{fit, lock};
use crate::{Content, Kind, Result};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

/// A lowest level of up to this many bytes is kept in memory, so that the data is hashed only once.
const SMALL_LEVEL: u64 = 1 << 20;
const READ_SIZE: usize = 512 << 10;

/// The upper levels of a tree, root first, and the root hash.
struct Top {
    blocks: Vec<u8>,
    root_hash: [u8; HASH_SIZE],
}

/// The upper levels for each large file. Its tree is written in several batches, which all need
/// them.
#[derive(Default)]
pub(crate) struct Cache(Mutex<HashMap<InodeNumber, Arc<Top>>>);

struct Tree<'a> {
    content: &'a Content,
    merkle: MerkleTree,
    data: Vec<std::ops::Range<u64>>,
    hash_of_zeros: [u8; HASH_SIZE],
}

impl PartWriter<'_> {
    /// Fills `buf` with a file's blocks from `first`, which lies past its data.
    pub(super) fn verity(
        &self,
        reader: &mut Reader,
        number: InodeNumber,
        first: LogicalBlock,
        buf: &mut [u8],
    ) -> Result<()> {
        let Role::Node(named) = self.fs.inventory.role(number) else { return Ok(()) };
        let Kind::File(content) = &named.node.kind else { return Ok(()) };
        let (size, len) = (self.fs.geometry.block_size, self.block_len());
        let merkle = MerkleTree { data_len: content.len(), block_size: size };
        let hash_of_zeros = hash_block(&vec![0; len]);
        let tree = Tree { content, merkle, data: content.data_ranges().collect(), hash_of_zeros };
        let top = if merkle.levels().next().unwrap_or(0) * size.bytes() <= SMALL_LEVEL {
            Arc::new(tree.top(reader, true)?)
        } else {
            let mut tops = lock(&self.merkle_tops.0);
            match tops.get(&number) {
                Some(top) => top.clone(),
                None => {
                    let top = Arc::new(tree.top(reader, false)?);
                    tops.insert(number, top.clone());
                    top
                }
            }
        };
        let (tail, kept) = (merkle.blocks(), (top.blocks.len() / len) as u64);
        for (index, block) in (first - tail.start..).zip(buf.chunks_exact_mut(len)) {
            if tail.start + (index + 1) == tail.end {
                merkle.write_descriptor(&top.root_hash, block);
            } else if index < kept {
                block.copy_from_slice(&top.blocks[fit::<usize, _>(index) * len..][..len]);
            } else {
                tree.lowest_block(reader, index - kept, block)?;
            }
        }
        Ok(())
    }
}

impl Tree<'_> {
    /// Writes the hashes of the data that one block of the lowest level covers.
    fn lowest_block(&self, reader: &mut Reader, index: u64, hashes: &mut [u8]) -> Result<()> {
        let size = self.merkle.block_size;
        let start = index * self.merkle.hashes_per_block() * size.bytes();
        let blocks =
            size.blocks_for(self.content.len() - start).min(self.merkle.hashes_per_block());
        let hashes = &mut hashes.as_chunks_mut::<HASH_SIZE>().0[..fit(blocks)];
        let mut data = Vec::new();
        for (offset, hashes) in
            (start..).step_by(READ_SIZE).zip(hashes.chunks_mut(READ_SIZE / size.len()))
        {
            let next = self.data.get(self.data.partition_point(|range| range.end <= offset));
            if next.is_none_or(|range| range.start >= offset + READ_SIZE as u64) {
                hashes.fill(self.hash_of_zeros);
                continue;
            }
            data.resize(hashes.len() * size.len(), 0);
            self.content.read(reader, offset, &mut data)?;
            for (hash, block) in hashes.iter_mut().zip(data.chunks(size.len())) {
                *hash = hash_block(block);
            }
        }
        Ok(())
    }

    fn top(&self, reader: &mut Reader, with_lowest: bool) -> Result<Top> {
        let len = self.merkle.block_size.len();
        let mut block = vec![0; len];
        let (mut levels, mut hashes) = (vec![Vec::new()], Vec::new());
        match self.merkle.levels().next() {
            None => {
                self.lowest_block(reader, 0, &mut block)?;
                hashes.extend(&block[..HASH_SIZE]);
            }
            Some(lowest) => {
                hashes.reserve_exact((fit::<usize, _>(lowest) * HASH_SIZE).next_multiple_of(len));
                for index in 0..lowest {
                    block.fill(0);
                    self.lowest_block(reader, index, &mut block)?;
                    hashes.extend(hash_block(&block));
                    if with_lowest {
                        levels[0].extend(&block);
                    }
                }
            }
        }
        while hashes.len() > HASH_SIZE {
            hashes.resize(hashes.len().next_multiple_of(len), 0);
            let above = hashes.chunks(len).flat_map(hash_block).collect();
            levels.push(std::mem::replace(&mut hashes, above));
        }
        levels.reverse();
        Ok(Top { blocks: levels.concat(), root_hash: crate::util::bytes::padded(&hashes) })
    }
}
