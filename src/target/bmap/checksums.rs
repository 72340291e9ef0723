//! Hashes the ranges of a block map from bytes that pass in any order, on any thread.
//!
//! A range must be hashed in order, so bytes that come early are copied and wait their turn. So do
//! bytes whose turn has come, until those of other ranges can be hashed with them.

use crate::host::sha256::{self, Sha256};
use crate::util::{fit, inside, lock};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Condvar, Mutex, PoisonError};

/// The most bytes that wait for their turn. More are dropped, and filled again at the end.
const MOST_WAITING: usize = 64 << 20;
/// Fewer bytes than this do not wait for those of other ranges.
pub(super) const LEAST_SHARED: usize = 256 << 10;

pub(super) struct Checksums {
    /// The ranges that are filled. All else is zeros.
    pub data: Vec<Range<u64>>,
    /// The ranges that get a checksum each.
    pub mapped: Vec<Range<u64>>,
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

pub(super) struct Checksum {
    pub digest: Sha256,
    /// The offset up to which the range has been hashed.
    pub reached: u64,
}

/// The bytes that come next in a mapped range, but for zeros.
struct Turn<'b> {
    range: usize,
    checksum: Checksum,
    offset: u64,
    bytes: Cow<'b, [u8]>,
}

pub(super) fn hash_zeros(digest: &mut Sha256, range: Range<u64>) {
    static ZEROS: [u8; 16 << 10] = [0; 16 << 10];
    let piece = |at: u64| &ZEROS[..fit((range.end - at).min(ZEROS.len() as u64))];
    range.clone().step_by(ZEROS.len()).for_each(|at| digest.update(piece(at)));
}

impl Checksums {
    pub(super) fn new(data: Vec<Range<u64>>, mapped: Vec<Range<u64>>) -> Self {
        let start =
            |it: &Range<u64>| Some(Checksum { digest: Sha256::default(), reached: it.start });
        let state = State { checksums: mapped.iter().map(start).collect(), ..State::default() };
        let most_copies = rayon::current_num_threads() * sha256::lanes().saturating_sub(1);
        Self { data, mapped, most_copies, state: state.into(), turned: Condvar::new() }
    }

    /// Whether the bytes at `offset` come next, but for zeros.
    fn is_next(&self, reached: u64, offset: u64) -> bool {
        reached <= offset && inside(reached..offset, &self.data).next().is_none()
    }

    /// Hashes bytes of the mapped range with this index, or keeps a copy of them.
    pub(super) fn offer(&self, range: usize, offset: u64, bytes: &[u8]) {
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
    pub(super) fn hash_ready(&self, is_urgent: bool) {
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

    /// How far a range has been hashed, once no turn is left.
    pub(super) fn take(&self, range: usize) -> Checksum {
        lock(&self.state).checksums[range].take().expect("every fill has ended")
    }
}
