//! What is told about an image, in one form whether it was planned or read.

pub mod json;
pub mod space_map;
mod summary;

pub use space_map::{Purpose, SpaceMap};
pub use summary::Summary;
