//! Descriptions of an image. They have the same form whether the image was planned or read.

mod artifact;

pub use artifact::{Artifact, GptPartition, HashTree, TreePlace};
