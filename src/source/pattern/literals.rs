//! Finds, among many patterns, the few that could match a text.
//!
//! Every pattern names runs of bytes that all its matches hold. It is filed under one window of at
//! most eight bytes from those runs: the one that the fewest other patterns have. A search slides
//! over the text, so its cost does not grow with the number of patterns.

use crate::num::fit;
use std::collections::HashMap;

const MAX_WINDOW: usize = size_of::<u64>();
/// Each table of counts or marks has at most two to this power places.
const MAX_TABLE_BITS: u32 = 22;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Window {
    /// The last byte is the lowest.
    bytes: u64,
    len: usize,
}

impl Window {
    /// The longest windows of a run.
    fn all(run: &[u8]) -> impl Iterator<Item = Self> {
        run.windows(run.len().clamp(1, MAX_WINDOW)).map(|window| Self {
            bytes: window.iter().fold(0, |bytes, &byte| bytes << 8 | u64::from(byte)),
            len: window.len(),
        })
    }

    /// Its place in a table whose length is a power of two, by Fibonacci hashing.
    fn place<T>(self, table: &[T]) -> usize {
        let hash = (self.bytes ^ self.bytes >> 29).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        fit(hash >> (u64::BITS - table.len().trailing_zeros()))
    }
}

/// A table in which few of `items` windows share a place.
fn table<T: Clone + Default>(items: usize) -> Vec<T> {
    vec![T::default(); items.saturating_mul(16).clamp(64, 1 << MAX_TABLE_BITS).next_power_of_two()]
}

pub struct LiteralIndex {
    filed: HashMap<Window, Vec<usize>>,
    /// The places of the windows in `filed`. Most windows of a text are ruled out here.
    marks: Vec<bool>,
    /// The lengths of those windows.
    lens: Vec<usize>,
    /// Patterns without a literal, which could match any text.
    unfiled: Vec<usize>,
}

impl LiteralIndex {
    /// Takes the number of each of `count` patterns with its runs.
    /// A number may come once for each alternative.
    pub fn new<Runs: AsRef<[Vec<u8>]>>(
        count: usize,
        patterns: impl Iterator<Item = (usize, Runs)> + Clone,
    ) -> Self {
        fn windows(runs: &[Vec<u8>]) -> impl Iterator<Item = Window> {
            runs.iter().flat_map(|run| Window::all(run))
        }
        let mut sharers = table::<u32>(count.saturating_mul(MAX_WINDOW));
        for (_, runs) in patterns.clone() {
            for window in windows(runs.as_ref()) {
                let place = window.place(&sharers);
                sharers[place] += 1;
            }
        }
        let (filed, lens, unfiled) = Default::default();
        let mut index = Self { filed, marks: table(count), lens, unfiled };
        for (number, runs) in patterns {
            // A short window occurs in more texts, so it has to be rarer to be chosen.
            let cost = |window: &Window| {
                u64::from(sharers[window.place(&sharers)]) << (MAX_WINDOW - window.len)
            };
            match windows(runs.as_ref()).min_by_key(cost) {
                Some(window) => index.file(window, number),
                None => index.unfiled.push(number),
            }
        }
        index
    }

    fn file(&mut self, window: Window, number: usize) {
        let place = window.place(&self.marks);
        self.marks[place] = true;
        self.filed.entry(window).or_default().push(number);
        if !self.lens.contains(&window.len) {
            self.lens.push(window.len);
        }
    }

    /// Offers `accept` every pattern that could match, some more than once, until it takes one.
    pub fn any(&self, text: &[u8], mut accept: impl FnMut(usize) -> bool) -> bool {
        let mut latest = 0;
        for &byte in text {
            latest = latest << 8 | u64::from(byte);
            for &len in &self.lens {
                let window = Window { bytes: latest & u64::MAX >> (8 * (MAX_WINDOW - len)), len };
                if self.marks[window.place(&self.marks)]
                    && let Some(numbers) = self.filed.get(&window)
                    && numbers.iter().any(|&number| accept(number))
                {
                    return true;
                }
            }
        }
        self.unfiled.iter().any(|&number| accept(number))
    }

    /// The numbers of the patterns that could match, rising.
    pub fn candidates(&self, text: &[u8]) -> Vec<usize> {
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
