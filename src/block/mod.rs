//! Bytes at offsets.

pub(crate) mod file;
pub(crate) mod holes;
pub(crate) mod spool;
