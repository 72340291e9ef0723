//! Whole tasks, for the command and the library alike.

pub(crate) mod edit;
pub(crate) mod extract;
pub(crate) mod write;
