//! Everything that fills a [`Tree`]. None of it knows ext4.

mod accounts;
mod acl;
mod capabilities;
mod device_table;
mod directory;
mod file_contexts;
mod host_xattrs;
mod manifest;
mod pattern;

pub use device_table::DeviceTable;
pub use file_contexts::FileContexts;
pub use manifest::Manifest;
pub use pattern::Pattern;

use crate::{Result, Tree};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// Where files come from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Source {
    /// A directory of the host, with whatever is mounted below it. Symlinks in it are not followed.
    Directory(PathBuf),
}

/// What is left out of sources, or changed in them, as they are read.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SourceOptions {
    /// Paths to leave out, with everything below them; see [`Pattern::path`].
    pub exclude: Vec<Pattern>,
    /// Extended attributes to leave out; see [`Pattern::name`].
    pub drop_xattrs: Vec<Pattern>,
    /// The user and group that own everything.
    pub owner: Option<(u32, u32)>,
    /// Files of the host that the build will write, left out should they lie inside a source.
    pub outputs: Vec<PathBuf>,
    /// Counts the entries as they are found, for a display of progress.
    pub found: Option<Arc<AtomicU64>>,
}

impl SourceOptions {
    fn excludes(&self, path: &[u8]) -> bool {
        self.exclude.iter().any(|pattern| pattern.matches(path))
    }

    fn drops(&self, xattr: &[u8]) -> bool {
        self.drop_xattrs.iter().any(|pattern| pattern.matches(xattr))
    }

    fn count(&self, entries: usize) {
        if let Some(found) = &self.found {
            found.fetch_add(entries as u64, Ordering::Relaxed);
        }
    }
}

impl Tree {
    /// Reads the names and attributes below a directory, on the current `rayon` pool. Content is
    /// read when the image is written, and must not change until then.
    ///
    /// # Errors
    /// Everything in the directory must be readable.
    pub fn from_directory(path: impl AsRef<Path>) -> Result<Self> {
        directory::read(path.as_ref(), &SourceOptions::default())
    }

    /// Reads sources and lays each over those before it, as [`Tree::overlay`] does.
    ///
    /// # Errors
    /// Every source must be readable.
    pub fn from_sources(sources: &[Source], options: &SourceOptions) -> Result<Self> {
        let mut tree = Self::new();
        for source in sources {
            tree.overlay(match source {
                Source::Directory(path) => directory::read(path, options)?,
            })?;
        }
        if let Some(owner) = options.owner {
            tree.all_attributes().for_each(|node| (node.uid, node.gid) = owner);
        }
        Ok(tree)
    }
}
