//! Wrappers, each of which takes an image and gives an image. None knows what is inside.
//!
//! ```text
//! filesystem -> dm-verity -> GPT -> qcow2 or VHD -> block map -> output
//! ```

mod assembly;
mod bmap;
mod dimensions;
mod gpt;
mod leaves;
mod qcow2;
mod verity;
mod virtual_disk;

pub(crate) use assembly::{Assembly, Late};
pub(crate) use bmap::BlockMap;
pub(crate) use dimensions::{artifact, hash_tree};
pub(crate) use gpt::{halves_of, partitioned};
pub(crate) use verity::Seal;
pub(crate) use virtual_disk::{check_size, stored_as};

use crate::output::Image;
use std::sync::Arc;

/// An image that wrappers can share.
pub(crate) type Shared<'a> = Arc<dyn Image + 'a>;
