//! FAT12, FAT16 and FAT32.

#![allow(dead_code)]

pub(crate) mod format;
pub(crate) mod summary;
