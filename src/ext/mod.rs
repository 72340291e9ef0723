//! All of ext2, ext3 and ext4: the format, the options, the planner, the serializers and the reader.

pub(crate) mod deferred;
pub(crate) mod emit;
pub(crate) mod format;
pub(crate) mod inode_kind;
pub(crate) mod old;
pub(crate) mod options;
pub(crate) mod plan;
pub mod read;
pub(crate) mod summary;
pub(crate) mod survey;
