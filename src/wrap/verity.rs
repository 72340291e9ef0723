//! Seals an image with a dm-verity hash tree.
//!
//! Blocks are hashed as an output fills them, on its threads. When the tree or the root hash is
//! first asked for, the blocks that no output has filled yet are read and hashed, and the upper
//! levels are made. So any order gives the same bytes, and the tree's coming last saves a reading.

use super::Shared;
use super::assembly::Assembly;
use super::leaves::Leaves;
use crate::ext::format::dm_verity::BLOCK;
use crate::ext::format::verity::HASH_SIZE;
use crate::output::{Image, Span, SpanKind, batches};
use crate::tree::host_file::Reader;
use crate::util::bytes::is_zero;
use crate::util::bytes::put;
use crate::util::num::fit;
use crate::util::ranges::{inside, merged, overlap, widened};
use crate::{HashTree, Result, TreePlace};
use sha2::{Digest, Sha256};
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

type Hash = [u8; HASH_SIZE];

const BLOCK_LEN: usize = 4096;
const HASHES_PER_BLOCK: usize = BLOCK_LEN / HASH_SIZE;
/// How many bytes of data one byte of the lowest level stands for.
const RATIO: u64 = HASHES_PER_BLOCK as u64;
/// Stands among the leaves for a block that has not been hashed.
const UNSEEN: Hash = [0; HASH_SIZE];

pub(crate) struct Seal<'a> {
    image: Shared<'a>,
    description: HashTree,
    /// The blocks that may hold other bytes than zeros.
    data: Vec<Range<u64>>,
    /// The hash function, once it has taken the salt.
    salted: Sha256,
    hash_of_zeros: Hash,
    leaves: Leaves,
    top: OnceLock<Top>,
    making_top: Mutex<()>,
}

/// All of the tree but its lowest level.
struct Top {
    /// The superblock and the upper levels, as they are stored.
    bytes: Vec<u8>,
    root_hash: Hash,
}

impl<'a> Seal<'a> {
    /// `scratch` is the directory for a temporary file, which a large image needs.
    pub(crate) fn new(
        image: Shared<'a>,
        tree: &HashTree,
        scratch: Option<&Path>,
    ) -> Result<Arc<Self>> {
        let spans = image.spans();
        let salted = Sha256::new_with_prefix(&tree.salt);
        Ok(Arc::new(Self {
            image,
            description: tree.clone(),
            data: merged(Span::of_kind(&spans, SpanKind::Bytes).map(|it| widened(it, BLOCK))),
            hash_of_zeros: salted.clone().chain_update([0; BLOCK_LEN]).finalize().into(),
            salted,
            leaves: Leaves::new(tree.levels()[0].clone().count() as u64 * BLOCK, scratch)?,
            top: OnceLock::new(),
            making_top: Mutex::new(()),
        }))
    }

    /// The image, in which every unused block must now read as zeros, and the tree if that follows it.
    pub(crate) fn sealed(self: &Arc<Self>) -> Shared<'a> {
        let (data, tree) = (Arc::new(Data(self.clone())), &self.description);
        if tree.place != TreePlace::Appended {
            return data;
        }
        let whole = Assembly::new(tree.hash_offset + tree.hash_bytes());
        Arc::new(whole.with(0, data).with(tree.hash_offset, self.tree()))
    }

    /// The tree with its superblock.
    pub(crate) fn tree(self: &Arc<Self>) -> Shared<'a> {
        Arc::new(Tree(self.clone()))
    }

    pub(crate) fn root_hash(&self) -> Result<Hash> {
        Ok(self.top()?.root_hash)
    }

    fn hash(&self, block: &[u8]) -> Hash {
        match is_zero(block) {
            true => self.hash_of_zeros,
            false => self.salted.clone().chain_update(block).finalize().into(),
        }
    }

    /// Fills `buf` with whole blocks of the image, and keeps their hashes.
    fn fill_and_hash(&self, reader: &mut Reader, offset: u64, buf: &mut [u8]) -> Result<()> {
        self.image.read(reader, offset, buf)?;
        if self.top.get().is_some() {
            return Ok(());
        }
        let hashes: Vec<_> = buf.chunks(BLOCK_LEN).map(|block| self.hash(block)).collect();
        self.leaves.write(offset / RATIO, hashes.as_flattened())
    }

    /// Hashes those blocks of a range that may hold data and have not been filled.
    fn hash_unseen(&self, reader: &mut Reader, buf: &mut Vec<u8>, range: Range<u64>) -> Result<()> {
        let mut hashes = Vec::new();
        for part in inside(range, &self.data) {
            hashes.resize(fit((part.end - part.start) / BLOCK), UNSEEN);
            self.leaves.read(part.start / RATIO, hashes.as_flattened_mut())?;
            let mut offset = part.start;
            for run in hashes.chunk_by(|a, b| (*a == UNSEEN) == (*b == UNSEEN)) {
                if run[0] == UNSEEN {
                    buf.resize(run.len() * BLOCK_LEN, 0);
                    self.fill_and_hash(reader, offset, buf)?;
                }
                offset += run.len() as u64 * BLOCK;
            }
        }
        Ok(())
    }

    /// Fills `buf` with whole blocks of the lowest level, from this byte of it on.
    fn lowest_level(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        self.leaves.read(offset, buf)?;
        let used = self.description.data_blocks - offset / HASH_SIZE as u64;
        let hashes = buf.as_chunks_mut().0.iter_mut().take(used.try_into().unwrap_or(usize::MAX));
        hashes.filter(|hash| **hash == UNSEEN).for_each(|hash| *hash = self.hash_of_zeros);
        Ok(())
    }

    /// The hash of each block of the lowest level. All that cover only zeros have the same one.
    fn second_level(&self) -> Result<Vec<Hash>> {
        const COVERED: u64 = RATIO * BLOCK;
        let len = self.description.data_bytes();
        let of_zeros = self.hash([self.hash_of_zeros; HASHES_PER_BLOCK].as_flattened());
        let level = Mutex::new(vec![of_zeros; fit(len.div_ceil(COVERED))]);
        // The last block differs from the others if it is not full.
        let special = self.data.iter().cloned().chain(std::iter::once(len - 1..len));
        let special = merged(special.map(|range| widened(range, COVERED))).into_iter();
        let threads = rayon::current_num_threads();
        batches::run(special, threads, None, |(reader, buf): &mut (Reader, Vec<u8>), range| {
            self.hash_unseen(reader, buf, range.clone())?;
            buf.resize(fit((range.end - range.start) / RATIO), 0);
            self.lowest_level(range.start / RATIO, buf)?;
            let hashes: Vec<_> = buf.chunks(BLOCK_LEN).map(|block| self.hash(block)).collect();
            let mut level = level.lock().unwrap_or_else(PoisonError::into_inner);
            level[fit(range.start / COVERED)..][..hashes.len()].copy_from_slice(&hashes);
            Ok(())
        })?;
        Ok(level.into_inner().unwrap_or_else(PoisonError::into_inner))
    }

    fn top(&self) -> Result<&Top> {
        let _alone = self.making_top.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(top) = self.top.get() {
            return Ok(top);
        }
        let (levels, mut hashes) = (self.description.levels(), self.second_level()?);
        let place = |block: u64| fit::<usize, _>((1 + block) * BLOCK);
        let mut bytes = vec![0; place(levels[0].start)];
        put(&mut bytes, 0, &self.description.superblock());
        for level in &levels[1..] {
            let stored = &mut bytes[place(level.start)..place(level.end)];
            put(stored, 0, hashes.as_flattened());
            hashes = stored.chunks(BLOCK_LEN).map(|block| self.hash(block)).collect();
        }
        Ok(self.top.get_or_init(|| Top { bytes, root_hash: hashes[0] }))
    }
}

struct Data<'a>(Arc<Seal<'a>>);

impl Image for Data<'_> {
    fn len(&self) -> u64 {
        self.0.description.data_bytes()
    }

    fn block_size(&self) -> u64 {
        BLOCK
    }

    fn signature_len(&self) -> u64 {
        self.0.image.signature_len().next_multiple_of(BLOCK)
    }

    fn spans(&self) -> Vec<Span> {
        let bytes = self.0.data.iter().cloned().map(Span::bytes);
        Span::normalised(&Vec::from_iter(bytes.chain([Span::zeros(0..self.len())])), self)
    }

    fn fill(&self, reader: &mut Reader, offset: u64, buf: &mut [u8]) -> Result<()> {
        self.0.fill_and_hash(reader, offset, buf)
    }

    fn finish(&self) -> Result<()> {
        self.0.image.finish()
    }
}

struct Tree<'a>(Arc<Seal<'a>>);

impl Image for Tree<'_> {
    fn len(&self) -> u64 {
        self.0.description.hash_bytes()
    }

    fn block_size(&self) -> u64 {
        BLOCK
    }

    fn spans(&self) -> Vec<Span> {
        vec![Span::bytes(0..self.len())]
    }

    fn late(&self) -> Vec<Range<u64>> {
        std::iter::once(0..self.len()).collect()
    }

    fn fill(&self, reader: &mut Reader, offset: u64, buf: &mut [u8]) -> Result<()> {
        let top = &self.0.top()?.bytes;
        let lowest = Image::len(top);
        if let Some((buf, skip)) = overlap(buf, offset, 0..lowest) {
            top.fill(reader, skip, buf)?;
        }
        match overlap(buf, offset, lowest..u64::MAX) {
            Some((buf, skip)) => self.0.lowest_level(skip, buf),
            None => Ok(()),
        }
    }
}
