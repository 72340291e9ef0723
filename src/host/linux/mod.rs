//! The calls that only Linux has.

pub(crate) mod device;
mod fiemap;
pub(crate) mod naming;
pub(crate) mod space;

/// What the host says about the holes of a file. Callers decide how far to believe it.
pub(crate) mod holes {
    pub(crate) use super::fiemap::extents;
    pub(crate) use crate::host::unix::holes::{allocated_bytes, reported_data};
}
