//! Tables that decode the prefix codes of deflate from the next bits of a stream.

use crate::util::fit;

/// The most bits in a code.
const LONGEST: usize = 15;
/// The most symbols in an alphabet.
pub(super) const MOST_SYMBOLS: usize = 288;

/// What the next bits of a stream mean. The counts lie where a shift takes them without a mask.
///
/// ```text
/// | 31: literal | 30..16: value | 15: link | 14: end | 13..8: bits of the code | 7: invalid | 5..0: all its bits |
/// ```
#[derive(Clone, Copy)]
pub(super) struct Entry(pub u32);

impl Entry {
    const LITERAL: u32 = 1 << 31;
    /// It leads to the second level of its table.
    const LINK: u32 = 1 << 15;
    pub(super) const END_OF_BLOCK: Self = Self(1 << 14);
    /// A code that no symbol has, or a symbol that no stream may use.
    pub(super) const INVALID: Self = Self(1 << 7);

    pub(super) const fn literal(byte: u32) -> Self {
        Self(Self::LITERAL | byte << 16)
    }

    /// A length or a distance: `base`, and a number of `extra_bits` bits that follows the code.
    pub(super) const fn number(base: u32, extra_bits: u32) -> Self {
        Self(base << 16 | extra_bits)
    }

    fn with_code(self, bits: u32) -> Self {
        Self(self.0 + (bits << 8 | bits))
    }

    pub(super) fn is_literal(self) -> bool {
        self.0 & Self::LITERAL != 0
    }

    pub(super) fn is_end_of_block(self) -> bool {
        self.0 & Self::END_OF_BLOCK.0 != 0
    }

    /// Whether it is neither a literal nor a number.
    pub(super) fn is_rare(self) -> bool {
        self.0 & (Self::LINK | Self::END_OF_BLOCK.0 | Self::INVALID.0) != 0
    }

    pub(super) fn byte(self) -> u8 {
        self.0.to_le_bytes()[2]
    }

    /// Its number, where `stream` starts with its code.
    #[expect(clippy::cast_possible_truncation, reason = "there are at most 13 extra bits")]
    pub(super) fn value(self, stream: u64) -> usize {
        let own = stream & (1u64.wrapping_shl(self.0) - 1);
        (self.0 >> 16) as usize + own.wrapping_shr(self.0 >> 8) as usize
    }
}

/// The first `FIRST` entries are for as many patterns of bits. The entry of a longer code links to a
/// second level among the rest, for which `ALL` must leave room. Both are powers of two.
pub(super) struct Table<const FIRST: usize, const ALL: usize>([Entry; ALL]);

impl<const FIRST: usize, const ALL: usize> Table<FIRST, ALL> {
    const FIRST_BITS: u32 = FIRST.ilog2();

    pub(super) fn new() -> Self {
        Self([Entry::INVALID; ALL])
    }

    /// The entry in the first level, which is rare if the code is longer.
    #[expect(clippy::cast_possible_truncation, reason = "only the low bits count")]
    pub(super) fn first(&self, stream: u64) -> Entry {
        self.0[stream as usize % FIRST]
    }

    pub(super) fn find(&self, stream: u64) -> Entry {
        let entry = self.first(stream);
        match entry.0 & Entry::LINK {
            0 => entry,
            _ => self.0[entry.value(stream >> Self::FIRST_BITS) % ALL],
        }
    }

    /// Makes it decode the code whose symbols have these lengths and meanings, and says whether there
    /// is such a code. It must use every pattern, unless it has no symbol or one of one bit.
    pub(super) fn fill(&mut self, lengths: &[u8], meanings: &[Entry]) -> bool {
        let mut counts = [0; LONGEST + 1];
        lengths.iter().for_each(|&len| counts[usize::from(len)] += 1);
        let share = |len: usize| 1usize << (LONGEST - len);
        if (1..=LONGEST).map(|len| counts[len] * share(len)).sum::<usize>() != share(0) {
            if counts[0] + counts[1].min(1) != lengths.len() {
                return false;
            }
            self.0[..2].fill(Entry::INVALID);
        }
        // Codes are given out in the order of their lengths, and then of their symbols.
        let (mut next, mut sorted) = ([0; LONGEST + 1], [(0, Entry::INVALID); MOST_SYMBOLS]);
        (0..LONGEST).for_each(|len| next[len + 1] = next[len] + counts[len]);
        for (&len, meaning) in lengths.iter().zip(meanings) {
            sorted[next[usize::from(len)]] = (len.into(), meaning.with_code(len.into()));
            next[usize::from(len)] += 1;
        }
        let mut sorted = sorted[counts[0]..lengths.len()].iter().copied();
        // The next code is in the high bits. A stream has its first bit lowest.
        let mut code = 0u32;
        for len in 1..=Self::FIRST_BITS {
            for (_, entry) in sorted.by_ref().take(counts[len as usize]) {
                self.0[code.reverse_bits() as usize] = entry;
                code = code.wrapping_add(1 << (32 - len));
            }
            if len < Self::FIRST_BITS {
                self.0.copy_within(..1 << len, 1 << len);
            }
        }
        self.fill_second_level(sorted, code);
        true
    }

    /// `long` has the lengths and entries of the codes from `code` on.
    fn fill_second_level(
        &mut self,
        mut long: impl Iterator<Item = (u32, Entry)> + Clone,
        mut code: u32,
    ) {
        let (first_bits, mut end) = (Self::FIRST_BITS, FIRST);
        loop {
            // The codes that share their first bits with `code` take up one pattern of those.
            let mut left = 1u32 << (32 - first_bits);
            let mut group = long.clone().zip(1..).filter(|((len, _), _)| {
                left -= 1 << (32 - len);
                left == 0
            });
            let Some(((longest, _), count)) = group.next() else { return };
            let link = Entry::number(fit(end), longest - first_bits);
            self.0[code.reverse_bits() as usize] = Entry(link.0 | Entry::LINK);
            let second = &mut self.0[end..][..1 << (longest - first_bits)];
            for (len, entry) in long.by_ref().take(count) {
                let places = second[(code << first_bits).reverse_bits() as usize..].iter_mut();
                places.step_by(1 << (len - first_bits)).for_each(|place| *place = entry);
                code = code.wrapping_add(1 << (32 - len));
            }
            end += second.len();
        }
    }
}
