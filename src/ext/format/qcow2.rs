//! QEMU's qcow2 format, version 3, under the names of its specification. It is big-endian.
//!
//! The file is made of clusters. An L1 table points to L2 tables, and those to the clusters of the
//! disk; a cluster without an entry reads as zeros. A refcount table points to refcount blocks,
//! which count the uses of each cluster of the file.

use crate::util::bytes::{Be32, Be64, assert_layout};
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(crate) const MAGIC: &[u8; 4] = b"QFI\xfb";
/// `QCOW_OFLAG_COPIED`, in an entry of an L1 or L2 table: the cluster has a refcount of 1.
pub(crate) const COPIED: u64 = 1 << 63;

/// `QCowHeader`. The zeros that follow it end the list of header extensions.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Header {
    pub magic: [u8; 4],
    pub version: Be32,
    /// `backing_file_offset` and `backing_file_size`.
    pub backing_file: [u8; 12],
    pub cluster_bits: Be32,
    /// The length of the disk.
    pub size: Be64,
    pub crypt_method: Be32,
    /// The number of entries in the L1 table.
    pub l1_size: Be32,
    pub l1_table_offset: Be64,
    pub refcount_table_offset: Be64,
    pub refcount_table_clusters: Be32,
    /// `nb_snapshots` and `snapshots_offset`.
    pub snapshots: [u8; 12],
    /// `incompatible_features`, `compatible_features` and `autoclear_features`.
    pub features: [Be64; 3],
    /// A refcount has two to the power of this many bits.
    pub refcount_order: Be32,
    pub header_length: Be32,
}

assert_layout!(Header, 104, l1_size = 36, refcount_order = 96);
