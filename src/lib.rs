//! Builds ext2, ext3 and ext4 images without root, mounting or e2fsprogs.
//!
//! Fill a [`Tree`], from a directory or from code; [`plan()`] it with some [`Options`]; write the
//! [`Layout`]. The same tree and options always give the same bytes.
//!
//! ```
//! use ext4img::{Node, Options, Size, Tree, WriteOptions};
//!
//! let mut tree = Tree::new(); // or Tree::from_directory("rootfs")?
//! tree.insert("/etc/hostname", Node::file("demo\n"))?;
//! tree.insert("/home/ada", Node::directory().with_owner(1000, 1000).with_mode(0o700))?;
//! tree.insert("/bin", Node::symlink("usr/bin"))?;
//!
//! let mut options = Options::default();
//! options.size = Size::Exact(16 << 20);
//! options.label = "demo".into();
//!
//! let layout = ext4img::plan(&tree, &options)?;
//! assert_eq!(layout.summary().blocks, 4096);
//! # let directory = tempfile::tempdir().unwrap();
//! # let path = directory.path().join("demo.ext4");
//! layout.write_file(&path, &WriteOptions::default())?;
//! # assert_eq!(std::fs::read(&path).unwrap(), layout.to_vec()?);
//! # Ok::<(), ext4img::Error>(())
//! ```
//!
//! | To | Use |
//! |---|---|
//! | Read a directory, an archive, a container image or an ext image | [`Tree::from_sources`], [`Tree::from_archive`], [`Tree::from_image`] |
//! | Find a partition of a disk image | [`Partition`], [`Location`] |
//! | Add files of the host without changing owners | [`Tree::copy_from_host`] |
//! | Give a file content of your own | [`Content::from_reader`], or [`Content::from`] bytes |
//! | Apply rule files | [`Manifest`], [`DeviceTable`], [`FileContexts`] |
//! | Add a hash tree or a GPT, or make a virtual disk | [`DmVerity`], [`PartitionType`] and [`Format`] in [`WriteOptions`] |
//! | Learn what was left out | [`Layout::warnings`], or the report of [`Layout::write`] |
//! | Word an error for your own users | [`Error::problem`], [`Error::remedies`] and [`Remedy`] |
//! | Open and check an image | [`read::Image`] |
//! | Keep what an older image has, or change one | [`Base`], [`Edit`] |
//! | Get an image's files out, into a directory or a tar archive | [`Extraction`] |
//! | Make a test image, and get the right answers | [`Fixture`], [`answers`] |
//!
//! Work is spread over the current `rayon` pool. The library reads no clock, no environment and no
//! source of randomness.

#![warn(unreachable_pub)]
// The command lives in this crate, so that what only it calls need not be public.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod block;
#[cfg(feature = "cli")]
mod cli;
mod codec;
mod diag;
mod disk;
mod document;
mod ext;
mod host;
mod job;
mod output;
mod partition;
mod report;
mod rules;
mod source;
mod testkit;
mod tree;
mod util;
mod wrap;

pub use diag::error::{
    ArchiveProblem, DiskProblem, Error, ExtractProblem, Limit, MAX_DEPTH, OptionError, OptionName,
    PathProblem, Remedy, Result,
};
pub use diag::warning::{
    ArchiveConcern, BaseConcern, Concern, ExtractConcern, OptionConcern, RuleConcern,
    SourceConcern, Warning,
};
pub use disk::{Location, Partition};
pub use ext::format::features::{Feature, Features};
pub use ext::format::hash::HashAlgorithm;
pub use ext::format::quota::QuotaKind;
pub use ext::options::{
    CreatorOs, ErrorBehaviour, Free, Inodes, MountDefault, Options, Percent, Size,
};
pub use ext::plan::{Layout, plan};
pub use ext::read;
pub use ext::space_map::{Purpose, SpaceMap};
pub use ext::summary::Summary;
pub use job::edit::{Base, Edit};
pub use job::extract::{ExtractOptions, ExtractReport, Extraction};
pub use job::write::{Destination, WriteReport};
pub use output::{DmVerity, Format, PartitionType, Progress, WriteMethod, WriteOptions};
pub use report::{Artifact, GptPartition, HashTree, TreePlace};
pub use rules::{DeviceTable, FileContexts, Manifest};
pub use source::{Pattern, Platform, Source, SourceOptions};
pub use testkit::{Fixture, FixtureImage, FixtureState, Mistake, answers};
pub use tree::{
    Allocation, Attributes, Content, Device, Entry, Flag, Flags, HOLE_SIZE, Kind, Node, NodeId,
    ReadAt, Timestamp, Tree, Xattrs,
};
pub use uuid::Uuid;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use {cli::run_command, host::allocator::ReportingAllocator};
