//! Finds the size of an image. A size counts as enough only once everything has been placed in it,
//! so a size that is computed, or named in an error, is never refused afterwards.
//!
//! The search calls the stages, and no stage knows of it.

mod attempt;
mod sizes;

pub use attempt::{Counts, Fit};
pub use sizes::choose_size;
