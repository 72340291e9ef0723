//! FAT12, FAT16 and FAT32. A volume is planned from a tree, like an ext filesystem, and any part of
//! it can then be read as from a device. An edit instead lays its changes over the old volume.

pub(crate) mod edit;
mod emit;
pub(crate) mod format;
mod plan;
pub(crate) mod read;
pub(crate) mod summary;

pub(crate) use format::Width;
pub(crate) use plan::settings::Settings;
pub(crate) use plan::{Layout, plan};
