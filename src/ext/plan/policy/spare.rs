//! How much free space and how many free inodes an image gets, and what gives way when an exact
//! size is tight.

use crate::ext::plan::settings::Settings;
use crate::{Free, Inodes, Size};

const MIB: u64 = 1 << 20;
const USUAL_BYTES_PER_INODE: u64 = 16 << 10;

/// How much an image gets beyond what its content needs.
#[derive(Clone, Copy)]
pub(crate) struct Generosity {
    /// Whether the journal's length follows the size of the image, or only that of the content.
    pub journal_follows_size: bool,
    /// How many times the number of spare inodes is halved.
    inode_halvings: u32,
}

impl Generosity {
    pub(crate) const FULL: Self = Self { journal_follows_size: true, inode_halvings: 0 };
    pub(crate) const NONE: Self = Self { journal_follows_size: false, inode_halvings: 63 };

    /// What is tried for an exact size, in order: first the journal shrinks, then the spare inodes.
    pub(crate) fn descending() -> impl Iterator<Item = Self> {
        let middle = (0..8).map(|inode_halvings| Self { inode_halvings, ..Self::NONE });
        [Self::FULL].into_iter().chain(middle).chain([Self::NONE])
    }
}

/// How many inodes a geometry is to have.
#[derive(Clone, Copy, Debug)]
pub(crate) struct InodeCount {
    pub least: u64,
    /// The number that it gets if its groups have room for them.
    pub wanted: u64,
}

/// The free space that the image must have. With `Size::Auto` the default is a tenth of the
/// content, and at least 4 MiB.
pub(crate) fn free_space(settings: &Settings, content_bytes: u64) -> Option<Free> {
    settings.options.free.or(match settings.options.size {
        Size::Auto => Some(Free::Bytes((content_bytes / 10).max(4 * MIB))),
        Size::Min | Size::Exact(_) => None,
    })
}

/// A size that is chosen by `Size::Auto` is a multiple of this many bytes.
pub(crate) fn auto_size_step(settings: &Settings) -> u64 {
    settings.cluster_bytes().max(MIB)
}

/// The number of inodes that the options ask for in an image of `size` bytes, if they ask.
pub(crate) fn asked_inodes(settings: &Settings, size: u64) -> Option<u64> {
    match settings.options.inodes {
        Inodes::Auto => None,
        Inodes::Count(count) => Some(count.into()),
        Inodes::BytesPer(bytes) => Some(size / bytes),
    }
}

/// The inodes for an image of `size` bytes that needs `needed` of them. Unless the options say
/// otherwise it gets one for every 16 KiB, and at least a tenth and 64 more than it needs.
///
/// `before` is the number of inodes and the size of a base image. If it has more inodes for its
/// size, so does this one.
pub(crate) fn inodes(
    settings: &Settings,
    size: u64,
    needed: u64,
    before: Option<(u32, u64)>,
    generosity: Generosity,
) -> InodeCount {
    if let Some(asked) = asked_inodes(settings, size) {
        return InodeCount { least: asked.max(needed), wanted: asked };
    }
    let bytes_per_inode =
        USUAL_BYTES_PER_INODE.max(settings.cluster_bytes()).max(4 * settings.inode_size() as u64);
    let least_spare = needed / 10 + 64;
    let as_before = before.map_or(0, |(inodes, bytes)| {
        let scaled = u128::from(inodes) * u128::from(size) / u128::from(bytes);
        u32::try_from(scaled).unwrap_or(u32::MAX).into()
    });
    let usual_spare =
        (size / bytes_per_inode).max(as_before).saturating_sub(needed).max(least_spare);
    InodeCount {
        least: needed + (least_spare >> generosity.inode_halvings),
        wanted: needed + (usual_spare >> generosity.inode_halvings),
    }
}
