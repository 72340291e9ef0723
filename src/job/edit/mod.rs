//! Jobs that start from an existing image: a build on a [`Base`], and an [`Edit`].

mod base;
mod holes;
mod job;
mod place;
mod reseal;
mod unchanged;
mod whole_disk;

pub use base::Base;
pub use job::Edit;
