//! The block map that `bmaptool` copies by. It lists what must read as zeros too, which a map made
//! from a file's holes would miss.
//!
//! Its checksums are taken from the bytes that an output fills. A range must be hashed in order, so
//! bytes that come early are copied and wait their turn. Whatever has not been seen by the end is
//! filled a second time.

use crate::Result;
use crate::block::{BlockDevice, BlockDeviceExt, Hints, Shared, Span, SpanKind, batches};
use crate::diag::cancel;
use crate::util::{fit, hex, inside, lock, merged, outside, overlap, widened};
use rayon::prelude::*;
use sha2::{Digest, Sha256};
use std::collections::{BTreeMap, HashMap};
use std::io;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

const LEAST_BLOCK: u64 = 4096;
/// Ranges are hashed in parallel, so long ones are cut.
const LONGEST_RANGE: usize = 32 << 20;
/// The most bytes that wait for their turn. More are dropped, and filled again at the end.
const MOST_WAITING: usize = 64 << 20;

pub(crate) struct BlockMap<'a> {
    image: Shared<'a>,
    /// The ranges that are filled. All else is zeros.
    data: Vec<Range<u64>>,
    mapped: Vec<(Range<u64>, Mutex<Checksum>)>,
    waiting_bytes: AtomicUsize,
    /// Buffers whose bytes have had their turn.
    spare: Mutex<Vec<Vec<u8>>>,
}

struct Checksum {
    /// It is absent while a thread is hashing.
    digest: Option<Sha256>,
    /// The offset up to which the range has been hashed.
    reached: u64,
    waiting: BTreeMap<u64, Vec<u8>>,
}

fn hash_zeros(digest: &mut Sha256, range: Range<u64>) {
    static ZEROS: [u8; 16 << 10] = [0; 16 << 10];
    let piece = |at: u64| &ZEROS[..fit((range.end - at).min(ZEROS.len() as u64))];
    range.clone().step_by(ZEROS.len()).for_each(|at| digest.update(piece(at)));
}

impl<'a> BlockMap<'a> {
    pub(crate) fn new(image: Shared<'a>) -> Self {
        let (data, block) =
            (image.ranges(SpanKind::Data), image.hints().block_size.max(LEAST_BLOCK));
        let needed = image.ranges(SpanKind::Zeros).into_iter().chain(data.clone());
        let mut mapped = Vec::new();
        for range in merged(needed.map(|range| widened(range, block))) {
            let end = range.end.min(image.size());
            for at in range.step_by(LONGEST_RANGE).take_while(|&at| at < end) {
                let checksum =
                    Checksum { digest: Some(Sha256::new()), reached: at, waiting: BTreeMap::new() };
                mapped.push((at..end.min(at + LONGEST_RANGE as u64), Mutex::new(checksum)));
            }
        }
        Self { image, data, mapped, waiting_bytes: AtomicUsize::new(0), spare: Mutex::default() }
    }

    /// Whether the bytes at `offset` come next, but for zeros.
    fn is_next(&self, reached: u64, offset: u64) -> bool {
        reached <= offset && inside(reached..offset, &self.data).next().is_none()
    }

    /// Hashes bytes of one range if it is their turn, and then all that were waiting for them.
    fn offer(&self, checksum: &Mutex<Checksum>, offset: u64, bytes: &[u8]) {
        let mut state = lock(checksum);
        if state.digest.is_none() || !self.is_next(state.reached, offset) {
            drop(state);
            return self.set_aside(checksum, offset, bytes);
        }
        let mut digest = state.digest.take().expect("no other thread is hashing");
        let gap = std::mem::replace(&mut state.reached, offset + bytes.len() as u64)..offset;
        drop(state);
        hash_zeros(&mut digest, gap);
        digest.update(bytes);
        self.hash_waiting(checksum, digest);
    }

    fn set_aside(&self, checksum: &Mutex<Checksum>, offset: u64, bytes: &[u8]) {
        if self.waiting_bytes.load(Ordering::Relaxed) >= MOST_WAITING {
            return;
        }
        let mut copy = lock(&self.spare).pop().unwrap_or_default();
        copy.extend_from_slice(bytes);
        self.waiting_bytes.fetch_add(copy.len(), Ordering::Relaxed);
        let mut state = lock(checksum);
        state.waiting.insert(offset, copy);
        // Their turn may have come while they were copied.
        if let Some(digest) = state.digest.take() {
            drop(state);
            self.hash_waiting(checksum, digest);
        }
    }

    /// Hashes the waiting bytes whose turn has come, and puts `digest` back.
    fn hash_waiting(&self, checksum: &Mutex<Checksum>, mut digest: Sha256) {
        loop {
            let mut state = lock(checksum);
            let reached = state.reached;
            let Some(next) = (state.waiting.first_entry())
                .filter(|next| *next.key() < reached || self.is_next(reached, *next.key()))
            else {
                state.digest = Some(digest);
                return;
            };
            let (offset, mut bytes) = next.remove_entry();
            // Bytes that were filled twice are hashed once.
            if offset >= reached {
                state.reached = offset + bytes.len() as u64;
                drop(state);
                hash_zeros(&mut digest, reached..offset);
                digest.update(&bytes);
            }
            self.waiting_bytes.fetch_sub(bytes.len(), Ordering::Relaxed);
            bytes.clear();
            lock(&self.spare).push(bytes);
        }
    }

    /// Fills what no output has shown of a range, and gives its checksum.
    fn complete(&self, range: &Range<u64>, checksum: &Mutex<Checksum>) -> Result<String> {
        cancel::check()?;
        let mut buffer = Vec::new();
        let mut state = lock(checksum);
        let mut digest = state.digest.take().expect("every fill has ended");
        let rest = state.reached..range.end;
        let zeros = outside(rest.clone(), &self.data).map(Span::zeros);
        let mut spans: Vec<_> = inside(rest, &self.data).map(Span::data).chain(zeros).collect();
        spans.sort_by_key(|span| span.range.start);
        for Span { range, kind } in spans {
            if kind == SpanKind::Zeros {
                hash_zeros(&mut digest, range);
                continue;
            }
            for batch in batches::cut(range) {
                buffer.resize(fit(batch.end - batch.start), 0);
                self.image.fill(batch.start, &mut buffer)?;
                digest.update(&buffer);
            }
        }
        Ok(hex(&digest.finalize()))
    }

    /// The map, once the image has been written.
    pub(crate) fn text(&self) -> Result<String> {
        let block = self.image.hints().block_size.max(LEAST_BLOCK);
        // All ranges of zeros that have one length have one checksum.
        let key = |range: &Range<u64>| match inside(range.clone(), &self.data).next() {
            Some(_) => range.clone(),
            None => u64::MAX..range.end - range.start,
        };
        let distinct: HashMap<_, _> = self.mapped.iter().map(|it| (key(&it.0), it)).collect();
        let checksums: HashMap<_, _> = (distinct.into_par_iter())
            .map(|(key, (range, checksum))| Ok((key, self.complete(range, checksum)?)))
            .collect::<Result<_>>()?;
        let (mut ranges, mut count) = (String::new(), 0);
        for (range, _) in &self.mapped {
            let (first, last) = (range.start / block, (range.end - 1) / block);
            let checksum = &checksums[&key(range)];
            ranges += &format!("    <Range chksum=\"{checksum}\">{first}-{last}</Range>\n");
            count += last + 1 - first;
        }
        let (len, blocks) = (self.size(), self.size().div_ceil(block));
        let document = |checksum: &str| {
            format!(
                "<?xml version=\"1.0\" ?>\n<bmap version=\"2.0\">\n  <ImageSize>{len}</ImageSize>\n  \
                 <BlockSize>{block}</BlockSize>\n  <BlocksCount>{blocks}</BlocksCount>\n  \
                 <MappedBlocksCount>{count}</MappedBlocksCount>\n  <ChecksumType>sha256</ChecksumType>\n  \
                 <BmapFileChecksum>{checksum}</BmapFileChecksum>\n  <BlockMap>\n{ranges}  </BlockMap>\n</bmap>\n"
            )
        };
        // The file's own checksum is taken with zeros in its place.
        Ok(document(&hex(&Sha256::digest(document(&"0".repeat(64))))))
    }
}

impl BlockDevice for BlockMap<'_> {
    fn size(&self) -> u64 {
        self.image.size()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.image.read_at(offset, buf)?;
        let first = self.mapped.partition_point(|(range, _)| range.end <= offset);
        for (range, checksum) in &self.mapped[first..] {
            let Some((bytes, skip)) = overlap(buf, offset, range.clone()) else { break };
            self.offer(checksum, range.start + skip, bytes);
        }
        Ok(())
    }

    fn span_at(&self, offset: u64) -> Span {
        self.image.span_at(offset)
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.image.check_unchanged()
    }

    fn hints(&self) -> Hints {
        let sequences = self.mapped.iter().map(|(range, _)| range.clone()).collect();
        Hints { sequences, ..self.image.hints() }
    }
}
