//! Finds the rule that wins for a path, trying few of a policy's thousands.

use super::aliases::Aliases;
use super::expression::Room;
use super::rule::Rule;
use crate::source::pattern::LiteralIndex;
use crate::{Kind, Result};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};

/// More rules with one prefix than this are told apart by their other literals.
const MAX_UNINDEXED: usize = 32;

pub struct Lookup<'a> {
    /// The weakest first.
    rules: Vec<&'a Rule>,
    /// By the bytes that a path must start with.
    by_prefix: BTreeMap<&'a [u8], Group>,
    aliases: &'a [Aliases],
    room: Room,
}

/// The rules that have one prefix.
#[derive(Default)]
struct Group {
    /// Their places in the list of all, rising.
    ranks: Vec<usize>,
    index: Option<Box<LiteralIndex>>,
}

impl Group {
    /// The ranks of those that could match, rising.
    fn ranks(&self, path: &[u8]) -> Cow<'_, [usize]> {
        match &self.index {
            // In a very long path, a search for each rule's needle is the faster way.
            Some(index) if path.len() < self.ranks.len() * MAX_UNINDEXED => {
                index.candidates(path).into()
            }
            _ => Cow::Borrowed(&self.ranks),
        }
    }
}

impl<'a> Lookup<'a> {
    pub fn new(rules: impl IntoIterator<Item = &'a Rule>, aliases: &'a [Aliases]) -> Self {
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
        Self { rules, by_prefix, aliases, room: Room::default() }
    }

    pub fn find(&self, path: &[u8], kind: &Kind) -> Result<Option<&'a Rule>> {
        let path = self.aliases.iter().fold(Cow::from(path), |path, aliases| aliases.resolve(path));
        let mut best = None;
        for group in self.candidates(&path) {
            for &rank in group.ranks(&path).iter().rev() {
                if best.is_some_and(|best| rank < best) {
                    break;
                }
                if self.rules[rank].matches(&path, kind, &self.room)? {
                    best = Some(rank);
                }
            }
        }
        Ok(best.map(|rank| self.rules[rank]))
    }

    /// The groups of every prefix of `path`, the longest first.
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
