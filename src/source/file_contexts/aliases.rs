//! The `.subs` files: directories that are labelled as if they were others.

use crate::document::Document;
use crate::{Error, Result};
use std::borrow::Cow;

/// Each alias, with the path that it stands for.
#[derive(Clone, Debug, Default)]
pub struct Aliases(Vec<Pair>);

type Pair = (Box<[u8]>, Box<[u8]>);

impl Aliases {
    pub fn parse(document: &Document) -> Result<Self> {
        let mut pairs = Vec::new();
        document.for_each_row(|_, words| match words {
            [alias, original] if alias.starts_with('/') && original.starts_with('/') => {
                pairs.push((alias.as_bytes().into(), original.as_bytes().into()));
                Ok(())
            }
            _ => Err(Error::syntax("write two paths from the root, such as `/lib64 /usr/lib`")),
        })?;
        Ok(Self(pairs))
    }

    pub fn extend(&mut self, later: Self) {
        self.0.extend(later.0);
    }

    /// Rewrites a path once, by the last alias that it starts with.
    pub fn resolve<'a>(&self, path: Cow<'a, [u8]>) -> Cow<'a, [u8]> {
        let rewritten = self.0.iter().rev().find_map(|(alias, original)| {
            match (&**original, path.strip_prefix(&**alias)?) {
                (b"/", rest @ [b'/', ..]) => Some(rest.to_vec()),
                (original, rest @ ([] | [b'/', ..])) => Some([original, rest].concat()),
                _ => None,
            }
        });
        rewritten.map_or(path, Cow::Owned)
    }
}
