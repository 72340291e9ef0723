//! The `.subs` files: directories that are labelled as if they were others.

use crate::document::Document;
use crate::{Error, Result};
use std::borrow::Cow;

#[derive(Clone, Debug, Default)]
pub struct Aliases(Vec<Alias>);

#[derive(Clone, Debug)]
struct Alias {
    directory: Box<[u8]>,
    /// The path that it stands for.
    original: Box<[u8]>,
}

impl Alias {
    /// What `path` stands for, if it is the directory or lies below it.
    fn rewrite(&self, path: &[u8]) -> Option<Vec<u8>> {
        match path.strip_prefix(&*self.directory)? {
            below @ [b'/', ..] if *self.original == *b"/" => Some(below.to_vec()),
            rest @ ([] | [b'/', ..]) => Some([&self.original, rest].concat()),
            _ => None,
        }
    }
}

impl Aliases {
    pub fn parse(document: &Document) -> Result<Self> {
        let mut aliases = Vec::new();
        document.for_each_row(|_, words| match *words {
            [directory, original] if directory.starts_with('/') && original.starts_with('/') => {
                let [directory, original] =
                    [directory, original].map(|path| path.as_bytes().into());
                aliases.push(Alias { directory, original });
                Ok(())
            }
            _ => Err(Error::syntax("write two paths from the root, such as `/lib64 /usr/lib`")),
        })?;
        Ok(Self(aliases))
    }

    pub fn extend(&mut self, later: Self) {
        self.0.extend(later.0);
    }

    /// Rewrites a path once, by the last alias that it starts with.
    pub fn resolve<'a>(&self, path: Cow<'a, [u8]>) -> Cow<'a, [u8]> {
        let rewritten = self.0.iter().rev().find_map(|alias| alias.rewrite(&path));
        rewritten.map_or(path, Cow::Owned)
    }
}
