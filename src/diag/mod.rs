//! What a job tells its caller: errors, remedies, warnings and progress, all as data. Also what
//! stops a job: cancellation and the limit on memory.

pub(crate) mod cancel;
pub(crate) mod error;
pub(crate) mod memory;
pub(crate) mod progress;
pub(crate) mod warning;
