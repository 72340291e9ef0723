//! Makes the hash tree of a device, while that device is being written.
//!
//! Blocks are hashed as an output reads them, on its threads. When the tree or the root hash is
//! first asked for, the blocks that no output has read yet are read and hashed, and the upper levels
//! are made. So blocks may be written in any order. If the tree is written last, the source is read
//! only once.

use super::function::{Hash, HashFunction};
use crate::block::concat::Concat;
use crate::block::{
    BlockDevice, BlockDeviceExt, FileRanges, Hints, Shared, Span, SpanKind, SpanMap, batches,
};
use crate::diag::error::TEMPORARY_FILE;
use crate::host::{Positioned, scratch_file, space};
use crate::util::{fit, is_zero, lock, merged, overlap, put, widened};
use crate::{Error, HashTree, Result, TreePlace};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

pub(crate) struct Hasher<'a> {
    image: Shared<'a>,
    description: HashTree,
    /// The tree covers unused blocks too, so every hole must read as zeros.
    spans: SpanMap,
    function: HashFunction,
    /// The hash of a block of data that has only zeros.
    hash_of_zeros: Hash,
    data_block: u64,
    hash_block: u64,
    leaves: Leaves,
    top: OnceLock<Top>,
    making_top: Mutex<()>,
}

/// All of the tree but its lowest level.
struct Top {
    /// The superblock and the upper levels, as they are stored.
    bytes: Vec<u8>,
    root_hash: Vec<u8>,
}

impl<'a> Hasher<'a> {
    /// `scratch` is the directory for a temporary file, which a large image needs.
    pub(crate) fn new(
        image: Shared<'a>,
        tree: &HashTree,
        scratch: Option<&Path>,
    ) -> Result<Arc<Self>> {
        let (data, size) = (image.ranges(SpanKind::Data), tree.data_bytes());
        let function = tree.function().expect("a tree is planned with a known hash function");
        let hash_of_zeros = function.hash(&vec![0; fit(tree.data_block_size)]);
        let data_block = tree.data_block_size.into();
        Ok(Arc::new(Self {
            image,
            description: tree.clone(),
            spans: SpanMap::new(data, std::iter::once(0..size), data_block, size),
            leaves: Leaves::new(tree.data_blocks * hash_of_zeros.len() as u64, scratch)?,
            function,
            hash_of_zeros,
            data_block,
            hash_block: tree.hash_block_size.into(),
            top: OnceLock::new(),
            making_top: Mutex::new(()),
        }))
    }

    /// The image, in which every unused block must now read as zeros.
    pub(crate) fn data(self: &Arc<Self>) -> Shared<'a> {
        Arc::new(Data(self.clone()))
    }

    /// That, and the tree if it is appended.
    pub(crate) fn sealed(self: &Arc<Self>) -> Shared<'a> {
        let tree = &self.description;
        if tree.place != TreePlace::Appended {
            return self.data();
        }
        let whole = Concat::new(tree.sealed_bytes());
        Arc::new(whole.with(0, self.data()).with(tree.hash_offset, self.tree()))
    }

    /// The tree with its superblock.
    pub(crate) fn tree(self: &Arc<Self>) -> Shared<'a> {
        Arc::new(Tree { hasher: self.clone(), lowest: Lowest(self.clone()) })
    }

    pub(crate) fn root_hash(&self) -> Result<Vec<u8>> {
        Ok(self.top()?.root_hash.clone())
    }

    fn hash_len(&self) -> usize {
        self.hash_of_zeros.len()
    }

    /// Where the hash of this block of data is among the leaves.
    fn leaf(&self, block: u64) -> u64 {
        block * self.hash_len() as u64
    }

    /// Fills `buf` with whole blocks of the image, and keeps their hashes.
    fn fill_and_hash(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        self.image.fill(offset, buf)?;
        if self.top.get().is_some() {
            return Ok(());
        }
        let hashes = self.function.hash_blocks(buf, fit(self.data_block));
        self.leaves.write(self.leaf(offset / self.data_block), &hashes)
    }

    /// Hashes those blocks of a range that have not been filled.
    fn hash_unseen(&self, buf: &mut Vec<u8>, range: Range<u64>) -> Result<()> {
        let mut hashes = vec![0; fit(self.leaf((range.end - range.start) / self.data_block))];
        self.leaves.read(self.leaf(range.start / self.data_block), &mut hashes)?;
        let are_unseen = Vec::from_iter(hashes.chunks(self.hash_len()).map(is_zero));
        let mut offset = range.start;
        for run in are_unseen.chunk_by(|a, b| a == b) {
            let len = run.len() as u64 * self.data_block;
            if run[0] {
                buf.resize(fit(len), 0);
                self.fill_and_hash(offset, buf)?;
            }
            offset += len;
        }
        Ok(())
    }

    /// Lays hashes that follow each other out in whole blocks of the tree.
    fn pack(&self, hashes: &[u8], blocks: &mut [u8]) {
        let (len, tree) = (self.hash_len(), &self.description);
        let (per_block, stride) = (fit::<usize, _>(tree.hashes_per_block()), tree.hash_stride());
        blocks.fill(0);
        for (block, hashes) in
            blocks.chunks_mut(fit(self.hash_block)).zip(hashes.chunks(per_block * len))
        {
            for (place, hash) in block.chunks_mut(fit(stride)).zip(hashes.chunks(len)) {
                place[..len].copy_from_slice(hash);
            }
        }
    }

    /// The hashes of whole blocks of the tree.
    fn hashes_of(&self, blocks: &[u8]) -> Vec<u8> {
        self.function.hash_blocks(blocks, fit(self.hash_block))
    }

    /// Fills `buf` with whole blocks of the lowest level, from this byte of it on.
    fn lowest_level(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        let tree = &self.description;
        let [first, end] = [offset, offset + buf.len() as u64]
            .map(|at| (at / self.hash_block * tree.hashes_per_block()).min(tree.data_blocks));
        let mut hashes = vec![0; fit(self.leaf(end - first))];
        self.leaves.read(self.leaf(first), &mut hashes)?;
        let unseen = hashes.chunks_mut(self.hash_len()).filter(|hash| is_zero(hash));
        unseen.for_each(|hash| hash.copy_from_slice(&self.hash_of_zeros));
        self.pack(&hashes, buf);
        Ok(())
    }

    /// The hash of each block of the lowest level. All that cover only zeros have the same one.
    fn second_level(&self) -> Result<Vec<u8>> {
        let (tree, threads) = (&self.description, rayon::current_num_threads());
        let data = self.spans.data.iter().cloned();
        batches::run(data.clone(), threads, None, |buf, range| self.hash_unseen(buf, range))?;

        let (len, covered) = (tree.data_bytes(), tree.hashes_per_block() * self.data_block);
        let mut of_zeros = vec![0; fit(self.hash_block)];
        self.pack(&self.hash_of_zeros.repeat(fit(tree.hashes_per_block())), &mut of_zeros);
        let level = Mutex::new(self.hashes_of(&of_zeros).repeat(fit(len.div_ceil(covered))));
        // The last block differs from the others if it is not full.
        let special = data.chain(std::iter::once(len - 1..len)).map(|range| {
            range.start / covered * self.hash_block..range.end.div_ceil(covered) * self.hash_block
        });
        batches::run(merged(special).into_iter(), threads, None, |buf: &mut Vec<u8>, range| {
            buf.resize(fit(range.end - range.start), 0);
            self.lowest_level(range.start, buf)?;
            let (at, hashes) = (self.leaf(range.start / self.hash_block), self.hashes_of(buf));
            put(&mut lock(&level), fit(at), &hashes[..]);
            Ok(())
        })?;
        Ok(level.into_inner().unwrap_or_else(PoisonError::into_inner))
    }

    fn top(&self) -> Result<&Top> {
        let _alone = lock(&self.making_top);
        if let Some(top) = self.top.get() {
            return Ok(top);
        }
        let tree = &self.description;
        let (levels, mut hashes) = (tree.levels(), self.second_level()?);
        let head = tree.top_offset() - tree.hash_offset;
        let place = |block: u64| fit::<usize, _>(head + block * self.hash_block);
        let mut bytes = vec![0; place(levels[0].start)];
        put(&mut bytes, 0, &tree.superblock());
        for level in &levels[1..] {
            let stored = &mut bytes[place(level.start)..place(level.end)];
            self.pack(&hashes, stored);
            hashes = self.hashes_of(stored);
        }
        Ok(self.top.get_or_init(|| Top { bytes, root_hash: hashes }))
    }
}

struct Data<'a>(Arc<Hasher<'a>>);

impl BlockDevice for Data<'_> {
    fn size(&self) -> u64 {
        self.0.description.data_bytes()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let hasher = &self.0;
        self.read_by_blocks(hasher.data_block, offset, buf, |at, buf| hasher.fill_and_hash(at, buf))
    }

    fn span_at(&self, offset: u64) -> Span {
        self.0.spans.at(offset)
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.0.image.check_unchanged()
    }

    fn hints(&self) -> Hints {
        let block_size = self.0.data_block;
        let Hints { signature_len, late, .. } = self.0.image.hints();
        let late = merged(late.into_iter().map(|range| widened(range, block_size)));
        let signature_len = signature_len.next_multiple_of(block_size);
        Hints { block_size, signature_len, late, ..Hints::default() }
    }

    fn file_ranges(&self, least_len: u64) -> FileRanges<'_> {
        self.0.image.file_ranges(least_len)
    }
}

/// The lowest level, once every block has been hashed.
struct Lowest<'a>(Arc<Hasher<'a>>);

impl BlockDevice for Lowest<'_> {
    fn size(&self) -> u64 {
        let tree = &self.0.description;
        tree.data_blocks.div_ceil(tree.hashes_per_block()) * self.0.hash_block
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.read_by_blocks(self.0.hash_block, offset, buf, |at, buf| self.0.lowest_level(at, buf))
    }
}

struct Tree<'a> {
    hasher: Arc<Hasher<'a>>,
    lowest: Lowest<'a>,
}

impl BlockDevice for Tree<'_> {
    fn size(&self) -> u64 {
        self.hasher.description.hash_bytes()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.check_range(offset, buf)?;
        let top = &self.hasher.top()?.bytes;
        top.fill(offset, buf)?;
        match overlap(buf, offset, top.size()..u64::MAX) {
            Some((buf, skip)) => self.lowest.read_at(skip, buf),
            None => Ok(()),
        }
    }

    fn hints(&self) -> Hints {
        let late = std::iter::once(0..self.size()).collect();
        Hints { block_size: self.hasher.hash_block, late, ..Hints::default() }
    }
}

/// The level of an image of up to 512 MiB is kept in memory.
const MOST_IN_MEMORY: u64 = 4 << 20;

/// The hash of each block of data, which is zeros until it is written. They usually take a 128th of
/// the data, so for a large image they are kept in a temporary file.
struct Leaves(Mutex<Store>);

enum Store {
    Memory(Vec<u8>),
    File(File, PathBuf),
}

impl Leaves {
    fn new(len: u64, directory: Option<&Path>) -> Result<Self> {
        if len <= MOST_IN_MEMORY {
            return Ok(Self(Store::Memory(vec![0; fit(len)]).into()));
        }
        let (directory, file) = scratch_file(directory);
        let name = directory.join(TEMPORARY_FILE);
        let file = space::check_size_limit(len).and(file);
        let file = file.and_then(|file| file.set_len(len).map(|()| file));
        Ok(Self(Store::File(file.map_err(|cause| Error::write(&name, cause))?, name).into()))
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        match &mut *lock(&self.0) {
            Store::Memory(all) => all[fit(offset)..][..bytes.len()].copy_from_slice(bytes),
            Store::File(file, name) => {
                file.write_all_at(bytes, offset).map_err(|cause| Error::write(&*name, cause))?;
            }
        }
        Ok(())
    }

    fn read(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        match &*lock(&self.0) {
            Store::Memory(all) => buf.copy_from_slice(&all[fit(offset)..][..buf.len()]),
            Store::File(file, name) => {
                file.read_exact_at(buf, offset).map_err(|cause| Error::read(name, cause))?;
            }
        }
        Ok(())
    }
}
