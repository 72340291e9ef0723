//! Finds the rule that wins for a path, trying few of a policy's thousands.

use super::aliases::Aliases;
use super::rule::Rule;
use crate::{Entry, Result};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};

pub struct Lookup<'a> {
    /// The weakest first.
    rules: Vec<&'a Rule>,
    /// Places in `rules`, by the bytes that a path must start with.
    by_prefix: BTreeMap<&'a [u8], Vec<usize>>,
    aliases: &'a [Aliases],
}

impl<'a> Lookup<'a> {
    pub fn new(rules: impl IntoIterator<Item = &'a Rule>, aliases: &'a [Aliases]) -> Self {
        let mut rules: Vec<_> = rules.into_iter().collect();
        // The sort is stable: exact paths beat expressions, and among equals the last line wins.
        rules.sort_by_key(|rule| rule.expression.is_exact());
        let mut by_prefix = BTreeMap::<_, Vec<_>>::new();
        for (rank, rule) in rules.iter().enumerate() {
            by_prefix.entry(rule.expression.prefix()).or_default().push(rank);
        }
        Self { rules, by_prefix, aliases }
    }

    pub fn find(&self, entry: &Entry<'_>) -> Result<Option<&'a Rule>> {
        let path = Cow::from(&entry.path);
        let path = self.aliases.iter().fold(path, |path, aliases| aliases.resolve(path));
        let mut best = None;
        for ranks in self.candidates(&path) {
            for &rank in ranks.iter().rev() {
                if best.is_some_and(|best| rank < best) {
                    break;
                }
                if self.rules[rank].matches(&path, &entry.node.kind)? {
                    best = Some(rank);
                }
            }
        }
        Ok(best.map(|rank| self.rules[rank]))
    }

    /// The lists of every prefix of `path`, the longest first.
    fn candidates(&self, path: &[u8]) -> impl Iterator<Item = &[usize]> {
        let mut left = Some(path);
        std::iter::from_fn(move || {
            loop {
                let head = left?;
                let (key, ranks) =
                    self.by_prefix.range::<[u8], _>((Unbounded, Included(head))).next_back()?;
                let shared = key.iter().zip(head).take_while(|(a, b)| a == b).count();
                if shared == key.len() {
                    left = head[..shared].split_last().map(|(_, shorter)| shorter);
                    return Some(&ranks[..]);
                }
                // A longer prefix of the path would have sorted between this key and the path.
                left = Some(&head[..shared]);
            }
        })
    }
}
