//! What a check finds besides damage.

use crate::ext::read::Damage;

/// Something unusual about an image that e2fsck and the kernel accept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Note {
    /// The blocks for backups of the superblock and descriptors are all zeros.
    #[error("it has no backup superblocks or descriptors; e2image and genext2fs write none")]
    NoBackups,
}

impl Note {
    /// A name for programs to match on, such as `no_backups`. It never changes.
    pub fn kind(self) -> &'static str {
        match self {
            Self::NoBackups => "no_backups",
        }
    }
}

/// All that [`Image::examine`](crate::read::Image::examine) finds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Examination {
    /// Up to 100 findings; none means that the image is sound.
    pub damage: Vec<Damage>,
    /// What is unusual, but is not damage.
    pub notes: Vec<Note>,
}
