//! The on-disk structures of ext2, ext3 and ext4, with their flags, checksums and hashes. No I/O.
//!
//! Each structure, field and constant gives the name that the Linux kernel has for it, so a search
//! for a name from the kernel's `Documentation/filesystems/ext4` leads here. Where the kernel has
//! no name, the one from e2fsprogs is given. A field that ends in `_lo` or `_hi` is one half of a
//! number that outgrew its original field.
//!
//! To learn the format, read the modules in this order:
//!
//! ```text
//! superblock, geometry, group    the filesystem as a whole, and its block groups
//! inode, time                    one file
//! extent, block_map              where a file's blocks are
//! dirent, htree, hash, casefold  directories
//! xattr, acl                     extended attributes
//! journal, orphan                recovery after a crash
//! quota, verity, mmp             optional features
//! dm_verity, gpt, mbr            what may lie around a filesystem
//! android_sparse, qcow2, vhd     the forms of a whole disk
//! ```

pub(crate) mod acl;
pub(crate) mod block_map;
pub(crate) mod casefold;
pub(crate) mod checksum;
pub(crate) mod dirent;
pub(crate) mod extent;
pub(crate) mod fanout;
pub(crate) mod features;
pub(crate) mod geometry;
pub(crate) mod group;
pub(crate) mod hash;
pub(crate) mod htree;
pub(crate) mod inode;
pub(crate) mod journal;
pub(crate) mod mmp;
pub(crate) mod orphan;
pub(crate) mod quota;
pub(crate) mod superblock;
#[cfg(test)]
mod tests;
pub(crate) mod time;
pub(crate) mod units;
pub(crate) mod verity;
pub(crate) mod xattr;

pub(crate) use checksum::Crc;
pub(crate) use extent::Extent;
pub(crate) use features::Word;
pub(crate) use geometry::Geometry;
pub(crate) use hash::NameHasher;
pub(crate) use units::{Block, BlockSize, Cluster, Group, InodeNumber, LogicalBlock};
