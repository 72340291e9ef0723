//! Finds the rule that wins for a path, after the `.subs` files have rewritten it, while trying
//! only a few of the expressions.

use super::expression::CacheBudget;
use super::rule::Rule;
use crate::document::{Document, Quotes};
use crate::source::pattern::LiteralIndex;
use crate::{Error, Kind, Result};
use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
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

/// The lines of a `.subs` or `.subs_dist` file, by the directory that each renames.
#[derive(Clone, Debug, Default)]
pub(crate) struct Aliases {
    by_directory: HashMap<Box<[u8]>, Alias>,
    /// The length of the longest key in `by_directory`.
    longest: usize,
    lines: usize,
}

#[derive(Clone, Debug)]
struct Alias {
    /// How many lines came before this one. Of the aliases that fit a path, the last one wins.
    rank: usize,
    /// The path that replaces the directory before a label is looked up.
    original: Box<[u8]>,
}

impl Aliases {
    pub(crate) fn parse(document: &Document) -> Result<Self> {
        let mut aliases = Self::default();
        document.for_each_row(Quotes::Kept, |_, words| match *words {
            [directory, original] if directory.starts_with('/') && original.starts_with('/') => {
                let alias = Alias { rank: aliases.lines, original: original.as_bytes().into() };
                aliases.by_directory.insert(directory.as_bytes().into(), alias);
                aliases.longest = aliases.longest.max(directory.len());
                aliases.lines += 1;
                Ok(())
            }
            _ => Err(Error::syntax("write two paths from the root, such as `/lib64 /usr/lib`")),
        })?;
        Ok(aliases)
    }

    /// Adds the aliases of `later`, as if its lines came after these.
    pub(crate) fn extend(&mut self, later: Self) {
        for (directory, alias) in later.by_directory {
            self.by_directory.insert(directory, Alias { rank: self.lines + alias.rank, ..alias });
        }
        self.longest = self.longest.max(later.longest);
        self.lines += later.lines;
    }

    /// Rewrites a path once, by the last alias that names it or one of its parents.
    pub(crate) fn resolve<'a>(&self, path: Cow<'a, [u8]>) -> Cow<'a, [u8]> {
        let ends = (1..=path.len().min(self.longest))
            .filter(|&end| path.get(end).is_none_or(|&byte| byte == b'/'));
        let aliases = ends.filter_map(|end| Some((self.by_directory.get(&path[..end])?, end)));
        match aliases.max_by_key(|(alias, _)| alias.rank) {
            Some((alias, end)) if *alias.original == *b"/" && end < path.len() => {
                path[end..].to_vec().into()
            }
            Some((alias, end)) => [&alias.original, &path[end..]].concat().into(),
            None => path,
        }
    }
}
