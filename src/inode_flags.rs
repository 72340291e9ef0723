//! The flags of a tree as bits of an inode, and back.

use crate::format::inode::flag;
use crate::{Flag, Flags};

fn bit(flag: Flag) -> u32 {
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

pub fn disk_flags(flags: Flags) -> u32 {
    flags.iter().map(bit).sum()
}

pub fn tree_flags(bits: u32) -> Flags {
    let mut flags = Flags::default();
    Flag::ALL.iter().for_each(|&flag| flags.set(flag, bits & bit(flag) != 0));
    flags
}
