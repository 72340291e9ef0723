//! Matches a text against many patterns at about the cost of one.
//!
//! An index finds the few patterns that could match. Most have literal runs of bytes that every
//! match must contain. Each pattern is indexed under one *window* of at most eight bytes from its
//! runs: the window that the fewest other patterns share. A search slides over the text and looks up
//! each window of it, so its cost does not grow with the number of patterns.

use super::{Flaw, Glob, Pattern, Tally, compile, delimited};
use crate::util::fit;
use crate::{Result, SyntaxProblem};
use std::collections::HashMap;

/// Trying one glob costs about as much as searching this many bytes for literals.
const BYTES_PER_TRY: usize = 4;

/// The alternatives of many patterns, with an index of their literal text.
pub(crate) struct PatternSet {
    globs: Vec<Glob>,
    index: LiteralIndex,
}

impl PatternSet {
    pub(crate) fn new(patterns: &[Pattern]) -> Result<Self> {
        let (mut globs, mut from_braces) = (Vec::new(), Tally::default());
        for pattern in patterns {
            let alternatives = compile(&pattern.typed, pattern.subject)?;
            if alternatives.len() > 1 {
                alternatives.iter().for_each(|glob| from_braces.add(glob.len));
            }
            if from_braces.is_too_large() {
                return Err(SyntaxProblem::TooLarge
                    .says(format!("in all patterns together, {}", Flaw::TooLarge)));
            }
            globs.extend(alternatives);
        }
        let index = LiteralIndex::new(globs.len(), globs.iter().map(Glob::literals).enumerate());
        Ok(Self { globs, index })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.globs.is_empty()
    }

    /// Whether any pattern matches `text`, which is a name or a path that starts with `/`.
    /// `is_directory` is called only if the answer depends on it.
    pub(crate) fn matches(&self, text: &[u8], is_directory: impl FnOnce() -> bool) -> bool {
        let mut if_directory = false;
        let mut accept = |glob: &Glob| {
            let matches = glob.matches(text);
            if_directory |= matches;
            matches && !glob.directories_only
        };
        let found = match self.globs.len() * BYTES_PER_TRY <= text.len() {
            true => self.globs.iter().any(accept),
            false => self.index.any(&delimited(text), |number| accept(&self.globs[number])),
        };
        found || (if_directory && is_directory())
    }
}

const MAX_WINDOW: usize = size_of::<u64>();
/// A hash table of counts or marks has at most `1 << MAX_TABLE_BITS` slots.
const MAX_TABLE_BITS: u32 = 22;

/// Up to eight consecutive bytes of a run or a text.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Window {
    /// The bytes as a big-endian number.
    bytes: u64,
    len: usize,
}

impl Window {
    /// Every window of eight bytes in `run`, or the whole run if it is shorter.
    fn all(run: &[u8]) -> impl Iterator<Item = Self> {
        run.windows(run.len().clamp(1, MAX_WINDOW)).map(|window| Self {
            bytes: window.iter().fold(0, |bytes, &byte| bytes << 8 | u64::from(byte)),
            len: window.len(),
        })
    }

    /// Its slot in a table whose length is a power of two, by Fibonacci hashing.
    fn slot<T>(self, table: &[T]) -> usize {
        let hash = (self.bytes ^ self.bytes >> 29).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        fit(hash >> (u64::BITS - table.len().trailing_zeros()))
    }
}

/// A hash table that is large enough for few of `items` windows to share a slot.
fn table<T: Clone + Default>(items: usize) -> Vec<T> {
    vec![T::default(); items.saturating_mul(16).clamp(64, 1 << MAX_TABLE_BITS).next_power_of_two()]
}

/// An index of patterns, which are known to it only by their numbers.
pub(crate) struct LiteralIndex {
    /// The numbers of the patterns that are indexed under each window.
    filed: HashMap<Window, Vec<usize>>,
    /// True in the slot of each window in `filed`. This quick test rules out most windows of a text.
    marks: Vec<bool>,
    /// The distinct lengths of the windows in `filed`.
    lens: Vec<usize>,
    /// Patterns without a literal, which could match any text.
    unfiled: Vec<usize>,
}

impl LiteralIndex {
    /// Indexes `count` patterns, each given as its number and its literal runs. A pattern with
    /// alternatives may be given several times, once with the runs of each.
    pub(crate) fn new<Runs: AsRef<[Vec<u8>]>>(
        count: usize,
        patterns: impl Iterator<Item = (usize, Runs)> + Clone,
    ) -> Self {
        fn windows(runs: &[Vec<u8>]) -> impl Iterator<Item = Window> {
            runs.iter().flat_map(|run| Window::all(run))
        }
        let mut sharers = table::<u32>(count.saturating_mul(MAX_WINDOW));
        for (_, runs) in patterns.clone() {
            for window in windows(runs.as_ref()) {
                let slot = window.slot(&sharers);
                sharers[slot] += 1;
            }
        }
        let (filed, lens, unfiled) = Default::default();
        let mut index = Self { filed, marks: table(count), lens, unfiled };
        for (number, runs) in patterns {
            // A short window occurs in more texts, so it has to be rarer to be chosen.
            let cost = |window: &Window| {
                u64::from(sharers[window.slot(&sharers)]) << (MAX_WINDOW - window.len)
            };
            match windows(runs.as_ref()).min_by_key(cost) {
                Some(window) => index.file(window, number),
                None => index.unfiled.push(number),
            }
        }
        index
    }

    fn file(&mut self, window: Window, number: usize) {
        let slot = window.slot(&self.marks);
        self.marks[slot] = true;
        self.filed.entry(window).or_default().push(number);
        if !self.lens.contains(&window.len) {
            self.lens.push(window.len);
        }
    }

    /// Calls `accept` with the number of each pattern that could match `text`, some more than once,
    /// until it returns true. Returns whether it did.
    pub(crate) fn any(&self, text: &[u8], mut accept: impl FnMut(usize) -> bool) -> bool {
        let mut latest = 0;
        for &byte in text {
            latest = latest << 8 | u64::from(byte);
            for &len in &self.lens {
                let window = Window { bytes: latest & u64::MAX >> (8 * (MAX_WINDOW - len)), len };
                if self.marks[window.slot(&self.marks)]
                    && let Some(numbers) = self.filed.get(&window)
                    && numbers.iter().any(|&number| accept(number))
                {
                    return true;
                }
            }
        }
        self.unfiled.iter().any(|&number| accept(number))
    }

    /// The numbers of the patterns that could match `text`, in ascending order.
    pub(crate) fn candidates(&self, text: &[u8]) -> Vec<usize> {
        let mut numbers = Vec::new();
        self.any(text, |number| {
            numbers.push(number);
            false
        });
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Subject, compile, delimited};
    use super::*;

    #[test]
    fn few_of_many_patterns_of_one_shape_are_tried() {
        let shapes = ["*.e#", "n#x*", "*m#x*", "d#/*/x", "d/*/x#", "**/a#/b", "usr/share/#/doc/**"];
        for shape in shapes {
            let glob = |n: usize| {
                let text = shape.replace('#', &n.to_string());
                compile(&text, Subject::PathOrLastName).unwrap().remove(0)
            };
            let index = LiteralIndex::new(2000, (0..2000).map(|n| (n, glob(n).literals())));
            let path = format!("/{}", shape.replace('#', "1234").replace('*', "q"));
            let tried = index.candidates(&delimited(path.as_bytes()));
            assert!(tried.contains(&1234) && tried.len() <= 8, "{shape}: {tried:?}");
        }
    }
}
