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
//! | Do what the command does, with its guards | [`Job`], [`Rules`] and [`Target`] |
//! | Stop any of it from another thread | [`Cancel`] |
//! | Read a directory, an archive, a container image or an ext image | [`Tree::from_sources`], [`Tree::from_archive`], [`Tree::from_image`] |
//! | Find a partition of a disk image | [`Partition`], [`Location`] |
//! | Add files of the host without changing owners | [`Tree::copy_from_host`] |
//! | Give a file content of your own | [`Content::from_reader`], or [`Content::from`] bytes |
//! | Apply rule files | [`Manifest`], [`DeviceTable`], [`FileContexts`] |
//! | Add a hash tree or a GPT, or make a virtual disk | [`DmVerity`], [`PartitionType`] and [`Format`] in [`WriteOptions`] |
//! | Learn what was left out | [`Layout::warnings`], or the report of [`Layout::write`] |
//! | Word an error for your own users | [`Error::problem`], [`Error::remedies`] and [`Remedy`] |
//! | Open and check an image | [`read::Image`] |
//! | Open and check a FAT volume | [`FatImage`], [`Tree::from_fat`] |
//! | Open an image from your own reader, or serve a planned one | [`BlockDevice`], [`Layout::device`] |
//! | Keep what an older image has, or change one | [`Base`], [`Edit`] |
//! | Get an image's files out, into a directory or a tar archive | [`Extraction`] |
//! | Make a test image, and get the right answers | [`Fixture`], [`answers`] |
//!
//! Work is spread over the current `rayon` pool. No byte of an image depends on the clock, on chance
//! or on the environment. The library reads the environment only to notice `fakeroot` and `pseudo`,
//! as in `LD_PRELOAD`, and for the system's temporary directory, as in `TMPDIR`.

#![warn(unreachable_pub)]
// The command lives in this crate, so that what only it calls need not be public.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod block;
#[cfg(feature = "cli")]
mod cli;
mod codec;
mod diag;
mod document;
mod ext;
mod fat;
mod host;
mod job;
mod partition;
mod rules;
mod source;
mod target;
mod testkit;
mod tree;
mod util;
mod vdisk;
mod verity;
mod volume;

pub use block::{BlockDevice, Span, SpanKind};
pub use codec::compression::{Codec, Compression};
pub use diag::cancel::Cancel;
pub use diag::error::{
    ArchiveProblem, DiskProblem, Error, ExtractProblem, FatLimit, Limit, MAX_DEPTH, OptionError,
    OptionName, PathProblem, Remedy, Result, SyntaxProblem,
};
pub use diag::progress::Progress;
pub use diag::warning::{
    ArchiveConcern, BaseConcern, Concern, DiskConcern, ExtractConcern, Hazard, JobConcern,
    OptionConcern, RuleConcern, SourceConcern, Warning,
};
pub use ext::format::features::{Feature, Features};
pub use ext::format::hash::HashAlgorithm;
pub use ext::format::quota::QuotaKind;
pub use ext::options::{CreatorOs, ErrorBehaviour, FsType, Inodes, MountDefault, Options};
pub use ext::plan::{Layout, plan};
pub use ext::read;
pub use ext::summary::{Purpose, SpaceMap, Summary};
pub use fat::summary::FatSummary;
pub use job::{
    Artifact, Base, Baseline, ContainerOutput, Edit, ExtractOptions, ExtractReport, Extraction,
    Filesystem, GptPartition, Job, WriteReport,
};
pub use partition::types::PartitionType;
pub use partition::{Location, Partition, PartitionTable, TableKind};
pub use rules::{Addition, Chmod, Chown, DeviceTable, FileContexts, Manifest, Rules};
pub use source::{Pattern, Platform, Source, SourceOptions};
pub use target::{Destination, Overwrite, Target, WriteMethod, WriteOptions};
pub use testkit::{Fixture, FixtureImage, FixtureState, Mistake, answers};
pub use tree::{
    Allocation, Attributes, ContainerImage, Content, Device, Entry, Flag, Flags, HOLE_SIZE, Kind,
    Node, NodeId, ReadAt, Timestamp, Tree, Xattrs,
};
pub use util::amount::{Free, Percent, Size};
pub use uuid::Uuid;
pub use vdisk::Format;
pub use verity::{DmVerity, HashTree, TreePlace};
pub use volume::FatImage;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use {cli::run_command, host::allocator::ReportingAllocator};
