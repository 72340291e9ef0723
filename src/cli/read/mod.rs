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

pub use cat::{CatArgs, cat};
pub use diff::{DiffArgs, diff};
pub use extract::{ExtractArgs, extract};
pub use inspect::{InspectArgs, inspect};
pub use location::ImageLocation;
pub use ls::{LsArgs, ls};
pub use verify::{VerifyArgs, verify};
