//! The start of the area for fast commits, which log operations and not blocks. Unlike the rest of
//! the journal, they are little-endian.

use crate::util::bytes::{Le16, Le32, assert_layout};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// `EXT4_FC_TAG_HEAD`.
const TAG_HEAD: u16 = 9;

/// `ext4_fc_tl` and `ext4_fc_head`: the record that starts the fast commits of a transaction.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct FastCommitHead {
    /// `fc_tag`: [`TAG_HEAD`].
    tag: Le16,
    /// `fc_len`.
    len: Le16,
    /// `fc_features`.
    features: Le32,
    /// `fc_tid`: the transaction that was running.
    sequence: Le32,
}

assert_layout!(FastCommitHead, 12);

impl FastCommitHead {
    /// Whether it starts the fast commits of transaction `sequence`.
    pub(crate) fn starts(&self, sequence: u32) -> bool {
        self.tag == TAG_HEAD && self.sequence == sequence
    }
}
