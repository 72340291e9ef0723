//! The `.subs` files: directories that are labelled as if they were others.

use crate::document::{Document, Quotes};
use crate::{Error, Result};
use std::borrow::Cow;
use std::collections::HashMap;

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
