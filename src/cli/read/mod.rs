//! The commands that read an image.

mod diff;
mod extract;
mod inspect;
mod location;
mod ls;
mod verify;

pub(crate) use diff::{DiffArgs, diff};
pub(crate) use extract::{ExtractArgs, extract};
pub(crate) use inspect::{InspectArgs, inspect};
pub(crate) use location::ImageLocation;
pub(crate) use ls::{CatArgs, LsArgs, cat, ls};
pub(crate) use verify::{VerifyArgs, verify};
