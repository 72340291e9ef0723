//! Descriptions of an image. They have the same form whether the image was planned or read.

pub mod json;
pub mod space_map;
mod summary;

pub use space_map::{Purpose, SpaceMap};
pub use summary::Summary;
