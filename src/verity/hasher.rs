//! Makes the hash tree of a device, while that device is being written.
//!
//! Blocks are hashed as an output reads them, on its threads. When the tree or the root hash is
//! first asked for, the blocks that no output has read yet are read and hashed, and the upper levels
//! are made. So blocks may be written in any order. If the tree is written last, the source is read
//! only once.

use super::BLOCK;
use crate::block::concat::Concat;
use crate::block::{BlockDevice, BlockDeviceExt, Hints, Shared, Span, SpanKind, SpanMap, batches};
use crate::diag::error::TEMPORARY_FILE;
use crate::host::{Positioned, scratch_file, space};
use crate::util::{fit, inside, is_zero, lock, merged, overlap, put, widened};
use crate::{Error, HashTree, Result, TreePlace};
use sha2::{Digest, Sha256};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

const HASH_SIZE: usize = 32;
type Hash = [u8; HASH_SIZE];

const BLOCK_LEN: usize = 4096;
const HASHES_PER_BLOCK: usize = BLOCK_LEN / HASH_SIZE;
/// How many bytes of data one byte of the lowest level stands for.
const RATIO: u64 = HASHES_PER_BLOCK as u64;
/// Stands among the leaves for a block that has not been hashed.
const UNSEEN: Hash = [0; HASH_SIZE];

pub(crate) struct Hasher<'a> {
    image: Shared<'a>,
    description: HashTree,
    /// The tree covers unused blocks too, so every hole must read as zeros.
    spans: SpanMap,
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

impl<'a> Hasher<'a> {
    /// `scratch` is the directory for a temporary file, which a large image needs.
    pub(crate) fn new(
        image: Shared<'a>,
        tree: &HashTree,
        scratch: Option<&Path>,
    ) -> Result<Arc<Self>> {
        let (data, size) = (image.ranges(SpanKind::Data), tree.data_bytes());
        let salted = Sha256::new_with_prefix(&tree.salt);
        Ok(Arc::new(Self {
            image,
            description: tree.clone(),
            spans: SpanMap::new(data, std::iter::once(0..size), BLOCK, size),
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
        let whole = Concat::new(tree.sealed_bytes());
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
    fn fill_and_hash(&self, offset: u64, buf: &mut [u8]) -> Result<()> {
        self.image.fill(offset, buf)?;
        if self.top.get().is_some() {
            return Ok(());
        }
        let hashes: Vec<_> = buf.chunks(BLOCK_LEN).map(|block| self.hash(block)).collect();
        self.leaves.write(offset / RATIO, hashes.as_flattened())
    }

    /// Hashes those blocks of a range that may hold data and have not been filled.
    fn hash_unseen(&self, buf: &mut Vec<u8>, range: Range<u64>) -> Result<()> {
        let mut hashes = Vec::new();
        for part in inside(range, &self.spans.data) {
            hashes.resize(fit((part.end - part.start) / BLOCK), UNSEEN);
            self.leaves.read(part.start / RATIO, hashes.as_flattened_mut())?;
            let mut offset = part.start;
            for run in hashes.chunk_by(|a, b| (*a == UNSEEN) == (*b == UNSEEN)) {
                if run[0] == UNSEEN {
                    buf.resize(run.len() * BLOCK_LEN, 0);
                    self.fill_and_hash(offset, buf)?;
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
        let special = self.spans.data.iter().cloned().chain(std::iter::once(len - 1..len));
        let special = merged(special.map(|range| widened(range, COVERED))).into_iter();
        let threads = rayon::current_num_threads();
        batches::run(special, threads, None, |buf: &mut Vec<u8>, range| {
            self.hash_unseen(buf, range.clone())?;
            buf.resize(fit((range.end - range.start) / RATIO), 0);
            self.lowest_level(range.start / RATIO, buf)?;
            let hashes: Vec<_> = buf.chunks(BLOCK_LEN).map(|block| self.hash(block)).collect();
            let mut level = lock(&level);
            level[fit(range.start / COVERED)..][..hashes.len()].copy_from_slice(&hashes);
            Ok(())
        })?;
        Ok(level.into_inner().unwrap_or_else(PoisonError::into_inner))
    }

    fn top(&self) -> Result<&Top> {
        let _alone = lock(&self.making_top);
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

struct Data<'a>(Arc<Hasher<'a>>);

impl BlockDevice for Data<'_> {
    fn size(&self) -> u64 {
        self.0.description.data_bytes()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.read_by_blocks(BLOCK, offset, buf, |offset, buf| self.0.fill_and_hash(offset, buf))
    }

    fn span_at(&self, offset: u64) -> Span {
        self.0.spans.at(offset)
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.0.image.check_unchanged()
    }

    fn hints(&self) -> Hints {
        let signature_len = self.0.image.hints().signature_len.next_multiple_of(BLOCK);
        Hints { block_size: BLOCK, signature_len, ..Hints::default() }
    }
}

struct Tree<'a>(Arc<Hasher<'a>>);

impl BlockDevice for Tree<'_> {
    fn size(&self) -> u64 {
        self.0.description.hash_bytes()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.read_by_blocks(BLOCK, offset, buf, |offset, buf| {
            let top = &self.0.top()?.bytes;
            top.fill(offset, buf)?;
            match overlap(buf, offset, top.size()..u64::MAX) {
                Some((buf, skip)) => self.0.lowest_level(skip, buf),
                None => Ok(()),
            }
        })
    }

    fn hints(&self) -> Hints {
        let late = std::iter::once(0..self.size()).collect();
        Hints { block_size: BLOCK, late, ..Hints::default() }
    }
}

/// The level of an image of up to 512 MiB is kept in memory.
const MOST_IN_MEMORY: u64 = 4 << 20;

/// The lowest level of the tree, which is zeros until it is written. It is a 128th of the data, so
/// for a large image it is kept in a temporary file.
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
