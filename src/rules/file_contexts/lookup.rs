//! Finds the rule that wins for a path, while trying only a few of a policy's thousands of rules.

use super::aliases::Aliases;
use super::expression::CacheBudget;
use super::rule::Rule;
use crate::source::pattern::LiteralIndex;
use crate::{Kind, Result};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};

/// If more rules than this share a prefix, they are indexed by the other literal text in them.
const MAX_UNINDEXED: usize = 32;

/// An index over the rules of a policy.
pub(crate) struct Lookup<'a> {
    /// All the rules, from the lowest precedence to the highest. A rule's index here is its *rank*.
    rules: Vec<&'a Rule>,
    /// The rules, grouped by the literal prefix that a path must have to match them.
    by_prefix: BTreeMap<&'a [u8], Group>,
    aliases: &'a [Aliases],
    cache_budget: CacheBudget,
}

/// The rules that have one prefix.
#[derive(Default)]
struct Group {
    /// The ranks of these rules, in ascending order.
    ranks: Vec<usize>,
    index: Option<Box<LiteralIndex>>,
}

impl Group {
    /// The ranks of the rules in this group that could match `path`, in ascending order.
    fn ranks(&self, path: &[u8]) -> Cow<'_, [usize]> {
        match &self.index {
            // For a very long path, trying each rule is faster than sliding over it for the index.
            Some(index) if path.len() < self.ranks.len() * MAX_UNINDEXED => {
                index.candidates(path).into()
            }
            _ => Cow::Borrowed(&self.ranks),
        }
    }
}

impl<'a> Lookup<'a> {
    pub(crate) fn new(rules: impl IntoIterator<Item = &'a Rule>, aliases: &'a [Aliases]) -> Self {
        let mut rules: Vec<_> = rules.into_iter().collect();
        // The sort is stable: exact paths beat expressions, and among equals the last line wins.
        rules.sort_by_key(|rule| rule.expression.is_exact());
        let mut by_prefix = BTreeMap::<_, Group>::new();
        for (rank, rule) in rules.iter().enumerate() {
            by_prefix.entry(rule.expression.prefix()).or_default().ranks.push(rank);
        }
        for group in by_prefix.values_mut().filter(|group| group.ranks.len() > MAX_UNINDEXED) {
            let literals = group.ranks.iter().flat_map(|&rank| {
                rules[rank].expression.literals().into_iter().map(move |runs| (rank, runs))
            });
            group.index = Some(LiteralIndex::new(group.ranks.len(), literals).into());
        }
        Self { rules, by_prefix, aliases, cache_budget: CacheBudget::default() }
    }

    /// The rule of the highest rank that matches a node of this `kind` at `path`, after aliases.
    pub(crate) fn find(&self, path: &[u8], kind: &Kind) -> Result<Option<&'a Rule>> {
        let path = self.aliases.iter().fold(Cow::from(path), |path, aliases| aliases.resolve(path));
        let mut best = None;
        for group in self.candidates(&path) {
            for &rank in group.ranks(&path).iter().rev() {
                if best.is_some_and(|best| rank < best) {
                    break;
                }
                if self.rules[rank].matches(&path, kind, &self.cache_budget)? {
                    best = Some(rank);
                }
            }
        }
        Ok(best.map(|rank| self.rules[rank]))
    }

    /// The groups whose prefix `path` starts with, the longest prefix first.
    fn candidates(&self, path: &[u8]) -> impl Iterator<Item = &Group> {
        let mut left = Some(path);
        std::iter::from_fn(move || {
            loop {
                let head = left?;
                let (key, group) =
                    self.by_prefix.range::<[u8], _>((Unbounded, Included(head))).next_back()?;
                let shared = key.iter().zip(head).take_while(|(a, b)| a == b).count();
                if shared == key.len() {
                    left = head[..shared].split_last().map(|(_, shorter)| shorter);
                    return Some(group);
                }
                // A longer prefix of the path would have sorted between this key and the path.
                left = Some(&head[..shared]);
            }
        })
    }
}
