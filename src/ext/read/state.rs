//! How the filesystem was left.

use super::Image;
use crate::ext::format::features::{NEEDS_RECOVERY, ORPHAN_PRESENT};
use crate::ext::format::superblock::{STATE_CLEAN, STATE_ERRORS};
use std::fmt;

/// How a filesystem was left, according to its superblock. [`Image::check`] examines the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// It was unmounted, or never mounted.
    Clean,
    /// It is mounted or was not unmounted, but has no journal to replay and no orphans.
    NotUnmounted,
    /// The kernel or e2fsck must recover it. It is read as it is before recovery, unless it is
    /// [replayed](Image::replayed).
    NeedsRecovery(Recovery),
    /// A kernel has recorded errors.
    HasErrors,
}

impl State {
    /// `clean`, `not-unmounted`, `needs-recovery` or `has-errors`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Clean => "clean",
            Self::NotUnmounted => "not-unmounted",
            Self::NeedsRecovery(_) => "needs-recovery",
            Self::HasErrors => "has-errors",
        }
    }
}

/// The first thing that recovery must do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Recovery {
    /// Replay the journal.
    Journal,
    /// Free the files that were deleted while open.
    Orphans,
}

impl fmt::Display for Recovery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Journal => "its journal has not been replayed",
            Self::Orphans => "files that were deleted while open have not been freed",
        })
    }
}

impl Image {
    /// How the filesystem was left.
    pub fn state(&self) -> State {
        let sb = &self.superblock;
        if sb.feature_incompat.get() & NEEDS_RECOVERY != 0 {
            State::NeedsRecovery(Recovery::Journal)
        } else if sb.last_orphan != 0 || sb.feature_ro_compat.get() & ORPHAN_PRESENT != 0 {
            State::NeedsRecovery(Recovery::Orphans)
        } else if sb.state.get() & STATE_ERRORS != 0 {
            State::HasErrors
        } else if sb.state.get() & STATE_CLEAN == 0 {
            State::NotUnmounted
        } else {
            State::Clean
        }
    }
}
