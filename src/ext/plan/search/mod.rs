//! Finds the size of an image. A size counts as enough only once everything has been placed in it,
//! so a size that is computed, or named in an error, is never refused afterwards.
//!
//! The search calls the stages, and no stage knows of it.

mod attempt;
mod sizes;

pub(crate) use attempt::{Counts, Fit};
pub(crate) use sizes::choose_size;
