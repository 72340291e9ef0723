//! What lies around a filesystem: the file or device that holds it, the Android sparse format, and
//! partition tables.

mod android;
mod gpt;
mod mbr;
mod medium;
mod partition;
mod table;

pub(crate) use medium::{Disk, Form};
pub use partition::{Location, Partition};
pub(crate) use table::Table;

use crate::ReadAt;
use zerocopy::{FromBytes, IntoBytes};

/// Bytes to write, each with its offset in the disk. They are to be written in order.
pub(crate) type Writes = Vec<(u64, Vec<u8>)>;

/// The structure at `offset`, unless it cannot be read.
fn structure_at<T: FromBytes + IntoBytes>(disk: &dyn ReadAt, offset: u64) -> Option<T> {
    let mut value = T::new_zeroed();
    disk.read_exact_at(value.as_mut_bytes(), offset).ok().map(|()| value)
}
