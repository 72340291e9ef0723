//! What can be done about an error, as data that each front end puts in its own words.

use super::name::OptionName;
use crate::Feature;
use std::borrow::Cow;

/// One way to get past an [`Error`](crate::Error). Its `Display` names what a program sets; a
/// program with options of its own can match on it and name those.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Remedy {
    /// Turn this feature on.
    EnableFeature(Feature),
    /// Turn this feature off.
    DisableFeature(Feature),
    /// Turn `meta_bg` on and `resize_inode` off, so that growth needs no reserved GDT blocks.
    UseMetaBg,
    /// Turn `has_journal` off, which saves this many bytes.
    DropJournal(u64),
    /// Give this option a larger value.
    Increase(OptionName),
    /// Give this option a smaller value.
    Decrease(OptionName),
    /// Give this option this value.
    SetTo(OptionName, u64),
    /// Give this option this value or a larger one.
    SetAtLeast(OptionName, u64),
    /// Leave this option at its default.
    Unset(OptionName),
    /// Give this option where it belongs, which is not a manifest's `[filesystem]` table.
    SetOutsideManifest(OptionName),
    /// Ask for this size in bytes, or let the planner choose the size.
    Resize(u64),
    /// Ask for free space, which adds room to what the content takes.
    AskForFreeSpace,
    /// Ask for at least this many inodes, or let the planner choose their number.
    MoreInodes(u64),
    /// Set `source_date_epoch`, which replaces every later time.
    ClampTimes,
    /// Set the entry's time in a manifest.
    SetTimeInManifest,
    /// Change the entry in a manifest.
    ChangeInManifest,
    /// Leave the entry out when its source is read.
    Exclude,
    /// Leave out the extended attribute with this name when its source is read.
    DropXattr(Vec<u8>),
    /// Say which platform's image to take from a container image.
    ChoosePlatform,
    /// Keep the temporary copy of an archive in another directory.
    MoveTemporaryFile,
    /// Allow the write to destroy what the target holds.
    Overwrite,
    /// Say where the external journal is written.
    PlaceJournal,
    /// Say which partition of the disk image is meant.
    ChoosePartition,
    /// Say which partition is meant of a disk image that is a source.
    ChooseSourcePartition,
    /// Something that involves no option, such as "rename it". It is the same for every front end.
    Other(Cow<'static, str>),
    /// Allow extraction into a directory that has files in it.
    ExtractOver,
}

impl Remedy {
    pub(crate) const fn other(advice: &'static str) -> Self {
        Self::Other(Cow::Borrowed(advice))
    }
}

/// The ways to lift one limit on the size of a filesystem, a file, a time or an xattr.
///
/// Where two limits are equal, the one whose variant comes first here is reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Lift {
    GrowWithFewerInodes,
    GrowWith64Bit,
    GrowWithMetaBg,
    Use64Bit,
    UseExtents,
    UseHugeFile,
    LargerBlocks,
    LargerGroups,
    SplitFile,
    LaterTime,
    LargerInodesOrClamp,
    Clamp,
    UseExtAttr,
    UseEaInode,
    LargerBlocksOrInodes,
}

impl Lift {
    pub(crate) fn remedies(self) -> &'static [Remedy] {
        use OptionName::{BlockSize, BlocksPerGroup, ClusterSize, GrowTo, InodeSize};
        use Remedy::*;
        match self {
            Self::GrowWithFewerInodes => {
                const { &[Remedy::other("ask for fewer inodes"), Decrease(GrowTo)] }
            }
            Self::GrowWith64Bit => {
                &[EnableFeature(Feature::Bit64), Increase(BlockSize), Decrease(GrowTo)]
            }
            Self::GrowWithMetaBg => &[UseMetaBg, Increase(BlockSize), Decrease(GrowTo)],
            Self::Use64Bit => &[EnableFeature(Feature::Bit64), Increase(BlockSize)],
            Self::UseExtents => &[EnableFeature(Feature::Extent), Increase(BlockSize)],
            Self::UseHugeFile => &[EnableFeature(Feature::HugeFile)],
            Self::LargerBlocks => &[Increase(BlockSize)],
            Self::LargerGroups => {
                &[Increase(BlockSize), Increase(BlocksPerGroup), Increase(ClusterSize)]
            }
            Self::SplitFile => const { &[Remedy::other("split it")] },
            Self::LaterTime => {
                const { &[Remedy::other("give it a later one with touch"), SetTimeInManifest] }
            }
            Self::LargerInodesOrClamp => &[SetTo(InodeSize, 256), ClampTimes],
            Self::Clamp => &[ClampTimes],
            Self::UseExtAttr => &[EnableFeature(Feature::ExtAttr)],
            Self::UseEaInode => &[EnableFeature(Feature::EaInode)],
            Self::LargerBlocksOrInodes => &[Increase(BlockSize), Increase(InodeSize)],
        }
    }

    /// The remedies in a few words, for the public fields that hold them as `&'static str`.
    pub(crate) fn summary(self) -> &'static str {
        match self {
            Self::GrowWithFewerInodes => "ask for fewer inodes",
            Self::GrowWith64Bit | Self::Use64Bit => "use feature 64bit, or larger blocks",
            Self::GrowWithMetaBg => "use feature meta_bg without resize_inode, or larger blocks",
            Self::UseExtents => "use feature extent, or larger blocks",
            Self::UseHugeFile => "use feature huge_file",
            Self::LargerBlocks => "use larger blocks",
            Self::LargerGroups => "use larger blocks, groups or clusters",
            Self::SplitFile => "split it",
            Self::LaterTime => "give it a later one",
            Self::LargerInodesOrClamp => "use 256-byte inodes, or clamp it to an earlier time",
            Self::Clamp => "clamp it to an earlier time",
            // `Limit::Xattr` holds what to use, without the verb.
            Self::UseExtAttr => "feature ext_attr",
            Self::UseEaInode => "feature ea_inode",
            Self::LargerBlocksOrInodes => "larger blocks or inodes",
        }
    }
}
