//! Decodes deflate, which RFC 1951 defines.
//!
//! Inflating is the serial part of a build from gzip. `zlib-rs` takes a sixth longer than this, and
//! the libraries that are faster either cannot stream or need an assembler to build.

mod table;
#[cfg(test)]
mod tests;

use super::bytes::Lookahead;
use std::io;
use table::{Entry, MOST_SYMBOLS, Table};

/// The longest distance of a match.
const WINDOW: usize = 32 << 10;
/// The output is handed over when the buffer, which starts with the window, has this many bytes.
const FULL: usize = 256 << 10;
/// More than one turn of the loop over symbols can write.
const SLACK: usize = 1024;
const BUFFER: usize = FULL + SLACK;
/// One turn of that loop reads at most this far ahead.
const TURN_BYTES: usize = 16;
/// More than the header of a block can take.
const HEADER_BYTES: usize = 640;

/// The values of `BTYPE`.
const STORED: usize = 0;
const FIXED: usize = 1;
const DYNAMIC: usize = 2;

const LITERALS_AND_LENGTHS: [Entry; MOST_SYMBOLS] = {
    let mut all = numbers(257, 28, 3, 4);
    let mut byte = 0;
    while byte < 256 {
        all[byte as usize] = Entry::literal(byte);
        byte += 1;
    }
    (all[256], all[285]) = (Entry::END_OF_BLOCK, Entry::number(258, 0));
    all
};
const DISTANCES: [Entry; MOST_SYMBOLS] = numbers(0, 30, 1, 2);

/// Gives `count` symbols from `first` on the numbers from `base` on. After the first two groups, each
/// group of symbols has one more extra bit.
const fn numbers(first: usize, count: u32, mut base: u32, group: u32) -> [Entry; MOST_SYMBOLS] {
    let (mut all, mut index) = ([Entry::INVALID; _], 0);
    while index < count {
        let extra_bits = (index / group).saturating_sub(1);
        all[first + index as usize] = Entry::number(base, extra_bits);
        (base, index) = (base + (1 << extra_bits), index + 1);
    }
    all
}

/// Decodes one stream, gives `take` its bytes piece by piece, and consumes not a byte more than it
/// has. The bytes before an error are given too.
pub(crate) fn inflate(
    input: &mut impl Lookahead,
    mut take: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let buffer = vec![0; BUFFER].try_into().expect("it has that length");
    let (symbols, distances) = (Table::new(), Table::new());
    let mut inflater = Inflater {
        symbols,
        distances,
        has_fixed_codes: false,
        buffer,
        given: 0,
        end: 0,
        used_bits: 0,
    };
    let result = inflater.blocks(input, &mut take);
    take(&inflater.buffer[inflater.given..inflater.end]).and(result)
}

/// The next bits of some bytes, the first of them lowest.
#[derive(Clone, Copy)]
struct Bits<'a> {
    word: u64,
    /// How many bits of `word` come from before `rest`. Only its low six bits count. The bits after
    /// those are the first of `rest`, or zeros.
    count: u32,
    rest: &'a [u8],
}

impl Bits<'_> {
    /// Makes all 64 bits of the word valid, and counts at least 56. `rest` must have 8 bytes.
    #[inline(always)]
    fn refill(&mut self) {
        let next = self.rest.first_chunk().expect("the input has been padded");
        self.word |= u64::from_le_bytes(*next).wrapping_shl(self.count);
        self.rest = &self.rest[(!self.count >> 3 & 7) as usize..];
        self.count |= 56;
    }

    #[inline(always)]
    fn skip(&mut self, entry: Entry) {
        self.word = self.word.wrapping_shr(entry.0);
        self.count = self.count.wrapping_sub(entry.0);
    }

    fn number(&mut self, base: u32, bits: u32) -> usize {
        self.refill();
        let (entry, word) = (Entry::number(base, bits), self.word);
        self.skip(entry);
        entry.value(word)
    }

    /// How many bits are left.
    fn len(&self) -> usize {
        8 * self.rest.len() + (self.count & 63) as usize
    }
}

struct Inflater {
    symbols: Table<2048, 4096>,
    distances: Table<256, 1024>,
    /// Whether those hold the fixed codes, which any number of empty blocks may ask for.
    has_fixed_codes: bool,
    buffer: Box<[u8; BUFFER]>,
    /// `buffer[given..end]` has not been handed over yet.
    given: usize,
    end: usize,
    /// How many bits of the input's next byte have been decoded.
    used_bits: u32,
}

/// What follows the header of a block.
enum Block {
    /// This many bytes as they are.
    Stored(usize),
    Coded,
}

impl Inflater {
    fn blocks(
        &mut self,
        input: &mut impl Lookahead,
        take: &mut impl FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        loop {
            let (mut block, is_last) = self.step(input, HEADER_BYTES, Self::header)?;
            let mut has_ended = matches!(block, Block::Stored(0));
            while !has_ended {
                if self.end >= FULL {
                    let piece = std::mem::replace(&mut self.given, self.end)..self.end;
                    take(&self.buffer[piece])?;
                    self.buffer.copy_within(self.end - WINDOW..self.end, 0);
                    (self.given, self.end) = (WINDOW, WINDOW);
                }
                has_ended = match &mut block {
                    Block::Coded => self.step(input, TURN_BYTES + 8, Self::coded)?,
                    Block::Stored(left) => self.stored(input, left)?,
                };
            }
            if is_last {
                input.advance(usize::from(self.used_bits > 0));
                return Ok(());
            }
        }
    }

    /// Has `decode` go on with at least `len` bytes, and consumes what it has used. The end of the
    /// input is padded with zeros. If it uses those, nothing that it has written counts.
    fn step<T>(
        &mut self,
        input: &mut impl Lookahead,
        len: usize,
        decode: impl FnOnce(&mut Self, &mut Bits<'_>) -> Option<T>,
    ) -> io::Result<T> {
        let bytes = input.at_least(len)?;
        let padded = (bytes.len() < len).then(|| [bytes, &vec![0; len - bytes.len()]].concat());
        // A step takes a bounded part, so that its count of bits cannot overflow.
        let rest = padded.as_deref().unwrap_or(&bytes[..bytes.len().min(FULL)]);
        let (mut bits, end) = (Bits { word: 0, count: 0, rest }, self.end);
        bits.number(0, self.used_bits);
        let result = decode(self, &mut bits);
        let used = 8 * rest.len() - bits.len();
        if used.div_ceil(8) > bytes.len() {
            self.end = end;
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        input.advance(used / 8);
        self.used_bits = crate::util::fit(used % 8);
        result.ok_or_else(|| super::invalid("the deflate stream"))
    }

    /// Reads the header of a block, and says whether the block is the last.
    fn header(&mut self, bits: &mut Bits<'_>) -> Option<(Block, bool)> {
        let (is_last, mut lengths) = (bits.number(0, 1) == 1, [0; MOST_SYMBOLS + 32]);
        let kind = bits.number(0, 2);
        let (symbols, distances) = match kind {
            STORED => {
                bits.number(0, bits.count % 8);
                let len = bits.number(0, 16);
                return (len ^ bits.number(0, 16) == 0xFFFF)
                    .then_some((Block::Stored(len), is_last));
            }
            FIXED if self.has_fixed_codes => return Some((Block::Coded, is_last)),
            FIXED => {
                for (start, len) in [(0, 8), (144, 9), (256, 7), (280, 8), (MOST_SYMBOLS, 5)] {
                    lengths[start..].fill(len);
                }
                lengths.split_at(MOST_SYMBOLS)
            }
            DYNAMIC => {
                let (symbols, distances) = (bits.number(257, 5), bits.number(1, 5));
                read_lengths(bits, &mut lengths[..symbols + distances])?;
                (symbols <= 286 && distances <= 30 && lengths[256] > 0).then_some(())?;
                lengths[..symbols + distances].split_at(symbols)
            }
            _ => return None,
        };
        self.has_fixed_codes = kind == FIXED;
        let are_codes = self.symbols.fill(symbols, &LITERALS_AND_LENGTHS)
            && self.distances.fill(distances, &DISTANCES);
        are_codes.then_some((Block::Coded, is_last))
    }

    /// Copies some of a stored block, and says whether that has ended.
    fn stored(&mut self, input: &mut impl Lookahead, left: &mut usize) -> io::Result<bool> {
        let bytes = input.at_least(1)?;
        let len = bytes.len().min(*left).min(FULL - self.end);
        if len == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.buffer[self.end..][..len].copy_from_slice(&bytes[..len]);
        input.advance(len);
        (self.end, *left) = (self.end + len, *left - len);
        Ok(*left == 0)
    }

    /// Decodes symbols until the buffer is full, the bits run short or the block ends, and says
    /// whether it has ended. A turn takes up to three literals, or up to two and a match.
    #[inline(never)]
    fn coded(&mut self, shared_bits: &mut Bits<'_>) -> Option<bool> {
        let (mut bits, mut end, buffer) = (*shared_bits, self.end, &mut *self.buffer);
        bits.refill();
        // Each entry is looked up as early as can be, since the next turn waits for it.
        let mut entry = self.symbols.first(bits.word);
        macro_rules! literal {
            () => {
                bits.skip(entry);
                buffer[end] = entry.byte();
                (end, entry) = (end + 1, self.symbols.first(bits.word));
            };
        }
        let result = loop {
            if end >= FULL || bits.rest.len() < TURN_BYTES {
                break Some(false);
            }
            if entry.is_literal() {
                literal!();
                if entry.is_literal() {
                    literal!();
                    if entry.is_literal() {
                        literal!();
                        bits.refill();
                        continue;
                    }
                }
                bits.refill();
            }
            if entry.is_rare() {
                entry = self.symbols.find(bits.word);
                if entry.is_literal() {
                    literal!();
                    bits.refill();
                    continue;
                } else if entry.is_rare() {
                    bits.skip(entry);
                    break entry.is_end_of_block().then_some(true);
                }
            }
            let len = entry.value(bits.word);
            bits.skip(entry);
            entry = self.distances.first(bits.word);
            if entry.is_rare() {
                entry = self.distances.find(bits.word);
                if entry.is_rare() {
                    bits.skip(entry);
                    break None;
                }
            }
            let distance = entry.value(bits.word);
            bits.skip(entry);
            entry = self.symbols.first(bits.word);
            bits.refill();
            let Some(from) = end.checked_sub(distance) else { break None };
            repeat(buffer, from, end, len);
            end += len;
        };
        (*shared_bits, self.end) = (bits, end);
        result
    }
}

/// Copies `len` bytes forward, and may write some after those.
#[inline(always)]
fn repeat(buffer: &mut [u8; BUFFER], from: usize, to: usize, len: usize) {
    // No length is so great. The compiler then knows that the slack is enough.
    let (len, mut done) = (len % 512, 0);
    let mut copy = |at: usize| buffer.copy_within(from + at..from + at + 16, to + at);
    match to - from {
        16.. => {
            copy(0);
            copy(16);
            while done + 32 < len {
                done += 32;
                copy(done);
                copy(done + 16);
            }
        }
        1 => {
            let byte = buffer[from];
            while done < len {
                buffer[to + done..][..32].fill(byte);
                done += 32;
            }
        }
        // Only the first `distance` bytes of each copy are right.
        distance => {
            while done < len {
                copy(done);
                done += distance;
            }
        }
    }
}

/// Reads the lengths of the codes of a block, which have a code of their own.
fn read_lengths(bits: &mut Bits<'_>, lengths: &mut [u8]) -> Option<()> {
    const ORDER: [usize; 19] = [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15];
    let (mut own, mut table) = ([0; ORDER.len()], Table::<128, 128>::new());
    for symbol in ORDER.into_iter().take(bits.number(4, 4)) {
        own[symbol] = crate::util::fit(bits.number(0, 3));
    }
    table.fill(&own, &LITERALS_AND_LENGTHS).then_some(())?;
    let mut done = 0;
    while done < lengths.len() {
        bits.refill();
        let entry = Some(table.first(bits.word)).filter(|entry| entry.is_literal())?;
        bits.skip(entry);
        let (len, count) = match entry.byte() {
            16 => (lengths[done.checked_sub(1)?], bits.number(3, 2)),
            17 => (0, bits.number(3, 3)),
            18 => (0, bits.number(11, 7)),
            len => (len, 1),
        };
        lengths.get_mut(done..done + count)?.fill(len);
        done += count;
    }
    Some(())
}
