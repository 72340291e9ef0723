//! What a job tells its caller: errors, remedies, warnings and progress, all as data.

pub(crate) mod error;
pub(crate) mod memory;
pub(crate) mod warning;
