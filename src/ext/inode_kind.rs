//! The kinds and flags of a tree as the types and bits of an inode.

use super::format::inode::{FileType, flag};
use crate::{Flag, Flags, Kind};

/// The type of the inode that a node becomes.
pub(crate) fn file_type(kind: &Kind) -> FileType {
    match kind {
        Kind::Directory => FileType::Directory,
        Kind::File(_) => FileType::Regular,
        Kind::Symlink(_) => FileType::Symlink,
        Kind::CharDevice(_) => FileType::Char,
        Kind::BlockDevice(_) => FileType::Block,
        Kind::Fifo => FileType::Fifo,
        Kind::Socket => FileType::Socket,
    }
}

/// The flag's bit of `i_flags`.
pub(crate) fn bit(flag: Flag) -> u32 {
    match flag {
        Flag::Immutable => flag::IMMUTABLE,
        Flag::Append => flag::APPEND,
        Flag::NoDump => flag::NO_DUMP,
        Flag::NoAtime => flag::NO_ATIME,
        Flag::Sync => flag::SYNC,
        Flag::DirSync => flag::DIR_SYNC,
        Flag::TopDir => flag::TOP_DIR,
        Flag::JournalData => flag::JOURNAL_DATA,
        Flag::Dax => flag::DAX,
        Flag::ProjectInherit => flag::PROJECT_INHERIT,
        Flag::Casefold => flag::CASEFOLD,
        Flag::Verity => flag::VERITY,
    }
}

pub(crate) fn disk_flags(flags: Flags) -> u32 {
    flags.iter().map(bit).sum()
}

pub(crate) fn tree_flags(bits: u32) -> Flags {
    let mut flags = Flags::default();
    Flag::ALL.iter().for_each(|&flag| flags.set(flag, bits & bit(flag) != 0));
    flags
}
