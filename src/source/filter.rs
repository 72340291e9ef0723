//! Decides which paths and extended attributes of a source are left out.

use super::SourceOptions;
use super::pattern::PatternSet;
use crate::{Result, Tree};
use std::marker::PhantomData;

/// The patterns of some [`SourceOptions`], ready to be matched.
pub(crate) struct Filter<'a> {
    exclude: PatternSet,
    drop_xattrs: PatternSet,
    options: PhantomData<&'a SourceOptions>,
}

impl<'a> Filter<'a> {
    pub(crate) fn new(options: &'a SourceOptions) -> Result<Self> {
        Ok(Self {
            exclude: PatternSet::new(&options.exclude)?,
            drop_xattrs: PatternSet::new(&options.drop_xattrs)?,
            options: PhantomData,
        })
    }

    /// Whether no path is ever excluded, so that a caller need not put paths together.
    pub(crate) fn excludes_nothing(&self) -> bool {
        self.exclude.is_empty()
    }

    /// Whether a path, which starts with `/`, is left out. `is_directory` is called only if the
    /// answer depends on it.
    pub(crate) fn excludes(&self, path: &[u8], is_directory: impl FnOnce() -> bool) -> bool {
        self.exclude.matches(path, is_directory)
    }

    /// Whether the extended attribute with this name is left out.
    pub(crate) fn drops(&self, xattr: &[u8]) -> bool {
        self.drop_xattrs.matches(xattr, || false)
    }

    /// Removes the excluded paths and dropped attributes from a tree that was read unfiltered.
    pub(crate) fn prune(&self, tree: &mut Tree) -> Result<()> {
        if !self.drop_xattrs.is_empty() {
            tree.all_attributes()
                .for_each(|attributes| attributes.xattrs.retain(|name| !self.drops(name)));
        }
        if !self.excludes_nothing() {
            tree.remove_where(|path, node| self.excludes(path, || node.is_directory()));
        }
        Ok(())
    }
}
