//! The commands that read an image.

mod cat;
mod diff;
mod extract;
mod inspect;
mod json;
mod location;
mod long;
mod ls;
mod stream;
mod verify;

pub(crate) use cat::{CatArgs, cat};
pub(crate) use diff::{DiffArgs, diff};
pub(crate) use extract::{ExtractArgs, extract};
pub(crate) use inspect::{InspectArgs, inspect};
pub(crate) use location::ImageLocation;
pub(crate) use ls::{LsArgs, ls};
pub(crate) use verify::{VerifyArgs, verify};
