//! Decides which paths and extended attributes of a source are left out.

use super::SourceOptions;
use crate::{Result, Tree};

/// The patterns of some [`SourceOptions`], ready to be matched.
pub struct Filter<'a> {
    options: &'a SourceOptions,
}

impl<'a> Filter<'a> {
    pub fn new(options: &'a SourceOptions) -> Result<Self> {
        Ok(Self { options })
    }

    /// Whether no path is ever excluded, so that a caller need not put paths together.
    pub fn excludes_nothing(&self) -> bool {
        self.options.exclude.is_empty()
    }

    /// Whether a path, which starts with `/`, is left out. `is_directory` is called only if the
    /// answer depends on it.
    pub fn excludes(&self, path: &[u8], _is_directory: impl FnOnce() -> bool) -> bool {
        self.options.exclude.iter().any(|pattern| pattern.matches(path))
    }

    /// Whether the extended attribute with this name is left out.
    pub fn drops(&self, xattr: &[u8]) -> bool {
        self.options.drop_xattrs.iter().any(|pattern| pattern.matches(xattr))
    }

    /// Takes what is left out from a tree that was read whole.
    pub fn prune(&self, tree: &mut Tree) -> Result<()> {
        if !self.options.drop_xattrs.is_empty() {
            tree.all_attributes()
                .for_each(|attributes| attributes.xattrs.retain(|name| !self.drops(name)));
        }
        if !self.excludes_nothing() {
            let entries = tree.entries().skip(1);
            let excluded = entries.filter(|e| self.excludes(&e.path, || e.node.is_directory()));
            let paths: Vec<_> = excluded.map(|entry| entry.path).collect();
            paths.iter().rev().try_for_each(|path| tree.remove(path))?;
        }
        Ok(())
    }
}
