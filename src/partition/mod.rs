//! Partition tables.

pub(crate) mod signatures;
