//! The block map that `bmaptool` copies by. It lists what must read as zeros too, which a map made
//! from a file's holes would miss.
//!
//! Its checksums are taken from the bytes that an output fills. A range must be hashed in order, so
//! bytes that come early are copied and wait their turn. So do bytes that wait for those of other
//! ranges, with which they are hashed at once. Whatever has not been seen by the end is filled a
//! second time.

use crate::Result;
use crate::block::{BlockDevice, BlockDeviceExt, Hints, Shared, Span, SpanKind, batches};
use crate::diag::cancel;
use crate::host::sha256::{self, Sha256};
use crate::util::{fit, hex, inside, lock, merged, outside, overlap, widened};
use rayon::prelude::*;
use sha2::Digest;
use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::io;
use std::ops::Range;
use std::sync::{Condvar, Mutex, PoisonError};

const LEAST_BLOCK: u64 = 4096;
/// Ranges are hashed in parallel, so long ones are cut.
const LONGEST_RANGE: usize = 32 << 20;
/// The most bytes that wait for their turn. More are dropped, and filled again at the end.
const MOST_WAITING: usize = 64 << 20;
/// Fewer bytes than this do not wait for those of other ranges.
const LEAST_SHARED: usize = 256 << 10;

pub(crate) struct BlockMap<'a> {
    image: Shared<'a>,
    /// The ranges that are filled. All else is zeros.
    data: Vec<Range<u64>>,
    mapped: Vec<Range<u64>>,
    /// Enough copies to fill the lanes of every core.
    most_copies: usize,
    state: Mutex<State>,
    /// Announces that a turn has ended, or has become ready.
    turned: Condvar,
}

#[derive(Default)]
struct State {
    /// One for each mapped range. It is absent while a [`Turn`] has it.
    checksums: Vec<Option<Checksum>>,
    /// The turns that wait for those of other ranges.
    ready: Vec<Turn<'static>>,
    /// The bytes whose turn has not come, by their offsets.
    early: BTreeMap<u64, Vec<u8>>,
    early_bytes: usize,
    /// How many turns have a copy of their bytes.
    copies: usize,
    /// Buffers whose bytes have had their turn.
    spare: Vec<Vec<u8>>,
}

struct Checksum {
    digest: Sha256,
    /// The offset up to which the range has been hashed.
    reached: u64,
}

/// The bytes that come next in a mapped range, but for zeros.
struct Turn<'b> {
    range: usize,
    checksum: Checksum,
    offset: u64,
    bytes: Cow<'b, [u8]>,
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
        let mapped =
            merged(needed.map(|range| widened(range, block))).into_iter().flat_map(|range| {
                let end = range.end.min(image.size());
                let starts = (range.start..end).step_by(LONGEST_RANGE);
                starts.map(move |at| at..end.min(at + LONGEST_RANGE as u64))
            });
        let mapped = Vec::from_iter(mapped);
        let start =
            |it: &Range<u64>| Some(Checksum { digest: Sha256::default(), reached: it.start });
        let state = State { checksums: mapped.iter().map(start).collect(), ..State::default() };
        let most_copies = rayon::current_num_threads() * sha256::lanes().saturating_sub(1);
        Self { image, data, mapped, most_copies, state: state.into(), turned: Condvar::new() }
    }

    /// Whether the bytes at `offset` come next, but for zeros.
    fn is_next(&self, reached: u64, offset: u64) -> bool {
        reached <= offset && inside(reached..offset, &self.data).next().is_none()
    }

    /// Hashes bytes of the mapped range with this index, or keeps a copy of them.
    fn offer(&self, range: usize, offset: u64, bytes: &[u8]) {
        let mut state = lock(&self.state);
        // A range whose bytes come in quick succession cannot wait for other ranges.
        let is_held_up = state.checksums[range].is_none();
        let must_wait = |state: &State| {
            let lacks_company = state.ready.len() + 1 < sha256::lanes();
            let would_copy = lacks_company && !is_held_up && bytes.len() >= LEAST_SHARED;
            state.checksums[range].is_none() || (would_copy && state.copies >= self.most_copies)
        };
        while must_wait(&state) {
            state = if state.ready.iter().any(|turn| turn.range == range) {
                drop(state);
                self.hash_ready(true);
                lock(&self.state)
            } else {
                self.turned.wait(state).unwrap_or_else(PoisonError::into_inner)
            };
        }
        let checksum = state.checksums[range].take_if(|it| self.is_next(it.reached, offset));
        let (is_short, others) =
            (bytes.len() < LEAST_SHARED, state.ready.len().min(sha256::lanes() - 1));
        let checksum = match checksum {
            Some(checksum) if is_short || is_held_up || others + 1 == sha256::lanes() => {
                let own = Turn { range, checksum, offset, bytes: bytes.into() };
                let others = state.ready.drain(..if is_short { 0 } else { others });
                let turns = Vec::from_iter(others.chain([own]));
                drop(state);
                self.hash(turns);
                return self.hash_ready(false);
            }
            None if state.early_bytes >= MOST_WAITING => return,
            checksum => checksum,
        };
        state.copies += usize::from(checksum.is_some());
        let mut copy = state.spare.pop().unwrap_or_default();
        drop(state);
        copy.clear();
        copy.extend_from_slice(bytes);
        let mut state = lock(&self.state);
        if let Some(checksum) = checksum {
            state.ready.push(Turn { range, checksum, offset, bytes: copy.into() });
        } else {
            state.early_bytes += copy.len();
            state.early_bytes -= state.early.insert(offset, copy).map_or(0, |same| same.len());
            // Their turn may have come while they were copied.
            self.advance(&mut state, range);
        }
        drop(state);
        self.turned.notify_all();
        self.hash_ready(false);
    }

    /// Makes the early bytes of a range ready, if their turn has come.
    fn advance(&self, state: &mut State, range: usize) {
        while let Some(Checksum { reached, .. }) = state.checksums[range]
            && let Some((&offset, _)) = state.early.range(self.mapped[range].clone()).next()
            && (offset < reached || self.is_next(reached, offset))
        {
            let bytes = state.early.remove(&offset).unwrap_or_default();
            state.early_bytes -= bytes.len();
            // Bytes that were filled twice are hashed once.
            let checksum = state.checksums[range].take_if(|_| offset >= reached);
            state.copies += usize::from(checksum.is_some());
            let turn = |checksum| Turn { range, checksum, offset, bytes: bytes.into() };
            state.ready.extend(checksum.map(turn));
        }
    }

    /// Hashes the turns that are ready. They wait to fill the lanes unless `is_urgent` is set, or
    /// unless one of them holds up later bytes.
    fn hash_ready(&self, is_urgent: bool) {
        loop {
            let mut state = lock(&self.state);
            let holds_up = |turn: &Turn<'_>| {
                state.early.range(self.mapped[turn.range].clone()).next().is_some()
            };
            let count = state.ready.len().min(sha256::lanes());
            if count == 0
                || !(is_urgent || count == sha256::lanes() || state.ready.iter().any(holds_up))
            {
                return;
            }
            let turns = Vec::from_iter(state.ready.drain(..count));
            drop(state);
            self.hash(turns);
        }
    }

    fn hash(&self, mut turns: Vec<Turn<'_>>) {
        for Turn { checksum, offset, bytes, .. } in &mut turns {
            hash_zeros(&mut checksum.digest, checksum.reached..*offset);
            checksum.reached = *offset + bytes.len() as u64;
        }
        sha256::update_all(turns.iter_mut().map(|it| (&mut it.checksum.digest, &*it.bytes)));
        let mut state = lock(&self.state);
        for Turn { range, checksum, bytes, .. } in turns {
            state.checksums[range] = Some(checksum);
            if let Cow::Owned(buffer) = bytes {
                state.copies -= 1;
                state.spare.push(buffer);
            }
            self.advance(&mut state, range);
        }
        self.turned.notify_all();
    }

    /// Fills what no output has shown of a range, and gives its checksum.
    fn complete(&self, range: usize) -> Result<String> {
        cancel::check()?;
        let mut buffer = Vec::new();
        let checksum = lock(&self.state).checksums[range].take();
        let Checksum { mut digest, reached } = checksum.expect("every fill has ended");
        let rest = reached..self.mapped[range].end;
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
        Ok(hex(&digest.finish()))
    }

    /// The map, once the image has been written.
    pub(crate) fn text(&self) -> Result<String> {
        self.hash_ready(true);
        let block = self.image.hints().block_size.max(LEAST_BLOCK);
        // All ranges of zeros that have one length have one checksum.
        let key = |range: &Range<u64>| match inside(range.clone(), &self.data).next() {
            Some(_) => range.clone(),
            None => u64::MAX..range.end - range.start,
        };
        let distinct: HashMap<_, _> = self.mapped.iter().map(key).zip(0..).collect();
        let checksums: HashMap<_, _> = (distinct.into_par_iter())
            .map(|(key, range)| Ok((key, self.complete(range)?)))
            .collect::<Result<_>>()?;
        let (mut ranges, mut count) = (String::new(), 0);
        for range in &self.mapped {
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
        Ok(document(&hex(&sha2::Sha256::digest(document(&"0".repeat(64))))))
    }
}

impl BlockDevice for BlockMap<'_> {
    fn size(&self) -> u64 {
        self.image.size()
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.image.read_at(offset, buf)?;
        let first = self.mapped.partition_point(|range| range.end <= offset);
        for (index, range) in (first..).zip(&self.mapped[first..]) {
            let Some((bytes, skip)) = overlap(buf, offset, range.clone()) else { break };
            self.offer(index, range.start + skip, bytes);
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
        Hints { sequences: self.mapped.clone(), ..self.image.hints() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::concat::Concat;
    use std::sync::Arc;

    /// Whatever is read, in whatever order, the checksums are those of one pass over each range.
    #[test]
    fn the_map_does_not_depend_on_the_reads() {
        const PIECE: u64 = LEAST_SHARED as u64;
        let part = |n: u64| {
            Vec::from_iter((0..(n % 3 + 2) * PIECE / 8).flat_map(|at| (at * n).to_le_bytes()))
        };
        let whole = Concat::new(60 * PIECE).with_zeros(0..7 * PIECE);
        let image =
            Arc::new((1..10).fold(whole, |it, n| it.with(6 * n * PIECE, Arc::new(part(n)))));
        let bytes = batches::to_vec(&*image).unwrap();
        let data = image.ranges(SpanKind::Data);
        let starts = Vec::from_iter(data.into_iter().flat_map(|it| it.step_by(LEAST_SHARED)));
        // Some strides come back to a piece, and leave others out.
        for (stride, threads) in [(1, 1), (1, 4), (3, 8), (4, 1), (4, 8), (starts.len() - 1, 3)] {
            let map = BlockMap::new(image.clone());
            let order = (0..starts.len()).map(|n| starts[n * stride % starts.len()]);
            batches::run(order.map(|at| at..at + PIECE), threads, None, |(): &mut (), piece| {
                map.fill(piece.start, &mut vec![0; LEAST_SHARED])
            })
            .unwrap();
            let text = map.text().unwrap();
            assert_eq!(map.mapped.len(), 9);
            for Range { start, end } in map.mapped {
                let checksum = hex(&sha2::Sha256::digest(&bytes[fit(start)..fit(end)]));
                assert!(text.contains(&format!("{checksum}\">{}-", start / 4096)), "{stride}");
            }
        }
    }
}
